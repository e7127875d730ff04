"""A run's `config.json`: what it was started with, and whether a command may resume it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.locations import Location
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import read_header, same_signature, signature
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.training.checkpoints import stored_steps
from fovbsm_jax.training.cluster import require_shared
from fovbsm_jax.training.recipe import TrainingRecipe

FORMAT_VERSION = 2
_CONFIG = "config.json"
_MAY_GROW = ("epochs", "patience")
_OWN_PARTS = ("module", "loss", "optimiser")

Config = dict[str, Any]


def _begun(folder: Location) -> Config | None:
    """The configuration of the run in the folder, unless it has nothing to lose."""
    has_results = stored_steps(folder / "checkpoints") or (folder / "model").exists()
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
