"""The files that libsndfile decodes: WAV, FLAC, Vorbis, Opus, MP3 and more."""

import os
import sys
from pathlib import Path

import numpy as np
import soundfile

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio.decoder import Decoder

_UNKNOWN_LENGTH = 2**63 - 1
# A seek misses its place in the last page of a Vorbis file, which holds up to 255 packets of
# 1024 samples. In an MP3 it loses bits kept in earlier frames. So both are entered this early.
_RUN_UP_FRAMES = 2**18


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read of a seekable file, which makes an MP3 click."""

    def seekable(self) -> bool:
        return False


class SndfileDecoder(Decoder):
    """Any file but a WAV with a wrong length."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = _Sequential(native_name(path))
        except (soundfile.SoundFileError, TypeError) as error:  # TypeError: a headerless .raw.
            raise InputError(
                f"{path}: this is not an audio file that can be read, or its header is damaged. "
                "Convert it to WAV or FLAC."
            ) from error
        self.rate_hz, self.channels = self._file.samplerate, self._file.channels
        self.frames, self._place = self._file.frames, 0
        self._run_up = _RUN_UP_FRAMES if self._file.format in ("OGG", "MP3") else 0
        if self.frames == _UNKNOWN_LENGTH:
            self.close()
            raise InputError(f"{path}: its header gives no length. Encode it again, to a file.")
        if self._file.format == "MP3":
            self.frames = self._decodable_frames()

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
        return samples.T

    def close(self) -> None:
        self._file.close()


def native_name(path: Path) -> str | bytes:
    """A name that libsndfile can open, even one that is not valid in the system's encoding."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)
