"""The signals of one screen, and a folder of the user's own."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio import find_audio, open_recording

REFERENCE = "reference"
TRAINING = "training"
LOW_ANCHOR, MID_ANCHOR = "anchor35", "anchor70"
"""As webMUSHRA calls them."""
MOST_SIGNALS = 12
SHORTEST_S, LONGEST_S = 0.5, 60.0
_LAYOUT = "Lay the files out as SCENE/reference.wav and SCENE/METHOD.wav."


@dataclass(frozen=True)
class Trial:
    """One scene: a signal [2, sample] for `REFERENCE` and each method, and where they came from."""

    scene: str
    rate_hz: int
    signals: dict[str, np.ndarray]
    origin: dict[str, Any]


def read_stimuli(folder: Path) -> list[Trial]:
    """A trial for each folder that holds audio. One named `TRAINING` may have other methods."""
    scenes: dict[Path, dict[str, Path]] = defaultdict(dict)
    for path in find_audio(folder):
        method = path.stem.strip()
        method = REFERENCE if method.casefold() in (REFERENCE, "ref") else method
        if (other := scenes[path.parent].setdefault(method, path)) != path:
            raise InputError(f"{path}: {other.name} is '{method}' too. Remove one of them.")
    names = {
        place: place.relative_to(folder).as_posix() if place != folder else folder.resolve().name
        for place in scenes
    }
    rated = [place for place in scenes if names[place] != TRAINING]
    if not rated:
        raise InputError(f"{folder}: there are no audio files to rate. {_LAYOUT}")
    for place, files in scenes.items():
        if REFERENCE not in files or len(files) < 2:
            raise InputError(f"{place}: it needs a reference and at least one method. {_LAYOUT}")
    methods = {method for place in rated for method in scenes[place]}
    for place in rated:
        if missing := sorted(methods - set(scenes[place])):
            raise InputError(
                f"{place}: there is no {missing[0]}.wav, as other scenes have. "
                "The analysis needs every method in every scene."
            )
    return [_read_trial(names[place], files) for place, files in scenes.items()]


def _read_trial(scene: str, files: dict[str, Path]) -> Trial:
    recordings = {method: open_recording(path) for method, path in files.items()}
    rate_hz = recordings[REFERENCE].rate_hz
    for recording in recordings.values():
        if recording.channels > 2:
            raise InputError(
                f"{recording.name}: {recording.channels} channels, but headphones play two. "
                "Render it first, with `fovbsm render`."
            )
        if recording.rate_hz != rate_hz:
            raise InputError(
                f"{recording.name}: {recording.rate_hz} Hz, but its reference has {rate_hz} Hz. "
                "Resample the scene's files to one rate."
            )
        if not SHORTEST_S <= recording.frames / rate_hz <= LONGEST_S:
            raise InputError(
                f"{recording.name}: it lasts {recording.frames / rate_hz:.2f} s. "
                f"Give {SHORTEST_S:g} to {LONGEST_S:g} s; about 10 s is usual."
            )
    shortest = min(recordings.values(), key=lambda recording: recording.frames)
    if any(recording.frames != shortest.frames for recording in recordings.values()):
        warnings.warn(
            f"{shortest.name}: the scene's longer files were cut to this one's length. "
            "Check that they start together.",
            InputWarning,
            stacklevel=2,
        )
    signals = {
        method: np.broadcast_to(recording.read()[:, : shortest.frames], (2, shortest.frames))
        for method, recording in recordings.items()
    }
    return Trial(scene, rate_hz, signals, {"folder": files[REFERENCE].parent})
