"""Names that have moved to `fitting`."""

from fovbsm_jax.acoustics.fitting import onsets_s

__all__ = ["onsets_s"]
