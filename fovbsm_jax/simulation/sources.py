"""The audio that a data set's sources play: which files each split has, and drawing from them."""

import fnmatch
import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.description import Scene
from fovbsm_jax.simulation.sounds import read_sound
from fovbsm_jax.simulation.speech import list_audio, list_speech, read_speech, split_speakers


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
    names = list_audio(folder)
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
