"""The files of a data set, in a folder or a bucket. `docs/formats.md` describes them."""

import dataclasses
import io
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.locations import Location, as_location, in_bucket
from fovbsm_jax.io.paths import StrPath, split_address
from fovbsm_jax.simulation.description import Example, Fault, Scene, Signals, Talker, Wearer
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.simulation.rooms import Room

FORMAT_VERSION = 2
HEADER = "dataset.json"
ACOUSTICS = "acoustics.npz"
_SUFFIXES = (".npy", ".json")
_DRY = ".dry.npy"
"""What the talkers played. Data sets of releases up to 0.2.0 do not have it."""


def dataset_folder(folder: StrPath) -> Location:
    """A bucket's address, or a local path as the user wrote it, which messages then repeat."""
    return as_location(folder) if split_address(folder) else Path(folder)


def scene_path(folder: Location, split: str, index: int, suffix: str = "") -> Location:
    """Where a scene's samples (`.npy`) or description (`.json`) are."""
    return folder / split / f"{index:06d}{suffix}"


def device_path(folder: Location, recipe: DatasetRecipe, split: str, index: int) -> Location:
    """Where a device's array and HRTF set are."""
    return folder / "devices" / f"{split}-{index:04d}.npz" if recipe.devices else folder / ACOUSTICS


def missing_scenes(folder: Location, split: str, count: int) -> set[int]:
    """Those of the first `count` scenes that lack a file. A bucket is asked for one listing."""
    files = (folder / split).iterdir() if (folder / split).is_dir() else ()
    names = {path.name for path in files}
    return {k for k in range(count) if not all(f"{k:06d}{end}" in names for end in _SUFFIXES)}


def write_scene(
    folder: Location, split: str, index: int, example: Example, dry: np.ndarray
) -> None:
    """Write the samples and then the description, each whole or not at all."""
    scene, signals, speech = example
    with atomic_path(scene_path(folder, split, index, _DRY)) as temporary:
        np.save(temporary, dry)
    with atomic_path(scene_path(folder, split, index, ".npy")) as temporary:
        np.save(temporary, np.concatenate([signals.microphones, signals.ears]))
    record = {"scene": dataclasses.asdict(scene), "speech": speech}
    measured = {"t60_s": signals.t60_s, "drr_db": signals.drr_db}
    write_json(scene_path(folder, split, index, ".json"), record | measured)


def _load(path: Location) -> np.ndarray:
    if in_bucket(path):
        return np.load(io.BytesIO(path.read_bytes()), allow_pickle=False)
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_dry(folder: Location, split: str, index: int) -> np.ndarray | None:
    """The talkers' dry signals as (talker, sample), or None if the data set does not keep them."""
    path = scene_path(folder, split, index, _DRY)
    return _load(path) if path.exists() else None


def read_scene(folder: Location, split: str, index: int) -> Example:
    """The inverse of `write_scene`. Local samples are memory-mapped, and a bucket's are fetched."""
    record = json.loads(scene_path(folder, split, index, ".json").read_bytes())
    samples = _load(scene_path(folder, split, index, ".npy"))
    signals = Signals(samples[:-2], samples[-2:], tuple(record["t60_s"]), tuple(record["drr_db"]))
    return Example(_scene(record["scene"]), signals, tuple(record["speech"]))


def _tuples(value: Sequence) -> tuple:
    return tuple(_tuples(item) if isinstance(item, list) else item for item in value)


def _fields(record: dict) -> dict:
    """A dataclass's fields from JSON, which has turned its tuples into lists."""
    return {key: _tuples(x) if isinstance(x, list) else x for key, x in dict(record).items()}


def _scene(record: dict) -> Scene:
    """Keys that version 1 lacks keep their defaults."""
    built: dict = {
        "room": Room(**_fields(record["room"])),
        "talkers": tuple(Talker(**_fields(talker)) for talker in record["talkers"]),
        "faults": tuple(Fault(**fault) for fault in record.get("faults", ())),
    }
    if wearer := record.get("wearer"):
        built["wearer"] = Wearer(**_fields(wearer))
    return Scene(**record | built)
