"""The methods that do not listen: BSM, and the paper's fixed field of view."""

from dataclasses import dataclass, field

import jax

from fovbsm_jax.filters.design import REGULARISATION
from fovbsm_jax.filters.masks import FieldOfView, hard_mask
from fovbsm_jax.filters.rig import GRID_SIZE, Estimate, Rig
from fovbsm_jax.methods.interface import Spectra

TUNED_REGULARISATION = 0.01 * GRID_SIZE
"""A λ that suits real devices: sensor noise and mismatch 20 dB below the diffuse field."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bsm:
    """All directions alike (Eq. 6)."""

    default_regularisation: float = field(default=REGULARISATION, metadata={"static": True})

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        return Estimate()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedView:
    """A fixed rectangle with hard edges (Eq. 7)."""

    view: FieldOfView

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        return Estimate(hard_mask(self.view, rig.grid))
