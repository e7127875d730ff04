"""A recording, in one file or in one for each microphone."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio.decoder import Decoder
from fovbsm_jax.io.audio.formats import open_decoder
from fovbsm_jax.io.limits import MAX_CHANNELS, check_count, check_rate
from fovbsm_jax.io.paths import StrPath, readable_file

# A recorder's tracks may stop a buffer apart. Files that differ by more are not one take.
_MOST_LENGTH_DIFFERENCE_S = 0.1


@dataclass(frozen=True)
class Recording:
    """One multichannel file, or one mono file per microphone. It holds no file open."""

    paths: tuple[Path, ...]
    rate_hz: int
    frames: int
    channels: int
    array_name: str | None = None
    """The built-in array that has these channels in this order, if the file itself says so."""

    @property
    def name(self) -> str:
        """What messages call the recording."""
        others = len(self.paths) - 1
        return f"{self.paths[0]} and {others} more" if others else str(self.paths[0])

    @property
    def duration_s(self) -> float:
        """The length in seconds."""
        return self.frames / self.rate_hz

    def could_include(self, other: "Recording") -> bool:
        """Whether `other` is a mono file that would pass for one more microphone of this take."""
        close = abs(other.duration_s - self.duration_s) <= _MOST_LENGTH_DIFFERENCE_S
        return close and (other.channels, other.rate_hz) == (1, self.rate_hz)

    def blocks(self, frames: int, channels: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """Yield the chosen channels, `frames` samples at a time; the last block may be shorter."""
        return self._blocks(range(0, self.frames, frames), channels)

    def read(self, channels: Sequence[int] | None = None) -> np.ndarray:
        """All samples of the chosen channels."""
        return np.concatenate(list(self.blocks(2**18, channels)), axis=1)

    def excerpt(self, start: int, frames: int, channels: Sequence[int] | None = None) -> np.ndarray:
        """`frames` samples from `start` on, or as many as there are. `start` must be inside."""
        (block,) = self._blocks(range(start, start + frames, frames), channels)
        return block

    def _blocks(self, starts: range, channels: Sequence[int] | None) -> Iterator[np.ndarray]:
        chosen = list(range(self.channels) if channels is None else channels)
        with ExitStack() as stack:
            files = [(p, stack.enter_context(closing(open_decoder(p)))) for p in self.paths]
            for start in starts:
                count = min(starts.step, self.frames - start)
                parts = [_read(path, decoder, start, count) for path, decoder in files]
                block = np.ascontiguousarray(np.concatenate(parts)[chosen])
                if not np.isfinite(block).all():
                    sample, row = np.argwhere(~np.isfinite(block.T))[0]
                    path = self.paths[chosen[row] if len(self.paths) > 1 else 0]
                    raise InputError(
                        f"{path}: channel {chosen[row]} has a NaN or infinite sample at "
                        f"{(start + sample) / self.rate_hz:.3f} s. Repair or cut that part."
                    )
                yield block


def open_recording(paths: StrPath | Sequence[StrPath]) -> Recording:
    """Check the headers of one multichannel file, or of mono files in the microphones' order."""
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not paths:
        raise InputError("No audio file was given. Give one, or one for each microphone.")
    check_count(paths[0], len(paths), MAX_CHANNELS, "mono files", "Give fewer microphones.")
    parts = [_inspect(readable_file(path)) for path in paths]
    return parts[0] if len(parts) == 1 else _joined(parts)


def _inspect(path: Path) -> Recording:
    with closing(open_decoder(path)) as file:
        recording = Recording((path,), file.rate_hz, file.frames, file.channels, file.array_name)
    check_count(path, recording.channels, MAX_CHANNELS, "channels", "Export fewer of them.")
    check_rate(path, recording.rate_hz)
    if not recording.frames * recording.channels:
        raise InputError(f"{path}: there are no samples in it. Record or export it again.")
    for note in file.notes:
        warnings.warn(f"{path}: {note}", InputWarning, stacklevel=2)
    return recording


def _joined(parts: Sequence[Recording]) -> Recording:
    """Mono files as one recording, cut to the shortest."""
    longest = max(parts, key=lambda part: part.frames)
    shortest = min(parts, key=lambda part: part.frames)
    for part in parts:
        if part.channels != 1:
            raise InputError(
                f"{part.name}: {part.channels} channels, but a recording in several files needs "
                "one mono file per microphone. Give this file alone."
            )
        if not longest.could_include(part):
            raise InputError(
                f"{part.name}: {part.frames} samples at {part.rate_hz} Hz, but {longest.name} has "
                f"{longest.frames} at {longest.rate_hz} Hz. Export all with the same rate and "
                "length."
            )
    if excess := longest.frames - shortest.frames:
        warnings.warn(
            f"{shortest.name}: {excess} sample(s) shorter than {longest.name}, so all files are "
            "cut to its length. That is right only if they start on the same sample.",
            InputWarning,
            stacklevel=3,
        )
    paths = tuple(part.paths[0] for part in parts)
    return Recording(paths, shortest.rate_hz, shortest.frames, len(parts))


def _read(path: Path, decoder: Decoder, start: int, count: int) -> np.ndarray:
    samples = decoder.read(start, count)
    if samples.shape[1] != count:
        raise InputError(
            f"{path}: the file is truncated or corrupt after {start / decoder.rate_hz:.2f} s. "
            "Copy it again, or save what is left from an audio editor."
        )
    return samples
