"""What records a data set's scenes: the user's one array, or a pool of drawn devices."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.locations import Location
from fovbsm_jax.io.stored import load_acoustics, same_signature, save_acoustics, signature
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.measuring import pool_hrtf
from fovbsm_jax.simulation.pool import Device, DevicePool, DrawnDevice, draw_device, draw_kinds
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe
from fovbsm_jax.simulation.storage import ACOUSTICS, device_path
from fovbsm_jax.simulation.worn import WornArray

Truth = tuple[MicrophoneArray | WornArray, Responses | WornArray]

_DEFAULT_ARRAY = "aria5"
_DEFAULT_HRTF = "KU100"
_DEVICE_STREAM = 1
"""A fourth word in the seed keeps the devices' draws apart from the scenes', which have three."""


@dataclass(frozen=True)
class OneDevice:
    """An array and an HRTF set that are just what they are said to be."""

    device: Device
    array_name: str
    hrtf_name: str

    @property
    def mean_microphones(self) -> float:
        """How many microphones a scene has."""
        return self.device.array.count

    def describe(self) -> dict[str, Any]:
        """Its part of the header."""
        return {"array": self.array_name, "hrtf": self.hrtf_name}

    def store(self, folder: Location) -> None:
        """Write what a method is told."""
        save_acoustics(folder / ACOUSTICS, *self.device)

    def require_same(self, dataset: Dataset) -> None:
        """Raise unless the data set was begun with this device."""
        dataset.require_device(*self.device)

    def truth(self, folder: Location, split: str, index: int) -> Truth:
        """The array and the ears to simulate."""
        return load_acoustics(folder / ACOUSTICS)


@dataclass(frozen=True)
class DrawnDevices:
    """Each split's devices, and the HRTF sets that they share."""

    recipe: DatasetRecipe
    devices: dict[str, list[DrawnDevice]]
    hrtfs: list[Responses]
    hrtf_names: list[str]

    @property
    def mean_microphones(self) -> float:
        """How many microphones a scene has, on average."""
        counts = [np.mean([d.kind.microphones for d in split]) for split in self.devices.values()]
        return float(np.average(counts, weights=[getattr(self.recipe, s) for s in self.devices]))

    def describe(self) -> dict[str, Any]:
        """Their part of the header."""
        return {
            "array": f"{sum(map(len, self.devices.values()))} drawn devices",
            "hrtf": ", ".join(self.hrtf_names),
            "hrtf_signatures": [signature(hrtf) for hrtf in self.hrtfs],
            "devices": {
                split: [dataclasses.asdict(device.kind) for device in devices]
                for split, devices in self.devices.items()
            },
        }

    def store(self, folder: Location) -> None:
        """Write what a method is told of each device."""
        for split, devices in self.devices.items():
            for index, device in enumerate(devices):
                path = device_path(folder, self.recipe, split, index)
                save_acoustics(path, *device.told(self.hrtfs))

    def require_same(self, dataset: Dataset) -> None:
        """Raise unless the data set was begun with these HRTF sets. The recipe decides the rest."""
        stored, given = dataset.header.get("hrtf_signatures", []), map(signature, self.hrtfs)
        if len(stored) != len(self.hrtfs) or not all(map(same_signature, stored, given)):
            raise InputError(
                f"{dataset.folder}: it was simulated with other --hrtf sets, or in another order "
                f"({dataset.header['hrtf']}). Give those, or choose a new --out."
            )

    def truth(self, folder: Location, split: str, index: int) -> Truth:
        """The array and the ears to simulate."""
        told = Device(*load_acoustics(device_path(folder, self.recipe, split, index)))
        return self.devices[split][index].truth(told)


Equipment = OneDevice | DrawnDevices


def draw_devices(
    recipe: DatasetRecipe, pool: DevicePool, split: str, hrtfs: int
) -> list[DrawnDevice]:
    """The split's devices, for so many HRTF sets. Fewer scenes use the first of the same ones."""
    random = np.random.default_rng([recipe.seed, SPLITS.index(split), 0, _DEVICE_STREAM])
    kinds = draw_kinds(pool, getattr(pool, split), hrtfs, random)[: recipe.device_count(split)]
    return [draw_device(pool, *pair) for pair in zip(kinds, random.spawn(len(kinds)), strict=True)]


def choose_equipment(
    recipe: DatasetRecipe, array: str | Path | None, hrtfs: Sequence[Path]
) -> Equipment:
    """What the recipe and the user's files call for."""
    names = [Path(path).name for path in hrtfs]
    if recipe.devices is None:
        if len(hrtfs) > 1:
            raise InputError("--hrtf: give one file, or a recipe with a pool of [devices].")
        array = _DEFAULT_ARRAY if array is None else array
        device = Device(load_array(array), load_hrtf(*hrtfs))
        return OneDevice(device, Path(array).name, names[0] if names else _DEFAULT_HRTF)
    if array is not None:
        raise InputError(f"--array {array}: the recipe draws its own devices. Leave it out.")
    sets = [pool_hrtf(load_hrtf(path)) for path in (None, *hrtfs)]
    devices = {s: draw_devices(recipe, recipe.devices, s, len(sets)) for s in recipe.splits}
    return DrawnDevices(recipe, devices, sets, [_DEFAULT_HRTF, *names])
