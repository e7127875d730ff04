"""How `net` learns: on the paper's loss (Eq. 24), after a first phase on its DOA term if asked."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.directions import unit_vector, wrap_deg
from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.filters.apply import reproduced_hrtf
from fovbsm_jax.filters.masks import FieldOfView, soft_mask
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.interface import Plan, Spectra
from fovbsm_jax.methods.learning import Batch, Learning, Terms
from fovbsm_jax.methods.net.crnn import FovNet, NetworkSize, input_image
from fovbsm_jax.metrics.cues import ild_db, soft_itd_samples
from fovbsm_jax.metrics.nmse import filtered_nmse_db


def doa_loss(view: FieldOfView, angles_deg: Float[Array, "... 2"]) -> Array:
    """The squared error of the centre, in degrees², with azimuth wrapped."""
    azimuth, elevation = angles_deg[..., 0], angles_deg[..., 1]
    return (
        wrap_deg(jnp.subtract(view.azimuth_deg, azimuth)) ** 2
        + (view.elevation_deg - elevation) ** 2
    )


def cue_losses(rig: Rig, filters: Filters, angles_deg: Float[Array, "2"]) -> Terms:
    """ILD in dB and ITD in samples, for a plane wave from the true direction (Eq. 25)."""
    direction, frequencies_hz = unit_vector(*angles_deg)[None], rig.frequencies_hz
    estimate = reproduced_hrtf(filters, rig.array.steering(frequencies_hz, direction))[..., 0]
    reference = rig.ears(direction)[..., 0]
    return {
        name: jnp.mean(jnp.abs(cue(estimate, frequencies_hz) - cue(reference, frequencies_hz)))
        for name, cue in (("ild", ild_db), ("itd", soft_itd_samples))
    }


def view_losses(
    rig: Rig,
    view: FieldOfView,
    spectra: Complex[Array, "mic frame bin"],
    reference: Complex[Array, "ear frame bin"],
    angles_deg: Float[Array, "2"],
) -> Terms:
    """The paper's loss terms for one scene, through the soft mask, the solve and MagLS.

    Args:
        rig: The array and the HRTFs.
        view: The field of view to judge. The terms are differentiable in all four of its parts.
        spectra: The STFT of the microphones.
        reference: The STFT of what the ears heard.
        angles_deg: The talker's true azimuth and elevation.

    Returns:
        "doa" in degrees², "ild" in dB, "itd" in samples and "nmse" in dB, for `total_loss`.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
        >>> spectra = fb.stft(np.random.default_rng(0).normal(size=(7, 512)))
        >>> view, talker_deg = fb.FieldOfView(azimuth_deg=30.0), np.array([33.0, 4.0])
        >>> terms = jax.jit(fb.view_losses)(rig, view, spectra[:5], spectra[5:], talker_deg)
        >>> sorted(terms), round(float(terms["doa"]))
        (['doa', 'ild', 'itd', 'nmse'], 25)
    """
    filters = design_filters(rig, Estimate(soft_mask(view, rig.grid)))
    nmse = filtered_nmse_db(filters, spectra, reference, rig.frequencies_hz)
    return {
        "doa": doa_loss(view, angles_deg),
        **cue_losses(rig, filters, angles_deg),
        "nmse": nmse.mean(),
    }


@dataclass(frozen=True)
class NetLearning(Learning):
    """A CRNN of this size for this many microphones. Its summary is the image that it reads."""

    mics: int
    size: NetworkSize
    one_array = True

    @property
    def summary_version(self) -> str:  # type: ignore[override]
        return f"net 1: {self.size.lags} lags to {self.size.most_lag}, {self.size.steps} steps"

    def build(self, seed: int, dtype: Any = None) -> FovNet:
        return FovNet(self.mics, self.size, nnx.Rngs(seed), dtype)

    def summarise(self, rig: Rig, context: None, spectra: Spectra) -> Any:
        return input_image(spectra, self.size)

    def doa_losses(self, module: FovNet, batch: Batch) -> Terms:
        return {"doa": doa_loss(module.predict(batch.summary), batch.angles_deg) * batch.has_talker}

    def losses(self, module: FovNet, rig: Rig, context: None, batch: Batch) -> Terms:
        spectra, reference = stft(batch.microphones, rig.hop), stft(batch.ears, rig.hop)
        terms = jax.vmap(view_losses, (None, 0, 0, 0, 0))(
            rig, module.predict(batch.summary), spectra, reference, batch.angles_deg
        )
        # Without a talker there is no true direction, and so no cue to get right.
        return {name: x if name == "nmse" else x * batch.has_talker for name, x in terms.items()}

    def attempt(
        self, module: FovNet, rig: Rig, context: None, scene: Batch
    ) -> tuple[Estimate, Plan]:
        view = jax.tree.map(lambda batch: batch[0], module.predict(scene.summary[None]))
        estimate = Estimate(soft_mask(view, rig.grid))
        return estimate, Plan(design_filters(rig, estimate))
