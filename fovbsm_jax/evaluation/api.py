"""`evaluate`, which `fovbsm eval` calls too."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.evaluation import FIXED_APERTURE_DEG
from fovbsm_jax.evaluation.reports.pages import staged
from fovbsm_jax.evaluation.reports.report import Excerpt, choose_excerpts, report_page
from fovbsm_jax.evaluation.results import FILES, Evaluation, compare, csv_columns
from fovbsm_jax.evaluation.scoring.cue_sweep import cue_sweep, held_out_speech
from fovbsm_jax.evaluation.scoring.entries import (
    MICROPHONES,
    TOLD,
    Entry,
    Methods,
    default_names,
    read_entries,
)
from fovbsm_jax.evaluation.scoring.folders import find_recording_files, map_channels
from fovbsm_jax.evaluation.scoring.measures import require_models
from fovbsm_jax.evaluation.scoring.recordings import RecordedCorpus
from fovbsm_jax.evaluation.scoring.scenes import SimulatedCorpus
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.atomic import write_json, write_text
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.paths import StrPath, local_path
from fovbsm_jax.io.tables import write_csv
from fovbsm_jax.methods.registry import BASELINE, TUNED_BASELINE, Settings
from fovbsm_jax.simulation.dataset import Dataset

OnProgress = Callable[[int, int], None]
_COUNTS = {"scenes": (1, 10**9), "cue_azimuths": (0, 1201), "excerpts": (0, 20)}
_LOUDEST_GAIN_DB = 120


@dataclass(frozen=True)
class Request:
    """The arguments of `evaluate`. With the `prefix` "--", messages name flags instead."""

    methods: Methods = None
    data: Dataset | StrPath | None = None
    out: StrPath | None = None
    recordings: StrPath | None = None
    outputs: Mapping[str, StrPath] = field(default_factory=dict)
    array: MicrophoneArray | StrPath | None = None
    hrtf: Responses | StrPath | None = None
    channels: str | Sequence[int] | None = None
    hold_out: str | Sequence[int] | None = None
    align: bool = True
    split: str = "test"
    scenes: int | None = None
    models: Sequence[StrPath] = ()
    aperture_deg: tuple[float, float] = FIXED_APERTURE_DEG
    gain_db: float = 0.0
    cue_azimuths: int = 0
    speech: StrPath | None = None
    perceptual: bool = False
    excerpts: int = 3
    prefix: str = ""

    def called(self, name: str) -> str:
        """What the user calls this argument."""
        flags = {"aperture_deg": "aperture", "align": "no-align"}
        return self.prefix + flags.get(name, name).replace("_", "-") if self.prefix else name


def _check(request: Request) -> None:
    called = request.called
    if (request.data is None) == (request.recordings is None):
        raise InputError(f"give either {called('data')} or {called('recordings')}.")
    for name, (least, most) in _COUNTS.items():
        if (value := getattr(request, name)) is None and name == "scenes":
            continue
        if not (isinstance(value, Integral) and least <= int(value) <= most):
            raise InputError(f"{called(name)} {value}: give a whole number, {least} to {most:,}.")
    if not (isinstance(request.gain_db, Real) and math.fabs(request.gain_db) <= _LOUDEST_GAIN_DB):
        raise InputError(
            f"{called('gain_db')} {request.gain_db}: give -{_LOUDEST_GAIN_DB} to "
            f"{_LOUDEST_GAIN_DB}."
        )
    if np.shape(request.aperture_deg) != (2,) or not all(
        0 < x <= 180 for x in request.aperture_deg
    ):
        raise InputError(f"{called('aperture_deg')}: give two half-widths above 0, up to 180°.")
    if not isinstance(request.outputs, Mapping):
        raise InputError('outputs: give each folder a name, as in {"theirs": "their-outputs"}.')
    simulated, usual = request.recordings is None, Request()
    only = ("channels", "hold_out", "align") if simulated else ("gain_db", "cue_azimuths", "speech")
    for name in only:
        if not np.array_equal(getattr(request, name), getattr(usual, name)):
            kind = called("recordings" if simulated else "data")
            raise InputError(f"{called(name)} goes only with {kind}. Leave it out.")
    if request.perceptual:
        require_models()


def _entries(request: Request, defaults: Sequence[str], always: Sequence[str]) -> list[Entry]:
    settings = Settings(aperture_deg=request.aperture_deg)
    return read_entries(request.methods, defaults, always, request.models, settings, request.prefix)


def _scenes(request: Request) -> SimulatedCorpus:
    data, array, hrtf = request.data, request.array, request.hrtf
    assert data is not None
    dataset = data if isinstance(data, Dataset) else Dataset(data, request.split)
    dataset.require_device(
        load_array(array) if isinstance(array, str | os.PathLike) else array,
        load_hrtf(hrtf) if isinstance(hrtf, str | os.PathLike) else hrtf,
    )
    dataset.require_complete()
    entries = _entries(request, default_names(dataset.recipe.motion != "still"), [BASELINE])
    count = min(request.scenes or len(dataset), len(dataset))
    return SimulatedCorpus(
        dataset, count, entries, request.outputs, request.gain_db, request.perceptual
    )


def _recordings(request: Request) -> RecordedCorpus:
    assert request.recordings is not None
    folder = local_path(request.recordings)
    files, orphans = find_recording_files(folder, list(request.outputs.values()))
    files = files[: request.scenes]
    channel_map = map_channels(
        files, request.array, request.hrtf, request.channels, request.hold_out, request.prefix
    )
    defaults = [name for name in default_names(moving=False) if name not in TOLD]
    entries = _entries(request, defaults, [BASELINE, MICROPHONES, TUNED_BASELINE])
    corpus = RecordedCorpus(
        folder, files, channel_map, entries, request.outputs, request.align, request.perceptual
    )
    corpus.notes += [f"{path}: no recording goes with this file." for path in orphans]
    return corpus


def _cue_sweep(
    request: Request, corpus: SimulatedCorpus, speech: Sequence[Path], progress: OnProgress
) -> dict[str, Any]:
    rig, systems = corpus.bench(0)
    listed = {entry.label: systems[entry.label] for entry in corpus.entries if entry.listed}
    azimuths_deg = np.linspace(-60, 60, request.cue_azimuths)
    return {
        "speech": "held-out speakers" if request.speech else "the packaged speech",
        "azimuths_deg": azimuths_deg,
        "methods": cue_sweep(rig, listed, speech, azimuths_deg, progress),
    }


@contextmanager
def _held_warnings() -> Iterator[dict[str, None]]:
    """Collect each `InputWarning` once, though every method reads the same file."""
    held: dict[str, None] = {}
    with warnings.catch_warnings(action="always", category=InputWarning):
        show = warnings.showwarning

        def hold(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, InputWarning):
                held[str(message)] = None
            else:
                show(message, category, *place)

        warnings.showwarning = hold  # type: ignore[assignment]
        yield held


def _write(
    results: Evaluation, excerpts: Sequence[Excerpt], table: Path, record: Path, page: Path
) -> None:
    header = csv_columns(results.rows)
    write_csv(table, header, ([row.get(name) for name in header] for row in results.rows))
    write_json(record, results)
    write_text(page, report_page(results, excerpts))


def run_request(request: Request, progress: OnProgress) -> Evaluation:
    """Check everything that can be checked at once, score, and write the files."""
    _check(request)
    corpus: SimulatedCorpus | RecordedCorpus = (
        _scenes(request) if request.recordings is None else _recordings(request)
    )
    speech: Sequence[Path] = ()
    if isinstance(corpus, SimulatedCorpus):
        folder = None if request.speech is None else local_path(request.speech)
        speech = held_out_speech(corpus.dataset, folder)
    count, total = corpus.count, corpus.count + request.cue_azimuths
    files = staged(Path()) if request.out is None else staged(local_path(request.out), *FILES)
    with files as paths, _held_warnings() as held:
        results = compare(corpus, lambda done, _: progress(done, total))
        results["models"] = [os.fspath(model) for model in request.models]
        if isinstance(corpus, RecordedCorpus):  # A simulated scene's faults are no news.
            results["notes"] += list(held)
        elif request.cue_azimuths:
            results["cue_sweep"] = _cue_sweep(
                request, corpus, speech, lambda done, _: progress(count + done, total)
            )
        if paths:
            _write(results, choose_excerpts(results, corpus, request.excerpts), *paths)
    skipped = (f"not scored: {problem['message']}" for problem in results["skipped"])
    for message in (*results["notes"], *skipped):
        warnings.warn(message, InputWarning, stacklevel=3)
    return results


def evaluate(
    methods: Methods = None,
    data: Dataset | StrPath | None = None,
    out: StrPath | None = None,
    *,
    recordings: StrPath | None = None,
    outputs: Mapping[str, StrPath] | None = None,
    array: MicrophoneArray | StrPath | None = None,
    hrtf: Responses | StrPath | None = None,
    channels: str | Sequence[int] | None = None,
    hold_out: str | Sequence[int] | None = None,
    align: bool = True,
    split: str = "test",
    scenes: int | None = None,
    models: Sequence[StrPath] = (),
    aperture_deg: tuple[float, float] = FIXED_APERTURE_DEG,
    gain_db: float = 0.0,
    cue_azimuths: int = 0,
    speech: StrPath | None = None,
    perceptual: bool = False,
    excerpts: int = 3,
    progress: OnProgress = lambda done, total: None,
) -> Evaluation:
    """Score methods on a simulated data set, or on recordings with references.

    A recording or an output that cannot be scored gives an `InputWarning` and a line in the
    results' `skipped`. The others are scored all the same.

    Args:
        methods: A dict from labels to methods, or a list of methods. Each is a built-in name,
            "module:Class", a `Method` or a trained `Model`; "-stream" after a name runs it
            causally. In a dict it may also be a dict of `method`, `model`, `stream` and any keyword
            of `Renderer`. The default is the built-in methods. The paper's BSM is always scored.
        data: A `Dataset`, or its folder.
        out: The folder for `scenes.csv`, `results.json` and `report.html`. None writes nothing.
        recordings: In the place of `data`, a folder in which `a.wav` has its reference in
            `a.ears.wav`, and may have what its source played in `a.dry.wav`.
        outputs: For each outside method's label, the folder of its binaural files: `a.wav` for a
            recording, and `000012.wav` for a scene.
        array: The array that made the recordings. With `data`, it is checked against the set's.
        hrtf: The HRTFs of the head that gave the references. The default is the KU100.
        channels: The recordings' channels that are the array's microphones, in their order.
        hold_out: Two microphones of a measured array, which stand in for the left and right ear.
        align: Whether to fit a delay, a clock drift and a gain to each reference.
        split: Which scenes to score, if `data` is a folder.
        scenes: Score only the first so many scenes or recordings.
        models: Trained models' folders. Each serves the named methods of its kind.
        aperture_deg: The half-widths in azimuth and elevation, for a method with fixed apertures.
        gain_db: Scale the scenes by this much before the methods hear them.
        cue_azimuths: The size of the paper's sweep over azimuth, for the cues of the direct sound.
        speech: The data set's speech folder, whose held-out speakers then voice that sweep.
        perceptual: Add BAM-Q, GPSMq, PESQ and Zimtohrli. This needs the extra `perceptual`.
        excerpts: How many scenes the report plays.
        progress: Called with the work done and the work in all.

    Returns:
        The results. Print them for a table.

    Example:
        >>> import tempfile
        >>> import numpy as np, soundfile
        >>> import fovbsm_jax as fb
        >>> sound = np.random.default_rng(0).normal(0, 0.1, (16000, 1)).repeat(5, axis=1)
        >>> ears = fb.Renderer("bsm-tuned").render(sound.T).binaural.T
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     soundfile.write(f"{folder}/a.wav", sound, 16000)
        ...     soundfile.write(f"{folder}/a.ears.wav", ears / 2, 16000)
        ...     results = fb.evaluate(["bsm-tuned"], recordings=folder)
        >>> round(results["recordings"][0]["reference_gain_db"])
        -6
        >>> results["methods"]["bsm-tuned"]["statistics"]["colouration_db"]["mean"] < 0.1
        True
    """
    request = Request(
        methods=methods,
        data=data,
        out=out,
        recordings=recordings,
        outputs=outputs or {},
        array=array,
        hrtf=hrtf,
        channels=channels,
        hold_out=hold_out,
        align=align,
        split=split,
        scenes=scenes,
        models=[models] if isinstance(models, str | os.PathLike) else models,
        aperture_deg=aperture_deg,
        gain_db=gain_db,
        cue_azimuths=cue_azimuths,
        speech=speech,
        perceptual=perceptual,
        excerpts=excerpts,
    )
    return run_request(request, progress)
