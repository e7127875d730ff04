"""`fovbsm eval`."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import tyro

from fovbsm_jax.cli.progress import progress_bar
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation import FIXED_APERTURE_DEG

_USUAL_DATA = Path("data/generated/paper")
_CUE_AZIMUTHS = 121


@dataclass(frozen=True, kw_only=True)
class ScoringOptions:
    """What `eval` and `sweep` share."""

    data: Path = _USUAL_DATA
    """A folder written by `fovbsm simulate`."""
    out: Path
    """The folder for the CSV, the JSON and the HTML report."""
    split: Literal["train", "validation", "test"] = "test"
    """Which scenes to score."""
    scenes: int | None = None
    """Score only the first so many."""
    array: str | None = None
    """Check that the data set was simulated with this array."""
    hrtf: Path | None = None
    """Check that the data set was simulated with this SOFA file."""


@dataclass(frozen=True, kw_only=True)
class Options(ScoringOptions):
    """Compare methods on a simulated data set or on your recordings, and write a report."""

    array: str | None = None
    """The array that made the recordings: a built-in name, a CSV of positions or a SOFA file. With
    a data set, this only checks that it was simulated with that array."""
    hrtf: Path | None = None
    """A SOFA file of the head that gave the references; the default is the KU100. With a data set,
    this only checks that it was simulated with that file."""
    methods: tuple[str, ...] = ()
    """Any method of `fovbsm render`, your own as module:Class, microphones, srp-phat or oracle.
    With -stream after it, a method runs causally. bsm is always scored. The default is all that
    suit, once for each model, and the default method's stream where talkers move."""
    model: tuple[str, ...] = ()
    """Folders written by `fovbsm train`, in the place of the shipped models. A method's name stands
    for its shipped model, to compare that with yours."""
    recordings: Path | None = None
    """Score this folder in the place of a data set. a.wav has its reference in a.ears.wav, and
    may have what its source played in a.dry.wav."""
    hold_out: Annotated[str | None, tyro.conf.arg(metavar="LEFT,RIGHT")] = None
    """Two microphones of a measured array, counted from 0, that stand in for the ears."""
    channels: str | None = None
    """The recordings' channels that are the array's microphones, such as 0-4 or 2,1,0."""
    align: bool = True
    """Fit one delay, one clock drift and one gain to each reference."""
    outputs: Annotated[
        tyro.conf.UseAppendAction[tuple[tuple[str, ...], ...]], tyro.conf.arg(metavar="NAME=DIR")
    ] = ()
    """Outside methods' binaural files: a.wav for a recording, and 000012.wav for scene 12."""
    perceptual: bool = False
    """Add BAM-Q, GPSMq, PESQ and Zimtohrli. This is slow, and needs the extra `perceptual`."""
    excerpts: int = 3
    """How many scenes or recordings the report plays. With 0 it holds no audio."""
    aperture: tuple[float, float] = FIXED_APERTURE_DEG
    """For net-fixed-aperture: the half-widths in azimuth and elevation. The paper's mean is
    the default."""
    gain_db: float = 0.0
    """Scale the scenes by this much before the methods hear them."""
    cue_azimuths: int | None = None
    """The number of azimuths from -60° to 60° in the sweep for IPD and ICLD. The default is 121
    for a data set, and 0 turns it off."""
    speech: Path | None = None
    """The data set's speech folder, whose held-out speakers then voice that sweep. The default is
    the packaged speech."""


def _outputs(given: tuple[tuple[str, ...], ...]) -> dict[str, Path]:
    folders: dict[str, Path] = {}
    for text in (text for group in given for text in group):
        name, _, folder = (part.strip() for part in text.partition("="))
        if not name or not folder or name in folders:
            raise InputError(
                f"--outputs {text}: write NAME=DIR, with another name for each folder."
            )
        folders[name] = Path(os.path.expanduser(folder))
    return folders


def run(options: Options) -> int:
    """Score, write the three files and print the table. 2 means that some files were not scored."""
    from fovbsm_jax.evaluation.api import Request, run_request

    simulated = options.recordings is None
    azimuths = _CUE_AZIMUTHS * simulated if options.cue_azimuths is None else options.cue_azimuths
    request = Request(
        methods=options.methods,
        data=options.data if simulated or options.data != _USUAL_DATA else None,
        out=options.out,
        recordings=options.recordings,
        outputs=_outputs(options.outputs),
        array=options.array,
        hrtf=options.hrtf,
        channels=options.channels,
        hold_out=options.hold_out,
        align=options.align,
        split=options.split,
        scenes=options.scenes,
        models=options.model,
        aperture_deg=options.aperture,
        gain_db=options.gain_db,
        cue_azimuths=azimuths,
        speech=options.speech,
        perceptual=options.perceptual,
        excerpts=options.excerpts,
        prefix="--",
    )
    with progress_bar("scoring") as progress:
        results = run_request(request, progress)
    print(results)
    print(f"The report is {options.out / 'report.html'}")
    if skipped := len(results["skipped"]):
        print(f"fovbsm: {skipped} file(s) could not be scored", file=sys.stderr)
    return 2 if skipped else 0
