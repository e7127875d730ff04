"""The CRNN's own gradient rule, its convolving in parts, and the precision of its heads."""

import jax
import numpy as np
import pytest
from flax import nnx

from fovbsm_jax.methods.model import weights_of, with_weights
from fovbsm_jax.methods.net import crnn

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
IMAGES = np.random.default_rng(0).standard_normal((6, 2, 4, 5), np.float32)


def gru_by_the_book(driven, kernel, bias):
    states = [np.zeros((*driven.shape[1:3], kernel.shape[1]))]
    for frame in driven:
        ins, held = np.split(frame, 3, -1), np.split(states[-1] @ kernel + bias, 3, -1)
        reset, keep = (1 / (1 + np.exp(-ins[k] - held[k])) for k in (0, 1))
        states.append(keep * states[-1] + (1 - keep) * np.tanh(ins[2] + reset * held[2]))
    return np.stack(states[1:])


def test_the_grus_and_their_gradient_match_numpy_and_its_differences():
    normal, shapes = np.random.default_rng(0).normal, [(7, 2, 3, 12), (2, 4, 12), (2, 1, 12)]
    values, probe = [normal(size=shape) for shape in shapes], normal(size=(7, 2, 3, 4))

    def probed(values):
        return ((states := crnn.gru_states(*values)) * probe).sum(), states

    slopes, states = jax.jit(jax.grad(probed, has_aux=True))(values)
    np.testing.assert_allclose(states, gru_by_the_book(*values), atol=1e-5)
    for k, shape in enumerate(shapes):
        step = 1e-6 * normal(size=shape)
        moved = ([*values[:k], values[k] + x, *values[k + 1 :]] for x in (step, -step))
        above, below = (np.sum(gru_by_the_book(*each) * probe) for each in moved)
        assert np.sum(np.asarray(slopes[k]) * step) == pytest.approx((above - below) / 2, rel=1e-3)


@pytest.fixture(scope="module")
def network():
    size, normal = crnn.NetworkSize((2,), 3, 8, lags=4), np.random.default_rng(1).normal
    outline = nnx.eval_shape(lambda: crnn.FovNet(2, size, nnx.Rngs(0)))
    weights = {name: np.float32(normal(0, 0.5, x.shape)) for name, x in weights_of(outline).items()}
    return with_weights(outline, jax.device_put(weights))


def test_a_batch_that_is_convolved_in_parts_gives_the_same_views(network, monkeypatch):
    whole = jax.jit(lambda x: network.predict(x))(IMAGES)
    monkeypatch.setattr(crnn, "_MOST_ACTIVATIONS", 4 * 2 * 4 * 2)  # Four scenes, so parts of three.
    lowered = jax.jit(lambda x: network.predict(x)).lower(IMAGES)
    assert "tensor<3x2x4x2xf32>" in lowered.as_text() and np.ptp(whole.azimuth_deg) > 0.1
    np.testing.assert_allclose(lowered.compile()(IMAGES), whole, atol=1e-3)


def test_the_heads_ask_for_full_precision(network):
    equations = jax.make_jaxpr(lambda x: network.predict(x))(IMAGES).eqns
    precisions = [each.params["precision"] for each in equations if "dot" in each.primitive.name]
    assert precisions[-5:] == [(jax.lax.Precision.HIGHEST,) * 2] * 5
