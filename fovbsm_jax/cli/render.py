"""`fovbsm render`."""

import math
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import tyro

from fovbsm_jax.cli.options import MOST_GAIN_DB, RenderingOptions
from fovbsm_jax.cli.progress import rendering_bar
from fovbsm_jax.errors import InputError

if TYPE_CHECKING:
    from fovbsm_jax.io.audio import Recording


@dataclass(frozen=True)
class Options(RenderingOptions):
    """Turn array recordings into binaural audio, or Ambisonics, with the same rate and length."""

    paths: Annotated[
        tyro.conf.Positional[tuple[Path, ...]], tyro.conf.arg(metavar="INPUT... OUTPUT")
    ]
    """Two files, two folders, or one mono file for each microphone and then the output."""
    stream: bool = False
    """Use the causal renderer. Its latency is taken out of the file."""
    steady: bool = False
    """Keep each segment's filters fixed, as `fovbsm export` writes them."""
    report: bool = False
    """Write the sources, the events and the microphones' faults to a.json beside a.wav."""
    format: Literal["float32", "int16", "int24", "int32"] = "float32"
    """The samples' type. Integer output that would clip is refused."""
    gain_db: float = 0.0
    """Gain to apply to the output."""


def _folder_jobs(source: Path, target: Path) -> list[tuple[list[Path], Path]]:
    from fovbsm_jax.io.audio import find_recordings

    if target.is_file():
        raise InputError(f"{target}: the input is a folder, so the output must be one too.")
    inside = target.resolve() != source.resolve() and target.resolve().is_relative_to(
        source.resolve()
    )
    files = [
        f
        for f in find_recordings(source)
        if not (inside and f.resolve().is_relative_to(target.resolve()))
    ]
    if not files:
        raise InputError(f"{source}: no audio files in it.")
    return [([path], target / path.relative_to(source).with_suffix(".wav")) for path in files]


def run(options: Options) -> int:
    """Render. In a folder, a bad file is reported and the others are still rendered."""
    if len(options.paths) < 2:
        raise InputError("give an input and an output: fovbsm render INPUT OUTPUT")
    if not abs(options.gain_db) <= MOST_GAIN_DB:
        raise InputError(f"--gain-db {options.gain_db}: it must be within ±{MOST_GAIN_DB}.")
    if options.stream and options.steady:
        raise InputError("--steady concerns offline rendering. Leave it or --stream out.")

    from fovbsm_jax.io.atomic import refuse_overwrite
    from fovbsm_jax.io.audio import open_recording

    *inputs, target = options.paths
    folder = len(inputs) == 1 and inputs[0].is_dir()
    jobs = _folder_jobs(inputs[0], target) if folder else [(inputs, target)]
    if not folder:
        first = open_recording(inputs)
        if len(inputs) > 1 and target.is_file():
            _refuse_forgotten_output(target, first)
    renderer = options.file_renderer(stream=options.stream, steady=options.steady)
    protected = [*(path for paths, _ in jobs for path in paths), *options.settings_files()]
    claims, failures = Counter(output for _, output in jobs), 0
    for paths, output in jobs:
        report = output.with_suffix(".json") if options.report else None
        try:
            if claims[output] > 1:
                raise InputError(f"{paths[0]}: another input also becomes {output}. Rename one.")
            for path in filter(None, (output, report)):
                if path.exists():
                    refuse_overwrite(path, protected)
            recording = open_recording(paths) if folder else first
            head = options.head_for(recording.duration_s)
            with rendering_bar(
                paths[0].name, math.inf if folder else recording.duration_s
            ) as progress:
                renderer.render(
                    recording, head, output, report, options.format, options.gain_db, progress
                )
        except InputError as error:
            if not folder:
                raise
            failures += 1
            named = str(paths[0]) in str(error)
            print(f"fovbsm: {error}" if named else f"fovbsm: {paths[0]}: {error}", file=sys.stderr)
    if failures:
        print(f"fovbsm: {failures} of {len(jobs)} files were not rendered", file=sys.stderr)
    return 2 if failures else 0


def _refuse_forgotten_output(target: Path, recording: "Recording") -> None:
    from fovbsm_jax.io.audio import open_recording

    try:
        last = open_recording(target)
    except InputError:
        return
    if recording.could_include(last):
        raise InputError(
            f"{target}: this looks like another microphone's file. Name the output last."
        )
