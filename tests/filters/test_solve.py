"""The float32 solve against plain float64 NumPy, with the KU100 and the paper's 400 directions."""

import jax
import numpy as np
import pytest
from checked import call, relative_errors
from reference import least_squares_filters, parallel_targets, reference_filters

from fovbsm_jax.acoustics.arrays import BUILT_IN, FreeFieldArray
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.filters.masks import FieldOfView, hard_mask, soft_mask
from fovbsm_jax.filters.rig import Estimate, Sources, design_filters, prepare_rig, turn_head
from fovbsm_jax.filters.solve import prepare_design, solve
from fovbsm_jax.io.hrtf import load_hrtf

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

GRID, HZ = fibonacci_grid(400), np.arange(257) * 31.25
ARIA = BUILT_IN["aria5"]
compiled_filters = jax.jit(design_filters, static_argnames="magls")


def plane_waves(array):
    return np.exp(2j * np.pi / 343 * HZ[:, None, None] * (array.positions_m @ GRID.T))


@pytest.fixture(scope="module")
def rig():
    return prepare_rig(ARIA, load_hrtf())


@pytest.fixture(scope="module")
def ears(rig):
    return np.asarray(jax.jit(rig.hrtf.at)(HZ, GRID))


def assert_close_in_every_bin(filters, expected):
    assert filters.dtype == np.complex64
    worst = relative_errors(np.asarray(filters), expected).max()
    assert worst < 1e-3


@pytest.mark.parametrize(
    ("mask", "view", "beta"),
    [
        (hard_mask, FieldOfView(), 1.0),
        (hard_mask, FieldOfView(), 0.2),
        (soft_mask, FieldOfView(35.0, -10.0, 36.0, 80.0), 0.2),
        (soft_mask, FieldOfView(175.0, 20.0, 15.0, 15.0), 0.2),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_float32_filters_match_float64_in_every_bin(rig, ears, mask, view, beta):
    weights = call(mask, view, GRID, beta)
    expected = reference_filters(plane_waves(ARIA), ears, weights, HZ)
    assert_close_in_every_bin(compiled_filters(rig, Estimate(weights)), expected)


def test_parallel_magls_matches_float64_and_follows_the_head(ears):
    rig = prepare_rig(ARIA, load_hrtf(), magls="parallel")
    turned = jax.jit(turn_head)(rig, np.array([40.0, 10, 0]))
    weights, steering = call(soft_mask, FieldOfView(35.0), GRID), plane_waves(ARIA)
    for each, hrtf in (rig, ears), (turned, call(type(rig).ears, turned, GRID)):
        expected = least_squares_filters(steering, parallel_targets(steering, hrtf, HZ), weights)
        assert_close_in_every_bin(compiled_filters(each, Estimate(weights)), expected)


@pytest.mark.parametrize("strength", [0.0, 3.0, 1e4])
@pytest.mark.usefixtures("optimised")
def test_point_sources_are_further_columns_however_strong(rig, ears, strength):
    chosen, distances_m = [150, 203, 290], np.array([0.3, 1.0, 4.0])
    strengths = strength * np.random.default_rng(0).uniform(0.1, 1, (257, 3))
    paths_m = np.linalg.norm(
        ARIA.positions_m[:, None] - GRID[chosen] * distances_m[:, None], axis=-1
    )
    waves = (
        distances_m
        / paths_m
        * np.exp(2j * np.pi / 343 * HZ[:, None, None] * (distances_m - paths_m))
    )
    expected = reference_filters(
        np.concatenate([plane_waves(ARIA), waves], 2),
        np.concatenate([ears, ears[..., chosen]], 2),
        np.hstack([np.ones((257, 400)), np.sqrt(400 * strengths)]),
        HZ,
    )
    sources = Sources(GRID[chosen], 1 / distances_m, strengths)
    assert_close_in_every_bin(compiled_filters(rig, Estimate(None, sources)), expected)


@pytest.mark.usefixtures("optimised")
def test_twelve_microphones_match_float64_too(ears):
    steering = plane_waves(FreeFieldArray(fibonacci_grid(12) * [0.1, 0.08, 0.06]))
    weights = call(hard_mask, FieldOfView(), GRID)
    design = call(prepare_design, steering, ears, frequencies_hz=HZ)
    expected = reference_filters(steering, ears, weights, HZ)
    assert_close_in_every_bin(call(solve, design, weights), expected)


def test_a_full_phase_share_is_least_squares_at_the_regularisation_given(rig, ears):
    expected = reference_filters(plane_waves(ARIA), ears, None, HZ, 0.5, crossover_hz=np.inf)
    estimate = Estimate(regularisation=np.full(257, 0.5))
    assert_close_in_every_bin(compiled_filters(rig, estimate, magls=False), expected)
    shared = estimate._replace(phase_share=np.ones(257))
    assert_close_in_every_bin(compiled_filters(rig, shared), expected)


def test_the_reference_recovers_ears_that_are_two_of_the_microphones():
    steering = plane_waves(ARIA)[16:]
    filters = reference_filters(steering, 1j * steering[:, [2, 0]], None, HZ[16:], 0, np.inf)
    np.testing.assert_allclose(filters - -1j * np.eye(5)[[2, 0]], 0, atol=1e-9)


def test_wrong_shapes_are_explained(rig, ears):
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        solve(rig.design, np.ones((2, 400)))
    with pytest.raises(ValueError, match=r"must be \(bin, mic, direction\)"):
        prepare_design(plane_waves(ARIA).swapaxes(1, 2), ears, HZ)
    with pytest.raises(ValueError, match='`magls` is True, but must be "chain" or "parallel"'):
        prepare_design(plane_waves(ARIA), ears, HZ, magls=True)
