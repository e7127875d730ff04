"""Errors of the interaural time and level differences of whole signals, reverberation included."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fovbsm_jax.acoustics.numerics import safe_abs, unit_peak
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size, stft
from fovbsm_jax.metrics.cues import ild_of_powers_db, itd_s
from fovbsm_jax.metrics.shapes import check_waveforms
from fovbsm_jax.metrics.timbre import Bands, Binaural, bin_sums


def cue_errors_of_sums(
    output: Bands, reference: Bands, frequencies_hz: np.ndarray
) -> dict[str, Array]:
    """Both errors, from the `bin_sums` of one output and of its reference."""

    def lag_s(sums: Bands) -> Array:
        cross = unit_peak(sums.cross)
        return itd_s(jnp.stack([cross, jnp.ones_like(cross)], 1), frequencies_hz)

    heard_db, wanted_db = (ild_of_powers_db(x.powers, frequencies_hz) for x in (output, reference))
    return {
        "itd_error_us": 1e6 * jnp.abs(lag_s(output) - lag_s(reference)),
        "ild_error_db": jnp.mean(safe_abs(heard_db - wanted_db)),
    }


def _of_waveforms(measure: str, output: Binaural, reference: Binaural, rate_hz: int) -> Array:
    check_waveforms(output, reference, rate_hz)

    @functools.partial(jnp.vectorize, signature="(e,n),(e,n)->()")
    def of_one_pair(*signals: Array) -> Array:
        heard, wanted = (bin_sums(stft(signal, hop_size(int(rate_hz)))) for signal in signals)
        return cue_errors_of_sums(heard, wanted, bin_frequencies(int(rate_hz)))[measure]

    return of_one_pair(jnp.asarray(output), jnp.asarray(reference))


def itd_error_us(output: Binaural, reference: Binaural, rate_hz: int = 16000) -> Array:
    """The error in the lag of the largest interaural cross-correlation below 1.5 kHz (Eq. 17).

    The lag moves in steps of an eighth of a sample, so its gradient is zero.

    Args:
        output: The rendering, shaped (..., 2, sample), left ear first.
        reference: What the ears should hear, of the same shape.
        rate_hz: Their sample rate. Under `jit` it is static.

    Returns:
        The absolute error in microseconds, shaped (...).

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> noise = np.random.default_rng(0).normal(size=4000)
        >>> late = np.stack([noise, np.roll(noise, 4)])
        >>> round(float(fb.itd_error_us(late, np.stack([noise, noise]))))
        250
    """
    return _of_waveforms("itd_error_us", output, reference, rate_hz)


def ild_error_db(output: Binaural, reference: Binaural, rate_hz: int = 16000) -> Array:
    """The error of the level difference, over 14 gammatone bands from 1.5 to 8 kHz (Eq. 19).

    Args:
        output: The rendering, shaped (..., 2, sample), left ear first.
        reference: What the ears should hear, of the same shape.
        rate_hz: Their sample rate. Under `jit` it is static.

    Returns:
        The mean absolute error in dB, shaped (...). It is differentiable.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = np.random.default_rng(0).normal(size=(2, 4000))
        >>> round(float(fb.ild_error_db(ears * [[2], [1]], ears)), 1)
        6.0
    """
    return _of_waveforms("ild_error_db", output, reference, rate_hz)
