"""The zero-phase high-pass that takes the image sources' offset out of a room's responses.

It is `scipy.signal.sosfiltfilt` with a Butterworth section at 10 Hz, as in pyroomacoustics. That
recursion waits for each sample before the next, so here it runs on blocks, as matrix products.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Float

_CORNER_HZ = 10
_BLOCK = 64
_MIRRORED = 9
"""How many samples `sosfiltfilt` adds at each end."""


class _Section(NamedTuple):
    """A filter whose response after the first sample is Re(c·pⁿ), so its state is one complex."""

    within: Float[np.ndarray, "sample sample"]
    to_state: Float[np.ndarray, "sample 2"]
    from_state: Float[np.ndarray, "2 sample"]
    decay_per_block: complex


@functools.cache
def _section(rate_hz: int) -> _Section:
    b, a = scipy.signal.butter(2, _CORNER_HZ, "highpass", fs=rate_hz)
    (residue, _), (pole, _), _ = scipy.signal.residuez(b, a, tol=1e-9)
    steps = np.arange(_BLOCK)
    response = scipy.signal.lfilter(b, a, steps == 0)
    left, ringing = pole ** (_BLOCK - steps), 2 * residue * pole**steps
    return _Section(
        np.triu(scipy.linalg.toeplitz(response)).astype(np.float32),
        np.stack([left.real, left.imag], 1).astype(np.float32),
        np.stack([ringing.real, -ringing.imag]).astype(np.float32),
        pole**_BLOCK,
    )


def _forwards(signals: np.ndarray, section: _Section) -> np.ndarray:
    """One pass, as if each signal had always had its first value."""
    channels, length = signals.shape
    padded = np.zeros((channels, length + -length % _BLOCK), np.float32)
    np.subtract(signals, signals[:, :1], out=padded[:, :length])
    blocks = padded.reshape(-1, _BLOCK)
    added = (blocks @ section.to_state).view(np.complex64).reshape(channels, -1)
    states = scipy.signal.lfilter([0, 1], [1, -section.decay_per_block], added)
    filtered = blocks @ section.within
    filtered += states.astype(np.complex64).view(np.float32).reshape(-1, 2) @ section.from_state
    return filtered.reshape(channels, -1)[:, :length]


def high_pass(
    responses: Float[np.ndarray, "channel sample"], rate_hz: int
) -> Float[np.ndarray, "channel sample"]:
    """The responses, filtered forwards and then backwards."""
    before = 2 * responses[:, :1] - responses[:, _MIRRORED:0:-1]
    after = 2 * responses[:, -1:] - responses[:, -2 : -_MIRRORED - 2 : -1]
    signals = np.concatenate([before, responses, after], 1)
    for _ in range(2):
        signals = _forwards(signals, _section(rate_hz))[:, ::-1]
    return signals[:, _MIRRORED:-_MIRRORED]
