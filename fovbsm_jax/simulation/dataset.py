"""A data set on disk, read one scene at a time. `docs/formats.md` describes the files."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import load_acoustics, read_header, same_signature, signature
from fovbsm_jax.simulation.description import Fault, Scene, Signals, Talker, Wearer
from fovbsm_jax.simulation.pool import Device
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe
from fovbsm_jax.simulation.rooms import Room

FORMAT_VERSION = 2
RATE_HZ = 16000
HEADER = "dataset.json"
ACOUSTICS = "acoustics.npz"
_KEYS = ("array", "hrtf", "speech", "recipe")


class Example(NamedTuple):
    """One stored scene: its description, its signals and the speech files that it used."""

    scene: Scene
    signals: Signals
    speech: tuple[str, ...]


def scene_path(folder: Path, split: str, index: int, suffix: str) -> Path:
    """Where a scene's samples (`.npy`) or description (`.json`) are."""
    return folder / split / f"{index:06d}{suffix}"


def device_path(folder: Path, recipe: DatasetRecipe, split: str, index: int) -> Path:
    """Where a device's array and HRTF set are."""
    return folder / "devices" / f"{split}-{index:04d}.npz" if recipe.devices else folder / ACOUSTICS


def has_scene(folder: Path, split: str, index: int) -> bool:
    """Whether both of a scene's files are there."""
    return all(scene_path(folder, split, index, suffix).exists() for suffix in (".npy", ".json"))


def _scene(record: dict) -> Scene:
    room = record["room"]
    talkers = [
        Talker(**t | {"turns_s": tuple(map(tuple, t["turns_s"]))}) for t in record["talkers"]
    ]
    built: dict = {
        "room": Room(**room | {"size_m": tuple(room["size_m"]), "head_m": tuple(room["head_m"])}),
        "faults": tuple(Fault(**fault) for fault in record.get("faults", ())),
        "talkers": tuple(talkers),
    }
    if wearer := record.get("wearer"):
        turns_s = tuple(map(tuple, wearer["turns_s"]))
        built["wearer"] = Wearer(wearer["level_db"], turns_s, tuple(wearer["mouth_m"]))
    return Scene(**record | built)


class Dataset:
    """One split of a data set: a sequence of `Example`s whose signals are memory-mapped."""

    def __init__(self, folder: str | Path, split: str | None = "test") -> None:
        """For the split None, take the first that has scenes."""
        self.folder = Path(folder)
        path = self.folder / HEADER
        self.header = read_header(
            path, "data set", FORMAT_VERSION, "Make one with `fovbsm simulate`.", _KEYS
        )
        self.recipe = recipe_from_dict(self.header["recipe"], DatasetRecipe, path)
        present = [name for name in SPLITS if getattr(self.recipe, name)]
        self.split = split or present[0]
        if self.split not in present:
            raise InputError(f"{folder}: it has no {split} scenes, only {', '.join(present)}.")
        self.near_field = self.recipe.near_field
        self.array, self.hrtf = self._load_device(0)

    def _load_device(self, index: int) -> Device:
        return Device(*load_acoustics(device_path(self.folder, self.recipe, self.split, index)))

    @functools.cached_property
    def devices(self) -> Sequence[Device]:
        """The split's devices, as a method is told of them. An ordinary data set has one."""
        others = map(self._load_device, range(1, self.recipe.device_count(self.split)))
        return (Device(self.array, self.hrtf), *others)

    def device_index(self, index: int) -> int:
        """Which of `devices` recorded the scene `index`."""
        return range(len(self))[index] % self.recipe.device_count(self.split)

    def __len__(self) -> int:
        return getattr(self.recipe, self.split)

    def __getitem__(self, index: int) -> Example:
        index = range(len(self))[index]
        path = scene_path(self.folder, self.split, index, ".json")
        try:
            record = json.loads(path.read_bytes())
            samples = np.load(path.with_suffix(".npy"), mmap_mode="r", allow_pickle=False)
            measured = tuple(record["t60_s"]), tuple(record["drr_db"])
            signals = Signals(samples[:-2], samples[-2:], *measured)
            return Example(_scene(record["scene"]), signals, tuple(record["speech"]))
        except (OSError, ValueError, EOFError, KeyError, TypeError) as error:
            raise InputError(
                f"{path.with_suffix('')}: this scene is missing or damaged. Delete what is left of "
                "it and run the same `fovbsm simulate` again, for every shard."
            ) from error

    def require_complete(self) -> None:
        """Raise unless every scene of the split has been generated."""
        if missing := sum(not has_scene(self.folder, self.split, k) for k in range(len(self))):
            raise InputError(
                f"{self.folder}: {missing} of {len(self)} {self.split} scenes are missing. Run the "
                "same `fovbsm simulate` again, for every shard."
            )

    def require_device(self, array: MicrophoneArray | None, hrtf: Responses | None) -> None:
        """Raise if a given array or HRTF set is not the one that the scenes were simulated with."""
        for option, given, stored in (("--array", array, self.array), ("--hrtf", hrtf, self.hrtf)):
            if given is not None and self.recipe.devices:
                raise InputError(
                    f"{self.folder}: its scenes have devices of their own. Leave out {option}."
                )
            if given is not None and not same_signature(signature(given), signature(stored)):
                raise InputError(
                    f"{self.folder}: it was simulated with another {option} "
                    f"({self.header[option[2:]]}). Run `fovbsm simulate` with yours first."
                )

    def aligned(self, index: int) -> Example:
        """The scene with the HRTFs' bulk delay taken out of its ears, as filters see them."""
        example = self[index]
        if not (bulk := round(self.hrtf.bulk_delay_s * RATE_HZ)):
            return example
        ears = np.pad(example.signals.ears[:, bulk:], ((0, 0), (0, bulk)))
        return example._replace(signals=example.signals._replace(ears=ears))
