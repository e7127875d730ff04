"""The masks, and the filters of a turned head."""

import jax
import numpy as np
import pytest
from checked import call
from fixtures.synthetic import synthetic_hrtf
from hypothesis import given, settings, strategies as st

from fovbsm_jax.acoustics.arrays import BUILT_IN
from fovbsm_jax.acoustics.directions import fibonacci_grid, unit_vector
from fovbsm_jax.filters.apply import reproduced_hrtf
from fovbsm_jax.filters.masks import FieldOfView, hard_mask, soft_mask
from fovbsm_jax.filters.rig import design_filters, prepare_rig, turn_head
from fovbsm_jax.metrics.cues import itd_s

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)
angles = st.floats(-360, 360)
FRONT = np.eye(3)[0]
GRID = fibonacci_grid(400)


def test_a_listener_who_turns_left_hears_the_front_in_the_right_ear_first():
    @jax.jit
    def frontal_itd_s(yaw_deg):
        rig = prepare_rig(BUILT_IN["aria7"], synthetic_hrtf(), 4000, 60)
        filters = design_filters(turn_head(rig, yaw_deg * FRONT))
        pair = reproduced_hrtf(filters, rig.array.steering(rig.frequencies_hz, FRONT[None]))
        return itd_s(pair[..., 0], rig.frequencies_hz)

    found = [frontal_itd_s(yaw_deg) for yaw_deg in (-30.0, 0.0, 30.0)]
    # The ears have ±0.3 ms, of which an array this small reproduces most.
    np.testing.assert_allclose(found, [3e-4, 0, -3e-4], rtol=0.35, atol=2e-5)


def test_apertures_are_half_widths_that_wrap_around_the_back():
    directions = call(
        unit_vector,
        np.array([141.0, 139, -161, -159, 170, 170]),
        np.array([10.0, 10, 10, 10, 29, 31]),
    )
    view = FieldOfView(170.0, 10.0, 30.0, 20.0)
    np.testing.assert_allclose(call(hard_mask, view, directions), [1, 0.2] * 3)
    across, up = np.array([[1, -1, 1, -1, 30, 30], [20, 20, 20, 20, 1, -1]])
    expected = 0.2 + 0.8 / (1 + np.exp(-across / 3)) / (1 + np.exp(-up / 3))
    np.testing.assert_allclose(call(soft_mask, view, directions), expected, atol=1e-5)


@seeded
@given(angles, st.floats(-90, 90), st.floats(0, 180), st.floats(0, 90), st.floats(0, 1))
def test_the_soft_mask_lies_within_beta_and_one_and_sharpens_to_the_hard_one(a, b, c, d, beta):
    view = FieldOfView(a, b, c, d)
    soft, sharp = (np.asarray(jax.jit(soft_mask)(view, GRID, beta, s)) for s in (3.0, 1e-4))
    assert soft.min() >= beta - 1e-6 and soft.max() <= 1 + 1e-6
    assert np.sum(np.abs(sharp - jax.jit(hard_mask)(view, GRID, beta)) > 1e-3) <= 2
