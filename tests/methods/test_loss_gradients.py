"""Gradients of the full loss through the mask, the solve and MagLS."""

import jax
import numpy as np
import pytest
from checked import random_complex
from fixtures.synthetic import synthetic_hrtf

from fovbsm_jax.acoustics.arrays import BUILT_IN, FreeFieldArray
from fovbsm_jax.acoustics.directions import unit_vector
from fovbsm_jax.filters.apply import apply_filters
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import Estimate, Sources, design_filters, prepare_rig
from fovbsm_jax.methods.learning import total_loss
from fovbsm_jax.methods.net.learning import view_losses
from fovbsm_jax.metrics.nmse import nmse_db

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
RATE_HZ = 4000  # 65 bins, 17 of them above the crossover.
SPECTRA, REFERENCE = random_complex(0, 5, 6, 65), random_complex(1, 2, 6, 65)
POSITIONS_M, TRUTH_DEG = BUILT_IN["aria5"].positions_m, np.array([25.0, 10.0])


def small_rig(positions_m=POSITIONS_M, regularisation=1e-3):
    return prepare_rig(FreeFieldArray(positions_m), synthetic_hrtf(), RATE_HZ, 60, regularisation)


def assert_gradients_match_differences(loss, *arguments, steps):
    """Central differences in every element of every argument."""
    evaluate = jax.jit(jax.value_and_grad(loss))
    arguments = [np.array(x, float) for x in arguments]
    gradients = jax.device_get(evaluate(arguments)[1])
    for argument, gradient, step in zip(arguments, gradients, steps, strict=True):
        differences = np.zeros_like(argument)
        for index in np.ndindex(argument.shape):
            centre = argument[index]
            for sign in (1, -1):
                argument[index] = centre + sign * step
                differences[index] += sign * float(evaluate(arguments)[0]) / (2 * step)
            argument[index] = centre
        assert differences.all()
        np.testing.assert_allclose(gradient, differences, rtol=1e-5)


@pytest.mark.usefixtures("float64")
def test_gradients_for_the_view_the_positions_and_lambda_match_finite_differences():
    def loss(arguments):
        view, *device = arguments
        terms = view_losses(small_rig(*device), FieldOfView(*view), SPECTRA, REFERENCE, TRUTH_DEG)
        return total_loss(terms)

    view = [27.0, 8.0, 40.0, 30.0]
    assert_gradients_match_differences(loss, view, POSITIONS_M, 1e-3, steps=(1e-4, 1e-7, 1e-7))


@pytest.mark.usefixtures("float64")
def test_gradients_for_point_sources_match_finite_differences():
    def loss(arguments):
        angles, nearness, strengths, share = arguments
        rig, sources = small_rig(), Sources(unit_vector(*angles), nearness, strengths)
        filters = design_filters(rig, Estimate(None, sources, None, share * np.ones(65)))
        return nmse_db(apply_filters(filters, SPECTRA), REFERENCE, rig.frequencies_hz).mean()

    arguments = [[25.0, -70.0], [10.0, -20.0]], [3.0, 0.5], [[5.0, 0.3]], 0.3
    assert_gradients_match_differences(loss, *arguments, steps=[1e-4] * 4)


def test_float32_gradients_stay_finite_for_silence_the_poles_the_back_and_extreme_apertures():
    def loss(view, level):
        signals = level * SPECTRA, level * REFERENCE
        return total_loss(view_losses(small_rig(), FieldOfView(*view), *signals, view[:2]))

    centres = [(0, 0), (0, 90), (0, -90), (180, 0), (-180, 0)]
    apertures = [(0, 0), (180, 90), (0, 90), (180, 0)]
    views = np.array([centre + aperture for centre in centres for aperture in apertures], float)
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))
    for level in (0.0, 1e-20, 1e-10, 1.0, 1e6):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(evaluate(views, level))), level
