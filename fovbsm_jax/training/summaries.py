"""A cache on disk of what a method reads of each scene, for when that is the costly part.

It is a folder of files, each with the summaries of some scenes of one data set and one device.
A file's name is a digest of all that its content depends on, so runs can share the folder, and
the hosts of a cluster each build a share of what is missing.
"""

import hashlib
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.paths import Location, in_bucket
from fovbsm_jax.io.stored import read_array, require_space
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.training.batches import Scenes
from fovbsm_jax.training.step import Setting

_SCENES_IN_A_FILE = 128
_NOISE_SHARE, _NOISE_SNR_DB = 0.3, (20, 60)
_LOW_RATE_SHARE, _KEPT_BAND = 0.15, (0.45, 0.8)


def _varied(microphones: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Half of the clip, now and then with sensor noise or with the band of a lower rate."""
    length = microphones.shape[1] // 2
    start = random.integers(length + 1)
    part = np.array(microphones[:, start : start + length])
    if random.random() < _NOISE_SHARE:
        level = part.std() * 10 ** (-random.uniform(*_NOISE_SNR_DB) / 20)
        part += level * random.standard_normal(part.shape, np.float32)
    if random.random() < _LOW_RATE_SHARE:
        spectra = np.fft.rfft(part)
        spectra[:, int(random.uniform(*_KEPT_BAND) * spectra.shape[1]) :] = 0
        part = np.fft.irfft(spectra, length)
    return part


def _identity(dataset: Dataset) -> str:
    """The header says what was asked for, and a scene's samples tell which simulator made it."""
    described = json.dumps([dataset.header, dataset.split], sort_keys=True).encode()
    return hashlib.sha256(described + dataset[0].signals.microphones.tobytes()).hexdigest()


class _File(NamedTuple):
    path: Location
    scenes: list[int]


class _Table:
    """A file's records. A local file is read record by record, and is not kept open."""

    def __init__(self, path: Location) -> None:
        self._path, self._records = path, None
        try:
            records = read_array(path)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(
                f"{path}: this part of the cache is damaged. Delete it, and it is built again."
            ) from error
        if in_bucket(path):
            self._records = records.ravel()
        else:
            self._record, self._offset = records.dtype, records.offset

    def __getitem__(self, place: int) -> np.void:
        if self._records is not None:
            return self._records[place]
        offset = self._offset + place * self._record.itemsize
        return np.fromfile(self._path, self._record, count=1, offset=offset)[0]


class SummaryCache:
    """`copies` summaries of each scene: one of the whole clip, and the others of variations."""

    def __init__(
        self,
        folder: Location,
        scenes: Scenes,
        summarise: Any,
        setting_of: Callable[[int], Setting],
        version: str,
        copies: int = 1,
        seed: int = 0,
    ) -> None:
        """`summarise` is `Trainer.summarise` under `jit`; `setting_of` takes a device's number."""
        self._folder, self._scenes, self._copies, self._seed = folder, scenes, copies, seed
        self._summarise, self._setting_of = summarise, setting_of
        groups: dict[tuple[Dataset, int], list[int]] = {}
        for scene, place in enumerate(scenes.places):
            groups.setdefault((place.dataset, place.device), []).append(scene)
        identities = {dataset: _identity(dataset) for dataset in {key[0] for key in groups}}
        settings = [version, scenes.length, copies, seed if copies > 1 else None]
        self._files = []
        for (dataset, _), group in groups.items():
            for first in range(0, len(group), _SCENES_IN_A_FILE):
                some = group[first : first + _SCENES_IN_A_FILE]
                key = [settings, identities[dataset], [scenes.places[k].index for k in some]]
                digest = hashlib.sha256(json.dumps(key).encode()).hexdigest()[:24]
                self._files.append(_File(folder / f"{dataset.split}-{digest}.npy", some))
        self._where = {
            scene: (file.path, row) for file in self._files for row, scene in enumerate(file.scenes)
        }
        self._tables: dict[Location, _Table] = {}
        shapes = summarise.eval_shape(setting_of(scenes.places[0].device), self._clip(0))
        leaves, self._tree = jax.tree.flatten(shapes)
        self._scene_bytes = copies * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def _clip(self, scene: int) -> np.ndarray:
        dataset, index, _ = self._scenes.places[scene]
        return np.asarray(dataset[index].signals.microphones[:, : self._scenes.length])

    def _records(self, scene: int) -> np.ndarray:
        _, index, device = self._scenes.places[scene]
        clips = [self._clip(scene)]
        for copy in range(1, self._copies):
            clips.append(_varied(clips[0], np.random.default_rng([self._seed, index, copy])))
        summaries = [self._summarise(self._setting_of(device), clip) for clip in clips]
        rows = [tuple(jax.tree.leaves(summary)) for summary in jax.device_get(summaries)]
        return np.array(rows, [(str(k), leaf.dtype, leaf.shape) for k, leaf in enumerate(rows[0])])

    def build(self, host: int = 0, hosts: int = 1) -> Iterator[tuple[int, int]]:
        """Write this host's share of the missing files. After each scene, yield (done, total)."""
        missing = [file for file in self._files[host::hosts] if not file.path.exists()]
        done, total = 0, sum(len(file.scenes) for file in missing)
        if missing:
            require_space(self._folder, total * self._scene_bytes, "the summaries")
        for file in missing:
            records = []
            for scene in file.scenes:
                records.append(self._records(scene))
                yield (done := done + 1), total
            with atomic_path(file.path) as temporary:
                np.save(temporary, np.stack(records))

    def __call__(self, scene: int, copy: float) -> Any:
        """The scene's summary; `copy`, from 0 to 1, picks among them."""
        path, row = self._where[scene]
        if path not in self._tables:
            self._tables[path] = _Table(path)
        record: Any = self._tables[path][row * self._copies + int(copy * self._copies)]
        return jax.tree.unflatten(self._tree, [record[name] for name in record.dtype.names])
