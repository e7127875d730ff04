"""The samples of a WAV file whose header gives a wrong length."""

import struct
from pathlib import Path

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio.decoder import Decoder
from fovbsm_jax.io.audio.riff import MisstatedAudio

_FORMAT = struct.Struct("<HHIIH")  # Coding, channels, rate, bytes a second, bytes a frame.
_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_SUBFORMAT = slice(24, 26)
_BYTES_PER_SAMPLE = {_INTEGER: (1, 2, 3, 4), _FLOAT: (4, 8)}


class SalvagedWav(Decoder):
    """Integer or float samples, read from where `misstated_audio` found them."""

    def __init__(self, path: Path, audio: MisstatedAudio) -> None:
        fields = _FORMAT.unpack_from(audio.format.ljust(_FORMAT.size, b"\0"))
        self._coding, self.channels, self.rate_hz, _, self._frame_bytes = fields
        if self._coding == _EXTENSIBLE:
            self._coding = int.from_bytes(audio.format[_SUBFORMAT], "little")
        sizes = [size * self.channels for size in _BYTES_PER_SAMPLE.get(self._coding, ())]
        if not (self._frame_bytes and self.rate_hz and self._frame_bytes in sizes):
            raise InputError(
                f"{path}: its header gives a wrong length, and its samples are compressed or "
                "their format is damaged. Copy it again, or save it from an audio editor."
            )
        self.frames = audio.size // self._frame_bytes
        if audio.stated_size is not None:
            self.notes = self._notes(audio.stated_size // self._frame_bytes)
        self._start, self._file = audio.start, path.open("rb")

    def _notes(self, stated: int) -> list[str]:
        if stated == self.frames:
            return []
        cause = "was not closed properly" if stated < self.frames else "may be truncated"
        return [
            f"its header states {stated:,} samples, but it holds {self.frames:,} "
            f"({self.frames / self.rate_hz:.2f} s), and all of those are read. The file {cause}."
        ]

    def read(self, start: int, count: int) -> np.ndarray:
        self._file.seek(self._start + start * self._frame_bytes)
        data = self._file.read(count * self._frame_bytes)
        data = data[: len(data) - len(data) % self._frame_bytes]
        width = self._frame_bytes // self.channels
        floats = self._coding == _FLOAT
        samples = np.frombuffer(data, f"<f{width}") if floats else _from_integers(data, width)
        with np.errstate(over="ignore", invalid="ignore"):  # `Recording` refuses what is infinite.
            return samples.astype(np.float32).reshape(-1, self.channels).T

    def close(self) -> None:
        self._file.close()


def _from_integers(data: bytes, width: int) -> np.ndarray:
    """Samples of `width` bytes, widened to 32 bits and scaled to a full scale of 1."""
    widened = np.zeros((len(data) // width, 4), np.uint8)
    widened[:, -width:] = np.frombuffer(data, np.uint8).reshape(-1, width)
    if width == 1:  # These alone are unsigned.
        widened[:, -1] ^= 0x80
    return widened.view("<i4") / 2**31
