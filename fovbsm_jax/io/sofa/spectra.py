"""Impulse responses from the other two forms that SOFA stores: spectra and filter sections.

SOFA does not record the spectra's sign convention. Acoustic solvers write a delay as exp(+iωτ).
Read with ours, such responses run backwards, so the receiver that faces a source hears it last.
"""

from contextlib import suppress

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import MAX_TAPS
from fovbsm_jax.io.sofa.file import SofaFile
from fovbsm_jax.io.sofa.geometry import receiver_positions

# Differences between receivers that are smaller than these, as RMS values, say nothing.
_CLEAR_LEVEL_DB, _CLEAR_TIME_S, _CLEAR_DISTANCE_M = 0.5, 5e-6, 1e-3
_CLEAR_CORRELATION = 0.5


def tap_count(frequencies_hz: np.ndarray) -> int:
    """The even length of responses that resolves these ascending frequencies."""
    steps = np.diff(frequencies_hz)
    # On a logarithmic axis, 25 Hz resolves anything that a head or an array does.
    step = steps.mean() if np.ptp(steps) < 0.01 * steps.mean() else max(steps.min(), 25)
    return int(np.clip(2 * np.round(frequencies_hz[-1] / step), 2, 2 * MAX_TAPS))


def from_spectra(
    spectra: np.ndarray, frequencies_hz: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Impulse responses, their rate, and the time of their first tap, which may be negative."""
    taps = tap_count(frequencies_hz)
    step_hz = 2 * frequencies_hz[-1] / taps
    grid_hz = step_hz * np.arange(taps // 2 + 1)
    if len(grid_hz) != len(frequencies_hz) or not np.allclose(grid_hz, frequencies_hz, 0, 0.1):
        spectra = _interpolate(spectra, frequencies_hz, grid_hz)
    # Only a real last bin can be the Nyquist frequency of an even length.
    last = np.nan_to_num(spectra[..., -1])
    taps += bool(np.abs(last.imag).max() > 1e-6 * np.abs(last).max())
    responses = np.fft.irfft(spectra, taps)
    start = _start(np.nansum(responses**2, (0, 1)))
    return np.roll(responses, -start, -1), taps * step_hz, start / (taps * step_hz)


def from_sections(sections: np.ndarray, taps: int) -> np.ndarray:
    """Impulse responses of cascades of second-order sections, each b0 b1 b2 a0 a1 a2."""
    spectra = np.ones((*sections.shape[:2], taps // 2 + 1), complex)
    with np.errstate(all="ignore"):
        for section in np.split(sections, sections.shape[-1] // 6, -1):
            spectra *= np.fft.rfft(section[..., :3], taps) / np.fft.rfft(section[..., 3:], taps)
    return np.fft.irfft(spectra, taps)


def _interpolate(spectra: np.ndarray, known_hz: np.ndarray, wanted_hz: np.ndarray) -> np.ndarray:
    """Linear in magnitude and phase. Below the first frequency, the phase runs to 0 at 0 Hz."""
    if known_hz[0] > 0:
        known_hz = np.concatenate([[0], known_hz])
        spectra = np.concatenate([np.abs(spectra[..., :1]), spectra], -1)
    phase = np.angle(spectra)
    # Each step is unwrapped around the mean delay so far, as steps may span many turns.
    for k in range(1, len(known_hz)):
        expected = phase[..., k - 1] * (known_hz[k] / known_hz[k - 1] if k > 1 else 1)
        phase[..., k] += 2 * np.pi * np.round((expected - phase[..., k]) / (2 * np.pi))
    place = np.interp(wanted_hz, known_hz, np.arange(len(known_hz)))
    below = np.minimum(place.astype(int), len(known_hz) - 2)
    magnitude, phase = (
        part[..., below] + (place - below) * np.diff(part)[..., below]
        for part in (np.abs(spectra), phase)
    )
    return magnitude * np.exp(1j * phase)


def _start(energy: np.ndarray) -> int:
    """Where periodic responses begin. Referred to the head's centre, they begin before time 0."""
    taps = len(energy)
    width = max(1, taps // 8)
    if energy[-width:].sum() <= 0.01 * energy.sum():
        return 0
    running = np.convolve(np.concatenate([energy, energy[: width - 1]]), np.ones(width), "valid")
    quietest = int(np.argmin(running)) + width // 2
    peak = (int(np.argmax(energy)) + taps // 4) % taps - taps // 4
    return peak - (peak - quietest) % taps


def runs_backwards(
    file: SofaFile,
    responses: Float[np.ndarray, "direction receiver tap"],
    rate_hz: float,
    directions: Float[np.ndarray, "direction 3"],
) -> bool:
    """Whether the nearer receivers are the later ones.

    On a head or a baffle, the nearer one is the louder one. An array without such a shadow is
    judged by `ReceiverPosition`, but never a pair: for ears it is often the wrong way round.
    """
    energy = np.cumsum(responses**2, -1)
    sounding = (np.isfinite(energy[..., -1]) & (energy[..., -1] > 0)).all(1)
    if not sounding.any():
        return False
    energy, receivers = energy[sounding], responses.shape[1]
    # Unlike an onset, the time of half the energy is the same point in a reversed response.
    lateness_s = _contrasts(np.sum(energy < energy[..., -1:] / 2, -1) / rate_hz)
    if lateness_s.std() < _CLEAR_TIME_S:
        return False
    levels_db = _contrasts(10 * np.log10(energy[..., -1]))
    if levels_db.std() > _CLEAR_LEVEL_DB:
        return _correlated(levels_db, lateness_s)
    with suppress(InputError):  # Nothing else needs an array's ReceiverPosition to be valid.
        if len(positions_m := receiver_positions(file)) == receivers > 2:
            nearer_m = _contrasts(directions[sounding] @ positions_m.T)
            return nearer_m.std() > _CLEAR_DISTANCE_M and _correlated(nearer_m, lateness_s)
    return False


def _contrasts(values: Float[np.ndarray, "direction receiver"]) -> np.ndarray:
    """Without what belongs to one measurement, or to one receiver's gain and latency."""
    values = values - values.mean(1, keepdims=True)
    return values - values.mean(0)


def _correlated(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.mean(first * second) > _CLEAR_CORRELATION * first.std() * second.std())
