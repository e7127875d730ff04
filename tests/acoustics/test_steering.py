"""Steering vectors and harmonics against closed forms and SciPy's special functions."""

import jax
import numpy as np
import pytest
import scipy.special
from checked import call, relative_errors

from fovbsm_jax.acoustics.arrays import BUILT_IN, RigidSphereArray
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.harmonics import harmonic_indices, spherical_harmonics
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.steering import free_field_steering, open_sphere_steering

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
POSITIONS_M, GRID = BUILT_IN["aria7"].positions_m, fibonacci_grid(30)
HZ = np.array([31.25, 500, 3000, 8000])
K = 2 * np.pi * HZ[:, None, None] / 343
PLANE_WAVES = np.exp(1j * K * (POSITIONS_M @ GRID.T))


def test_a_microphone_nearer_the_source_leads_in_phase():
    np.testing.assert_allclose(
        call(free_field_steering, POSITIONS_M, HZ, GRID), PLANE_WAVES, atol=1e-5
    )


def test_a_near_source_gives_a_spherical_wave_relative_to_the_origin():
    distances_m = np.geomspace(0.2, 1e4, len(GRID))
    paths_m = np.linalg.norm(POSITIONS_M[:, None] - distances_m[:, None] * GRID, axis=-1)
    expected = distances_m / paths_m * np.exp(1j * K * (distances_m - paths_m))
    actual = call(free_field_steering, POSITIONS_M, HZ, GRID, 1 / distances_m)
    np.testing.assert_allclose(actual, expected, atol=2e-5)


def series(radial, positions_m):
    """Σ (2n + 1)·radial(n)·Pₙ(cos γ) to order 60."""
    cosines = positions_m @ GRID.T / np.linalg.norm(positions_m, axis=1, keepdims=True)
    return sum((2 * n + 1) * radial(n) * scipy.special.eval_legendre(n, cosines) for n in range(61))


def test_the_open_sphere_is_the_bessel_series_and_converges_to_the_plane_wave():
    kr = K * np.linalg.norm(POSITIONS_M, axis=1, keepdims=True)
    cut = series(lambda n: (n <= 12) * 1j**n * scipy.special.spherical_jn(n, kr), POSITIONS_M)
    low, high = (call(open_sphere_steering, POSITIONS_M, HZ, GRID, order=n) for n in (12, 32))
    np.testing.assert_allclose(low, cut, atol=1e-4)
    assert np.abs(low - PLANE_WAVES).max() > 0.1
    np.testing.assert_allclose(high, PLANE_WAVES, atol=1e-4)


def hankel(n, x, derivative=False):
    return scipy.special.spherical_jn(n, x, derivative) - 1j * scipy.special.spherical_yn(
        n, x, derivative
    )


@pytest.mark.parametrize("distance_m", [np.inf, 2.0, 0.25])
def test_the_rigid_sphere_is_the_hankel_series(distance_m):
    sphere, ka = RigidSphereArray(0.09 * fibonacci_grid(6), 0.09), K * 0.09

    def radial(n):
        if distance_m == np.inf:
            return 1j ** (n - 1) / (ka**2 * hankel(n, ka, True))
        kd = K * distance_m
        return -kd * np.exp(1j * kd) * hankel(n, kd) / (ka**2 * hankel(n, ka, True))

    actual = np.asarray(sphere.steering(np.append(0, HZ), GRID, np.full(len(GRID), 1 / distance_m)))
    assert relative_errors(actual[1:], series(radial, sphere.positions_m)).max() < 1e-4
    assert np.isfinite(actual[0]).all()


def test_harmonics_are_scipys_in_real_form_even_at_the_poles():
    directions = np.vstack([GRID, [[0, 0, 1], [0, 0, -1]]])
    n, m = (index[:, None] for index in harmonic_indices(24))
    polar, azimuth = np.arccos(directions[:, 2]), np.arctan2(directions[:, 1], directions[:, 0])
    y = np.sqrt(4 * np.pi) * (-1.0) ** m * scipy.special.sph_harm_y(n, abs(m), polar, azimuth)
    expected = np.where(m < 0, y.imag, y.real) * np.where(m == 0, 1, np.sqrt(2))
    assert (n**2 + n + m).ravel().tolist() == list(range(625))
    np.testing.assert_allclose(call(spherical_harmonics, directions, order=24), expected, atol=2e-4)


@pytest.mark.parametrize("count", [1, 2, 7, 8])
def test_responses_of_any_length_are_the_fourier_transform_of_their_taps(count):
    taps = np.random.default_rng(count).normal(size=(1, 2, count))
    frequencies_hz = np.array([0, 730.0, 7900.0])
    responses = Responses(taps, np.array([[0, 1e-4]]), 16000.0)
    times_s = np.arange(count) / 16000 + np.array([[0], [1e-4]])
    expected = np.sum(taps * np.exp(-2j * np.pi * frequencies_hz[:, None, None] * times_s), -1)
    found = jax.jit(responses.at)(frequencies_hz, np.array([[0, 1.0, 0]]))
    np.testing.assert_allclose(found[..., 0], expected, atol=2e-5)
