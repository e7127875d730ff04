"""The scenes of several data sets as one sequence, each with the device that recorded it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Rig, prepare_rig
from fovbsm_jax.filters.solve import Magls
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.stored import same_signature, signature
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.storage import read_dry
from fovbsm_jax.training.samples import Buffers, SampleFile

_PROBE_DIRECTIONS = 16


def open_datasets(folders: Sequence[StrPath], split: str) -> list[Dataset]:
    """One split of each folder. All must be complete, of one rate, and with the head unturned."""
    datasets = [Dataset(folder, split) for folder in folders]
    for dataset in datasets:
        dataset.require_complete()
        if any(dataset.recipe.yaw_deg):
            raise InputError(f"{dataset.folder}: training needs scenes with yaw_deg = [0].")
        if dataset.rate_hz != datasets[0].rate_hz:
            raise InputError(
                f"{dataset.folder}: its scenes are at {dataset.rate_hz} Hz, and those of "
                f"{datasets[0].folder} at {datasets[0].rate_hz} Hz. Train on one rate at a time."
            )
    return datasets


class Device:
    """An array and a pair of ears, as a data set has them."""

    def __init__(self, dataset: Dataset, index: int) -> None:
        self.array, self.hrtf = dataset.devices[index]
        self._rate_hz, self._near_field = dataset.rate_hz, dataset.near_field
        grid = np.ravel(self.array.grid(_PROBE_DIRECTIONS)).round(4).tolist()
        self.signature = [*signature(self.array), *signature(self.hrtf), *grid, self._near_field]

    def rig(self, magls: Magls = "chain") -> Rig:
        """The rig that a method is given for this device's scenes."""
        return prepare_rig(
            self.array, self.hrtf, self._rate_hz, near_field=self._near_field, magls=magls
        )


class Devices(list[Device]):
    """The distinct devices of a run. Data sets and splits that share one share its number."""

    def number(self, dataset: Dataset, index: int) -> int:
        """The number of the data set's device `index`, which is added if it is new."""
        device = Device(dataset, index)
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


class _Details(NamedTuple):
    """What is kept of a scene after its first use."""

    label: tuple[float, float, bool]
    file: SampleFile | None
    loudest: int | None
    """Which talker that is, if there is one and it stands still."""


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
        self.devices, self.buffers = devices, Buffers()
        self.by_device: dict[int, list[int]] = {}
        for scene, place in enumerate(self.places):
            self.by_device.setdefault(place.device, []).append(scene)
        self.rate_hz = datasets[0].rate_hz
        self.length = round(min(dataset.recipe.duration_s for dataset in datasets) * self.rate_hz)
        self._known: dict[int, _Details] = {}

    def __len__(self) -> int:
        return len(self.places)

    def _details(self, scene: int) -> _Details:
        if scene not in self._known:
            dataset, index, _ = self.places[scene]
            description, signals, _ = dataset[index]
            loudest = max(description.talkers, key=lambda talker: talker.level_db, default=None)
            label = (loudest.azimuth_deg, loudest.elevation_deg, True) if loudest else (0, 0, False)
            still = loudest and not loudest.walk_deg_per_s
            which = description.talkers.index(loudest) if still else None
            self._known[scene] = _Details(label, SampleFile.behind(signals.microphones), which)
        return self._known[scene]

    def label(self, scene: int) -> tuple[float, float, bool]:
        """The loudest talker's azimuth and elevation, and whether there is a talker at all."""
        return self._details(scene).label

    def read(self, scene: int, where: float, microphones: np.ndarray, ears: np.ndarray) -> None:
        """Fill the arrays with a crop of `Dataset.aligned`. `where` runs from 0 to 1, the end."""
        (dataset, index, _), length = self.places[scene], ears.shape[1]
        file = self._details(scene).file
        # A bucket's scenes, and ears that must be moved in time, take the longer way.
        if file is None or dataset.hrtf.bulk_delay_s:
            signals = dataset.aligned(index).signals
            start = int(where * (signals.ears.shape[1] - length))
            microphones[:] = signals.microphones[:, start : start + length]
            ears[:] = signals.ears[:, start : start + length]
        else:
            file.read(int(where * (file.length - length)), (microphones, ears))

    def dry(self, scene: int, where: float, length: int) -> np.ndarray:
        """What the loudest talker played in the crop that `read` gives, or else silence."""
        (dataset, index, _), loudest = self.places[scene], self._details(scene).loudest
        dry = read_dry(dataset.folder, dataset.split, index)
        if dry is None or loudest is None:
            return np.zeros(length, np.float32)
        start = int(where * (dry.shape[1] - length))
        return dry[loudest, start : start + length]
