"""Each channel on its own: its DC offset, and whether it is constant or clipped."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

Blocks = Callable[[int], Iterator[np.ndarray]]
"""Gives the recording anew, in blocks (mic, sample) of so many samples."""
Values = TypeVar("Values", np.ndarray, Array)
_LEAST_CLIPPED = 8


def dc_offset(mean: Values, variance: Values, samples: Values | int) -> Values:
    """The mean where it is far beyond chance, and zero where the signal alone would explain it."""
    evidence = (mean**2 / (mean**2 + 16 * variance / samples + 1e-36)) ** 4
    return mean * evidence


class Levels(NamedTuple):
    """Each channel's offset, and the positions of the constant and of the clipped ones."""

    offsets: np.ndarray
    constant: list[int]
    clipped: list[int]


def inspect_channels(blocks: Iterable[np.ndarray]) -> Levels:
    """A channel is clipped if it sticks at its peak."""
    count, first, sums, squares, peaks, stuck = 0, None, 0.0, 0.0, np.zeros(1), np.zeros(1)
    for block in blocks:
        first = block[:, :1].copy() if first is None else first
        centred = (block - first).astype(float)
        count += block.shape[1]
        sums, squares = sums + centred.sum(1), squares + np.einsum("cs,cs->c", centred, centred)
        sizes = np.abs(block)
        highest = np.maximum(peaks, sizes.max(1))
        at_peak = sizes == highest[:, None]
        # Below full scale, only flat tops count: a periodic signal repeats its peak too.
        full = (highest > 0.999) & (highest <= 1)
        flat = np.count_nonzero(at_peak[:, 1:] & at_peak[:, :-1], 1)
        stuck = stuck * (highest == peaks) + np.where(full, np.count_nonzero(at_peak, 1), flat)
        peaks = highest
    assert first is not None
    mean = np.asarray(sums) / count
    variance = np.maximum(squares / count - mean**2, 0)
    constant = np.flatnonzero(np.asarray(squares) == 0).tolist()
    clipped = np.flatnonzero((stuck >= _LEAST_CLIPPED) & (variance > 1e-6)).tolist()
    offsets = dc_offset(mean + first[:, 0], variance, count) * (count > 16)
    return Levels(offsets.astype(np.float32), constant, clipped)
