"""Single optimiser steps: what they change, what they refuse, and what they lower to."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fixtures.synthetic import TRIANGLE, synthetic_hrtf
from saved_runs import flat, net_trainer

from fovbsm_jax.acoustics.arrays import BUILT_IN
from fovbsm_jax.compiling import compiler_options
from fovbsm_jax.filters.rig import prepare_rig
from fovbsm_jax.methods.learning import Batch
from fovbsm_jax.methods.model import weights_of
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.training.batches import BatchRow, Devices, Scenes, load_batch
from fovbsm_jax.training.recipe import load_training_recipe
from fovbsm_jax.training.step import Setting, Trainer, TrainState


@pytest.fixture(scope="module")
def rig():
    return prepare_rig(TRIANGLE, synthetic_hrtf(), directions=40)


@pytest.fixture(scope="module")
def batch(data):
    scenes = Scenes([Dataset(data, "train")], Devices())
    return load_batch(scenes, [BatchRow(0), BatchRow(1)], scenes.length, None)[1]


def random_state(trainer):
    """Weights drawn by NumPy, which spares compiling an initialiser for each of them."""
    random = np.random.default_rng(0)
    weights = {
        name: random.standard_normal(x.shape, np.float32)
        / np.float32(np.prod(x.shape[:-1]) + 9) ** 0.5
        for name, x in weights_of(trainer.outline).items()
    }
    shapes = jax.eval_shape(trainer.initial_state).optimiser
    return TrainState(weights, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))


def quick_jit(function):
    return jax.jit(function, compiler_options=compiler_options())


def silenced(batch):
    return batch._replace(microphones=0 * batch.microphones, ears=0 * batch.ears)


def test_the_paper_preset_descends_and_its_whole_step_lowers_for_tpu_and_cuda():
    recipe = dataclasses.replace(load_training_recipe("paper"), learning_rate=1e-5)
    trainer = net_trainer(recipe, 5)
    rig, state = (
        prepare_rig(BUILT_IN["aria5"], synthetic_hrtf(), directions=40),
        random_state(trainer),
    )
    assert sum(x.size for x in state.weights.values()) == pytest.approx(19e6, rel=0.05)
    signals = np.random.default_rng(0).standard_normal((1, 7, 512), np.float32)
    one = np.ones(1, np.float32)
    batch = Batch(signals[:, :5], signals[:, 5:], np.float32([[30, 10]]), one, one)

    step = quick_jit(trainer.step)
    after, first, finite = jax.device_get(step(state, Setting(rig), batch))
    _, second, still_finite = step(after, Setting(rig), batch)
    assert finite and still_finite and second["loss"] < first["loss"]
    assert all((after.weights[name] != before).any() for name, before in state.weights.items())
    expected = 0.01 * first["doa"] + 0.6 * (first["ild"] + 3 * first["itd"]) + 0.2 * first["nmse"]
    assert first["loss"] == pytest.approx(float(expected), rel=1e-5)

    exported = jax.export.export(jax.jit(trainer.step), platforms=("tpu", "cuda"))(
        state, Setting(rig), batch
    )
    assert exported.platforms == ("tpu", "cuda")
    assert "stablehlo.convolution" in exported.mlir_module()
    assert "stablehlo.fft" in exported.mlir_module()


def test_a_step_that_is_not_finite_changes_nothing_and_silence_is_no_such_step(tiny, rig, batch):
    trainer = net_trainer(tiny)
    step = quick_jit(functools.partial(trainer.step, doa_only=True))
    state, _, finite = jax.device_get(step(random_state(trainer), Setting(rig), batch))
    assert finite and step(state, Setting(rig), silenced(batch))[2]
    for bad in (np.nan, np.inf):
        after, _, finite = step(
            state, Setting(rig), batch._replace(angles_deg=batch.angles_deg + bad)
        )
        assert not finite
        np.testing.assert_array_equal(flat(after), flat(state))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def test_bfloat16_reaches_the_crnn_and_never_the_solve_or_the_weights(tiny, rig, batch):
    recipe = dataclasses.replace(tiny, bfloat16=True)
    trainer = net_trainer(recipe)
    traced = jax.make_jaxpr(trainer.step)(random_state(trainer), Setting(rig), batch)
    results = [(e.primitive.name, v.aval) for e in equations(traced) for v in e.outvars]
    assert {x.dtype.name for name, x in results if name == "conv_general_dilated"} == {"bfloat16"}
    # Every array of the solve has an axis over the grid or the bins, and none of the CRNN has.
    of_the_solve = [x for _, x in results if {len(rig.grid), 257} & set(x.shape)]
    assert of_the_solve and all(x.dtype != jnp.bfloat16 for x in of_the_solve)
    assert all(x.dtype != jnp.bfloat16 for x in traced.out_avals)


def test_the_focus_recipe_descends_and_stays_finite_for_silence(rig, batch):
    recipe = dataclasses.replace(load_training_recipe("focus"), learning_rate=1e-4)
    trainer = Trainer(recipe, recipe.architecture(3).learning(), 10)
    setting = Setting(rig, trainer.learning.context(rig))
    reduced = Setting(*trainer.learning.reduce(*setting))
    summarise, step = quick_jit(trainer.summarise), quick_jit(trainer.step)

    def summarised(batch):
        rows = [summarise(setting, microphones) for microphones in batch.microphones]
        return batch._replace(summary=jax.tree.map(lambda *x: np.stack(x), *rows))

    heard = summarised(batch)
    assert heard.summary.summary.sources.strengths.any()
    state, first, finite = jax.device_get(step(random_state(trainer), reduced, heard))
    _, second, _ = step(state, reduced, heard)
    assert finite and second["loss"] < first["loss"]
    assert step(state, reduced, summarised(silenced(batch)))[2]
