"""Several devices or processes take the step that one device takes."""

import json
import socket

import numpy as np
import optax
import pytest
from fixtures.synthetic import TINY_RECIPE
from saved_runs import flat, last_checkpoint, read_log, train

from fovbsm_jax.training.recipe import load_training_recipe


def assert_same_steps(folder, other, recipe):
    (ours, _, progress), (its, _, expected) = (last_checkpoint(f, recipe) for f in (folder, other))
    assert progress.step == expected.step > 0
    assert progress.sums == pytest.approx(expected.sums, rel=1e-4)
    # Adam's update hides the gradient's scale. Its first moment does not.
    moments = [flat(optax.tree_utils.tree_get(state.optimiser, "mu")) for state in (ours, its)]
    assert np.linalg.norm(moments[0] - moments[1]) < 1e-3 * np.linalg.norm(moments[1])
    np.testing.assert_allclose(
        flat(ours.weights), flat(its.weights), atol=recipe.learning_rate / 50
    )


def test_four_devices_step_through_the_solve_as_one_does_and_their_checkpoint_loads_on_one(
    data, start_training, tmp_path
):
    path, four, one = tmp_path / "solve.toml", tmp_path / "four", tmp_path / "one"
    path.write_text(TINY_RECIPE.read_text().replace("doa_only_epochs = 3", ""))
    recipe = load_training_recipe(path)
    process = start_training(four, "--stop-after", "1", recipe=path, JAX_NUM_CPU_DEVICES="4")
    progress = train(recipe, [data], one, stop_after=1)
    assert progress.sums.keys() == {"doa", "ild", "itd", "nmse", "loss", "steps"}
    assert process.wait(900) == 0
    assert len(json.loads((four / "config.json").read_text())["devices"]) == 4
    assert_same_steps(four, one, recipe)


def test_two_processes_train_and_validate_as_one_device_does(
    tiny, unbroken, start_training, tmp_path
):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [
        start_training(tmp_path, "--coordinator", address, "--process", f"{k}/2") for k in (0, 1)
    ]
    assert [process.wait(900) for process in processes] == [0, 0]
    assert len(json.loads((tmp_path / "config.json").read_text())["devices"]) == 2
    assert_same_steps(tmp_path, unbroken, tiny)
    assert read_log(tmp_path) == [pytest.approx(row, rel=1e-4) for row in read_log(unbroken)]
