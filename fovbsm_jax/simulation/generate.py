"""Generating a data set: seeded per scene, so any division of the work gives the same files."""

import dataclasses
import itertools
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.audio.folders import LOSSLESS_SUFFIXES, SOURCE_SUFFIXES
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.paths import Location, StrPath, in_bucket
from fovbsm_jax.io.stored import (
    load_acoustics,
    require_space,
    same_signature,
    save_acoustics,
    signature,
)
from fovbsm_jax.simulation.dataset import (
    ACOUSTICS,
    FORMAT_VERSION,
    HEADER,
    Dataset,
    dataset_folder,
    device_path,
    missing_scenes,
    write_scene,
)
from fovbsm_jax.simulation.description import Example
from fovbsm_jax.simulation.pool import (
    Device,
    DevicePool,
    DrawnDevice,
    draw_device,
    draw_kinds,
    pool_hrtf,
)
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe, draw_scene
from fovbsm_jax.simulation.scenes import Simulator, dry_sources
from fovbsm_jax.simulation.sources import Library, draw_audio, sound_library, speech_library
from fovbsm_jax.simulation.worn import WornArray

# What records a data set's scenes: the user's one array, or a pool of drawn devices.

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


def _draw_devices(
    recipe: DatasetRecipe, pool: DevicePool, split: str, hrtfs: int
) -> list[DrawnDevice]:
    """The split's devices, for so many HRTF sets. Fewer scenes use the first of the same ones."""
    random = np.random.default_rng([recipe.seed, SPLITS.index(split), 0, _DEVICE_STREAM])
    kinds = draw_kinds(pool, getattr(pool, split), hrtfs, random)[: recipe.device_count(split)]
    return [draw_device(pool, *pair) for pair in zip(kinds, random.spawn(len(kinds)), strict=True)]


def _choose_equipment(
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
    devices = {s: _draw_devices(recipe, recipe.devices, s, len(sets)) for s in recipe.splits}
    return DrawnDevices(recipe, devices, sets, [_DEFAULT_HRTF, *names])


# Writing the scenes, in one process or several.


_SCENES_PER_JOB = 8


@dataclasses.dataclass
class _Generator:
    recipe: DatasetRecipe
    folder: Location
    equipment: Equipment
    speech: Library
    sounds: Library | None
    _simulators: dict[tuple[str, int], Simulator] = dataclasses.field(default_factory=dict)

    def simulator(self, split: str, index: int) -> Simulator:
        """The simulator of this scene's device. Each is large, so only the latest is kept."""
        device = index % self.recipe.device_count(split)
        key = split if self.recipe.devices else "", device
        if key not in self._simulators:
            self._simulators.clear()
            array, ears = self.equipment.truth(self.folder, split, device)
            rate_hz, near_field = self.recipe.rate_hz, self.recipe.near_field
            # Either may be a `WornArray`, which the simulator takes but does not promise to.
            self._simulators[key] = Simulator(array, ears, rate_hz, near_field)  # type: ignore[arg-type]
        return self._simulators[key]

    def write(self, split: str, index: int) -> None:
        simulator = self.simulator(split, index)
        random = np.random.default_rng([self.recipe.seed, SPLITS.index(split), index])
        turn = index // self.recipe.device_count(split)
        scene = draw_scene(self.recipe, random, turn, simulator.array.count)
        names, audio = draw_audio(scene, split, self.speech, self.sounds, simulator.rate_hz, random)
        example = Example(scene, simulator.simulate(scene, audio), tuple(names))
        dry = dry_sources(scene, audio, simulator.rate_hz)
        write_scene(self.folder, split, index, example, dry)


_worker: list[_Generator] = []


def _start_worker(generator: _Generator) -> None:
    _worker.append(generator)


def _write_in_worker(scene: tuple[str, int]) -> None:
    _worker[0].write(*scene)


@contextmanager
def _single_threaded_children() -> Iterator[None]:
    """Workers take one core each, and leave any accelerator alone."""
    settings = {"JAX_PLATFORMS": "cpu", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    before = dict(os.environ)
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _writing(
    generator: _Generator, scenes: Sequence[tuple[str, int]], workers: int
) -> Iterator[Iterator[None]]:
    """An iterator that takes one step for each scene that has been written."""
    if workers == 1 or len(scenes) <= _SCENES_PER_JOB:
        yield itertools.starmap(generator.write, scenes)
        return
    # Forking after JAX has started hangs.
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _start_worker, (generator,)
    )
    try:
        with _single_threaded_children():
            written = pool.map(_write_in_worker, scenes, chunksize=_SCENES_PER_JOB)
        yield written
    finally:
        pool.shutdown(cancel_futures=True)


def _require_same(dataset: Dataset, header: dict) -> None:
    stored = dataclasses.asdict(dataset.recipe)
    changed = [key for key, value in header["recipe"].items() if value != stored[key]]
    changed += [key for key in ("speech", "sounds") if header[key] != dataset.header.get(key)]
    if changed:
        raise InputError(
            f"{dataset.folder}: it holds a data set with another {', '.join(changed)}. "
            "Choose a new --out."
        )


def _open_sounds(
    recipe: DatasetRecipe, folder: Path | None, leave_out: Sequence[str]
) -> Library | None:
    if folder is None and recipe.sound_share:
        raise InputError("The recipe has sounds other than speech. Give a folder as --sounds.")
    if folder is None and leave_out:
        raise InputError("--leave-out names files of --sounds, which is not given.")
    if folder is not None and not recipe.sound_share:
        raise InputError(
            f"--sounds {folder}: the recipe has speech alone. Set sound_share in it, or use "
            "--recipe sounds."
        )
    return None if folder is None else sound_library(folder, recipe.splits, leave_out)


def _scenes_by_device(recipe: DatasetRecipe, splits: Sequence[str]) -> list[tuple[str, int]]:
    """Every scene's split and index, with those of one device together."""
    return [
        (split, index)
        for split in recipe.splits
        if split in splits
        for device in range(recipe.device_count(split))
        for index in range(device, getattr(recipe, split), recipe.device_count(split))
    ]


def generate_dataset(
    recipe: DatasetRecipe,
    speech: Path,
    folder: StrPath,
    array: str | Path | None = None,
    hrtf: Path | Sequence[Path] | None = None,
    shard: tuple[int, int] = (0, 1),
    workers: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
    sounds: Path | None = None,
    leave_out: Sequence[str] = (),
    splits: Sequence[str] = SPLITS,
) -> None:
    """Write the missing scenes of these splits, or shard (i, N) of them, counted from 0."""
    if not set(splits) & set(recipe.splits):
        raise InputError(
            f"--splits {' '.join(splits)}: the recipe has only {', '.join(recipe.splits)} scenes."
        )
    folder = dataset_folder(folder)
    begun = Dataset(folder, None) if (folder / HEADER).exists() else None
    # Version 1 passed over lossy speech, so it is finished without.
    lossless = begun is not None and begun.header["version"] == 1
    suffixes = LOSSLESS_SUFFIXES if lossless else SOURCE_SUFFIXES
    voices = speech_library(speech, recipe.splits, suffixes)
    others = _open_sounds(recipe, sounds, leave_out)
    hrtfs = [hrtf] if isinstance(hrtf, str | os.PathLike) else list(hrtf or ())
    equipment = _choose_equipment(recipe, array, hrtfs)
    header = {
        "format": "fovbsm data set",
        "version": FORMAT_VERSION,
        "rate_hz": recipe.rate_hz,
        "speech": voices.digest,
        "sounds": others and others.digest,
        "recipe": dataclasses.asdict(recipe),
        **equipment.describe(),
        "speakers": voices.names(),
        "sound_files": others and others.names(),
    }
    scenes = _scenes_by_device(recipe, splits)[shard[0] :: shard[1]]
    missing = {s: missing_scenes(folder, s, getattr(recipe, s)) for s in recipe.splits}
    todo = [(split, index) for split, index in scenes if index in missing[split]]
    channels = equipment.mean_microphones + 2 + recipe.talkers[1]
    scene_bytes = recipe.duration_s * recipe.rate_hz * channels * 4
    if not in_bucket(folder):
        require_space(Path(folder), len(todo) * scene_bytes, "the scenes")
    if begun is not None:
        _require_same(begun, header)
        equipment.require_same(begun)
    else:
        draw_scene(recipe, np.random.default_rng(0), 0)  # An impossible recipe leaves no files.
        equipment.store(folder)
        write_json(folder / HEADER, header)

    done = len(scenes) - len(todo)
    progress(done, len(scenes))
    with _writing(_Generator(recipe, folder, equipment, voices, others), todo, workers) as written:
        for count, _ in enumerate(written, done + 1):
            progress(count, len(scenes))
