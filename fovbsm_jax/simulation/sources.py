"""The audio that a data set's sources play: which files each split has, and drawing from them."""

import fnmatch
import hashlib
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import soxr

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import SOURCE_SUFFIXES, find_audio, open_recording
from fovbsm_jax.simulation.description import Scene

# A folder of speech: who speaks in each file, who belongs to which split, and random crops.

_LIBRISPEECH_NAME = re.compile(r"(\d+)-\d+-\d+")


def speaker_of(name: str) -> str:
    """LibriSpeech's speaker number; otherwise the file's top folder, or the file itself."""
    match = _LIBRISPEECH_NAME.fullmatch(Path(name).stem)
    return match[1] if match else Path(name).parts[0]


def _list_audio(folder: Path, suffixes: Sequence[str] = SOURCE_SUFFIXES) -> list[str]:
    """The audio files at any depth, relative to `folder`."""
    return [path.relative_to(folder).as_posix() for path in find_audio(folder, suffixes)]


def list_speech(folder: Path, suffixes: Sequence[str] = SOURCE_SUFFIXES) -> dict[str, list[str]]:
    """Each speaker's files, relative to `folder`."""
    speakers = defaultdict(list)
    for name in _list_audio(folder, suffixes):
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


def _read_excerpt(path: Path, seconds: float, rate_hz: int, place: float) -> np.ndarray:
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
    return np.resize(_read_excerpt(path, length / rate_hz, rate_hz, place), length)


# Music and everyday sounds as sources. Many are short, or mostly silence.

_EXCERPT_S = 10.0
"""How much more of a long file is read than is needed, to find a lively part in."""
_SILENCE = 10 ** (-50 / 20)
"""Samples this far below the peak are trimmed from both ends."""
_LIVELY = 0.25
"""A crop has at least this share of the energy of the strongest one."""
_MOST_GAP_S = 0.4
_REPEAT_SPREAD_DB = 6.0
_FADE_S = 3e-3


def _faded(signal: np.ndarray, rate_hz: int) -> np.ndarray:
    """The signal with its end faded out, so that a cut does not click."""
    left_s = np.arange(len(signal), 0, -1) / rate_hz
    return signal * np.minimum(left_s / _FADE_S, 1).astype(np.float32)


def _lively_crop(signal: np.ndarray, length: int, random: np.random.Generator) -> np.ndarray:
    energy = np.concatenate([[0], np.cumsum(np.square(signal, dtype=float))])
    crops = energy[length:] - energy[:-length]
    start = random.choice(np.flatnonzero(crops >= _LIVELY * crops.max()))
    return signal[start : start + length]


def _repeated(
    signal: np.ndarray, length: int, rate_hz: int, random: np.random.Generator
) -> np.ndarray:
    """The signal again and again, at uneven times and levels. An exact loop would be a comb."""
    total, signal = np.zeros(length + len(signal), np.float32), _faded(signal, rate_hz)
    start = int(random.uniform(0, min(_MOST_GAP_S * rate_hz, length - len(signal))))
    while start < length:
        gain = 10 ** (-random.uniform(0, _REPEAT_SPREAD_DB) / 20)
        total[start : start + len(signal)] = gain * signal
        start += len(signal) + int(random.uniform(0, _MOST_GAP_S) * rate_hz)
    return total[:length]


def read_sound(path: Path, length: int, rate_hz: int, random: np.random.Generator) -> np.ndarray:
    """`length` samples in which the sound is heard: a crop of a long one, repeats of a short."""
    for seconds in (length / rate_hz + _EXCERPT_S, math.inf):
        signal = _read_excerpt(path, seconds, rate_hz, random.random())
        if signal.any():
            break
    else:
        raise InputError(f"{path}: it is silent. Remove it, or name it in --leave-out.")
    heard = np.flatnonzero(np.abs(signal) >= _SILENCE * np.abs(signal).max())
    signal = signal[heard[0] : heard[-1] + 1]
    if len(signal) >= length:
        return _lively_crop(signal, length, random)
    return _repeated(signal, length, rate_hz, random)


@dataclass(frozen=True)
class Library:
    """A folder of audio, divided among the splits.

    Attributes:
        folder: Where the files are.
        members: For each split, the files of each speaker, or each sound's one file.
        digest: Changes when a file's name or size does.
    """

    folder: Path
    members: dict[str, dict[str, list[str]]]
    digest: str

    def names(self) -> dict[str, list[str]]:
        """The speakers or the sounds of each split."""
        return {split: list(members) for split, members in self.members.items()}

    def choose(self, split: str, count: int, random: np.random.Generator) -> list[str]:
        """Files of `count` members, which differ if there are enough."""
        members = list(self.members[split].values())
        chosen = random.choice(len(members), count, replace=count > len(members))
        return [members[k][random.integers(len(members[k]))] for k in chosen]


def _digest(folder: Path, names: Iterable[str]) -> str:
    listing = [(name, (folder / name).stat().st_size) for name in names]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()


def speech_library(folder: Path, splits: Sequence[str], suffixes: Sequence[str]) -> Library:
    """Speech, split by speaker."""
    speakers = list_speech(folder, suffixes)
    members = {
        split: {name: speakers[name] for name in names}
        for split, names in split_speakers(list(speakers), splits).items()
    }
    files = [name for names in speakers.values() for name in names]
    return Library(folder, members, _digest(folder, files))


def _matches(name: str, pattern: str) -> bool:
    """Whether the pattern fits the file's path, or its name, or a folder that it is in."""
    path, pattern = PurePosixPath(name), PurePosixPath(pattern.replace("\\", "/")).as_posix()
    candidates = [name, *path.parts, *map(str, path.parents[:-1])]
    return any(pattern == text or fnmatch.fnmatchcase(text, pattern) for text in candidates)


def sound_library(folder: Path, splits: Sequence[str], leave_out: Sequence[str] = ()) -> Library:
    """Other sounds, split by file. Leaving some out moves no other file to another split."""
    names = _list_audio(folder)
    for pattern in leave_out:
        if not any(_matches(name, pattern) for name in names):
            raise InputError(
                f"--leave-out {pattern}: no sound in {folder} matches it. Give a subfolder's "
                "name, a file's name, or a pattern such as 'drum_*'."
            )
    kept = {name for name in names if not any(_matches(name, pattern) for pattern in leave_out)}
    shares = split_speakers(names, splits) if len(names) >= len(splits) else {}
    members = {
        split: {name: [name] for name in shares.get(split, ()) if name in kept} for split in splits
    }
    if empty := [split for split in splits if not members[split]]:
        raise InputError(
            f"{folder}: its {len(kept)} sound file(s) leave none for the {empty[0]} scenes. "
            "Add files, or leave fewer out."
        )
    return Library(folder, members, _digest(folder, sorted(kept)))


def draw_audio(
    scene: Scene,
    split: str,
    speech: Library,
    sounds: Library | None,
    rate_hz: int,
    random: np.random.Generator,
) -> tuple[list[str], list[np.ndarray]]:
    """A file and a signal for each talker, and then for any wearer.

    Making one talker a sound leaves the others' speech as it was.
    """
    (for_sounds,) = random.spawn(1)
    length = round(scene.duration_s * rate_hz)
    kinds = [talker.kind for talker in scene.talkers] + ["speech"] * (scene.wearer is not None)
    names = speech.choose(split, len(kinds), random)
    others = sounds.choose(split, len(names), for_sounds) if sounds else []
    signals = []
    for k, kind in enumerate(kinds):
        place = random.random()
        if sounds and kind == "sound":
            names[k] = others[k]
            signals.append(read_sound(sounds.folder / names[k], length, rate_hz, for_sounds))
        else:
            signals.append(read_speech(speech.folder / names[k], length, rate_hz, place))
    return names, signals
