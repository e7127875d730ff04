"""A folder of speech: who speaks in each file, who belongs to which split, and random crops."""

import hashlib
import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soxr

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import SOURCE_SUFFIXES, find_audio, open_recording

_LIBRISPEECH_NAME = re.compile(r"(\d+)-\d+-\d+")


def speaker_of(name: str) -> str:
    """LibriSpeech's speaker number; otherwise the file's top folder, or the file itself."""
    match = _LIBRISPEECH_NAME.fullmatch(Path(name).stem)
    return match[1] if match else Path(name).parts[0]


def list_audio(folder: Path, suffixes: Sequence[str] = SOURCE_SUFFIXES) -> list[str]:
    """The audio files at any depth, relative to `folder`."""
    return [path.relative_to(folder).as_posix() for path in find_audio(folder, suffixes)]


def list_speech(folder: Path, suffixes: Sequence[str] = SOURCE_SUFFIXES) -> dict[str, list[str]]:
    """Each speaker's files, relative to `folder`."""
    speakers = defaultdict(list)
    for name in list_audio(folder, suffixes):
        speakers[speaker_of(name)].append(name)
    if not speakers:
        raise InputError(
            f"{folder}: no WAV, FLAC, Vorbis, Opus or MP3 files in it. `fovbsm download` fetches "
            "speech."
        )
    return dict(speakers)


def split_speakers(speakers: Sequence[str], needed: Sequence[str]) -> dict[str, list[str]]:
    """80, 10 and 10 % of the speakers. Every recipe gets the same split of the same folder."""
    order = sorted(speakers, key=lambda name: hashlib.sha256(os.fsencode(name)).digest())
    if len(order) < 3:
        if len(order) < len(needed):
            raise InputError(
                f"the speech has {len(order)} speaker(s), too few to keep {len(needed)} splits "
                "apart. Give each speaker a subfolder, or ask for one split only."
            )
        return {split: order[k :: len(needed)] for k, split in enumerate(needed)}
    held = max(1, round(len(order) / 10))
    return {"test": order[:held], "validation": order[held : 2 * held], "train": order[2 * held :]}


def read_excerpt(path: Path, seconds: float, rate_hz: int, place: float) -> np.ndarray:
    """Up to so many seconds of the first channel, from `place` (0 to 1) on."""
    recording = open_recording(path)
    frames = math.ceil(round(min(seconds * recording.rate_hz, recording.frames), 6))
    start = int(place * max(recording.frames - frames, 0))
    (signal,) = recording.excerpt(start, frames, [0])
    if recording.rate_hz != rate_hz:
        signal = soxr.resample(signal, recording.rate_hz, rate_hz)
    return signal


def read_speech(path: Path, length: int, rate_hz: int, place: float) -> np.ndarray:
    """`length` samples of the first channel, from `place` (0 to 1) on. A short file loops."""
    return np.resize(read_excerpt(path, length / rate_hz, rate_hz, place), length)
