"""The files that libsndfile decodes: WAV, FLAC, Vorbis, Opus, MP3 and more."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

_UNKNOWN_LENGTH = 2**63 - 1
# A seek misses its place in the last page of a Vorbis file, which holds up to 255 packets of
# 1024 samples. In an MP3 it loses bits kept in earlier frames. So both are entered this early.
_RUN_UP_FRAMES = 2**18
_PROBE_FRAMES = 2**12


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read of a seekable file, which makes an MP3 click."""

    def seekable(self) -> bool:
        return False


class UnknownFormatError(Exception):
    """libsndfile cannot read the file, or would read it wrongly."""


class SndfileDecoder:
    """Most files."""

    notes: Sequence[str] = ()

    def __init__(self, path: Path) -> None:
        try:
            self._file = file = _Sequential(native_name(path))
        except (soundfile.SoundFileError, TypeError) as error:  # TypeError: a headerless .raw.
            raise UnknownFormatError from error
        self.rate_hz, self.channels, self.frames = file.samplerate, file.channels, file.frames
        self._place, self._scale = 0, 1.0
        self._run_up = _RUN_UP_FRAMES if file.format in ("OGG", "MP3") else 0
        # FFmpeg gives an Ogg's channels the order of loudspeakers. Programs disagree on VOC.
        reordered = file.format == "OGG" and file.channels > 2 and _is_from_ffmpeg(path)
        if file.frames == _UNKNOWN_LENGTH or file.format == "VOC" or reordered:
            self.close()
            raise UnknownFormatError
        if file.format == "MP3":
            self.frames = self._decodable_frames()
        if file.subtype == "DOUBLE" and file.format != "WAV" and self._holds_integers():
            self._scale = 2.0**-31

    def _holds_integers(self) -> bool:
        """SoX writes 64-bit floats to W64 and CAF at the scale of its own 32-bit integers."""
        while (samples := self.read(self._place, _PROBE_FRAMES)).size and not samples.any():
            pass
        return bool(np.abs(samples).max(initial=0) > 1 and (samples == np.round(samples)).all())

    def _decodable_frames(self) -> int:
        """The length of an MP3 is often only an estimate, from its size."""
        if self.read(max(self.frames - 1, 0), 1).size:
            return self.frames
        self._file.seek(0)
        self._place = 0
        while self.read(self._place, _RUN_UP_FRAMES).size:
            pass
        return self._place

    def read(self, start: int, count: int) -> np.ndarray:
        try:
            if start != self._place:
                self._place = self._file.seek(max(start - self._run_up, 0))
                self._next(min(start - self._place, self._run_up))
            return self._next(count)
        except soundfile.SoundFileError:
            return np.empty((self.channels, 0), np.float32)

    def _next(self, count: int) -> np.ndarray:
        samples = self._file.read(max(count, 0), dtype="float32", always_2d=True)
        self._place += len(samples)
        samples *= self._scale
        return samples.T

    def close(self) -> None:
        self._file.close()


def _is_from_ffmpeg(path: Path) -> bool:
    with path.open("rb") as file:
        return b"Lavf" in file.read(512)


def native_name(path: Path) -> str | bytes:
    """A name that libsndfile can open, even one that is not valid in the system's encoding."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)
