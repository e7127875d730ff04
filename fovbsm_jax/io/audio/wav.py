"""What libsndfile gets wrong or leaves out in WAV, RF64 and W64 files.

A recorder writes the length last. If it dies, the length is 0 or that of its last flush; some
write a wrong one. libsndfile believes a length that is too short, and plays the chunks after the
audio if it is too long. It takes any extensible W64 for integers, and soundfile has no time code.
"""

import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from fovbsm_jax.errors import InputError

_CHUNK_HEADER = struct.Struct("<4sI")
_W64_CHUNK_HEADER = struct.Struct("<4s12xQ")  # A GUID that starts with the name, and 64 bits.
_W64_START = 40
_MOST_CHUNKS = 1000
_FORMAT = struct.Struct("<HHIIH")  # Coding, channels, rate, bytes a second, bytes a frame.
_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_SUBFORMAT = slice(24, 26)
_BYTES_PER_SAMPLE = {_INTEGER: (1, 2, 3, 4, 8), _FLOAT: (4, 8)}
_BEXT = struct.Struct("<338xQ256x")  # EBU Tech 3285, version 0: TimeReference amid unused fields.
_RF64_SIZE_AT = 20
# What programs that write to a pipe put for a size they cannot know: FFmpeg, SoX and arecord.
_UNKNOWN_SIZES = (range(2**32 - 1, 2**32), range(0x7FFF_0000, 0x8000_0001), range(2**62, 2**64))
_KNOWN_CHUNK = re.compile(
    rb"LIST|list|id3 |ID3 |cue |bext|iXML|axml|chna|JUNK|junk|PAD |FLLR|PEAK|fact|smpl|inst|acid"
    rb"|cart|DISP|_PMX|levl|RIFF"
)
_BARE_TAG = re.compile(rb"ID3[\x02-\x04]\x00|APETAGEX")  # Taggers append these without a chunk.
_ID3V1_BYTES = 128
# How far from the file's end chunks are looked for: a cover picture, or else a page of text.
_LONG_TAIL_BYTES, _SHORT_TAIL_BYTES = 2**22, 2**14
_MOST_PADDING_BYTES = 2**16  # Zeros that fill the last cluster of a memory card.


class WavHeader(NamedTuple):
    """The `fmt ` chunk's content, and in bytes where the audio is."""

    coding: int
    channels: int
    rate_hz: int
    frame_bytes: int
    start: int
    size: int
    stated_size: int
    time_reference: int | None
    """Broadcast WAV's time code: the first sample's number, counted from midnight."""
    misread: bool
    """Whether libsndfile would take the samples for another format."""

    @property
    def is_plain(self) -> bool:
        """Whether the samples are integers or floats, with no compression."""
        sizes = [size * self.channels for size in _BYTES_PER_SAMPLE.get(self.coding, ())]
        return bool(self.frame_bytes and self.rate_hz and self.frame_bytes in sizes)


def read_wav_header(path: Path) -> WavHeader | None:
    """None for other kinds of file, and for one with no `data` chunk."""
    with path.open("rb") as file:
        start = file.read(_W64_START)
        is_w64 = start[:4] == b"riff" and start[24:28] == b"wave"
        if not (is_w64 or (start[:4] in (b"RIFF", b"RF64", b"BW64") and start[8:12] == b"WAVE")):
            return None
        heads: dict[bytes, bytes] = {}
        audio = None
        for name, place, size in _chunks(file, is_w64):
            heads.setdefault(name, file.read(min(size, _BEXT.size)))
            if name == b"data":
                audio = audio or (place, size)
        if audio is None:
            return None
        place, stated_size = audio
        if is_w64:
            size = min(stated_size or 2**63, file.seek(0, os.SEEK_END) - place)
        else:
            size = _audio_end(file, place, place + stated_size) - place
    form, bext = heads.get(b"fmt ", b""), heads.get(b"bext", b"")
    coding, channels, rate_hz, _, frame_bytes = _FORMAT.unpack_from(form.ljust(_FORMAT.size, b"\0"))
    misread = is_w64 and coding == _EXTENSIBLE
    if coding == _EXTENSIBLE:
        coding = int.from_bytes(form[_SUBFORMAT], "little")
    misread |= coding == _INTEGER and frame_bytes == 8 * channels
    stamp = _BEXT.unpack(bext)[0] if len(bext) == _BEXT.size else None
    return WavHeader(
        coding, channels, rate_hz, frame_bytes, place, size, stated_size, stamp, misread
    )


def _chunks(file: BinaryIO, is_w64: bool) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, and its content's place and size. The file stands at that place."""
    header, place, alignment = (
        (_W64_CHUNK_HEADER, _W64_START, 8) if is_w64 else (_CHUNK_HEADER, 12, 2)
    )
    file_end, long_size = file.seek(0, os.SEEK_END), None
    for _ in range(_MOST_CHUNKS):
        if place + header.size > file_end:
            return
        file.seek(place)
        name, size = header.unpack(file.read(header.size))
        place += header.size
        if is_w64:
            size = max(size - header.size, 0)
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
            file.seek(place)
        elif name == b"data" and long_size is not None:
            size = long_size
        yield name, place, size
        place += size + -size % alignment


def append_time_reference(path: Path, time_reference: int) -> None:
    """Make a finished WAV or RF64 file a Broadcast WAV with this time code."""
    with path.open("r+b") as file:
        size_at, width = (_RF64_SIZE_AT, 8) if file.read(4) == b"RF64" else (4, 4)
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        file.write(_CHUNK_HEADER.pack(b"bext", _BEXT.size) + _BEXT.pack(time_reference))
        size = file.tell() - _CHUNK_HEADER.size
        file.seek(size_at)
        file.write(size.to_bytes(width, "little"))


class WavDecoder:
    """Integer or float samples, read from where `read_wav_header` found them."""

    def __init__(self, path: Path, header: WavHeader) -> None:
        if not header.is_plain:
            raise InputError(
                f"{path}: its header gives a wrong length, and its samples are compressed or "
                "their format is damaged. Copy it again, or save it from an audio editor."
            )
        self.channels, self.rate_hz = header.channels, header.rate_hz
        self.frames = header.size // header.frame_bytes
        self.notes = []
        stated = header.stated_size // header.frame_bytes
        if stated != self.frames and not any(header.stated_size in x for x in _UNKNOWN_SIZES):
            cause = "was not closed properly" if stated < self.frames else "may be truncated"
            self.notes = [
                f"its header states {stated:,} samples, but it holds {self.frames:,} "
                f"({self.frames / self.rate_hz:.2f} s), and all of those are read. "
                f"The file {cause}."
            ]
        self._header, self._file = header, path.open("rb")

    def read(self, start: int, count: int) -> np.ndarray:
        frame_bytes = self._header.frame_bytes
        self._file.seek(self._header.start + start * frame_bytes)
        data = self._file.read(count * frame_bytes)
        data, width = data[: len(data) - len(data) % frame_bytes], frame_bytes // self.channels
        floats = self._header.coding == _FLOAT
        samples = np.frombuffer(data, f"<f{width}") if floats else _from_integers(data, width)
        with np.errstate(over="ignore", invalid="ignore"):  # `Recording` refuses what is infinite.
            return samples.astype(np.float32).reshape(-1, self.channels).T

    def close(self) -> None:
        self._file.close()


def _from_integers(data: bytes, width: int) -> np.ndarray:
    """Samples of `width` bytes, brought to 32 bits and scaled to a full scale of 1."""
    widened = np.zeros((len(data) // width, 4), np.uint8)
    widened[:, -width:] = np.frombuffer(data, np.uint8).reshape(-1, width)[:, -4:]
    if width == 1:  # These alone are unsigned.
        widened[:, -1] ^= 0x80
    return widened.view("<i4") / 2**31


def _audio_end(file: BinaryIO, start: int, stated_end: int) -> int:
    """The stated end if no audio follows it; else where the last chunks start, or the file ends."""
    file_end = file.seek(0, os.SEEK_END)
    padded_end = stated_end + (stated_end - start) % 2  # Not every writer adds the pad byte.
    believable = stated_end <= file_end and any(
        _only_metadata_from(file, place, file_end) for place in {stated_end, padded_end}
    )
    # Even a believable length may take in chunks, if it was worked out from the file's size.
    tail_start = max(start, file_end - (_SHORT_TAIL_BYTES if believable else _LONG_TAIL_BYTES))
    file.seek(tail_start)
    chunks_start = tail_start + _start_of_last_chunks(file.read(), need_known=believable)
    return min(stated_end, chunks_start) if believable else chunks_start


def _only_metadata_from(file: BinaryIO, place: int, file_end: int) -> bool:
    """Whether chunks, a tag or padding follow. Unknown chunks count only if they all fit."""
    for _ in range(_MOST_CHUNKS):
        file.seek(place)
        ahead = file.read(_MOST_PADDING_BYTES)
        if place + len(ahead) >= file_end and not ahead.strip(b"\0"):
            return True
        if _KNOWN_CHUNK.match(ahead) or _BARE_TAG.match(ahead) or _is_id3v1(ahead):
            return True
        if len(ahead) < _CHUNK_HEADER.size or not re.match(rb"[ -~]{4}", ahead):
            return False
        _, size = _CHUNK_HEADER.unpack_from(ahead)
        place += _CHUNK_HEADER.size + size
        if place > file_end:
            return False
        place += size % 2
    return False


def _start_of_last_chunks(tail: bytes, need_known: bool) -> int:
    """The first place from which chunks lead exactly to the end of `tail`, or else that end.

    Samples can look like a chunk's header, but hardly like one whose size also fits. With
    `need_known`, the first chunk must have a known name too.
    """
    first = len(tail) - _ID3V1_BYTES if _is_id3v1(tail[-_ID3V1_BYTES:]) else len(tail)
    if tag := _BARE_TAG.search(tail):
        first = min(first, tag.start())
    chunk_starts = {first, len(tail)}
    for place in reversed(_possible_headers(tail)):
        name, size = _CHUNK_HEADER.unpack_from(tail, place)
        end, known = place + _CHUNK_HEADER.size + size, _KNOWN_CHUNK.match(name)
        if (known or size) and chunk_starts & {end, end + size % 2}:
            chunk_starts.add(place)
            if known or not need_known:
                first = min(first, place)
    return first


def _possible_headers(tail: bytes) -> list[int]:
    """The places of four printable characters and a size that does not pass the end."""
    count = len(tail) - _CHUNK_HEADER.size + 1
    if count < 1:
        return []
    values = np.frombuffer(tail, np.uint8)
    printable = (values >= ord(" ")) & (values <= ord("~"))
    places = np.flatnonzero(np.all([printable[k : k + count] for k in range(4)], axis=0))
    size_at = np.ndarray(count, "<u4", tail, offset=4, strides=(1,))
    return places[places + _CHUNK_HEADER.size + size_at[places] <= len(tail)].tolist()


def _is_id3v1(data: bytes) -> bool:
    return len(data) == _ID3V1_BYTES and data.startswith(b"TAG")
