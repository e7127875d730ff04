"""Batches through Grain. A batch depends on the seed and the step alone, so resuming is a slice.

All the scenes of a batch come from one device, since the solve takes one rig.
"""

import functools
import io
import math
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from typing import Any, NamedTuple

import grain
import jax
import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Rig, prepare_rig
from fovbsm_jax.filters.solve import Magls
from fovbsm_jax.io.paths import StrPath, in_bucket
from fovbsm_jax.io.stored import same_signature, signature
from fovbsm_jax.methods.learning import Batch, needs_dry
from fovbsm_jax.simulation.dataset import Dataset, read_dry, read_talkers, scene_path
from fovbsm_jax.training.recipe import TrainingRecipe

# Reading a crop of a stored scene straight into its row of a batch.
#
# Copying is nearly all that the input pipeline does, so each sample is copied once: from the
# system's file cache to memory that a device can take as it is.

_ALIGNMENT_BYTES = 64
"""JAX's CPU devices use an array in place if it starts at a multiple of this."""
_SAMPLE_BYTES = np.dtype(np.float32).itemsize


class Buffers:
    """Aligned float32 arrays, whose memory is used again once nothing refers to it any more.

    The system maps and clears new memory page by page, which costs more than filling it.
    """

    def __init__(self) -> None:
        self._free: defaultdict[int, list[np.ndarray]] = defaultdict(list)

    def empty(self, *shape: int) -> np.ndarray:
        """Like `np.empty`. Several threads may call it."""
        size = math.prod(shape) * _SAMPLE_BYTES
        try:
            memory = self._free[size].pop()
        except IndexError:
            memory = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
        skipped = -memory.ctypes.data % _ALIGNMENT_BYTES
        # Every view of `lent` keeps it alive, as does a device that has yet to read it.
        lent = np.frombuffer(memory.data[skipped : skipped + size], np.float32)
        weakref.finalize(lent, self._free[size].append, memory)
        return lent.reshape(shape)


@functools.cache
def _npy_header(*shape: int) -> bytes:
    header = io.BytesIO()
    fields = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


class SampleFile(NamedTuple):
    """A local file that holds channels of `length` float32 samples, one after another."""

    path: str
    header_bytes: int
    length: int

    @classmethod
    def at(cls, path: str, channels: int, length: int) -> "SampleFile | None":
        """None unless it is a whole `.npy` file of this shape.

        Comparing its header with the expected one is far quicker than parsing it.
        """
        header = _npy_header(channels, length)
        size = len(header) + channels * length * _SAMPLE_BYTES
        with suppress(OSError), open(path, "rb", buffering=0) as file:
            if file.read(len(header)) == header and file.seek(0, io.SEEK_END) == size:
                return cls(path, len(header), length)
        return None

    def read(self, start: int, targets: Sequence[np.ndarray]) -> None:
        """Fill the targets, (channel, sample), with one channel after another from `start` on."""
        # Whole channels lie end to end, in the file as in a target.
        whole = targets[0].shape[1] == self.length
        parts = targets if whole else [row[None] for target in targets for row in target]
        channel = 0
        with open(self.path, "rb", buffering=0) as file:
            for part in parts:
                file.seek(self.header_bytes + (channel * self.length + start) * _SAMPLE_BYTES)
                channel += len(part)
                if file.readinto(part.data) != part.nbytes:
                    raise InputError(
                        f"{self.path}: this scene was cut short during the run. Delete it and run "
                        "the same `fovbsm simulate` again."
                    )


# The scenes of several data sets as one sequence, each with the device that recorded it.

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


class TrainingDevice:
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


class Devices(list[TrainingDevice]):
    """The distinct devices of a run. Data sets and splits that share one share its number."""

    def number(self, dataset: Dataset, index: int) -> int:
        """The number of the data set's device `index`, which is added if it is new."""
        device = TrainingDevice(dataset, index)
        for number, known in enumerate(self):
            alike = type(known.array) is type(device.array)
            if alike and same_signature(known.signature, device.signature):
                return number
        self.append(device)
        return len(self) - 1


class ScenePlace(NamedTuple):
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
        places: list[ScenePlace] = []
        for dataset, limit in zip(datasets, limits or [None] * len(datasets), strict=True):
            own = [dataset.device_index(index) for index in range(len(dataset))[:limit]]
            numbers = {index: devices.number(dataset, index) for index in sorted(set(own))}
            places += [ScenePlace(dataset, index, numbers[k]) for index, k in enumerate(own)]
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
            dataset, index, device = self.places[scene]
            talkers = read_talkers(dataset.folder, dataset.split, index)
            loudest = max(talkers, key=lambda talker: talker.level_db, default=None)
            label = (loudest.azimuth_deg, loudest.elevation_deg, True) if loudest else (0, 0, False)
            still = loudest and not loudest.walk_deg_per_s
            which = talkers.index(loudest) if still else None
            path = scene_path(dataset.folder, dataset.split, index, ".npy")
            channels = self.devices[device].array.count + 2
            length = round(dataset.recipe.duration_s * self.rate_hz)
            file = None if in_bucket(path) else SampleFile.at(str(path), channels, length)
            self._known[scene] = _Details(label, file, which)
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


# Drawing and loading the batches.


Summaries = Callable[[int, float], Any]
"""A scene's cached summary. The second argument, from 0 to 1, picks among its copies."""

_SPARE_BATCHES = 2
"""Batches that are kept ready beyond the one that each worker is making."""


class BatchRow(NamedTuple):
    """One scene of a batch, and what chance has decided for it."""

    scene: int
    where: float = 0.0
    """The place of the crop, from 0 to 1."""
    copy: float = 0.0
    """Which cached summary, from 0 to 1."""
    seed: int = 0
    counts: bool = True


def epoch_steps(scenes: Scenes, batch_size: int) -> int:
    """The batches that it takes to see every scene."""
    return sum(math.ceil(len(own) / batch_size) for own in scenes.by_device.values())


def load_batch(
    scenes: Scenes,
    rows: Sequence[BatchRow],
    length: int,
    summaries: Summaries | None,
    with_dry: bool = False,
) -> tuple[int, Batch]:
    """The rows' device, and their batch. For the length 0, no samples are read."""
    device = scenes.places[rows[0].scene].device
    microphones = scenes.buffers.empty(len(rows), scenes.devices[device].array.count, length)
    ears = scenes.buffers.empty(len(rows), 2, length)
    for k, row in enumerate(rows if length else ()):
        scenes.read(row.scene, row.where, microphones[k], ears[k])
    labels = np.array([(*scenes.label(row.scene), row.counts) for row in rows], np.float32)
    summary = None
    if summaries is not None:
        each = [summaries(row.scene, row.copy) for row in rows]
        summary = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    seeds = np.array([row.seed for row in rows], np.uint32)
    parts: tuple[Any, ...] = microphones, ears, labels[:, :2], labels[:, 2], labels[:, 3]
    dry = None
    if with_dry:
        dry = np.stack([scenes.dry(row.scene, row.where, length) for row in rows])
    return device, Batch._make((*parts, summary, seeds, dry))


class TrainingBatches:
    """This host's share of the batch of any step."""

    def __init__(
        self,
        scenes: Scenes,
        recipe: TrainingRecipe,
        summaries: Summaries | None = None,
        host: int = 0,
        hosts: int = 1,
    ) -> None:
        self._scenes, self._recipe, self._summaries = scenes, recipe, summaries
        self._share = range(host, recipe.batch_size, hosts)
        self._epoch_steps = epoch_steps(scenes, recipe.batch_size)
        groups = list(scenes.by_device.values())
        self._steps_of = [math.ceil(len(group) / recipe.batch_size) for group in groups]
        self._shuffled = [
            grain.MapDataset.source(group).shuffle((recipe.seed + number) % 2**32).repeat()
            for number, group in enumerate(groups)
        ]
        self._turns = functools.lru_cache(2)(self._draw_turns)

    def _draw_turns(self, epoch: int) -> list[tuple[int, int]]:
        """For each step of an epoch: its device, and how many batches that has had before."""
        turns = [
            (group, epoch * steps + k)
            for group, steps in enumerate(self._steps_of)
            for k in range(steps)
        ]
        if len(self._steps_of) == 1:
            return turns
        order = np.random.default_rng([self._recipe.seed, epoch, len(turns)]).permutation(
            len(turns)
        )
        return [turns[k] for k in order]

    def _length(self, epoch: int) -> int:
        crop_s = self._recipe.crop_s
        if epoch < self._recipe.doa_only_epochs:
            if self._summaries is not None:
                return 0  # The DOA loss needs the summary and the label alone.
            crop_s = self._recipe.doa_crop_s or crop_s
        whole = self._scenes.length
        return whole if crop_s is None else min(whole, max(round(crop_s * self._scenes.rate_hz), 1))

    def __call__(self, step: int) -> tuple[int, Batch]:
        """The step's device and batch."""
        epoch, size = step // self._epoch_steps, self._recipe.batch_size
        group, turn = self._turns(epoch)[step % self._epoch_steps]
        rows = []
        for k in self._share:
            random = np.random.default_rng([self._recipe.seed, step * size + k])
            where, copy, seed = random.random(3)
            scene: Any = self._shuffled[group][turn * size + k]
            rows.append(BatchRow(scene, where, copy, int(seed * 2**32)))
        with_dry = needs_dry(self._recipe.loss)
        return load_batch(self._scenes, rows, self._length(epoch), self._summaries, with_dry)


def validation_rows(
    scenes: Scenes, size: int, host: int = 0, hosts: int = 1
) -> list[list[BatchRow]]:
    """This host's share of each batch. A device's last batch is padded with rows that count 0."""
    return [
        [
            BatchRow(own[slot % len(own)], counts=slot < len(own))
            for slot in range(first + host, first + size, hosts)
        ]
        for own in scenes.by_device.values()
        for first in range(0, len(own), size)
    ]


def prefetched(
    load: Callable[[Any], Any], keys: Sequence[Any], workers: int
) -> AbstractContextManager[Iterator[Any]]:
    """`load` of each key, in order, made ahead of time on so many threads."""
    options = grain.ReadOptions(num_threads=workers, prefetch_buffer_size=workers + _SPARE_BATCHES)
    loaded = grain.MapDataset.range(len(keys)).map(lambda k: load(keys[k]))
    return closing(iter(loaded.to_iter_dataset(options)))
