"""Names that have moved to `solve`."""

from fovbsm_jax.filters.solve import CROSSOVER_HZ, REGULARISATION, Design, prepare_design

__all__ = ["CROSSOVER_HZ", "REGULARISATION", "Design", "prepare_design"]
