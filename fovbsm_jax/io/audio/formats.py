"""Which decoder a file needs, judged by its first bytes."""

import os
import shlex
import subprocess
from pathlib import Path

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio.decoder import Decoder
from fovbsm_jax.io.audio.riff import misstated_audio
from fovbsm_jax.io.audio.sndfile import SndfileDecoder
from fovbsm_jax.io.audio.vrs import VrsDecoder
from fovbsm_jax.io.audio.wav_salvage import SalvagedWav

# (Offset, signature) of MP4 and QuickTime, Matroska and WebM, AVI, ASF, FLV and MPEG programs.
_VIDEO_SIGNATURES = (
    *((4, atom) for atom in (b"ftyp", b"moov", b"mdat", b"wide")),
    (0, b"\x1a\x45\xdf\xa3"),
    (8, b"AVI "),
    (0, b"\x30\x26\xb2\x75"),
    (0, b"FLV"),
    (0, b"\x00\x00\x01\xba"),
)
_TRANSPORT_STREAMS = (".ts", ".mts", ".m2ts")  # These have no signature.


def open_decoder(path: Path) -> Decoder:
    """Open an audio file, or say what it is and how to convert it."""
    with path.open("rb") as file:
        start = file.read(12)
    if start.startswith(b"VisionRe"):
        return VrsDecoder(path)
    video = any(start.startswith(signature, offset) for offset, signature in _VIDEO_SIGNATURES)
    if video or path.suffix.lower() in _TRANSPORT_STREAMS:
        raise InputError(
            f"{path}: this is a video container, whose audio cannot be read directly. "
            f"Extract it with: {_extraction_command(path)}"
        )
    if audio := misstated_audio(path):
        return SalvagedWav(path, audio)
    return SndfileDecoder(path)


def _extraction_command(path: Path) -> str:
    """FFmpeg takes the audio track with the most channels, and keeps their number and rate."""
    source = path.absolute()  # A relative name could pass for an option or a protocol.
    target = source.with_suffix(".audio.wav" if source.suffix.lower() == ".wav" else ".wav")
    words = ["ffmpeg", "-i", str(source), "-vn", "-c:a", "pcm_f32le", "-rf64", "auto", str(target)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
