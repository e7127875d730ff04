"""Finds truncated WAV files, which libsndfile reads as shorter ones without a word."""

import struct
from pathlib import Path

# What programs that write to a pipe put for a size they cannot know: FFmpeg, SoX and arecord.
_UNKNOWN_SIZES = (range(2**32 - 1, 2**32), range(0x7FFF_0000, 0x8000_0001))


def missing_bytes(path: Path) -> int:
    """How much less audio a WAV or RF64 file holds than its header states; 0 for other files."""
    with path.open("rb") as file:
        if file.read(12)[:4] not in (b"RIFF", b"RF64", b"BW64"):
            return 0
        long_size = 0
        while len(header := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", header)
            start = file.tell()
            if name == b"ds64":
                long_size = int.from_bytes(file.read(16)[8:], "little")
            if name == b"data":
                stated = long_size if any(size in sizes for sizes in _UNKNOWN_SIZES) else size
                return max(0, start + stated - path.stat().st_size)
            file.seek(start + size + size % 2)
    return 0
