"""`fovbsm demo`."""

from dataclasses import dataclass
from pathlib import Path

from fovbsm_jax.cli.progress import progress_bar
from fovbsm_jax.errors import InputError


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
    """Folders written by `fovbsm train`, one at most for each method."""
    speech: Path | None = None
    """An audio file, or a folder whose first file is taken. The default is the packaged speech."""


def run(options: Options) -> None:
    """Write the files."""
    from fovbsm_jax.evaluation import demo
    from fovbsm_jax.evaluation.reports.pages import staged
    from fovbsm_jax.evaluation.results import REFERENCE
    from fovbsm_jax.evaluation.scoring.entries import main_names, read_entries, serving
    from fovbsm_jax.evaluation.scoring.systems import build_bench
    from fovbsm_jax.io.arrays import load_array
    from fovbsm_jax.io.atomic import refuse_overwrite, write_text
    from fovbsm_jax.io.audio import write_audio
    from fovbsm_jax.io.hrtf import load_hrtf

    speech, array = demo.speech_file(options.speech), load_array(options.array)
    entries, notes = serving(read_entries(None, main_names(), models=options.model), [array])
    labels = [entry.label for entry in entries]
    if set(labels) - set(main_names()):
        raise InputError("--model: the demo takes one model for each method. Leave the others out.")
    names = [
        f"{prefix}{name}.wav"
        for prefix in ("", demo.CONVERSATION)
        for name in (REFERENCE, *labels, demo.RECORDING)
    ]
    for name in names:
        refuse_overwrite(options.out / name, [speech])
    bench = build_bench(entries, array, load_hrtf(options.hrtf), 16000, near_field=True)
    examples, scenes = demo.demo_examples(bench.rig, speech), []
    with staged(options.out, "index.html", *names) as (page, *paths):
        with progress_bar("rendering") as progress:
            for prefix, example in examples.items():
                scenes.append(demo.show(prefix, example, bench))
                progress(len(scenes), len(examples))
        audio = scenes[0].audio() | scenes[1].audio()
        for name, path in zip(names, paths, strict=True):
            write_audio(path, audio[name], bench.rig.rate_hz)
        write_text(page, demo.demo_page(scenes, entries, bench, notes))
    print(*notes, "A talker nearby (lower is better):", demo.score_table(scenes[0]), sep="\n")
    print(f"Open {options.out / 'index.html'} and listen with headphones.")
