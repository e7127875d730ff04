"""Names that have moved to `learning`."""

from fovbsm_jax.methods.net.learning import view_losses

__all__ = ["view_losses"]
