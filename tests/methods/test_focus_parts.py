"""The parts of `focus` against closed forms and plain NumPy."""

import jax
import numpy as np
import pytest
from checked import random_complex

import fovbsm_jax as fb
from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.filters.rig import design_variants
from fovbsm_jax.locating.likelihood import tabled_quadratic, tabulate
from fovbsm_jax.locating.search import blindness, likeliest
from fovbsm_jax.methods.focus.device import PROBES, describe_device, probe_excess
from fovbsm_jax.methods.focus.learning import BareRig, SceneSummary

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

LINE = np.array([[0, y, 0] for y in (-0.06, -0.02, 0.02, 0.06)])
FLAT = np.array([[0.05, 0, 0], [0, 0.06, 0], [-0.04, 0, 0], [0, -0.06, 0]])


@pytest.fixture(scope="module")
def rig():
    return fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf(), near_field=True)


@pytest.mark.parametrize(
    ("positions", "found", "preferred"),
    [
        (LINE, (105, 0), (75, 0)),
        (LINE, (90, 15), (75, 0)),
        (LINE[:, [1, 0, 2]], (-75, 0), (75, 0)),
        (FLAT, (130, -20), (130, 20)),
        (np.vstack([FLAT, [0, 0, 0.03]]), (130, -20), (130, -20)),
    ],
)
def test_of_directions_that_sound_alike_the_front_and_the_horizon_are_taken(
    positions, found, preferred
):
    chosen = likeliest(blindness(FreeFieldArray(positions)), fb.unit_vector(*found))
    np.testing.assert_allclose(chosen, fb.unit_vector(*preferred), atol=1e-3)


def test_the_probes_hear_no_excess_in_a_diffuse_field_and_their_noise_gain_in_noise(rig):
    steering = np.asarray(rig.array.steering(rig.frequencies_hz, rig.grid), complex)
    diffuse = steering @ steering.conj().mT / 400
    excess = jax.jit(lambda rig, covariance: probe_excess(rig, describe_device(rig), covariance))
    np.testing.assert_allclose(excess(rig, diffuse.transpose(1, 2, 0)), 1, rtol=0.02)

    cross = steering @ np.asarray(rig.ears(rig.grid), complex).conj().mT / 400
    in_noise = excess(rig, np.repeat(np.eye(5, dtype=complex)[..., None], 257, -1))
    for probe, regularisation in enumerate(PROBES):
        filters = np.linalg.solve(diffuse + regularisation * np.eye(5), cross)
        in_field = np.einsum("fme,fmn,fne->f", filters.conj(), diffuse, filters).real
        gains = np.sum(np.abs(filters) ** 2, (1, 2)) / in_field
        np.testing.assert_allclose(in_noise[:, probe], gains[1:].reshape(64, 4).mean(1), rtol=0.02)


def test_a_rig_without_its_device_designs_the_same_filters_for_a_scene(rig):
    directions = fb.unit_vector(np.array([40.0, -100.0]), np.array([10.0, 0.0]))
    sources = fb.Sources(directions, np.array([3.0, 0.5]), np.array([[4.0, 1.0]]))
    steering = rig.array.steering(rig.frequencies_hz, directions, sources.nearness)
    located = SceneSummary(None, steering, rig.ears(directions, nearness=sources.nearness))
    estimate, strengths = fb.Estimate(sources=sources), np.array([[[9.0, 0.5]]])
    bare = BareRig.of(rig).for_scene(located)
    designs = (design_variants(x, estimate, strengths)[:2] for x in (bare, rig))
    for ours, wanted in zip(*designs, strict=True):
        np.testing.assert_allclose(ours, wanted, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("mics", [2, 5, 9])
def test_the_table_gives_each_vectors_quadratic_form(mics):
    vectors, roots = random_complex(0, 3, mics, 7), random_complex(1, 4, 3, mics, mics)
    matrices = roots @ roots.conj().swapaxes(2, 3)
    table = tabulate(np.concatenate([vectors.real, vectors.imag], 1))
    expected = np.einsum("bmp,sbmn,bnp->bsp", vectors.conj(), matrices, vectors).real
    np.testing.assert_allclose(tabled_quadratic(matrices, table), expected, rtol=1e-4)
