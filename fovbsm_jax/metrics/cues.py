"""Interaural cues of one pair of spectra, shaped (bin, ear), from 0 Hz to half the rate.

Positive values mean that the left ear is earlier or louder. For signals, pass their `rfft`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.directions import wrap_deg
from fovbsm_jax.acoustics.numerics import (
    decibels,
    einsum,
    normalise,
    power,
    safe_abs,
    safe_angle,
    unit_peak,
)
from fovbsm_jax.acoustics.shapes import check_pair, check_waveforms
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size, stft
from fovbsm_jax.filters.solve import CROSSOVER_HZ
from fovbsm_jax.metrics.timbre import Bands, Binaural, bin_sums

Pair = Complex[Array, "bin ear"]
TOP_HZ = 8000.0
_MOST_LAG_S = 50 / 16000


def _correlation(pair: Pair, frequencies_hz: np.ndarray, steps: int) -> tuple[np.ndarray, Array]:
    """Lags in samples, and the size of the normalised low-passed cross-correlation at each."""
    rate_hz = 2 * frequencies_hz[-1]
    most = round(_MOST_LAG_S * rate_hz) * steps
    lags = np.arange(-most, most + 1) / steps
    low = frequencies_hz <= CROSSOVER_HZ
    left, right = normalise(pair[low], 0).T
    turns = jnp.asarray(np.exp(2j * np.pi * np.outer(lags, frequencies_hz[low]) / rate_hz))
    return lags, jnp.abs(einsum("lf,f->l", turns, right * jnp.conj(left)).real)


def itd_s(pair: Pair, frequencies_hz: np.ndarray, steps_per_sample: int = 8) -> Float[Array, ""]:
    """The lag of the largest cross-correlation below 1.5 kHz (Eq. 16), within ±3.1 ms.

    Args:
        pair: The two ears' spectra, shaped (bin, ear), from 0 Hz to half the rate.
        frequencies_hz: The frequency of each bin, as a NumPy array.
        steps_per_sample: How finely the lags are searched.

    Returns:
        The interaural time difference in seconds. It is positive if the left ear is earlier.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> hz = fb.bin_frequencies()
        >>> pair = np.exp(-2j * np.pi * np.outer(hz, [0, 250e-6]))
        >>> round(1e6 * float(fb.itd_s(pair, hz)))
        250
    """
    check_pair("pair", pair, frequencies_hz)
    lags, correlation = _correlation(pair, frequencies_hz, steps_per_sample)
    lag = jnp.where(correlation.max() > 0, jnp.asarray(lags)[jnp.argmax(correlation)], 0)
    return lag / (2 * frequencies_hz[-1])


def soft_itd_samples(
    pair: Pair, frequencies_hz: np.ndarray, temperature: float = 0.03
) -> Float[Array, ""]:
    """The soft-argmax ITD of the loss. The paper has no normalisation or temperature."""
    lags, correlation = _correlation(pair, frequencies_hz, 1)
    return jnp.sum(jnp.asarray(lags) * jax.nn.softmax(correlation / temperature))


def gammatone_bands(frequencies_hz: np.ndarray, count: int = 14) -> Float[np.ndarray, "band bin"]:
    """|G|² of fourth-order gammatone filters, evenly spaced in ERB rate from 1.5 to 8 kHz."""
    top_hz = min(TOP_HZ, frequencies_hz[-1])
    widths_hz = 24.7 * np.geomspace(1 + 0.00437 * CROSSOVER_HZ, 1 + 0.00437 * top_hz, count)
    centres_hz = (widths_hz / 24.7 - 1) / 0.00437
    offsets = (frequencies_hz[None] - centres_hz[:, None]) / (1.019 * widths_hz[:, None])
    return (1 + offsets**2) ** -4


def ild_db(pair: Pair, frequencies_hz: np.ndarray) -> Float[Array, " band"]:
    """The level difference in each of 14 gammatone bands from 1.5 to 8 kHz (Eq. 18).

    Args:
        pair: The two ears' spectra, shaped (bin, ear), from 0 Hz to half the rate.
        frequencies_hz: The frequency of each bin, as a NumPy array.

    Returns:
        The differences in dB, shaped (14,). They are positive if the left ear is louder.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> pair = np.ones((257, 2), complex) * [2, 1]
        >>> round(float(fb.ild_db(pair, fb.bin_frequencies()).mean()), 1)
        6.0
    """
    check_pair("pair", pair, frequencies_hz)
    return stft_ild_db(pair.T[:, None], frequencies_hz)


def stft_ild_db(
    spectra: Complex[Array, "ear frame bin"], frequencies_hz: np.ndarray
) -> Float[Array, " band"]:
    """The same for a whole signal, from its powers summed over the frames."""
    return ild_of_powers_db(power(spectra).sum(1), frequencies_hz)


def ild_of_powers_db(
    powers: Float[Array, "ear bin"], frequencies_hz: np.ndarray
) -> Float[Array, " band"]:
    """The same from each ear's power in each bin."""
    left, right = einsum("bf,ef->eb", gammatone_bands(frequencies_hz), powers)
    return decibels(left, right)


def icld_db(pair: Pair) -> Float[Array, " bin"]:
    """The level difference in each bin (Eq. 20).

    Args:
        pair: The two ears' spectra, shaped (bin, ear).

    Returns:
        The differences in dB, shaped (bin,). They are positive if the left ear is louder.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> round(float(fb.icld_db(np.array([[10 + 0j, 1j]]))[0]))
        20
    """
    check_pair("pair", pair)
    return decibels(power(pair[:, 0]), power(pair[:, 1]))


def ipd_deg(pair: Pair) -> Float[Array, " bin"]:
    """The phase difference in each bin (Eq. 22).

    Args:
        pair: The two ears' spectra, shaped (bin, ear).

    Returns:
        The differences in degrees, shaped (bin,). They are positive if the left ear leads.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> round(float(fb.ipd_deg(np.array([[1j, 1]]))[0]))
        90
    """
    check_pair("pair", pair)
    return jnp.degrees(safe_angle(pair[:, 0] * jnp.conj(pair[:, 1])))


def cue_errors(estimate: Pair, reference: Pair, frequencies_hz: np.ndarray) -> dict[str, Array]:
    """The paper's four cue errors (Eqs. 17, 19, 21, 23), each averaged over its band.

    Args:
        estimate: What reaches the ears from one direction, shaped (bin, ear), such as a column of
            `reproduced_hrtf`.
        reference: The HRTFs of that direction, of the same shape.
        frequencies_hz: The frequency of each bin, as a NumPy array.

    Returns:
        The mean absolute errors `itd_us`, `ild_db`, `icld_db` and `ipd_deg`.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = np.ones((257, 2), complex)
        >>> round(float(fb.cue_errors(ears * [1, 2], ears, fb.bin_frequencies())["icld_db"]), 1)
        6.0
    """
    check_pair("estimate", estimate, frequencies_hz)
    check_pair("reference", reference, frequencies_hz)
    high = (frequencies_hz >= CROSSOVER_HZ) & (frequencies_hz <= TOP_HZ)
    low = frequencies_hz <= CROSSOVER_HZ
    differences = {
        "itd_us": 1e6 * (itd_s(estimate, frequencies_hz) - itd_s(reference, frequencies_hz)),
        "ild_db": ild_db(estimate, frequencies_hz) - ild_db(reference, frequencies_hz),
        "icld_db": (icld_db(estimate) - icld_db(reference))[high],
        "ipd_deg": wrap_deg(ipd_deg(estimate) - ipd_deg(reference))[low],
    }
    return {name: jnp.mean(jnp.abs(values)) for name, values in differences.items()}


# Errors of the interaural time and level differences of whole signals, reverberation included.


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
