import numpy as np
import pytest

import fovbsm_jax as fb
from fovbsm_jax.methods.reports import describe_sources


def listed(angles_deg, gains, strengths):
    directions = fb.unit_vector(*np.array(angles_deg, float).T)
    sources = fb.Sources(directions, np.ones(len(gains)), np.array([strengths], float))
    lists = describe_sources(sources, np.array(gains, float))
    return [[round(record["azimuth_deg"]) for record in records] for records in lists]


@pytest.mark.parametrize(("talker", "floor"), [(30, 34), (178, -177)])
def test_a_floor_reflection_is_minor_but_an_equally_weak_talker_elsewhere_is_not(talker, floor):
    angles_deg = [(talker, 0), (floor, -60), (-70, 0)]
    assert listed(angles_deg, [3, 1, 1], [4, 1, 1]) == [[talker, -70], [floor]]


def test_a_faint_arrival_is_minor_and_an_absent_one_counts_for_nothing():
    assert listed([(0, 0), (90, 0), (-90, 0)], [3, 0.2, 50], [4, 1, 0]) == [[0], [90]]
    assert listed([(0, 0), (90, 0), (-90, 0)], [3, 1, 50], [4, 1, 0]) == [[0, 90], []]
