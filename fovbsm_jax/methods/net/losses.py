"""The paper's three-term loss (Eq. 24), unreduced: each term has one value for each scene."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.directions import unit_vector, wrap_deg
from fovbsm_jax.filters.apply import reproduced_hrtf
from fovbsm_jax.filters.masks import FieldOfView, soft_mask
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.learning import Terms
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
