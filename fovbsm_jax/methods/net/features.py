"""The network's input: normalised log magnitudes (NLMS) and phase differences (NIPD)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from fovbsm_jax.acoustics.numerics import power, safe_angle, unit_peak

_FLOOR = 1e-12


def salsa_features(
    spectra: Complex[Array, "mic frame bin"],
) -> tuple[Float[Array, "feature frame bin"], Bool[Array, "frame bin"]]:
    """M log magnitudes (Eq. 12), then M-1 phase differences (Eq. 13), and where there is signal.

    Unlike the paper, we leave out points 120 dB below the peak, such as digital silence or the
    band that a low rate lacks: they are zero here and do not enter the mean and deviation.
    """
    spectra = unit_peak(spectra)
    powers = power(spectra)
    live = jnp.max(powers, 0) > _FLOOR
    count = jnp.maximum(jnp.sum(live), 1)

    def mean(values: Array) -> Array:
        return jnp.sum(values * live[None], (1, 2), keepdims=True) / count

    levels = jnp.log(powers + _FLOOR / 100) / 2
    levels -= mean(levels)
    levels /= jnp.sqrt(mean(levels**2) + 1e-8)
    phases = safe_angle(1e6 * spectra[1:] * jnp.conj(spectra[:1])) / jnp.pi
    return jnp.concatenate([levels, phases]) * live[None], live
