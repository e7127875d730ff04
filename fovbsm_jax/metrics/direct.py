"""Errors of the first arrival, by which a listener localises. They need the dry source.

The other measures are dominated by reverberation. These deconvolve an output by its source, which
works for a method that is not linear too, and compare only the first few milliseconds.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import (
    SILENT,
    decibels,
    einsum,
    power,
    safe_abs,
    safe_angle,
    safe_sqrt,
    unit_peak,
)
from fovbsm_jax.acoustics.shapes import check_shape
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size, in_band
from fovbsm_jax.metrics.timbre import third_octaves

_SMOOTHING_HZ = 30.0
"""The source's power spectrum is averaged over this width, so that it has no zeros."""
_LEAST_POWER = 1e-6
"""Of the source's mean power. It bounds the gain in bands that the source leaves empty."""
_PASSBAND_HZ = (50.0, 150.0, 7150.0, 7550.0)
"""The onset is sought in the measured bands alone. Speech is often absent beyond them, and the
recording's noise, divided by next to nothing, would pass for the first arrival."""
_BEFORE_S, _AFTER_S, _TAPER_S = 0.002, 0.003, 0.001
_CENTRES_HZ = 1000 * 2 ** (np.arange(-3, 9) / 3)
"""Third octaves from 500 Hz to 6.3 kHz."""
_PHASE_BAND_HZ = (300.0, 1500.0)


def _deconvolve(signals: Array, dry: Array, rate_hz: int) -> Float[Array, "... lag"]:
    """The responses from the source to the signals, with lag 0 in the middle."""
    size = 2 ** int(np.ceil(np.log2(1.5 * len(dry))))
    source = jnp.fft.rfft(unit_peak(dry), size)
    half_width = round(_SMOOTHING_HZ / 2 * size / rate_hz)
    padded = jnp.pad(power(source), half_width, "reflect")
    mean = jnp.full(2 * half_width + 1, 1 / (2 * half_width + 1), padded.dtype)
    smoothed = jnp.convolve(padded, mean, "valid", precision="highest")
    inverse = jnp.conj(source) / (smoothed + _LEAST_POWER * smoothed.mean() + SILENT)
    spectra = jnp.fft.rfft(signals, size)
    return jnp.fft.fftshift(jnp.fft.irfft(spectra * jnp.broadcast_to(inverse, spectra.shape)), -1)


def _first_arrivals(
    responses: Float[Array, "signal ear lag"], rate_hz: int
) -> Complex[Array, "signal ear bin"]:
    """The spectra around the onset, where the last of the responses first passes half its peak."""
    hz = np.fft.rfftfreq(responses.shape[-1], 1 / rate_hz)
    passband = jnp.asarray(np.interp(hz, _PASSBAND_HZ, (0, 1, 1, 0)), responses.dtype)
    envelope = jnp.max(jnp.abs(jnp.fft.irfft(jnp.fft.rfft(responses[-1]) * passband[None])), 0)
    onset = jnp.argmax(envelope >= envelope.max() / 2)
    lags = np.arange(-round(_BEFORE_S * rate_hz), round(_AFTER_S * rate_hz) + 1)
    to_edge_s = np.minimum(lags - lags[0], lags[-1] - lags) / rate_hz
    window = np.sin(np.pi / 2 * np.minimum(to_edge_s / _TAPER_S, 1)) ** 2
    cut = jnp.take(responses, onset + lags, -1, mode="wrap")
    return jnp.fft.rfft(cut * jnp.asarray(window, cut.dtype)[None, None], 2 * hop_size(rate_hz))


def direct_errors(
    output: Float[ArrayLike, "2 sample"],
    reference: Float[ArrayLike, "2 sample"],
    dry: Float[ArrayLike, " sample"],
    rate_hz: int = 16000,
) -> dict[str, Float[Array, ""]]:
    """The errors of the direct sound: from 2 ms before a source's first arrival to 3 ms after.

    Args:
        output: The rendering, shaped (2, sample), left ear first.
        reference: What the ears should hear, of the same shape and in time with it.
        dry: What the source played, as long as those. It may lead them by any delay.
        rate_hz: Their sample rate. Under `jit` it is static.

    Returns:
        `direct_colouration_db`, the RMS level error over both ears in third octaves from 500 Hz
        to 6.3 kHz; `direct_ild_error_db`, the mean absolute error of the level difference in those
        bands; and `direct_ipd_error_deg`, that of the phase difference from 300 Hz to 1.5 kHz.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> dry = np.random.default_rng(0).normal(size=4000)
        >>> errors = fb.direct_errors(np.stack([2 * dry, dry]), np.stack([dry, dry]), dry)
        >>> round(float(errors["direct_ild_error_db"]), 1)
        6.0
    """
    _, length = check_shape("reference", reference, "2 sample")
    check_shape("output", output, "2 sample", sample=length)
    check_shape("dry", dry, "sample", sample=length)
    frequencies_hz = bin_frequencies(rate_hz)
    signals = unit_peak(jnp.stack([jnp.asarray(output), jnp.asarray(reference)]))
    arrivals = _first_arrivals(_deconvolve(signals, jnp.asarray(dry), rate_hz), rate_hz)

    _, members = third_octaves(frequencies_hz, _CENTRES_HZ)
    level_db = decibels(*einsum("bf,sef->seb", members.astype(np.float32), power(arrivals)))
    low = unit_peak(arrivals[..., in_band(frequencies_hz, _PHASE_BAND_HZ)])
    heard, wanted = low[:, 0] * jnp.conj(low[:, 1])
    return {
        "direct_colouration_db": safe_sqrt(jnp.mean(level_db**2)),
        "direct_ild_error_db": jnp.mean(safe_abs(level_db[0] - level_db[1])),
        "direct_ipd_error_deg": jnp.degrees(
            jnp.mean(jnp.abs(safe_angle(heard * jnp.conj(wanted))))
        ),
    }
