"""Orbax checkpoints: atomic, and independent of the number of devices that wrote them.

Every device holds the whole state, so process 0 writes alone and no process waits for another.
For a bucket, Orbax works in a local folder, whose checkpoints are copied to and from the bucket.
"""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.locations import Location, in_bucket, upload
from fovbsm_jax.methods.module_weights import Weights
from fovbsm_jax.training.progress import Progress
from fovbsm_jax.training.step import TrainState

_KEPT = 2
_WHOLE = "commit_success.txt"
"""Orbax's mark of a finished checkpoint. A bucket cannot rename a folder, so it is copied last."""


def _flat(state: TrainState, best: Weights) -> dict[str, Any]:
    # Numbered leaves keep the files free of the names of Optax's classes.
    optimiser = {str(k): leaf for k, leaf in enumerate(jax.tree.leaves(state.optimiser))}
    return {"weights": state.weights, "best": best, "optimiser": optimiser}


def stored_steps(folder: Location) -> list[int]:
    """The steps of the finished checkpoints in a folder, in order."""
    steps = [path for path in folder.iterdir() if path.name.isdecimal()] if folder.exists() else []
    return sorted(int(p.name) for p in steps if not in_bucket(p) or (p / _WHOLE).exists())


def _download(source: Location, target: Path) -> None:
    if not source.is_dir():
        target.write_bytes(source.read_bytes())
        return
    target.mkdir(exist_ok=True)
    for entry in source.iterdir():
        _download(entry, target / entry.name)


class Checkpoints:
    """The last two checkpoints of a run. Every process restores, and process 0 saves."""

    def __init__(self, folder: Location) -> None:
        self._folder, self._writes = folder, jax.process_index() == 0
        self._staging = tempfile.TemporaryDirectory(prefix="fovbsm-") if in_bucket(folder) else None
        self._local = Path(self._staging.name) if self._staging else Path(folder).absolute()

    def _manager(self) -> ocp.CheckpointManager:
        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        options = ocp.CheckpointManagerOptions(
            max_to_keep=_KEPT,
            create=False,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=self._writes,
            multiprocessing_options=alone,
        )
        handlers = {
            "arrays": ocp.StandardCheckpointHandler(multiprocessing_options=alone),
            "progress": ocp.JsonCheckpointHandler(multiprocessing_options=alone),
        }
        return ocp.CheckpointManager(self._local, options=options, item_handlers=handlers)

    def save(self, state: TrainState, best: Weights, progress: Progress) -> None:
        """Store everything that the run needs to go on."""
        if not self._writes:
            return
        # A run that SIGTERM stopped between an epoch and its validation stores that step again.
        if (earlier := self._local / str(progress.step)).exists():
            with tempfile.TemporaryDirectory(prefix=".replaced-", dir=self._local) as bin_folder:
                earlier.rename(Path(bin_folder, "checkpoint"))
        items = ocp.args.Composite(
            arrays=ocp.args.StandardSave(jax.device_get(_flat(state, best))),
            progress=ocp.args.JsonSave(dataclasses.asdict(progress)),
        )
        self._local.mkdir(parents=True, exist_ok=True)
        with self._manager() as manager:
            manager.save(progress.step, args=items, force=True)
        if self._staging:
            self._upload(str(progress.step))

    def _upload(self, step: str) -> None:
        if (self._folder / step).exists():  # Left unfinished by a kill, or to be replaced.
            (self._folder / step / _WHOLE).unlink(missing_ok=True)
            (self._folder / step).rmtree()  # type: ignore[union-attr]
        for entry in (self._local / step).iterdir():
            if entry.name != _WHOLE:
                upload(entry, self._folder / step / entry.name)
        (self._folder / step / _WHOLE).write_bytes(b"")
        for old in stored_steps(self._folder)[:-_KEPT]:
            (self._folder / str(old)).rmtree()  # type: ignore[union-attr]

    def restore(self, shapes: TrainState) -> tuple[TrainState, Weights, Progress] | None:
        """The latest checkpoint as NumPy arrays, if there is one."""
        if not (steps := stored_steps(self._folder)):
            return None
        source = self._folder / str(steps[-1])
        if self._staging:
            _download(source, self._local / source.name)
        like = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes)
        items = ocp.args.Composite(
            arrays=ocp.args.StandardRestore(_flat(like, like.weights)),
            progress=ocp.args.JsonRestore(),
        )
        try:
            with self._manager() as manager:
                restored = manager.restore(steps[-1], args=items)
        except Exception as error:  # Orbax reports unreadable arrays as a plain Exception.
            raise InputError(
                f"{source}: this checkpoint cannot be read ({error!s:.80}). Delete it to resume "
                "from the one before."
            ) from error
        arrays, (blanks, structure) = restored["arrays"], jax.tree.flatten(like.optimiser)
        leaves = [arrays["optimiser"][str(k)] for k in range(len(blanks))]
        state = TrainState(arrays["weights"], jax.tree.unflatten(structure, leaves))
        return state, arrays["best"], Progress(**restored["progress"])
