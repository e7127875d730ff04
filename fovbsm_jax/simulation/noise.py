"""What spoils a recording: diffuse noise, wind, and faulty microphones."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.description import Fault

_DIFFUSE_CORNER_HZ = 500
_WIND_CORNER_HZ = (80, 300)
_WIND_LOWEST_HZ = 30
_GUST_S = 0.3
_GUST_SPREAD_DB = 6


def diffuse_mixer(
    responses: Complex[np.ndarray, "bin channel direction"],
) -> Complex[np.ndarray, "bin channel channel"]:
    """The square root of the diffuse field's covariance, from responses all over the sphere."""
    responses = responses.astype(complex)
    values, vectors = np.linalg.eigh(responses @ responses.conj().mT / responses.shape[-1])
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.conj().mT


def diffuse_noise(
    mixer: np.ndarray, length: int, rate_hz: int, random: np.random.Generator
) -> Float[np.ndarray, "channel sample"]:
    """Noise with the mixer's covariance, flat to 500 Hz and falling 6 dB an octave above."""
    frequencies_hz = np.fft.rfftfreq(length, 1 / rate_hz)
    place = frequencies_hz / (rate_hz / 2) * (len(mixer) - 1)
    below = np.minimum(place.astype(int), len(mixer) - 2)
    share = (place - below)[:, None]
    white = scipy.fft.rfft(random.normal(size=(length, mixer.shape[1])), axis=0)
    spectra = np.empty_like(white)
    edges = np.searchsorted(below, np.arange(len(mixer)))
    for index, part in enumerate(map(slice, edges[:-1], edges[1:])):
        lower, upper = white[part] @ mixer[index].T, white[part] @ mixer[index + 1].T
        spectra[part] = lower + share[part] * (upper - lower)
    slope = np.hypot(1, frequencies_hz / _DIFFUSE_CORNER_HZ)[:, None]
    return scipy.fft.irfft(spectra / slope, length, axis=0).T


def draw_gusts(length: int, rate_hz: int, random: np.random.Generator) -> np.ndarray:
    """The wind's amplitude, which wanders in dB."""
    place = np.arange(length) / (_GUST_S * rate_hz)
    levels_db = random.normal(0, _GUST_SPREAD_DB, int(place[-1]) + 2)
    return 10 ** (np.interp(place, np.arange(len(levels_db)), levels_db) / 20)


def wind_noise(gusts: np.ndarray, rate_hz: int, random: np.random.Generator) -> np.ndarray:
    """Turbulence at one microphone, of unit RMS: a rumble that falls 12 dB an octave."""
    frequencies_hz = np.fft.rfftfreq(len(gusts), 1 / rate_hz)
    shape = frequencies_hz / np.hypot(frequencies_hz, _WIND_LOWEST_HZ)
    shape /= 1 + (frequencies_hz / random.uniform(*_WIND_CORNER_HZ)) ** 2
    noise = gusts * scipy.fft.irfft(
        shape * scipy.fft.rfft(random.normal(size=len(gusts))), len(gusts)
    )
    return noise / np.sqrt(np.mean(noise**2))


# What a faulty microphone does to its signal.


def add_faults(
    microphones: Float[np.ndarray, "mic sample"],
    faults: Sequence[Fault],
    level: float,
    rate_hz: int,
    random: np.random.Generator,
) -> None:
    """Spoil `microphones` in place. Hiss and wind are relative to the RMS `level`."""
    if not faults:
        return
    count, length = microphones.shape
    # Microphones share the gusts, but not the turbulence.
    gusts = draw_gusts(length, rate_hz, random)
    # Nothing comes out of a dead microphone, whatever else is wrong with it.
    for fault in sorted(faults, key=lambda fault: fault.kind == "dead"):
        if fault.microphone >= count:
            raise InputError(f"faults: {fault} names no microphone of 0 to {count - 1}")
        start, gain = round(fault.start_s * rate_hz), 10 ** (fault.level_db / 20)
        spoiled = microphones[fault.microphone, start:]
        if fault.kind == "hiss":
            spoiled += level * gain * random.normal(size=len(spoiled))
        elif fault.kind == "wind":
            spoiled += level * gain * wind_noise(gusts, rate_hz, random)[start:]
        else:
            spoiled *= {"dead": 0, "inverted": -1, "gain": gain}[fault.kind]
