"""Training speed, where a step's time goes, and a sweep."""

import jax
import numpy as np
from scenes import conversation
from timing import require, timed

import fovbsm_jax as fb
from fovbsm_jax.methods.learning import Batch
from fovbsm_jax.training.recipe import load_training_recipe
from fovbsm_jax.training.step import Setting, Trainer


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
            "samples_per_s": size / full.seconds,
            "step_ms": 1e3 * full.seconds,
            "network_and_optimiser_ms": 1e3 * network.seconds,
            "solve_and_loss_ms": 1e3 * (full.seconds - network.seconds),
            "features_once_ms": 1e3 * features.seconds,
            "compile_s": full.compile_s,
        },
        "sweep_1000_points": {"seconds": sweep.seconds, "compile_s": sweep.compile_s},
    }
