"""A small data set, a whole run on it, and a way to train in another process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from fixtures.synthetic import ROOM, TINY_RECIPE, write_dataset, write_speech
from saved_runs import train
from shortcuts import take_shortcuts

from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.training.recipe import load_training_recipe


@pytest.fixture(autouse=True)
def _shortcuts(monkeypatch):
    """The runs that tests share and compare with, such as `unbroken`, are made without them."""
    take_shortcuts(monkeypatch.setattr)


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """Two steps to an epoch at the tiny recipe's batch size, and a padded validation batch."""
    folder = tmp_path_factory.mktemp("training")
    recipe = DatasetRecipe(train=8, validation=3, test=0, duration_s=0.2, rooms=(ROOM,))
    return write_dataset(recipe, write_speech(folder / "speech"), folder / "data")


@pytest.fixture(scope="session")
def tiny():
    return load_training_recipe(TINY_RECIPE)


@pytest.fixture(scope="session")
def unbroken(tiny, data, tmp_path_factory):
    """The folder of a whole run of the tiny recipe on one device."""
    folder = tmp_path_factory.mktemp("unbroken")
    train(tiny, [data], folder)
    return folder


@pytest.fixture
def start_training(data):
    """Start `fovbsm train` in a process of its own, which ends with the test at the latest."""
    started = []

    def start(out, *options, recipe=TINY_RECIPE, **variables):
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        script = Path(__file__).with_name("train_process.py")
        arguments = [sys.executable, script, "--data", data, "--recipe", recipe, "--out", out]
        environment |= {"JAX_PLATFORMS": "cpu"} | variables
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        started.append(subprocess.Popen([*arguments, *options], env=environment, **output))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
