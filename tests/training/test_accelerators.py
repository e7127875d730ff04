"""What a TPU would be given: no 64-bit type, which it refuses, and full precision in the solve.

The programs are traced from shapes and lowered. Nothing is compiled.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fixtures.synthetic import TRIANGLE, synthetic_hrtf

import fovbsm_jax as fb
from fovbsm_jax.acoustics.fitting import Measurements, fit_array
from fovbsm_jax.filters.rig import design_variants
from fovbsm_jax.methods.learning import Batch
from fovbsm_jax.methods.registry import choose_method
from fovbsm_jax.training.recipe import load_training_recipe
from fovbsm_jax.training.step import Setting, Trainer

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

DIRECTIONS, BINS = 40, 257


def operations(function, *arguments, platform="tpu"):
    """Each operation of the lowered program, as its name, its results' types and its precision."""
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))

    def walk(operation):
        precision = operation.attributes["precision_config"] if "dot" in operation.name else ""
        yield operation.name, " ".join(str(x.type) for x in operation.results), str(precision)
        for region in operation.regions:
            for block in region:
                for inner in block:
                    yield from walk(inner.operation)

    return list(walk(lowered.compiler_ir().operation))


def wide(found):
    return {(name, types) for name, types, _ in found if "f64" in types or "i64" in types}


def imprecise(found):
    products = [(types, precision) for name, types, precision in found if "dot" in name]
    assert products
    return [types for types, precision in products if precision.count("HIGHEST") != 2]


def make_rig():
    return fb.prepare_rig(TRIANGLE, synthetic_hrtf(), directions=DIRECTIONS, near_field=True)


def everything(rig, estimate):
    turned = fb.turn_head(rig, jnp.ones(3))
    filters, variants, _ = design_variants(turned, estimate, estimate.sources.strengths[None])
    return jnp.sum(filters.real) + jnp.sum(variants.imag)


SOURCES = fb.Sources(fb.fibonacci_grid(2), np.ones(2), np.ones((BINS, 2)))
ESTIMATE = fb.Estimate(np.ones(DIRECTIONS), SOURCES, np.ones((BINS, 3)), np.ones(BINS))


def test_these_checks_see_a_wide_type_and_a_default_product_inside_a_loop():
    def careless(x):
        return jax.lax.fori_loop(0, 3, lambda _, y: y @ y, x)

    with jax.enable_x64(True):
        found = operations(careless, np.ones((2, 2), complex))
    assert ("stablehlo.dot_general", "tensor<2x2xcomplex<f64>>") in wide(found)
    assert imprecise(found)


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_a_design_and_a_batch_with_its_gradient_are_narrow_and_precise(platform):
    def both(rig, one, batch):
        with_gradient = jax.vmap(jax.value_and_grad(everything, 1), (None, 0))
        return everything(rig, one), with_gradient(rig, batch)

    batch = jax.tree.map(lambda x: np.stack([x, x]), ESTIMATE)
    found = operations(both, jax.eval_shape(make_rig), ESTIMATE, batch, platform=platform)
    assert not wide(found)
    assert not imprecise(found)


def test_preparing_a_rig_is_narrow():
    assert not wide(operations(make_rig))


def test_rendering_and_streaming_focus_are_narrow():
    method = choose_method("focus").method

    def prepare(method):
        rig = make_rig()
        return fb.Engine("focus", rig, method.prepare(rig), listens=True)

    def render_and_stream(engine, signals):
        """The stream's step holds the plan and the mixer that a file goes through, too."""
        estimate = engine.estimator.estimate(engine.rig, fb.stft(signals))
        rendered = fb.convolve(fb.design_filters(engine.rig, estimate), signals)
        state = jax.tree.map(jnp.zeros_like, jax.eval_shape(fb.start_stream, engine))
        return rendered, fb.stream_step(engine, state, signals[:, :256], jnp.ones(3))

    with jax.numpy_rank_promotion("allow"):
        engine = prepare(method)  # Not traced: the mouth's places are chosen in NumPy.
        assert not wide(operations(render_and_stream, engine, np.ones((3, 4096))))


@pytest.mark.parametrize("name", ["compact", "focus", "beam"])
def test_a_training_step_is_narrow(name):
    recipe, ones = load_training_recipe(name), functools.partial(np.ones, dtype=np.float32)
    trainer = Trainer(recipe, recipe.architecture(3).learning(), 10)
    batch = Batch(ones((2, 3, 4096)), ones((2, 2, 4096)), ones((2, 2)), ones(2), ones(2))
    with jax.numpy_rank_promotion("allow"):
        rig = jax.jit(make_rig)()
        setting = Setting(rig, trainer.learning.context(rig))
        state = jax.eval_shape(trainer.initial_state)
        assert not wide(operations(trainer.step, state, setting, batch))


def test_measured_responses_are_fitted_in_float64_without_any_device():
    pulses = np.eye(32)[[[10, 10], [8, 12], [10, 10], [12, 8]]]
    directions = np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    with jax.transfer_guard("disallow_explicit"):
        array = fit_array(Measurements(pulses, directions, 16000))
    assert all(type(x) is np.ndarray and x.dtype == float for x in jax.tree.leaves(array))
