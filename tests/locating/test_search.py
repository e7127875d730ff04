import jax
import numpy as np
import pytest

import fovbsm_jax as fb

pytestmark = pytest.mark.usefixtures("no_rank_promotion")


def test_plane_waves_from_all_over_the_sphere_are_not_taken_for_their_mirror_images():
    rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
    searcher, directions = fb.prepare_searcher(rig), np.asarray(fb.fibonacci_grid(301))
    bursts = np.random.default_rng(0).normal(size=(40, 257, 2)) @ [1, 1j]
    bursts *= np.where(np.arange(40) % 5, 0.01, 1)[:, None]

    @jax.jit
    def locate(direction):
        steering = rig.array.steering(rig.frequencies_hz, direction[None])[..., 0].T
        return fb.locate_sources(rig, searcher, steering[:, None] * bursts[None], 1).directions[0]

    cosines = np.array([locate(direction) @ direction for direction in directions])
    assert np.median(cosines) > np.cos(np.radians(1))
    assert np.sum(cosines < np.cos(np.radians(10))) <= 2
