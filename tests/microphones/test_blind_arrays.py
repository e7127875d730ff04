import numpy as np
import pytest

import fovbsm_jax as fb
from fovbsm_jax.microphones.bands import ambiguity


@pytest.mark.parametrize(
    ("positions", "cause"),
    [
        ([[-1, 0, 0], [0.3, 0, 0], [1, 0, 0]], "left from right or above from below"),
        ([[1, -1, 0], [1, 1, 0]], "front from back or above from below"),
        ([[1, 1, 0], [0, 0, 0]], "around that line"),
        ([[1, 0, 1], [0, 1, 1], [0, -1, 1]], "one plane, so they cannot tell above from below"),
    ],
)
def test_lines_and_planes_are_told_what_they_confuse(positions, cause):
    assert cause in ambiguity(fb.FreeFieldArray(np.array(positions) / 10))
    assert ambiguity(fb.load_array("aria5")) is None
