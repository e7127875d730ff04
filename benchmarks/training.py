"""Training speed, where a step's time goes, the input pipeline, and a sweep."""

import dataclasses
import itertools
import os
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from scenes import conversation
from timing import require, timed

import fovbsm_jax as fb
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.stored import save_acoustics
from fovbsm_jax.methods.learning import Batch
from fovbsm_jax.simulation import dataset
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.training.batches import (
    Devices,
    Scenes,
    TrainingBatches,
    epoch_steps,
    open_datasets,
    prefetched,
)
from fovbsm_jax.training.recipe import load_training_recipe
from fovbsm_jax.training.sharding import distribute
from fovbsm_jax.training.step import Setting, Trainer

_DISTINCT_SCENES = 320
"""430 MB: far more than a processor's caches hold, and little enough for any disk."""


def _write_noise(folder: Path, count: int) -> None:
    """A data set with the paper's shapes. Reading does not care what the samples are."""
    recipe = DatasetRecipe(train=count, validation=0, test=0)
    header = {"format": "fovbsm data set", "version": dataset.FORMAT_VERSION, "speech": ""}
    header |= {"array": "aria5", "hrtf": "KU100", "recipe": dataclasses.asdict(recipe)}
    write_json(folder / dataset.HEADER, header)
    save_acoustics(folder / dataset.ACOUSTICS, fb.load_array("aria5"), fb.load_hrtf())
    noise = np.random.default_rng(0).standard_normal((7, 48000), np.float32)
    for index in range(min(count, _DISTINCT_SCENES)):
        scene = fb.Scene(recipe.rooms[0], (fb.Talker(float(index), 0.0, 1.0),))
        signals = fb.Signals(noise[:5] + index, noise[5:] + index, (0.3,), (0.0,))
        example = fb.Example(scene, signals, ("noise",))
        dataset.write_scene(folder, "train", index, example, signals.ears[:1])
    for index, suffix in itertools.product(range(_DISTINCT_SCENES, count), (".npy", ".json")):
        same = dataset.scene_path(folder, "train", index % _DISTINCT_SCENES, suffix)
        os.link(same, dataset.scene_path(folder, "train", index, suffix))


def input_pipeline(count: int = DatasetRecipe().train, later_epochs: int = 1) -> dict:
    """Samples per second of processor time for `paper`, from the file cache to the device.

    The first epoch also reads each scene's description, and is timed apart. The scenes are
    as many as the paper's, since Grain takes longer for each of a few to shuffle them.
    """
    recipe = load_training_recipe("paper")
    with tempfile.TemporaryDirectory() as folder:
        _write_noise(Path(folder), count)
        scenes = Scenes(open_datasets([folder], "train"), Devices())
        batch_of, steps = TrainingBatches(scenes, recipe), epoch_steps(scenes, recipe.batch_size)

        def samples_per_cpu_s(which: range) -> float:
            start = time.process_time()
            with prefetched(lambda k: distribute(batch_of(k)[1], True), which, 2) as batches:
                for batch in batches:
                    jax.block_until_ready(batch)
            spent_s = time.process_time() - start
            numbers = np.asarray(batch.ears).mean((1, 2)), np.asarray(batch.angles_deg)[:, 0]
            require(np.allclose(*numbers, atol=0.1), "a batch's samples and labels do not match")
            return len(which) * recipe.batch_size / spent_s

        return {
            "first_epoch_samples_per_cpu_s": samples_per_cpu_s(range(steps)),
            "samples_per_cpu_s": samples_per_cpu_s(range(steps, (1 + later_epochs) * steps)),
        }


def details() -> dict:
    """A step of the `compact` recipe, without reading from disk, and 1,000 fields of view."""
    rig, signals = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf()), conversation()
    recipe = load_training_recipe("compact")
    size, length = recipe.batch_size, round(16000 * recipe.crop_s)
    trainer = Trainer(recipe, recipe.architecture(5).learning(), 1000)
    state, step = jax.jit(trainer.initial_state)(), jax.jit(trainer.step, static_argnums=3)

    def crops(samples: np.ndarray, length: int) -> jax.Array:
        return jax.device_put(np.stack([samples[:, 500 * k :][:, :length] for k in range(size)]))

    summarise, clips = (
        jax.jit(jax.vmap(trainer.summarise, (None, 0))),
        crops(signals.microphones, 48000),
    )
    features = timed(lambda: summarise(Setting(rig), clips))
    labels = np.tile(np.float32([40, 0]), (size, 1)), *np.ones((2, size), np.float32)
    batch = Batch(*(crops(x, length) for x in signals[:2]), *labels, features.result)
    network, full = (
        timed(lambda only=only: step(state, Setting(rig), batch, only)) for only in (True, False)
    )
    require(full.result[2], "the training step is not finite")

    scene = [(signals.microphones[:, :48000], signals.ears[:, :48000])]
    axes = {"beta": np.linspace(0.1, 1, 10), "azimuth_deg": np.linspace(-90, 90, 10)}
    sweep = timed(
        lambda: fb.sweep(rig, scene, **axes, azimuth_aperture_deg=np.linspace(10, 100, 10)), 1
    )
    require(np.abs(sweep.result.nmse_db[-1] - sweep.result.bsm_db).max() < 0.01, "β = 1 is not BSM")
    return {
        "training": {
            "step_ms": 1e3 * full.seconds,
            "network_and_optimiser_ms": 1e3 * network.seconds,
            "solve_and_loss_ms": 1e3 * (full.seconds - network.seconds),
            "features_once_ms": 1e3 * features.seconds,
            "compile_s": full.compile_s,
        },
        "input_pipeline": input_pipeline(),
        "sweep_1000_points": {"seconds": sweep.seconds, "compile_s": sweep.compile_s},
    }
