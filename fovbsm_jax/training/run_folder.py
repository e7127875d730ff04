"""A run's folder: its checkpoints, what it was started with, and whether it may be resumed."""

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.paths import Location, in_bucket, upload
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import read_header, same_signature, signature
from fovbsm_jax.methods.model import Weights
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.training.cluster import require_shared
from fovbsm_jax.training.progress import Progress
from fovbsm_jax.training.recipe import TrainingRecipe
from fovbsm_jax.training.step import TrainState

# Orbax checkpoints: atomic, and independent of the number of devices that wrote them.
#
# Every device holds the whole state, so process 0 writes alone and no process waits for another.
# For a bucket, Orbax works in a local folder, whose checkpoints are copied to and from the bucket.

_KEPT = 2
_WHOLE = "commit_success.txt"
"""Orbax's mark of a finished checkpoint. A bucket cannot rename a folder, so it is copied last."""


def _flat(state: TrainState, best: Weights) -> dict[str, Any]:
    # Numbered leaves keep the files free of the names of Optax's classes.
    optimiser = {str(k): leaf for k, leaf in enumerate(jax.tree.leaves(state.optimiser))}
    return {"weights": state.weights, "best": best, "optimiser": optimiser}


def _stored_steps(folder: Location) -> list[int]:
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
        for old in _stored_steps(self._folder)[:-_KEPT]:
            (self._folder / str(old)).rmtree()  # type: ignore[union-attr]

    def restore(self, shapes: TrainState) -> tuple[TrainState, Weights, Progress] | None:
        """The latest checkpoint as NumPy arrays, if there is one."""
        if not (steps := _stored_steps(self._folder)):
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


# A run's `config.json`: what it was started with, and whether a command may resume it.

FORMAT_VERSION = 2
_CONFIG = "config.json"
_MAY_GROW = ("epochs", "patience")
_OWN_PARTS = ("module", "loss", "optimiser")

Config = dict[str, Any]


def _begun(folder: Location) -> Config | None:
    """The configuration of the run in the folder, unless it has nothing to lose."""
    has_results = _stored_steps(folder / "checkpoints") or (folder / "model").exists()
    if not (folder / _CONFIG).exists() and not has_results:
        return None
    keys = ("recipe", "data", "signature")
    stored = read_header(folder / _CONFIG, "run", FORMAT_VERSION, "Choose a new folder.", keys)
    return stored if has_results else None


def begun_recipe(folder: Location) -> TrainingRecipe | None:
    """The recipe of the run in the folder, if one has begun."""
    stored = _begun(folder)
    return recipe_from_dict(stored["recipe"], TrainingRecipe, folder / _CONFIG) if stored else None


def _changes(path: Location, stored: Config, config: Config) -> list[str]:
    """The names of the settings in which the two differ, but for those that may grow."""
    before, now = (recipe_from_dict(c["recipe"], TrainingRecipe, path) for c in (stored, config))
    changed = [
        name
        for name, value in vars(now).items()
        if (value < getattr(before, name) if name in _MAY_GROW else value != getattr(before, name))
    ]
    data = [
        [(recipe_from_dict(d["recipe"], DatasetRecipe, path), d["speech"]) for d in c["data"]]
        for c in (stored, config)
    ]
    if data[0] != data[1] or not same_signature(stored["signature"], config["signature"]):
        changed.append("data")
    changed += [part for part in _OWN_PARTS if stored.get(part) != config[part]]
    # The starting weights matter no more once there is a checkpoint, so they may be left out.
    if config["init"] and (stored.get("init") or {}).get("digest") != config["init"]["digest"]:
        changed.append("init")
    return list(dict.fromkeys(changed))


def open_run(
    folder: Location, recipe: TrainingRecipe, datasets: Sequence[Dataset], parts: Config
) -> Config:
    """Save a new run's configuration, or check that an old run's is the one asked for.

    `parts` describes the user's `module`, `loss`, `optimiser` and `init`, each of them or None.
    """
    config: Config = {
        "format": "fovbsm run",
        "version": FORMAT_VERSION,
        "recipe": dataclasses.asdict(recipe),
        "data": [
            {
                "name": dataset.folder.name,
                "recipe": dataclasses.asdict(dataset.recipe),
                "speech": dataset.header["speech"],
            }
            for dataset in datasets
        ],
        **parts,
        "jax": jax.__version__,
        "devices": [device.device_kind for device in jax.devices()],
        "signature": signature(datasets[0].array) + signature(datasets[0].hrtf),
    }
    require_shared(folder)
    if stored := _begun(folder):
        if changed := _changes(folder / _CONFIG, stored, config):
            raise InputError(
                f"{folder}: it holds a run with other settings ({', '.join(changed)}). Repeat "
                "them to resume it, with more epochs if you like, or choose a new folder."
            )
        config |= {name: stored.get(name) for name in ("init", "jax", "devices")}
    if jax.process_index() == 0:
        write_json(folder / _CONFIG, config)
    return config
