"""Names that have moved to `numerics`."""

from fovbsm_jax.acoustics.numerics import phasor

__all__ = ["phasor"]
