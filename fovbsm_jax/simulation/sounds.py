"""Music and everyday sounds as sources. Many are short, or mostly silence."""

import math
from pathlib import Path

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.speech import read_excerpt

_EXCERPT_S = 10.0
"""How much more of a long file is read than is needed, to find a lively part in."""
_SILENCE = 10 ** (-50 / 20)
"""Samples this far below the peak are trimmed from both ends."""
_LIVELY = 0.25
"""A crop has at least this share of the energy of the strongest one."""
_MOST_GAP_S = 0.4
_REPEAT_SPREAD_DB = 6.0
_FADE_S = 3e-3


def _faded(signal: np.ndarray, rate_hz: int) -> np.ndarray:
    """The signal with its end faded out, so that a cut does not click."""
    left_s = np.arange(len(signal), 0, -1) / rate_hz
    return signal * np.minimum(left_s / _FADE_S, 1).astype(np.float32)


def _lively_crop(signal: np.ndarray, length: int, random: np.random.Generator) -> np.ndarray:
    energy = np.concatenate([[0], np.cumsum(np.square(signal, dtype=float))])
    crops = energy[length:] - energy[:-length]
    start = random.choice(np.flatnonzero(crops >= _LIVELY * crops.max()))
    return signal[start : start + length]


def _repeated(
    signal: np.ndarray, length: int, rate_hz: int, random: np.random.Generator
) -> np.ndarray:
    """The signal again and again, at uneven times and levels. An exact loop would be a comb."""
    total, signal = np.zeros(length + len(signal), np.float32), _faded(signal, rate_hz)
    start = int(random.uniform(0, min(_MOST_GAP_S * rate_hz, length - len(signal))))
    while start < length:
        gain = 10 ** (-random.uniform(0, _REPEAT_SPREAD_DB) / 20)
        total[start : start + len(signal)] = gain * signal
        start += len(signal) + int(random.uniform(0, _MOST_GAP_S) * rate_hz)
    return total[:length]


def read_sound(path: Path, length: int, rate_hz: int, random: np.random.Generator) -> np.ndarray:
    """`length` samples in which the sound is heard: a crop of a long one, repeats of a short."""
    for seconds in (length / rate_hz + _EXCERPT_S, math.inf):
        signal = read_excerpt(path, seconds, rate_hz, random.random())
        if signal.any():
            break
    else:
        raise InputError(f"{path}: it is silent. Remove it, or name it in --leave-out.")
    heard = np.flatnonzero(np.abs(signal) >= _SILENCE * np.abs(signal).max())
    signal = signal[heard[0] : heard[-1] + 1]
    if len(signal) >= length:
        return _lively_crop(signal, length, random)
    return _repeated(signal, length, rate_hz, random)
