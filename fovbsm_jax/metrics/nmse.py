"""The binaural normalised mean-squared error."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import decibels, power, safe_abs
from fovbsm_jax.acoustics.shapes import check_alike, check_spectra
from fovbsm_jax.filters.apply import sum_over_frames
from fovbsm_jax.filters.solve import CROSSOVER_HZ, Filters


def nmse_db(
    estimate: Complex[Array, "ear frame bin"],
    reference: Complex[Array, "ear frame bin"],
    frequencies_hz: Float[ArrayLike, " bin"],
    crossover_hz: float = CROSSOVER_HZ,
) -> Float[Array, "ear bin"]:
    """Eq. 15 in dB: the complex error below the crossover and the magnitude error from it up.

    Args:
        estimate: The STFT of the output, shaped (ear, frame, bin).
        reference: The STFT of what the ears should hear, of the same shape.
        frequencies_hz: The frequency of each bin.
        crossover_hz: Where phase stops counting.

    Returns:
        The error's power over the reference's in dB, shaped (ear, bin). Silence scores 0 dB.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = fb.stft(np.random.default_rng(0).normal(size=(2, 4000)))
        >>> round(float(fb.nmse_db(0.9 * ears, ears, fb.bin_frequencies()).mean()))
        -20
    """
    check_spectra("estimate", estimate, frequencies_hz)
    check_alike(estimate=estimate, reference=reference)
    errors = error_powers(estimate, reference, frequencies_hz, crossover_hz)
    return decibels(errors, jnp.sum(power(reference), 1))


def error_powers(
    estimate: Complex[Array, "ear frame bin"],
    reference: Complex[Array, "ear frame bin"],
    frequencies_hz: Float[ArrayLike, " bin"],
    crossover_hz: float = CROSSOVER_HZ,
) -> Float[Array, "ear bin"]:
    """The numerator of Eq. 15. Those of two stretches of a signal add."""
    low = (jnp.asarray(frequencies_hz) < crossover_hz)[None, None]
    magnitude_error = (safe_abs(estimate) - safe_abs(reference)) ** 2
    return jnp.sum(jnp.where(low, power(estimate - reference), magnitude_error), 1)


def filtered_nmse_db(
    filters: Filters,
    spectra: Complex[Array, "mic frame bin"],
    reference: Complex[Array, "ear frame bin"],
    frequencies_hz: Float[ArrayLike, " bin"],
) -> Float[Array, "ear bin"]:
    """`nmse_db` of `apply_filters(filters, spectra)`, with a much faster gradient."""
    measure = functools.partial(error_powers, frequencies_hz=frequencies_hz)
    errors = sum_over_frames(measure, filters, spectra, reference)
    return decibels(errors, jnp.sum(power(reference), 1))
