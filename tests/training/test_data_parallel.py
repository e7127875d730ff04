"""Several devices or processes take the step that one device takes."""

import json
import math
import re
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


def exchanged(program):
    """The kinds of collective operation in a compiled program, and how many numbers they give."""
    kinds = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-[a-z]+"
    found = re.findall(rf" = (.*?) ({kinds})(?:-start)?\(", program)
    shapes = [shape for types, _ in found for shape in re.findall(r"\[([\d,]*)\]", types)]
    sizes = [math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes]
    return {kind for _, kind in found}, sum(sizes)


def test_four_devices_step_as_one_does_exchange_only_sums_and_their_checkpoint_loads_on_one(
    data, start_training, tmp_path
):
    path, four, one = tmp_path / "solve.toml", tmp_path / "four", tmp_path / "one"
    path.write_text(TINY_RECIPE.read_text().replace("doa_only_epochs = 3", ""))
    recipe = load_training_recipe(path)
    variables = {"JAX_NUM_CPU_DEVICES": "4", "PROGRAM_TO": str(tmp_path / "step.txt")}
    own = ["THEN", "--data", data, "--method", "train_process:Short", "--out", tmp_path / "own"]
    process = start_training(four, "--stop-after", "1", *own, recipe=path, **variables)
    progress = train(recipe, [data], one, stop_after=1)
    assert progress.sums.keys() == {"doa", "ild", "itd", "nmse", "loss", "steps"}
    output = process.communicate(timeout=900)[0]
    assert re.findall(r"exit code (\d+)", output) == ["0", "2"], output
    assert "weights has the shape (3,)" in output
    assert len(json.loads((four / "config.json").read_text())["devices"]) == 4
    assert_same_steps(four, one, recipe)
    gradients, terms_and_count = flat(last_checkpoint(one, recipe)[1]).size, len(progress.sums)
    program = (tmp_path / "step.txt").read_text(encoding="utf-8")
    assert exchanged(program) == ({"all-reduce"}, gradients + terms_and_count)


def test_two_processes_refuse_two_folders_stop_together_and_train_as_one_device_does(
    tiny, data, unbroken, start_training, tmp_path
):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    shared, cached, caching = tmp_path / "shared", tmp_path / "cached", tmp_path / "caching.toml"
    caching.write_text(TINY_RECIPE.read_text() + "summaries = 1")
    then = ["THEN", "--data", data, "--recipe"]
    later = [*then, TINY_RECIPE, "--out", shared] * 2
    later += [*then, caching, "--out", cached, "--stop-after", "1"]
    # Starting takes most of the time, so the two go through four commands. Only one is signalled.
    processes = [
        start_training(
            tmp_path / f"own{k}", "--coordinator", address, "--process", f"{k}/2", *later, **signal
        )
        for k, signal in enumerate([{}, {"TERM_AT": r"open .*train.00000\d.npy"}])
    ]
    for process in processes:
        output = process.communicate(timeout=900)[0]
        assert re.findall(r"exit code (\d+)", output) == ["2", "143", "0", "0"], output
        assert "process 1 cannot see" in output and "terminated after step 2" in output
    assert not list(tmp_path.glob("own*")) and len(list((cached / "cache").iterdir())) == 2
    assert len(json.loads((shared / "config.json").read_text())["devices"]) == 2
    assert_same_steps(shared, unbroken, tiny)
    assert read_log(shared) == [pytest.approx(row, rel=1e-4) for row in read_log(unbroken)]
