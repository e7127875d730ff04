"""Audio in blocks: checked on the way in, cut into hops, and lined up on the way out."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.errors import InputError
from fovbsm_jax.methods.interface import CHUNK, Hops
from fovbsm_jax.microphones.channels import Blocks as Blocks


def checked_signals(signals: ArrayLike, mics: int) -> np.ndarray:
    """The signals as float32, if they are finite and shaped (mic, sample)."""
    samples = np.asarray(signals, np.float32)
    if samples.ndim != 2 or len(samples) != mics:
        raise InputError(
            f"the signals have shape {samples.shape}; the array needs ({mics}, samples)."
        )
    if not np.isfinite(samples).all():
        raise InputError("the signals have NaN or infinite samples.")
    return samples


def blocks_of(samples: np.ndarray) -> Blocks:
    """Samples in memory as `Blocks`."""
    return lambda size: (samples[:, k : k + size] for k in range(0, samples.shape[1], size))


def in_hops(blocks: Iterator[np.ndarray], mics: int, count: int, hop: int) -> Iterator[np.ndarray]:
    """Blocks of `count` hops as (mic, hop, n), and then silence without end."""
    for block in itertools.chain(blocks, itertools.repeat(np.zeros((mics, 0), np.float32))):
        missing = count * hop - block.shape[1]
        yield (np.pad(block, ((0, 0), (0, missing))) if missing else block).reshape(
            mics, count, hop
        )


class PartReader:
    """Reads one part of a recording after another, without going back to its start for each."""

    def __init__(self, blocks: Blocks, mics: int, hop: int) -> None:
        self._blocks, self._mics, self._hop = blocks, mics, hop
        self._resting: dict[int, Iterator[np.ndarray]] = {}
        """Readers, by the chunk that they give next."""

    def _chunks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        reader = self._resting.pop(start, None)
        if reader is None:
            reader = itertools.islice(self._blocks(CHUNK * self._hop), start, None)
        for number, chunk in zip(range(start, stop), reader, strict=False):
            if number == stop - 1:
                self._resting = {stop: reader}
            yield chunk

    def hops(self, start: int, stop: int, routing: np.ndarray | None) -> Hops:
        """The chunks from `start` to `stop` as a recording of their own."""

        def blocks(size: int) -> Iterator[np.ndarray]:
            waiting, count = [], 0
            for chunk in self._chunks(start, stop):
                waiting.append(chunk if routing is None else routing @ chunk)
                count += chunk.shape[1]
                if count >= size:
                    samples, count = np.concatenate(waiting, 1), count % size
                    cut = samples.shape[1] - count
                    yield from blocks_of(samples[:, :cut])(size)
                    waiting = [samples[:, cut:]]
            if count:
                yield np.concatenate(waiting, 1)

        mics = self._mics if routing is None else len(routing)
        return lambda count: in_hops(blocks(count * self._hop), mics, count, self._hop)


def realigned(blocks: Iterator[np.ndarray], early: int, frames: int) -> Iterator[np.ndarray]:
    """Exactly `frames` samples of the blocks, `early` samples earlier (later, if negative)."""
    for block in blocks:
        kept = block[:, early:] if early >= 0 else np.pad(block, ((0, 0), (-early, 0)))
        kept = np.asarray(kept)[:, :frames]
        early, frames = max(early - block.shape[1], 0), frames - kept.shape[1]
        yield kept
        if not frames:
            return
