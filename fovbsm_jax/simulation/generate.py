"""Generating a data set: seeded per scene, so any division of the work gives the same files."""

import dataclasses
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.stored import require_space
from fovbsm_jax.simulation.dataset import (
    FORMAT_VERSION,
    HEADER,
    RATE_HZ,
    Dataset,
    has_scene,
    scene_path,
)
from fovbsm_jax.simulation.drawing import draw_scene
from fovbsm_jax.simulation.equipment import Equipment, choose_equipment
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe
from fovbsm_jax.simulation.scenes import Simulator
from fovbsm_jax.simulation.sources import Library, draw_audio, sound_library, speech_library

_SCENES_PER_JOB = 8


@dataclasses.dataclass
class _Generator:
    recipe: DatasetRecipe
    folder: Path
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
            self._simulators[key] = Simulator(array, ears, RATE_HZ, self.recipe.near_field)
        return self._simulators[key]

    def write(self, split: str, index: int) -> None:
        simulator = self.simulator(split, index)
        random = np.random.default_rng([self.recipe.seed, SPLITS.index(split), index])
        turn = index // self.recipe.device_count(split)
        scene = draw_scene(self.recipe, random, turn, simulator.array.count)
        names, audio = draw_audio(scene, split, self.speech, self.sounds, RATE_HZ, random)
        signals = simulator.simulate(scene, audio)
        with atomic_path(scene_path(self.folder, split, index, ".npy")) as temporary:
            np.save(temporary, np.concatenate([signals.microphones, signals.ears]))
        record = {"scene": dataclasses.asdict(scene), "speech": names}
        measured = {"t60_s": signals.t60_s, "drr_db": signals.drr_db}
        write_json(scene_path(self.folder, split, index, ".json"), record | measured)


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


def _require_same(folder: Path, header: dict) -> Dataset:
    dataset = Dataset(folder, None)
    stored = dataclasses.asdict(dataset.recipe)
    changed = [key for key, value in header["recipe"].items() if value != stored[key]]
    changed += [key for key in ("speech", "sounds") if header[key] != dataset.header.get(key)]
    if changed:
        raise InputError(
            f"{folder}: it holds a data set with another {', '.join(changed)}. Choose a new --out."
        )
    return dataset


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


def _scenes_by_device(recipe: DatasetRecipe) -> list[tuple[str, int]]:
    """Every scene's split and index, with those of one device together."""
    return [
        (split, index)
        for split in recipe.splits
        for device in range(recipe.device_count(split))
        for index in range(device, getattr(recipe, split), recipe.device_count(split))
    ]


def generate_dataset(
    recipe: DatasetRecipe,
    speech: Path,
    folder: Path,
    array: str | Path | None = None,
    hrtf: Path | Sequence[Path] | None = None,
    shard: tuple[int, int] = (0, 1),
    workers: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
    sounds: Path | None = None,
    leave_out: Sequence[str] = (),
) -> None:
    """Write the scenes of shard (i, N), counted from 0, that `folder` does not hold yet."""
    voices, others = speech_library(speech, recipe.splits), _open_sounds(recipe, sounds, leave_out)
    hrtfs = [hrtf] if isinstance(hrtf, str | os.PathLike) else list(hrtf or ())
    equipment = choose_equipment(recipe, array, hrtfs)
    header = {
        "format": "fovbsm data set",
        "version": FORMAT_VERSION,
        "rate_hz": RATE_HZ,
        "speech": voices.digest,
        "sounds": others and others.digest,
        "recipe": dataclasses.asdict(recipe),
        **equipment.describe(),
        "speakers": voices.names(),
        "sound_files": others and others.names(),
    }
    scenes = _scenes_by_device(recipe)[shard[0] :: shard[1]]
    todo = [scene for scene in scenes if not has_scene(folder, *scene)]
    scene_bytes = recipe.duration_s * RATE_HZ * (equipment.mean_microphones + 2) * 4
    require_space(folder, len(todo) * scene_bytes, "the scenes")
    if (folder / HEADER).exists():
        equipment.require_same(_require_same(folder, header))
    else:
        draw_scene(recipe, np.random.default_rng(0), 0)  # An impossible recipe leaves no files.
        equipment.store(folder)
        write_json(folder / HEADER, header)

    generator = _Generator(recipe, folder, equipment, voices, others)
    done = len(scenes) - len(todo)
    progress(done, len(scenes))
    if workers == 1 or len(todo) <= _SCENES_PER_JOB:
        for count, scene in enumerate(todo, done + 1):
            generator.write(*scene)
            progress(count, len(scenes))
        return
    # Forking after JAX has started hangs.
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _start_worker, (generator,)
    )
    try:
        with _single_threaded_children():
            results = pool.map(_write_in_worker, todo, chunksize=_SCENES_PER_JOB)
        for count, _ in enumerate(results, done + 1):
            progress(count, len(scenes))
    finally:
        pool.shutdown(cancel_futures=True)
