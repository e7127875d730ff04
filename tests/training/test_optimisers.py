"""The recipe's optimiser against Adam in NumPy, and its schedules."""

import jax
import numpy as np
import pytest

from fovbsm_jax.training.recipe import TrainingRecipe
from fovbsm_jax.training.step import learning_rate, recipe_optimiser


@pytest.mark.parametrize(("clip_norm", "weight_decay"), [(None, 0.0), (1.5, 0.3)])
def test_the_gradient_is_clipped_then_decay_is_added_and_then_adam_steps(clip_norm, weight_decay):
    recipe = TrainingRecipe(learning_rate=0.1, clip_norm=clip_norm, weight_decay=weight_decay)
    optimiser, weights = recipe_optimiser(recipe, 10), np.float32([1, -2, 3])
    state, update = optimiser.init(weights), jax.jit(optimiser.update)
    mean = square = np.zeros(3)
    for step, gradient in enumerate(np.float32([[30, 40, 0], [0.1, -0.2, 0.3], [-9, 1, 1]]), 1):
        change, state = update(gradient, state, weights)
        scale = min(1, (clip_norm or np.inf) / np.linalg.norm(gradient))
        used = scale * gradient + weight_decay * weights
        mean, square = 0.9 * mean + 0.1 * used, 0.999 * square + 0.001 * used**2
        expected = -0.1 * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        np.testing.assert_allclose(change, expected, rtol=1e-3, atol=1e-7)
        weights = weights + np.asarray(change)


def test_each_phase_with_a_rate_of_its_own_warms_up_and_falls():
    recipe = TrainingRecipe(
        epochs=3, doa_only_epochs=2, schedule="cosine", doa_learning_rate=4.0, learning_rate=1.0
    )
    rates = np.asarray(jax.jit(jax.vmap(learning_rate(recipe, 100)))(np.arange(300)))
    assert rates[[0, 4, 199, 200, 202, 299]] == pytest.approx(
        [0.2, 4, 0.02, 0.05, 1, 0.005], rel=0.06
    )


def test_muon_evens_out_a_kernels_singular_values_and_leaves_biases_to_adam():
    optimiser = recipe_optimiser(TrainingRecipe(optimiser="muon", weight_decay=0), 10)
    uneven = np.eye(12, 4, dtype=np.float32) * np.float32([30, 10, 3, 1])
    gradients = {"kernel": uneven.reshape(2, 2, 3, 4), "bias": np.float32([5, -0.1])}
    change, _ = jax.jit(lambda g: optimiser.update(g, optimiser.init(g), g))(gradients)
    singular = np.linalg.svd(np.reshape(change["kernel"], (12, 4)), compute_uv=False)
    assert singular.max() < 2 * singular.min()
    assert change["bias"][0] == pytest.approx(-float(change["bias"][1]), rel=1e-3)
