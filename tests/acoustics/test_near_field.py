"""Far-field responses carried to a source nearby, against exact fields and the measured KU100."""

import jax
import numpy as np
import pytest
from checked import call, relative_errors
from fixtures.synthetic import TRIANGLE, synthetic_hrtf

import fovbsm_jax as fb
from fovbsm_jax.acoustics.near_field import near_responses, place_channels, shadow_change
from fovbsm_jax.io.sofa import open_sofa, read_measurements

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

HZ, GRID = np.arange(200.0, 1000, 50), fb.fibonacci_grid(30)
near = jax.jit(near_responses)


def test_microphones_in_free_field_are_placed_by_their_delays_and_hear_the_exact_wave():
    # The first harmonics are 1, √3·y, √3·z and √3·x.
    delays_s = np.vstack([np.zeros(3), -TRIANGLE.positions_m.T[[1, 2, 0]] / 343 / 3**0.5])
    measured = fb.Responses(np.ones((1, 3, 1)), delays_s, 16000.0)
    placement = call(place_channels, measured)
    np.testing.assert_allclose(placement.positions_m, TRIANGLE.positions_m, atol=1e-6)
    assert not placement.shadowed.any()

    paths_m = np.linalg.norm(TRIANGLE.positions_m[:, None] - 0.2 * GRID, axis=-1)
    exact = 0.2 / paths_m * np.exp(2j * np.pi / 343 * HZ[:, None, None] * (0.2 - paths_m))
    assert relative_errors(np.asarray(near(measured, HZ, GRID, 5.0)), exact).max() < 1e-4


def test_a_spheres_shadow_changes_as_its_series_says():
    hz, radius_m, point_m = np.array([50.0, 400, 1000, 3000]), 0.09, np.array([[0, 0.09, 0]])

    def effect(nearness):
        on_sphere = fb.rigid_sphere_steering(point_m, radius_m, hz, GRID, nearness)
        return on_sphere / fb.free_field_steering(point_m, hz, GRID, nearness)

    far, close = call(jax.vmap(effect), np.array([0.0, 4.0]))
    ka = 2 * np.pi * hz[:, None] * radius_m / 343
    log_gain, path = call(shadow_change, ka, np.array([[4 * radius_m]]), GRID[None, :, 1])
    assert relative_errors(far, close).min() > 0.08
    assert relative_errors(far * np.exp(log_gain - 1j * ka[..., None] * path), close).max() < 0.02


def test_ears_are_as_stored_far_away_and_have_finite_slopes_even_inside_the_head():
    def ears(nearness):
        return near_responses(synthetic_hrtf(), HZ, GRID, nearness)

    nearness = np.array([0.0, 0.2, 4.0, 100.0])
    values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(ears, (x,), (x * 0 + 1,))))(nearness)
    stored = jax.jit(synthetic_hrtf().at)(HZ, GRID)
    np.testing.assert_allclose(values[:2], np.stack([stored] * 2), atol=1e-5)
    assert np.isfinite([values, slopes]).all() and slopes[2].any()


@pytest.mark.parametrize("centimetres", [25, 50, 100, 150])
def test_the_low_ild_is_within_1_db_of_the_measured_ku100_at_every_azimuth(test_data, centimetres):
    with open_sofa(test_data / "near_field" / f"HRIR_CIRC360_NF{centimetres:03d}.sofa") as file:
        head = read_measurements(file, [])
    times_s = np.arange(head.impulse_responses.shape[-1]) / head.rate_hz
    measured = (head.impulse_responses @ np.exp(-2j * np.pi * np.outer(times_s, HZ))).T
    modelled = np.asarray(near(fb.load_hrtf(), HZ, head.directions, 100 / centimetres))
    left, right = np.sum(abs(modelled) ** 2, 0) / np.sum(abs(measured) ** 2, 0)
    assert np.abs(10 * np.log10(left / right)).max() < 1
