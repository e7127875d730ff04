"""The methods that do not listen: BSM, and the paper's fixed field of view."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax

from fovbsm_jax.filters.ambisonics import ambisonic_encoder, is_ambisonic
from fovbsm_jax.filters.masks import FieldOfView, hard_mask
from fovbsm_jax.filters.rig import GRID_SIZE, Estimate, Rig, design_filters
from fovbsm_jax.filters.solve import REGULARISATION
from fovbsm_jax.methods.interface import Plan, Spectra

TUNED_REGULARISATION = 0.01 * GRID_SIZE
"""A λ that suits real devices: sensor noise and mismatch 20 dB below the diffuse field."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bsm:
    """All directions alike (Eq. 6)."""

    default_regularisation: float = field(default=REGULARISATION, metadata={"static": True})
    makes_ambisonics: ClassVar[bool] = True

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        return Estimate()

    def plan(self, rig: Rig, estimate: Estimate) -> Plan:
        if is_ambisonic(rig):
            return Plan(ambisonic_encoder(rig, estimate.regularisation))
        return Plan(design_filters(rig, estimate))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedView:
    """A fixed rectangle with hard edges (Eq. 7)."""

    view: FieldOfView

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        return Estimate(hard_mask(self.view, rig.grid))
