"""A few real training steps, on scenes simulated for them, and what they cost."""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.simulation.generate import generate_dataset
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.simulation.rooms import Room
from fovbsm_jax.training.api import make_job
from fovbsm_jax.training.cluster import warn_of_idle_devices
from fovbsm_jax.training.loop import Run, RunControls
from fovbsm_jax.training.recipe import load_training_recipe

STEPS, _TIMED_STEPS = 12, 8
"""The first step compiles, and the last ones wait for no input, so those between are timed."""
_SCENES = 4
_ROOM = Room((5.0, 4.0, 3.0), 0.15, (2.0, 1.9, 1.4))


class Training(NamedTuple):
    """What the steps showed."""

    finite_steps: int
    weights_moved: bool
    copies_agree: bool
    """Whether every device ends with the very same weights."""
    step_s: float
    waiting_share: float


def _simulate(folder: Path, duration_s: float) -> Path:
    speech = default_speech_path()
    for speaker in ("1", "2"):  # One for each split.
        (folder / "speech" / speaker).mkdir(parents=True)
        shutil.copy(speech, folder / "speech" / speaker)
    recipe = DatasetRecipe(
        train=_SCENES,
        validation=1,
        test=0,
        duration_s=duration_s,
        rooms=(_ROOM,),
        distance_m=(0.5, 1.5),
    )
    generate_dataset(recipe, folder / "speech", folder / "scenes")
    return folder / "scenes"


def _copies_agree(weight: jax.Array) -> bool:
    first, *others = (np.asarray(shard.data) for shard in weight.addressable_shards)
    return all(np.array_equal(first, other) for other in others)


def train_briefly(recipe: str, batch_size: int) -> Training:
    """Train by a recipe as `fovbsm train` does, through the solve from the start."""
    warn_of_idle_devices()
    keys = {"batch_size": batch_size, "doa_only_epochs": 0, "summaries": 0, "train_scenes": None}
    marks: list[tuple[float, float]] = []

    def mark(*_: object) -> None:
        marks.append((time.perf_counter(), run.progress.waited_s))

    with tempfile.TemporaryDirectory(prefix="fovbsm-check-") as temporary:
        duration_s = load_training_recipe(recipe).crop_s or DatasetRecipe.duration_s
        scenes = _simulate(Path(temporary), duration_s)
        # The same scenes over and over make an epoch that outlasts the steps.
        data = [scenes] * (1 + STEPS * batch_size // _SCENES)
        job = make_job(None, data, Path(temporary, "run"), recipe, keys)
        run = Run(job, RunControls(stop_after=STEPS, on_progress=mark))
        before = jax.device_get(run.state.weights)
        run.train()
    elapsed_s, waited_s = np.subtract(marks[_TIMED_STEPS], marks[0])
    weights = run.state.weights
    return Training(
        finite_steps=int(run.progress.sums.get("steps", 0)),
        weights_moved=any(not np.array_equal(weights[key], x) for key, x in before.items()),
        copies_agree=all(map(_copies_agree, weights.values())),
        step_s=elapsed_s / _TIMED_STEPS,
        waiting_share=waited_s / elapsed_s,
    )


def peak_memory() -> str:
    """The most that has been in use, on the fullest device and on the host, where that is known."""
    parts, statistics = [], [device.memory_stats() or {} for device in jax.local_devices()]
    fullest = max(statistics, key=lambda device: device.get("peak_bytes_in_use", 0))
    if peak := fullest.get("peak_bytes_in_use"):
        limit = f" of {fullest['bytes_limit'] / 1e9:.1f}" if fullest.get("bytes_limit") else ""
        parts.append(f"{peak / 1e9:.2f}{limit} GB on the fullest device")
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        parts.append(
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB on the host"
        )
    return ", ".join(parts) or "not known"
