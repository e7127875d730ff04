"""Starting a run from a recipe, and reading what it left in its folder."""

import csv

import jax
import numpy as np
from shortcuts import shared_trainer
from tensorboardX.proto.event_pb2 import Event

from fovbsm_jax.io.paths import as_location
from fovbsm_jax.training.loop import Job, Run, RunControls
from fovbsm_jax.training.run_folder import Checkpoints

_TIMES = ("seconds", "data_wait_share")


def train(recipe, data, folder, **controls):
    """The run's progress."""
    run = Run(Job(recipe, data, as_location(folder)), RunControls(**controls))
    run.train()
    return run.progress


def net_trainer(recipe, mics=3):
    return shared_trainer(recipe, recipe.architecture(mics).learning(), 2, None, None)


def last_checkpoint(folder, recipe):
    """(state, best weights, progress), restored on this process's one device."""
    shapes = jax.eval_shape(net_trainer(recipe).initial_state)
    return Checkpoints(folder / "checkpoints").restore(shapes)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def read_log(folder):
    """The rows of `log.csv`, without the times."""
    rows = csv.DictReader((folder / "log.csv").read_text(encoding="utf-8-sig").splitlines())
    return [{name: float(x) for name, x in row.items() if x and name not in _TIMES} for row in rows]


def read_curves(folder):
    """{name: {step: value}} from TensorBoard's records: a length, its sum, an event, its sum."""
    curves = {}
    for path in sorted((folder / "tensorboard").iterdir(), key=lambda path: int(path.suffix[1:])):
        records = path.read_bytes()
        while records:
            end = 12 + int.from_bytes(records[:8], "little")
            event, records = Event.FromString(records[12:end]), records[end + 4 :]
            for value in event.summary.value:
                curves.setdefault(value.tag, {})[event.step] = value.simple_value
    return curves
