"""`fovbsm train`."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from fovbsm_jax.cli.progress import progress_bar
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import as_location


@dataclass(frozen=True)
class Options:
    """Train a network through the solve. Run the same command again to resume."""

    data: tuple[Path, ...] = (Path("data/generated/paper"),)
    """Data sets made by `fovbsm simulate`. For net, all need one array and one HRTF set."""
    out: Path = Path("runs/compact")
    """The run's folder, or gs://BUCKET/FOLDER. The best weights go to OUT/model."""
    method: str | None = None
    """net, beam, focus, or your own Flax module as MODULE:CLASS. The default is the recipe's."""
    recipe: str | None = None
    """A TOML file, or a name such as compact, paper, paper-narrow or beam. The default is the
    recipe of --init, or else that of --method, or else compact."""
    init: str | None = None
    """Start from this model's weights: a folder, or the name of a shipped model."""
    epochs: int | None = None
    """Replace the recipe's value. A finished run goes on if it is given more."""
    batch_size: int | None = None
    """Replace the recipe's value. It counts the scenes of all devices together."""
    seed: int | None = None
    """Replace the recipe's value."""
    bfloat16: bool = False
    """Run the CRNN in bfloat16. The solve never does."""
    array: str | None = None
    """Check that the data was simulated with this array."""
    hrtf: Path | None = None
    """Check that the data was simulated with this HRTF set."""
    workers: int | None = None
    """Threads that read batches in each process. The default is two for each of its devices."""
    cache: Path | None = None
    """Keep the recipe's summaries in this folder, which runs can share, instead of OUT/cache."""
    checkpoint_every: int = 200
    """Steps between checkpoints. Each epoch also ends with one."""
    stop_after: int | None = None
    """Save and stop after this step."""
    distributed: bool = False
    """Join a cluster that JAX can detect: Cloud TPU, Slurm, Open MPI or Kubernetes."""
    coordinator: str | None = None
    """HOST:PORT of process 0, for any other cluster."""
    process: str | None = None
    """i/N: this is process i of N, counted from 0. Goes with --coordinator."""


class _Bars(ExitStack):
    """One progress bar at a time, for the task that reported last."""

    _task = ""
    _update: Callable[[int, int], None]

    def show(self, task: str, done: int, total: int) -> None:
        if task != self._task:
            self.close()
            self._task, self._update = task, self.enter_context(progress_bar(task))
        self._update(done, total)


def _show_epoch(row: dict[str, float]) -> None:
    print("  ".join(f"{name} {value:.4g}" for name, value in row.items()), flush=True)


def run(options: Options) -> int:
    """Train. The exit code is 143 if SIGTERM stopped the run."""
    for name in ("checkpoint_every", "stop_after", "workers"):
        if (value := getattr(options, name)) is not None and value < 1:
            raise InputError(f"--{name.replace('_', '-')} {value}: it must be at least 1.")
    if not options.data:
        raise InputError("--data needs at least one folder.")
    cache = options.cache and as_location(options.cache)

    from fovbsm_jax.training.cluster import join_cluster

    join_cluster(options.coordinator, options.process, options.distributed)

    from fovbsm_jax.cli.options import open_dataset
    from fovbsm_jax.training.api import make_job, run_job
    from fovbsm_jax.training.cluster import Terminated
    from fovbsm_jax.training.loop import RunControls

    given = {name: getattr(options, name) for name in ("epochs", "batch_size", "seed")}
    given["bfloat16"] = options.bfloat16 or None
    keys = {name: value for name, value in given.items() if value is not None}
    job = make_job(options.method, options.data, options.out, options.recipe, keys, options.init)
    for folder in options.data if options.array or options.hrtf else ():
        open_dataset(folder, "train", options.array, options.hrtf)

    pace = options.checkpoint_every, options.stop_after, options.workers
    try:
        with _Bars() as bars:
            progress = run_job(job, RunControls(*pace, cache, bars.show, _show_epoch)).progress
    except Terminated as stop:
        print(
            f"fovbsm: terminated after step {stop.step}. Run the same command to resume.",
            file=sys.stderr,
        )
        return stop.exit_code
    best = f"; epoch {progress.best_epoch} is in {job.folder / 'model'}" if progress.history else ""
    print(f"stopped after step {progress.step}{best}")
    return 0
