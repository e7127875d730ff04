"""Where the audio of a WAV file really ends, whatever its header says.

A recorder writes the length last. If it dies, the length is 0 or that of its last flush; some
write a wrong one. libsndfile believes a length that is too short, and plays the chunks after the
audio if it is too long.
"""

import os
import re
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

_CHUNK_HEADER = struct.Struct("<4sI")
_MOST_CHUNKS = 1000
_FORMAT_BYTES = 40  # That of WAVE_FORMAT_EXTENSIBLE, the longest for plain samples.
# What programs that write to a pipe put for a size they cannot know: FFmpeg, SoX and arecord.
_UNKNOWN_SIZES = (range(2**32 - 1, 2**32), range(0x7FFF_0000, 0x8000_0001))
_KNOWN_CHUNK = re.compile(
    rb"LIST|list|id3 |ID3 |cue |bext|iXML|axml|chna|JUNK|junk|PAD |FLLR|PEAK|fact|smpl|inst|acid"
    rb"|cart|DISP|_PMX|levl|RIFF"
)
_BARE_TAG = re.compile(rb"ID3[\x02-\x04]\x00|APETAGEX")  # Taggers append these without a chunk.
_ID3V1_BYTES = 128
# How far from the file's end chunks are looked for: a cover picture, or else a page of text.
_LONG_TAIL_BYTES, _SHORT_TAIL_BYTES = 2**22, 2**14
_MOST_PADDING_BYTES = 2**16  # Zeros that fill the last cluster of a memory card.


class MisstatedAudio(NamedTuple):
    """The `fmt ` chunk, and in bytes the audio's start, its size and the size stated, if any."""

    format: bytes
    start: int
    size: int
    stated_size: int | None


def misstated_audio(path: Path) -> MisstatedAudio | None:
    """The audio of a WAV or RF64 file whose header gives a wrong length; None for other files."""
    with path.open("rb") as file:
        header = _read_header(file)
        if header is None:
            return None
        format_chunk, start, stated_size = header
        size = _audio_end(file, start, start + stated_size) - start
    unknown = any(stated_size in sizes for sizes in _UNKNOWN_SIZES)
    if size == stated_size:
        return None
    return MisstatedAudio(format_chunk, start, size, None if unknown else stated_size)


def _read_header(file: BinaryIO) -> tuple[bytes, int, int] | None:
    """The `fmt ` chunk, where the audio starts, and its stated size."""
    riff = file.read(12)
    if riff[:4] not in (b"RIFF", b"RF64", b"BW64") or riff[8:] != b"WAVE":
        return None
    format_chunk, long_size = b"", None
    for _ in range(_MOST_CHUNKS):
        if len(header := file.read(_CHUNK_HEADER.size)) < _CHUNK_HEADER.size:
            break
        (name, size), start = _CHUNK_HEADER.unpack(header), file.tell()
        if name == b"fmt ":
            format_chunk = file.read(min(size, _FORMAT_BYTES))
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
        elif name == b"data":
            return format_chunk, start, size if long_size is None else long_size
        file.seek(start + size + size % 2)
    return None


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
