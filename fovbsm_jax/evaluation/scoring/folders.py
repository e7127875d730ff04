"""A user's folders: which files belong together, and which of their channels mean what."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fovbsm_jax.acoustics.arrays import MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.scoring.signals import (
    SHORTEST_S,
    ArraySignal,
    Signal,
    as_signal,
    at_rate,
    require_band,
)
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.audio import (
    RECORDING_SUFFIXES,
    Recording,
    find_audio,
    open_recording,
    parse_channels,
)
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.methods.registry import BASELINE, choose_method
from fovbsm_jax.microphones.bands import Layout, layout_of
from fovbsm_jax.microphones.faults import warn
from fovbsm_jax.microphones.survey import survey
from fovbsm_jax.rendering.inputs import InputReader

EARS, DRY = ".ears", ".dry"
"""What a reference and a dry source have between their recording's name and their suffix."""
_MOST_MISSING_S = 0.1
"""An STFT may drop this much of the end. A shorter output is of something else."""


def _stem_in(folder: Path, path: Path) -> str:
    """What ties a file to its counterparts: its path in its folder, without the suffix."""
    return path.relative_to(folder).with_suffix("").as_posix()


class RecordingFiles(NamedTuple):
    """A recording's file, its reference's and its dry source's."""

    stem: str
    path: Path
    ears: Path | None
    dry: Path | None


def find_recording_files(
    folder: Path, others: Sequence[StrPath]
) -> tuple[list[RecordingFiles], list[Path]]:
    """The recordings at any depth, outside the `others` folders; and companions without one."""
    inner = [Path(os.path.realpath(other)) for other in others]
    if (root := Path(os.path.realpath(folder))) in inner:
        raise InputError(f"{folder}: it holds the recordings. Give outputs a folder of their own.")
    inner = [other.relative_to(root) for other in inner if other.is_relative_to(root)]
    paths = [
        path
        for path in find_audio(folder, RECORDING_SUFFIXES)
        if not any(path.relative_to(folder).is_relative_to(other) for other in inner)
    ]
    ears, dry = (
        {_stem_in(folder, x)[: -len(mark)]: x for x in paths if x.stem.lower().endswith(mark)}
        for mark in (EARS, DRY)
    )
    recordings = [
        RecordingFiles(stem := _stem_in(folder, path), path, ears.get(stem), dry.get(stem))
        for path in paths
        if not path.stem.lower().endswith((EARS, DRY))
    ]
    if not recordings:
        raise InputError(
            f"{folder}: there are no recordings in it. Put in each as a WAV or FLAC file, such as "
            f"a.wav, with its reference as a{EARS}.wav."
        )
    stems = {files.stem for files in recordings}
    return recordings, [path for x in (ears, dry) for stem, path in x.items() if stem not in stems]


def _held_pair(hold_out: str | Sequence[int], array: MicrophoneArray, name: str) -> list[int]:
    """The two microphones that stand in for the ears. `name` is the argument's."""
    if not isinstance(array, MeasuredArray):
        raise InputError(
            f"{name} needs the array's measured responses, which serve as the HRTFs. Give the "
            "array as a SOFA file."
        )
    parts = hold_out.split(",") if isinstance(hold_out, str) else np.ravel(hold_out).tolist()
    numbers = [str(part).strip() for part in parts]
    pair = [int(x) for x in numbers if x.isdecimal() and len(x) < 9 and int(x) < array.count]
    if not len(numbers) == len(set(pair)) == 2:
        raise InputError(
            f"{name} {hold_out}: give two different microphones from 0 to {array.count - 1}, for "
            f"the left ear and then the right, such as {array.count - 1},0."
        )
    return pair


@dataclass(frozen=True)
class ChannelMap:
    """The array that methods get, their HRTFs, and where both are among a file's channels."""

    array: MicrophoneArray
    hrtf: Responses
    array_name: str
    hrtf_name: str
    channels: str | None
    """Picks the whole array's microphones from a file."""
    count: int
    """The number of those, held out or not."""
    held_out: list[int]
    prefix: str
    guessed: bool = False
    """Whether the array is a built-in one that the user did not name."""

    @functools.cached_property
    def _layout(self) -> Layout:
        return layout_of(self.array)

    def _surveyed(self, recording: Recording, chosen: list[int], kept: list[int]) -> ArraySignal:
        """Look for faulty microphones as `render` does, so that its output is what is scored."""
        blocks = functools.partial(recording.blocks, channels=kept)
        found = survey(blocks, recording.frames, recording.rate_hz, self._layout)
        if len(found.levels.constant) == len(kept):
            raise InputError(f"{recording.name}: it is silent. Record it again.")
        found.tell(recording.name, lambda mic: f"{recording.name}: channel {kept[mic]}")
        if order := found.better_order(self._layout):
            moved = {old: kept[mic] for old, mic in zip(kept, order, strict=True)}
            warn(
                f"{recording.name}: another order of its channels fits the array much better. Try "
                f"{self.prefix}channels {','.join(str(moved.get(x, x)) for x in chosen)}."
            )
        signal = Signal(recording, kept, found.levels.offsets, found.levels.constant)
        return ArraySignal(signal, found.parts)

    @contextmanager
    def open(self, files: RecordingFiles) -> Iterator[tuple[ArraySignal, Signal, int]]:
        """The microphones, the reference at their rate, and the rate that it had."""
        recording = open_recording(files.path)
        if self.guessed:
            recording.check_built_in_array()
        chosen = list(range(recording.channels))
        if self.channels:
            try:
                chosen = list(parse_channels(self.channels, recording.channels))
            except InputError as error:
                raise InputError(f"{files.path}: {error}") from error
        if len(chosen) != self.count:
            raise InputError(
                f"{files.path}: {len(chosen)} channel(s), but the array {self.array_name} has "
                f"{self.count} microphones. Give the right {self.prefix}array, or pick "
                f"{self.count} with {self.prefix}channels."
            )
        if recording.duration_s < SHORTEST_S:
            raise InputError(f"{files.path}: too short to score. Give {SHORTEST_S:g} s or more.")
        kept = [channel for mic, channel in enumerate(chosen) if mic not in self.held_out]
        microphones = self._surveyed(recording, chosen, kept)
        if self.held_out:
            ears = as_signal(recording, [chosen[mic] for mic in self.held_out])
            yield microphones, _sounding(ears, files.path), recording.rate_hz
            return
        if files.ears is None:
            hold_out = "--hold-out" if self.prefix else "hold_out"
            raise InputError(
                f"{files.path}: its reference {files.path.stem}{EARS}.wav is missing. Put that "
                f"beside it, or let two microphones stand in for the ears with {hold_out}."
            )
        reference = open_recording(files.ears)
        if reference.channels != 2:
            found = "is mono" if reference.channels == 1 else f"has {reference.channels} channels"
            raise InputError(f"{files.ears}: it {found}. Give the left ear, then the right.")
        require_band(reference, recording.rate_hz)
        with at_rate(reference, recording.rate_hz) as resampled:
            yield (
                microphones,
                _sounding(as_signal(resampled, (0, 1)), files.ears),
                reference.rate_hz,
            )


def _sounding(ears: Signal, path: Path) -> Signal:
    if ears.silent:
        which = (
            "both ears are"
            if ears.silent[1:]
            else f"the {('left', 'right')[ears.silent[0]]} ear is"
        )
        raise InputError(f"{path}: {which} silent in the reference. Record it again.")
    return ears


def _usual_array(recordings: Sequence[RecordingFiles], channels: str | None) -> str:
    """What `render` would take the first readable recording for."""
    reader = InputReader(choose_method(BASELINE), channels=channels, check_microphones=False)
    for files in recordings:
        with suppress(InputError):  # A bad file is reported when its turn comes.
            return reader.read(open_recording(files.path)).array_name
    return reader.default_name


def map_channels(
    recordings: Sequence[RecordingFiles],
    array: MicrophoneArray | StrPath | None,
    hrtf: Responses | StrPath | None,
    channels: str | Sequence[int] | None,
    hold_out: str | Sequence[int] | None,
    prefix: str = "",
) -> ChannelMap:
    """Load the array and the HRTFs, and take the held-out microphones from one for the other."""
    if channels is not None and not isinstance(channels, str):
        channels = ",".join(map(str, channels))
    guessed = array is None
    array = _usual_array(recordings, channels) if array is None else array
    whole = array if isinstance(array, MicrophoneArray) else load_array(array)
    array_name = "given as an object" if isinstance(array, MicrophoneArray) else Path(array).name
    if hold_out is None:
        if isinstance(hrtf, Responses):
            ears, hrtf_name = hrtf, "given as an object"
        else:
            ears, hrtf_name = load_hrtf(hrtf), "KU100" if hrtf is None else Path(hrtf).name
        return ChannelMap(
            whole, ears, array_name, hrtf_name, channels, whole.count, [], prefix, guessed
        )
    name = "--hold-out" if prefix else "hold_out"
    pair = _held_pair(hold_out, whole, name)
    if hrtf is not None:
        raise InputError(f"{name} takes the HRTFs from the array. Leave out {prefix}hrtf.")
    if len(kept := [mic for mic in range(whole.count) if mic not in pair]) < 2:
        raise InputError(f"{name} leaves {len(kept)} microphone(s). It needs an array of four.")
    assert isinstance(whole, MeasuredArray)
    ears, hrtf_name = whole.select(pair).responses, "of microphones {} and {}".format(*pair)
    return ChannelMap(
        whole.select(kept), ears, array_name, hrtf_name, channels, whole.count, pair, prefix
    )


class Outputs(NamedTuple):
    """A folder with a binaural file for each recording or scene, under that one's name."""

    folder: Path
    files: dict[str, Path]

    @property
    def description(self) -> str:
        """What the report says of it."""
        return f"Your files in {self.folder}."

    @contextmanager
    def open(self, stem: str, rate_hz: int, frames: int) -> Iterator[Signal]:
        """The output for an input of `frames` samples, at that input's rate."""
        if stem not in self.files:
            raise InputError(f"{self.folder / stem}.wav: no such file. Write this output too.")
        recording = open_recording(self.files[stem])
        if recording.channels != 2:
            raise InputError(
                f"{recording.name}: it has {recording.channels} channel(s). An output needs two: "
                "the left ear, then the right."
            )
        if recording.duration_s < frames / rate_hz - _MOST_MISSING_S:
            raise InputError(
                f"{recording.name}: it lasts {recording.duration_s:.2f} s, and its input "
                f"{frames / rate_hz:.2f} s. Write all of the output."
            )
        with at_rate(recording, rate_hz) as resampled:
            yield as_signal(resampled, (0, 1))


def find_outputs(
    folders: Mapping[str, StrPath], stems: list[str], taken: list[str]
) -> dict[str, Outputs]:
    """Each label's folder, if it has a file for any of the `stems` and the label is not `taken`."""
    found = {}
    for label, folder in folders.items():
        if not (isinstance(label, str) and label.strip()) or label in taken:
            raise InputError(
                f"{folder}: its name {label!r} is empty or is a method's. Choose another."
            )
        files = {_stem_in(Path(folder), path): path for path in find_audio(folder)}
        if files.keys().isdisjoint(stems):
            raise InputError(
                f"{folder}: none of its files is named after an input, as {stems[0]}.wav would "
                "be. Give the folder with the outputs, under those names."
            )
        found[label] = Outputs(Path(folder), files)
    return found
