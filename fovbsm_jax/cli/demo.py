"""`fovbsm demo`."""

from dataclasses import dataclass
from pathlib import Path

from fovbsm_jax.cli.progress import progress_bar
from fovbsm_jax.errors import InputError

_METHODS = ("bsm", "bsm-tuned", "fov", "net", "focus")


@dataclass(frozen=True)
class Options:
    """Simulate a talker and a conversation, render them by each method, and write a page."""

    out: Path = Path("demo")
    """The folder for the WAV files and index.html."""
    array: str = "aria5"
    """A built-in name, a CSV of positions or a SOFA file of measured responses."""
    hrtf: Path | None = None
    """A SOFA file. The default is the KU100."""
    model: tuple[str, ...] = ()
    """A net model, a focus model or one of each, as written by `fovbsm train`."""
    speech: Path | None = None
    """An audio file, or a folder whose first file is taken. The default is the packaged speech."""


def run(options: Options) -> None:
    """Write the files."""
    from fovbsm_jax.evaluation import demo
    from fovbsm_jax.evaluation.contenders import Conditions, build_bench
    from fovbsm_jax.evaluation.entries import read_entries, serving
    from fovbsm_jax.evaluation.pages import staged
    from fovbsm_jax.evaluation.trial import REFERENCE
    from fovbsm_jax.io.arrays import load_array
    from fovbsm_jax.io.atomic import refuse_overwrite, write_text
    from fovbsm_jax.io.audio import write_audio
    from fovbsm_jax.io.hrtf import load_hrtf

    speech, array = demo.speech_file(options.speech), load_array(options.array)
    entries, notes = serving(read_entries(None, _METHODS, models=options.model), [array])
    labels = [entry.label for entry in entries]
    if set(labels) - set(_METHODS):
        raise InputError("--model: the demo takes one model for each method. Leave the others out.")
    names = [
        f"{prefix}{name}.wav"
        for prefix in ("", demo.CONVERSATION)
        for name in (REFERENCE, *labels, demo.RECORDING)
    ]
    for name in names:
        refuse_overwrite(options.out / name, [speech])
    bench = build_bench(entries, Conditions(array, load_hrtf(options.hrtf), 16000, near_field=True))
    examples, showings = demo.demo_examples(bench.rig, speech), []
    with staged(options.out, "index.html", *names) as (page, *paths):
        with progress_bar("rendering") as progress:
            for prefix, example in examples.items():
                showings.append(demo.show(prefix, example, bench))
                progress(len(showings), len(examples))
        audio = showings[0].audio() | showings[1].audio()
        for name, path in zip(names, paths, strict=True):
            write_audio(path, audio[name], bench.rig.rate_hz)
        write_text(page, demo.demo_page(showings, entries, bench, notes))
    print(*notes, "A talker nearby (lower is better):", demo.score_table(showings[0]), sep="\n")
    print(f"Open {options.out / 'index.html'} and listen with headphones.")
