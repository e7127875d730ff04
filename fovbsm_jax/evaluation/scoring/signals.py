"""Audio files of any length as signals at one rate, read a block at a time."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import Recording, open_recording
from fovbsm_jax.microphones.channels import inspect_channels
from fovbsm_jax.microphones.survey import Part
from fovbsm_jax.rendering.reports import Segment

BLOCK = 2**16
_FULL_BAND_RATE_HZ = 16000
"""A file at this rate or above holds the whole band of the main measures."""
OnSegment = Callable[[Segment], None]


@dataclass(frozen=True)
class Signal:
    """Some channels of a file, without their DC offsets."""

    recording: Recording
    channels: Sequence[int]
    offsets: np.ndarray
    silent: Sequence[int]
    """The places in `channels` of those that never change."""

    @property
    def frames(self) -> int:
        """The length in samples."""
        return self.recording.frames

    def read(self, start: int, count: int) -> np.ndarray:
        """`count` samples from `start` on, with silence outside the file."""
        samples = np.zeros((len(self.channels), count), np.float32)
        first, stop = max(start, 0), min(start + count, self.frames)
        if first < stop:
            inside = self.recording.excerpt(first, stop - first, self.channels)
            samples[:, first - start : stop - start] = inside - self.offsets[:, None]
        return samples

    def between(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The samples from `start` up to `stop`, in blocks."""
        return (self.read(k, min(BLOCK, stop - k)) for k in range(start, stop, BLOCK))

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """All samples, in blocks of this size."""
        for long in self.recording.blocks(-(-BLOCK // size) * size, self.channels):
            long = long - self.offsets[:, None]
            yield from (long[:, start : start + size] for start in range(0, long.shape[1], size))


class ArraySignal(NamedTuple):
    """An array's recording, and which of its microphones work when."""

    signal: Signal
    parts: Sequence[Part]


def as_signal(recording: Recording, channels: Sequence[int]) -> Signal:
    """Read the channels through once, which also finds a damaged file."""
    levels = inspect_channels(recording.blocks(BLOCK, channels))
    return Signal(recording, channels, levels.offsets, levels.constant)


def require_band(recording: Recording, rate_hz: int) -> None:
    """Raise unless a file has all of the band that is scored in a recording at this rate."""
    if recording.rate_hz < (least_hz := min(rate_hz, _FULL_BAND_RATE_HZ)):
        raise InputError(
            f"{recording.name}: at a rate of {recording.rate_hz} Hz it lacks the treble that is "
            f"scored. Give it at {least_hz} Hz or more."
        )


@contextmanager
def at_rate(recording: Recording, rate_hz: int, drift: float = 0.0) -> Iterator[Recording]:
    """The recording itself if it has this rate, or else a resampled copy in a temporary file.

    `drift` is the share by which its clock ran fast.
    """
    if (true_rate_hz := recording.rate_hz * (1 + drift)) == rate_hz:
        yield recording
        return
    resampler = soxr.ResampleStream(true_rate_hz, rate_hz, recording.channels)
    with tempfile.TemporaryDirectory(prefix="fovbsm-") as folder:
        path = Path(folder, f"{recording.paths[0].stem}.rf64")
        with soundfile.SoundFile(path, "w", rate_hz, recording.channels, "FLOAT") as file:
            for block in recording.blocks(BLOCK):
                file.write(resampler.resample_chunk(np.ascontiguousarray(block.T)))
            nothing = np.zeros((0, recording.channels), np.float32)
            file.write(resampler.resample_chunk(nothing, last=True))
        yield open_recording(path)


def cut(blocks: Iterable[np.ndarray], start: int, stop: int) -> Iterator[np.ndarray]:
    """The samples from `start` up to `stop`. No block after them is asked for."""
    done = 0
    for block in blocks:
        yield block[:, max(start - done, 0) : stop - done]
        if (done := done + block.shape[1]) >= stop:
            return


def keeping(
    blocks: Iterable[np.ndarray], kept: Mapping[tuple[int, int], list[np.ndarray]]
) -> Iterator[np.ndarray]:
    """The blocks, whose samples within each (start, stop) are added to its list as they pass."""
    done = 0
    for block in blocks:
        for (start, stop), parts in kept.items():
            if start - block.shape[1] < done < stop:
                parts.append(block[:, max(start - done, 0) : stop - done])
        done += block.shape[1]
        yield block


def gathered(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """The blocks as one array. Empty ones are dropped at once, since they hold on to their base."""
    return np.concatenate([block for block in blocks if block.size], 1)


def loudest_start(signal: Signal, start: int, stop: int, count: int) -> int:
    """Of the stretches of `count` samples that tile this span, where the loudest one starts."""
    starts = range(start, max(stop - count, start) + 1, count)
    return max(starts, key=lambda k: float(np.square(signal.read(k, count)).sum()))
