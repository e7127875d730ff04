"""Absorption that grows with frequency, as that of air, carpets and people does."""

import numpy as np
import scipy.fft
from jaxtyping import Float

from fovbsm_jax.simulation.rooms import Room

_TREBLE_HZ = 8000
"""The frequency at which a room's T60 is `treble_t60_factor` times its own."""
_BANDS_HZ = np.array([500, 2000, 4000, 8000, 16000])
_GUARD_S = 0.01
"""Room for the bands' ringing, which would otherwise wrap round."""


def damp_treble(
    responses: Float[np.ndarray, "mic_then_ear sample"],
    room: Room,
    arrival: int,
    rate_hz: int,
    ear_delay: int = 0,
) -> Float[np.ndarray, "mic_then_ear sample"]:
    """Let each band die away at its own rate after the direct sound, at the sample `arrival`.

    The extra decay, in dB a second, grows in proportion to frequency from 500 Hz. It stands for the
    walls as well as the air, since an image that comes later has met more walls. The last two
    responses lag the others by `ear_delay` samples.
    """
    if room.treble_t60_factor == 1:
        return responses
    treble_db_per_s = 60 / room.t60_s * (1 / room.treble_t60_factor - 1)
    slopes_db_per_s = treble_db_per_s * (_BANDS_HZ - _BANDS_HZ[0]) / (_TREBLE_HZ - _BANDS_HZ[0])
    length = responses.shape[1]
    size = scipy.fft.next_fast_len(length + round(_GUARD_S * rate_hz), real=True)
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz)
    starts = arrival + np.array([[0], [ear_delay]])
    after_s = np.maximum(np.arange(length) - starts, 0) / rate_hz
    is_ear = (np.arange(len(responses)) >= len(responses) - 2).astype(int)
    spectra = np.zeros((len(responses), len(frequencies_hz)), np.complex64)
    for peak, slope in zip(np.eye(len(_BANDS_HZ)), slopes_db_per_s, strict=True):
        if (weights := np.interp(frequencies_hz, _BANDS_HZ, peak).astype(np.float32)).any():
            # The floor keeps the products clear of subnormal numbers, which are slow.
            decay = (10 ** (np.maximum(-slope * after_s, -200) / 20)).astype(np.float32)
            spectra += weights * scipy.fft.rfft(responses * decay[is_ear], size)
    return scipy.fft.irfft(spectra, size)[:, :length]
