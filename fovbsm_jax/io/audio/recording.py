"""A recording, from wherever it comes: a file, one for each microphone, a video or memory."""

import os
import re
import tempfile
import warnings
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from shutil import rmtree
from typing import Protocol

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio.decoders import (
    VRS_SIGNATURE,
    SndfileDecoder,
    UnknownFormatError,
    VrsDecoder,
    extract_tracks,
)
from fovbsm_jax.io.audio.wav import WavDecoder, read_wav_header
from fovbsm_jax.io.limits import MAX_CHANNELS, check_count, check_rate
from fovbsm_jax.io.paths import StrPath, readable_file

# A recorder's tracks may stop a buffer apart. Files that differ by more are not one recording.
_MOST_LENGTH_DIFFERENCE_S = 0.1
_DAY_S = 24 * 3600
_ARIA_MICROPHONES = 7


class Decoder(Protocol):
    """Open audio."""

    def read(self, start: int, count: int) -> Float[np.ndarray, "channel sample"]:
        """`count` samples from `start` on, or fewer if the file is damaged there."""

    def close(self) -> None:
        """Let go of the file."""


@dataclass(frozen=True, eq=False)
class _Track:
    """Some of a recording's channels. Messages name `origin`."""

    origin: Path
    content: Path | np.ndarray


@dataclass(frozen=True)
class Recording:
    """Channels of one rate and length. It holds no file open."""

    paths: tuple[Path, ...]
    """One file, or one for each channel."""
    rate_hz: int
    frames: int
    channels: int
    tracks: tuple[tuple[_Track, int], ...] = field(compare=False, repr=False)
    """Where the channels are, each with the number of its samples that precede the recording."""
    time_reference: int | None = None
    """Broadcast WAV's time code: the first sample's number, counted from midnight."""
    array_name: str | None = None
    """The built-in array that has these channels in this order, if the file itself says so."""
    from_other_device: bool = False
    """Whether the file says that no built-in array made it."""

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
        """Whether `other` is a mono file that would pass for one more microphone of this one."""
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

    def check_built_in_array(self) -> None:
        """Refuse a default array for a file that is known to come from another device."""
        if self.from_other_device:
            more = " --channels 0-6" * (self.channels > _ARIA_MICROPHONES)
            raise InputError(
                f"{self.name}: this is not from Aria Gen 1, whose microphones the built-in arrays "
                "have; those of Gen 2 are 13 to 17 mm away. To take the positions from the file's "
                f"own calibration, add --array {self.name}{more}."
            )

    def _blocks(self, starts: range, channels: Sequence[int] | None) -> Iterator[np.ndarray]:
        chosen = list(range(self.channels) if channels is None else channels)
        with ExitStack() as stack:
            decoders = [stack.enter_context(closing(_reopen(x.content))) for x, _ in self.tracks]
            for start in starts:
                count, parts = min(starts.step, self.frames - start), []
                for (track, skipped), decoder in zip(self.tracks, decoders, strict=True):
                    parts.append(decoder.read(skipped + start, count))
                    if parts[-1].shape[1] != count:
                        raise InputError(
                            f"{track.origin}: the file is truncated or corrupt after "
                            f"{(skipped + start) / self.rate_hz:.2f} s. Copy it again, or save "
                            "what is left from an audio editor."
                        )
                block = np.ascontiguousarray(np.concatenate(parts)[chosen])
                if not np.isfinite(block).all():
                    sample, row = np.argwhere(~np.isfinite(block.T))[0]
                    path = self.paths[chosen[row] if len(self.paths) > 1 else 0]
                    raise InputError(
                        f"{path}: channel {chosen[row]} has a NaN or infinite sample at "
                        f"{(start + sample) / self.rate_hz:.3f} s. Repair or cut that part."
                    )
                yield block


def open_recording(
    source: StrPath | Sequence[StrPath] | Float[np.ndarray, "channel sample"], rate_hz: int = 0
) -> Recording:
    """One file, mono files in the microphones' order, or float32 samples at `rate_hz`.

    Only headers are read, unless FFmpeg has to extract the audio to a temporary file.
    """
    if isinstance(source, np.ndarray):
        track = _Track(Path("signals"), source)
        return Recording((track.origin,), rate_hz, source.shape[1], len(source), ((track, 0),))
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not paths:
        raise InputError("No audio file was given. Give one, or one for each microphone.")
    check_count(paths[0], len(paths), MAX_CHANNELS, "mono files", "Give fewer microphones.")
    parts = [_open_file(readable_file(path)) for path in paths]
    return parts[0] if len(parts) == 1 else _from_mono_files(parts)


def parse_channels(text: str, count: int) -> tuple[int, ...]:
    """Channel numbers from a list such as "0,1,2-4" or "6-0", for a recording of `count`."""
    chosen: list[int] = []
    for item in text.split(","):
        if not (match := re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", item)):
            raise InputError(f"--channels {text}: '{item}' is no channel. Write it like 0,1,2-4.")
        first, last = int(match[1]), int(match[2] or match[1])
        if max(first, last) >= count:
            raise InputError(
                f"--channels {text}: there is no channel {max(first, last)}. "
                f"The recording's {count} channels are numbered 0 to {count - 1}."
            )
        step = 1 if last >= first else -1
        chosen += range(first, last + step, step)
    if twice := [channel for channel in chosen if chosen.count(channel) > 1]:
        raise InputError(f"--channels {text}: channel {twice[0]} is listed twice. List it once.")
    return tuple(chosen)


@dataclass
class _InMemory:
    samples: np.ndarray

    def read(self, start: int, count: int) -> np.ndarray:
        return self.samples[:, start : start + count]

    def close(self) -> None:
        pass


def _reopen(content: Path | np.ndarray) -> Decoder:
    if isinstance(content, np.ndarray):
        return _InMemory(content)
    try:
        return _open_decoder(content)[0]
    except UnknownFormatError as error:
        raise InputError(f"{content}: it changed while it was being read. Try again.") from error


def _open_decoder(path: Path) -> tuple[SndfileDecoder | VrsDecoder | WavDecoder, int | None]:
    """The decoder that the file's first bytes call for, and its time code."""
    with path.open("rb") as file:
        if file.read(len(VRS_SIGNATURE)) == VRS_SIGNATURE:
            return VrsDecoder(path), None
    if (wav := read_wav_header(path)) is None:
        return SndfileDecoder(path), None
    if wav.size != wav.stated_size or (wav.misread and wav.is_plain):
        return WavDecoder(path, wav), wav.time_reference
    if wav.misread:
        raise UnknownFormatError
    return SndfileDecoder(path), wav.time_reference


def _open_file(path: Path) -> Recording:
    try:
        recording = _describe(path, path)
    except UnknownFormatError:
        recording = _extracted(path)
    check_count(path, recording.channels, MAX_CHANNELS, "channels", "Export fewer of them.")
    check_rate(path, recording.rate_hz)
    if recording.frames <= 0 or not recording.channels:
        raise InputError(f"{path}: there are no samples in it. Record or export it again.")
    return recording


def _describe(origin: Path, path: Path) -> Recording:
    file, time_reference = _open_decoder(path)
    file.close()
    for note in file.notes:
        _warn(f"{origin}: {note}")
    tracks = ((_Track(origin, path), 0),)
    found = Recording((origin,), file.rate_hz, file.frames, file.channels, tracks, time_reference)
    if not isinstance(file, VrsDecoder):
        return found
    known = file.is_first_generation and file.channels == _ARIA_MICROPHONES
    name = "aria7-meta" if known else None
    return replace(found, array_name=name, from_other_device=not file.is_first_generation)


def _extracted(path: Path) -> Recording:
    """The tracks that FFmpeg finds. Their files last as long as anything refers to them."""
    with ExitStack() as stack:
        folder = tempfile.mkdtemp(prefix="fovbsm-")
        stack.callback(rmtree, folder, ignore_errors=True)
        starts_s, notes = extract_tracks(path, Path(folder))
        parts = [_describe(path, file) for file in starts_s]
        starts = [round(start_s * parts[0].rate_hz) for start_s in starts_s.values()]
        recording = replace(_side_by_side(parts, starts), paths=(path,))
        weakref.finalize(recording.tracks[0][0], stack.pop_all().close)
    for note in notes:
        _warn(f"{path}: {note}")
    return recording


def _side_by_side(parts: Sequence[Recording], starts: Sequence[int]) -> Recording:
    """The stretch that all parts have, where each begins at its sample of `starts`."""
    skips = [max(starts) - start for start in starts]
    pairs = list(zip(parts, skips, strict=True))
    return Recording(
        tuple(part.paths[0] for part in parts),
        parts[0].rate_hz,
        min(part.frames - skip for part, skip in pairs),
        sum(part.channels for part in parts),
        tuple((track, first + skip) for part, skip in pairs for track, first in part.tracks),
    )


def _from_mono_files(parts: Sequence[Recording]) -> Recording:
    """Lined up by their time code if they have one, and cut to what all of them cover."""
    longest = max(parts, key=lambda part: part.frames)
    starts = _starts_by_time_code(parts)
    for part in parts:
        if part.channels != 1:
            raise InputError(
                f"{part.name}: {part.channels} channels, but a recording in several files needs "
                "one mono file per microphone. Give this file alone."
            )
        if part.rate_hz != longest.rate_hz or not (any(starts) or longest.could_include(part)):
            raise InputError(
                f"{part.name}: {part.frames} samples at {part.rate_hz} Hz, but {longest.name} has "
                f"{longest.frames} at {longest.rate_hz} Hz. Export all with the same rate and "
                "length."
            )
    joined = _side_by_side(parts, starts)
    first, last = parts[starts.index(min(starts))], parts[starts.index(max(starts))]
    if any(starts):
        lag = f"{last.name}: by its time code it starts {np.ptp(starts) / last.rate_hz:.4f} s"
        if joined.frames <= 0:
            raise InputError(
                f"{lag} after {first.name}, and the files have no time in common. Give the files "
                "of one recording, or export them without time code."
            )
        _warn(
            f"{lag} after {first.name}. The files are lined up, and cut to the "
            f"{joined.duration_s:.3f} s that all of them cover."
        )
    elif excess := longest.frames - joined.frames:
        shortest = min(parts, key=lambda part: part.frames)
        _warn(
            f"{shortest.name}: {excess} sample(s) shorter than {longest.name}, so all files are "
            "cut to its length. That is right only if they start on the same sample."
        )
    stamps = [part.time_reference for part in (last, *parts) if part.time_reference]
    return replace(joined, time_reference=stamps[0] if stamps else last.time_reference)


def _starts_by_time_code(parts: Sequence[Recording]) -> list[int]:
    """In samples after the first file's. An editor that drops the time code may leave a 0."""
    stamps = [part.time_reference or 0 for part in parts]
    day = _DAY_S * parts[0].rate_hz
    starts = [(stamp - stamps[0] + day // 2) % day - day // 2 for stamp in stamps]
    # A session's own time line does start at 0, and then the files overlap.
    stamped = all(part.time_reference is not None for part in parts)
    if stamped and (all(stamps) or _side_by_side(parts, starts).frames > 0):
        return starts
    if any(stamps):
        _warn(
            f"{parts[stamps.index(0)].name}: it has no time code, as other files do, so all are "
            "taken to start on the same sample."
        )
    return [0] * len(parts)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
