"""Generating a data set: seeded per scene, so any division of the work gives the same files."""

import dataclasses
import itertools
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.audio.folders import LOSSLESS_SUFFIXES, SOURCE_SUFFIXES
from fovbsm_jax.io.locations import Location, in_bucket
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.stored import require_space
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.description import Example
from fovbsm_jax.simulation.drawing import draw_scene
from fovbsm_jax.simulation.equipment import Equipment, choose_equipment
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe
from fovbsm_jax.simulation.scenes import Simulator, dry_sources
from fovbsm_jax.simulation.sources import Library, draw_audio, sound_library, speech_library
from fovbsm_jax.simulation.storage import (
    FORMAT_VERSION,
    HEADER,
    dataset_folder,
    missing_scenes,
    write_scene,
)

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
    equipment = choose_equipment(recipe, array, hrtfs)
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
