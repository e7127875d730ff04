"""The scenes of several data sets as one sequence, each with the device that recorded it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Rig, prepare_rig
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.stored import same_signature, signature
from fovbsm_jax.simulation.dataset import RATE_HZ, Dataset

_PROBE_DIRECTIONS = 16


def open_datasets(folders: Sequence[StrPath], split: str) -> list[Dataset]:
    """One split of each folder. All must be complete, and with the head unturned."""
    datasets = [Dataset(folder, split) for folder in folders]  # type: ignore[arg-type]
    for dataset in datasets:
        dataset.require_complete()
        if any(dataset.recipe.yaw_deg):
            raise InputError(f"{dataset.folder}: training needs scenes with yaw_deg = [0].")
    return datasets


class Device:
    """An array and a pair of ears, as a data set has them."""

    def __init__(self, array: MicrophoneArray, hrtf: Responses, near_field: bool) -> None:
        self.array, self.hrtf, self.near_field = array, hrtf, near_field
        grid = np.ravel(array.grid(_PROBE_DIRECTIONS)).round(4).tolist()
        self.signature = [*signature(array), *signature(hrtf), *grid, float(near_field)]

    def rig(self) -> Rig:
        """The rig that a method is given for this device's scenes."""
        return prepare_rig(self.array, self.hrtf, RATE_HZ, near_field=self.near_field)


class Devices(list[Device]):
    """The distinct devices of a run. Data sets and splits that share one share its number."""

    def number(self, dataset: Dataset, index: int) -> int:
        """The number of the data set's device `index`, which is added if it is new."""
        device = Device(*dataset.devices[index], dataset.near_field)
        for number, known in enumerate(self):
            alike = type(known.array) is type(device.array)
            if alike and same_signature(known.signature, device.signature):
                return number
        self.append(device)
        return len(self) - 1


class Place(NamedTuple):
    """Where a scene is stored, and the number of its device."""

    dataset: Dataset
    index: int  # type: ignore[assignment]
    device: int


class Scenes:
    """The first `limits[k]` scenes of each data set k, or `most` of those, evenly spread."""

    def __init__(
        self,
        datasets: Sequence[Dataset],
        devices: Devices,
        limits: Sequence[int | None] | None = None,
        most: int | None = None,
    ) -> None:
        places: list[Place] = []
        for dataset, limit in zip(datasets, limits or [None] * len(datasets), strict=True):
            own = [dataset.device_index(index) for index in range(len(dataset))[:limit]]
            numbers = {index: devices.number(dataset, index) for index in sorted(set(own))}
            places += [Place(dataset, index, numbers[k]) for index, k in enumerate(own)]
        # A pool's devices take turns, so a stride over the scenes as stored could miss most.
        places.sort(key=lambda place: place.device)
        count = min(most or len(places), len(places))
        self.places = [places[k * len(places) // count] for k in range(count)]
        self.devices = devices
        self.by_device: dict[int, list[int]] = {}
        for scene, place in enumerate(self.places):
            self.by_device.setdefault(place.device, []).append(scene)
        self.length = round(min(dataset.recipe.duration_s for dataset in datasets) * RATE_HZ)
        self._labels: dict[int, tuple[float, float, bool]] = {}

    def __len__(self) -> int:
        return len(self.places)

    def label(self, scene: int) -> tuple[float, float, bool]:
        """The loudest talker's azimuth and elevation, and whether there is a talker at all."""
        if scene not in self._labels:
            dataset, index, _ = self.places[scene]
            talkers = dataset[index].scene.talkers
            loudest = max(talkers, key=lambda talker: talker.level_db, default=None)
            angles = (loudest.azimuth_deg, loudest.elevation_deg) if loudest else (0.0, 0.0)
            self._labels[scene] = (*angles, loudest is not None)
        return self._labels[scene]

    def read(self, scene: int, where: float, microphones: np.ndarray, ears: np.ndarray) -> None:
        """Fill the two arrays with a crop. `where` runs from 0, the start, to 1, the end."""
        dataset, index, _ = self.places[scene]
        signals, length = dataset.aligned(index).signals, ears.shape[1]
        start = int(where * (signals.ears.shape[1] - length))
        microphones[:] = signals.microphones[:, start : start + length]
        ears[:] = signals.ears[:, start : start + length]
