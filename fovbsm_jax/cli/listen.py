"""`fovbsm listen prepare` and `fovbsm listen analyze`."""

import importlib.util
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tyro.conf import Positional

from fovbsm_jax.cli.progress import progress_bar
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import refuse_overwrite, write_json, write_text

if TYPE_CHECKING:
    from fovbsm_jax.listening.stimuli import Trial


@dataclass(frozen=True)
class Prepare:
    """Write a MUSHRA test as one offline page. By default it has the paper's two scenarios."""

    out: Path
    """The folder for the listeners' page. The key goes beside it, as OUT-key.json."""
    stimuli: Path | None = None
    """Your own stimuli, as SCENE/reference.wav and SCENE/METHOD.wav in this folder."""
    data: Path | None = None
    """A data set from `fovbsm simulate`, to take --scenes from."""
    scenes: tuple[int, ...] = ()
    """The numbers of the data set's scenes, counted from 0."""
    split: str = "test"
    """The data set's split."""
    speech: tuple[Path, ...] = ()
    """One speech file for both of the paper's scenarios, or one for each."""
    methods: tuple[str, ...] = ("bsm", "fov", "net", "focus")
    """The methods to render."""
    array: str | None = None
    """An array's name, a file of positions or a SOFA file. The default is aria5."""
    hrtf: Path | None = None
    """A SOFA file. The default is the KU100."""
    model: tuple[Path, ...] = ()
    """Model folders to use instead of the shipped ones."""
    anchor: bool = False
    """Add the reference low-passed at 3.5 kHz and at 7 kHz."""
    headphone_filter: Path | None = None
    """A compensation filter: an impulse response of one or two channels, as WAV or FLAC."""
    loudness_lufs: float = -26.0
    """The loudness of every stimulus."""
    title: str = "Listening test"
    """The heading that listeners see."""
    save_stimuli: Path | None = None
    """Also write what the page plays to this folder, as SCENE/METHOD.wav."""


@dataclass(frozen=True)
class Analyze:
    """Screen the listeners, run the paper's statistics and write a report."""

    ratings: Positional[tuple[Path, ...]]
    """CSV files with listener,scene,method,score, webMUSHRA results, or folders of them."""
    out: Path
    """The folder for report.html, results.json, boxplots.svg and unblinded.csv."""
    screening: bool = True
    """Drop listeners who rate the hidden reference below 90, or the 7 kHz anchor above 90, in over
    15% of the scenes."""
    reference: str | None = None
    """The hidden reference's name, if it is not reference, ref or hidden_reference."""
    compare: tuple[str, ...] = ()
    """Planned pairs of methods, such as: net fov focus net. The default is net fov."""
    exclude: tuple[str, ...] = ()
    """Listeners, scenes or methods to leave out."""
    listener_column: str | None = None
    """The column that tells listeners apart, such as a field of a webMUSHRA questionnaire."""
    title: str = "Listening test results"
    """The report's heading."""


Options = Prepare | Analyze


def run(options: Options) -> None:
    """Prepare a test, or analyse its ratings."""
    if options.out.exists() and not options.out.is_dir():
        raise InputError(f"--out {options.out}: this is a file. Give a folder.")
    if isinstance(options, Prepare):
        _prepare(options)
    else:
        _analyze(options)


def _prepare(options: Prepare) -> None:
    _check_sources(options)
    _require("pyloudnorm")

    from fovbsm_jax.io.audio import open_recording, write_audio
    from fovbsm_jax.listening.page import build_page
    from fovbsm_jax.listening.stimuli import (
        add_anchors,
        compensate,
        leave_headroom,
        match_loudness,
        read_stimuli,
    )

    if options.headphone_filter:
        open_recording(options.headphone_filter)  # A wrong path should not wait for the rendering.
    trials = read_stimuli(options.stimuli) if options.stimuli else _render(options)
    if options.anchor:
        trials = [add_anchors(trial) for trial in trials]
    trials = [match_loudness(trial, options.loudness_lufs) for trial in trials]
    if options.headphone_filter:
        trials = [compensate(trial, options.headphone_filter) for trial in trials]
    trials, gain_db = leave_headroom(trials)
    page, key = build_page(trials, options.title)

    if folder := options.save_stimuli:
        for trial in trials:
            for method, signal in trial.signals.items():
                write_audio(folder / trial.scene / f"{method}.wav", signal, trial.rate_hz)
    page_path, key_path = options.out / "index.html", Path(f"{options.out.resolve()}-key.json")
    loudness = {"loudness_lufs": options.loudness_lufs + gain_db}
    write_json(key_path, key | loudness | {"options": asdict(options)})
    write_text(page_path, page)
    print(f"{page_path}: give this file to the listeners ({len(page) / 1e6:.1f} MB)")
    print(f"{key_path}: keep this record of the test from them")


def _check_sources(options: Prepare) -> None:
    """Refuse options that would have no effect, and outputs in the wrong place."""
    if options.stimuli:
        unused = "data scenes split speech methods array hrtf model", "with --stimuli"
    else:
        unused = ("speech", "with --data") if options.data else ("scenes split", "without --data")
    for name in unused[0].split():
        if getattr(options, name) != getattr(Prepare, name):
            raise InputError(f"--{name} has no effect {unused[1]}. Leave it out.")
    if options.data and not options.scenes:
        raise InputError("--data needs the scenes to use, such as --scenes 0 1 2.")
    if len(options.speech) > 2:
        raise InputError("--speech: the paper has two scenarios. Give one or two files.")
    if not -50 <= options.loudness_lufs <= -10:
        raise InputError(f"--loudness-lufs {options.loudness_lufs:g}: give -50 to -10.")
    for other in (options.out, options.stimuli):
        saved = options.save_stimuli
        if saved and other and saved.resolve().is_relative_to(other.resolve()):
            raise InputError(f"--save-stimuli {saved}: choose a folder outside {other}.")


def _render(options: Prepare) -> list["Trial"]:
    from fovbsm_jax.cli.options import open_dataset
    from fovbsm_jax.io.arrays import load_array
    from fovbsm_jax.io.audio import default_speech_path
    from fovbsm_jax.io.hrtf import load_hrtf
    from fovbsm_jax.listening.stimuli import load_models, paper_examples, render_trial
    from fovbsm_jax.rendering.offline import Renderer
    from fovbsm_jax.simulation.scenes import Simulator

    models, array_name = load_models(options.methods, options.model), options.array or "aria5"
    if options.data:
        dataset = open_dataset(options.data, options.split, options.array, options.hrtf)
        for index in options.scenes:
            if not 0 <= index < len(dataset):
                raise InputError(
                    f"--scenes {index}: the {options.split} scenes of {options.data} are "
                    f"numbered 0 to {len(dataset) - 1}."
                )
        array, hrtf, array_name = dataset.array, dataset.hrtf, dataset.header["array"]
        examples = {f"{options.split}-{index}": dataset[index] for index in options.scenes}
    else:
        array, hrtf = load_array(array_name), load_hrtf(options.hrtf)
        speech = options.speech or (default_speech_path(),)
        examples = dict(paper_examples(Simulator(array, hrtf), speech))
    renderers: dict[str, Renderer] = {
        method: Renderer(method, array, hrtf, model=model, array_name=array_name)
        for method, model in models.items()
    }
    trials = []
    with progress_bar("rendering") as progress:
        for name, example in examples.items():
            trials.append(render_trial(name, example, renderers))
            progress(len(trials), len(examples))
    return trials


def _analyze(options: Analyze) -> None:
    if not options.ratings:
        raise InputError("name the ratings: fovbsm listen analyze RATINGS.csv --out DIR")
    _require("pingouin")

    from fovbsm_jax.io.tables import write_csv
    from fovbsm_jax.listening.ratings import COLUMNS, find_tables, read_ratings

    paths, out = find_tables(options.ratings), options.out
    refuse_overwrite(out / "unblinded.csv", paths)
    ratings = read_ratings(paths, options.exclude, options.listener_column)

    from fovbsm_jax.evaluation.reports.pages import svg
    from fovbsm_jax.listening.analysis import analyze
    from fovbsm_jax.listening.report import boxplots, build_report, effect_line

    kept, results = analyze(ratings, options.reference, options.screening, options.compare)
    figure = boxplots(kept)
    write_text(out / "report.html", build_report(results, figure, options.title))
    write_text(out / "boxplots.svg", svg(figure))
    write_csv(out / "unblinded.csv", COLUMNS, ratings.rows())
    write_json(out / "results.json", results | {"files": paths, "excluded": options.exclude})
    for drop in results["screening"]["dropped"]:
        print(f"dropped {drop['listener']}: {drop['reason']}")
    for name, effect in results["anova"].items():
        print(f"{name}: {effect_line(effect)}")
    for note in results["notes"]:
        print(note)
    print(f"{out / 'report.html'}: {len(kept.listeners)} of {len(ratings.listeners)} listeners")


def _require(package: str) -> None:
    """Raise unless this package of the `listening` extra is installed."""
    if importlib.util.find_spec(package) is None:
        raise InputError(
            f"this command needs {package}, which is not installed. "
            f'Run `pip install {package}`, or `pip install ".[listening]"` in the checkout.'
        )
