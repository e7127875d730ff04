"""An outside method, known by the audio files that it wrote."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.signals import Signal, as_signal, at_rate
from fovbsm_jax.io.audio import find_audio, open_recording
from fovbsm_jax.io.paths import StrPath

_MOST_MISSING_S = 0.1
"""An STFT may drop this much of the end. A shorter output is of something else."""


def stem_in(folder: Path, path: Path) -> str:
    """What ties a file to its counterparts: its path in its folder, without the suffix."""
    return path.relative_to(folder).with_suffix("").as_posix()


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
        files = {stem_in(Path(folder), path): path for path in find_audio(folder)}
        if files.keys().isdisjoint(stems):
            raise InputError(
                f"{folder}: none of its files is named after an input, as {stems[0]}.wav would "
                "be. Give the folder with the outputs, under those names."
            )
        found[label] = Outputs(Path(folder), files)
    return found
