"""`net` as a method: the CRNN's field of view, through the soft mask."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Float

from fovbsm_jax.filters.masks import FieldOfView, soft_mask
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.interface import Heard, Spectra
from fovbsm_jax.methods.reports import describe_view

MEAN_APERTURE_DEG = (35.9, 80.4)
"""The mean half-widths in azimuth and elevation that the paper's network predicts."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PredictedView:
    """The paper's FoV-BSM-Net (Eq. 14). `aperture_deg` replaces the predicted half-widths."""

    network: Any
    aperture_deg: Float[Array, "2"] | None = None

    def observe(self, rig: Rig, spectra: Spectra) -> tuple[Estimate, FieldOfView]:
        view = jax.tree.map(lambda batch: batch[0], self.network(spectra[None]))
        if self.aperture_deg is not None:
            view = FieldOfView(view.azimuth_deg, view.elevation_deg, *self.aperture_deg)
        return Estimate(soft_mask(view, rig.grid)), view

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        return self.observe(rig, spectra)[0]

    def describe(self, view: FieldOfView) -> Heard:
        return describe_view(view), []
