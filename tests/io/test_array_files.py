"""Arrays from tables of positions and from measured responses."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import sofar
from synthetic_sofa import AZIMUTH, ELEVATION, error_db, vectors

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MeasuredArray, RigidSphereArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.arrays import load_array, measured_array, save_array_sofa
from fovbsm_jax.io.geometry import EXAMPLE_ARRAYS

ROOT = Path(__file__).parents[2]
POSITIONS = np.array(
    [[0.02, 0.078, 0.03], [0.09, 0.065, 0.035], [0.09, -0.065, 0.035], [0.02, -0.078, 0.03]]
)
FREQUENCIES = np.arange(200.0, 6001, 200)


def plane_waves(frequencies, directions):
    """[direction, mic, bin] for the positions above."""
    return np.exp(2j * np.pi * frequencies * (directions @ POSITIONS.T)[..., None] / 343)


def measure(directions, rate=48000, gain=1.0, delay=60.0):
    frequencies = np.fft.rfftfreq(256, 1 / rate)
    chain = gain * np.exp(
        -((frequencies / rate / 0.4) ** 10) - 2j * np.pi * frequencies * delay / rate
    )
    return np.fft.irfft(plane_waves(frequencies, directions) * chain)


def steering(array, directions):
    return np.asarray(jax.jit(MeasuredArray.steering)(array, FREQUENCIES, directions)).T


def test_built_in_names_go_in_any_case_and_misspellings_get_a_suggestion():
    assert load_array("Aria7").count == 7
    with pytest.raises(InputError, match="Did you mean 'semicircle6'"):
        load_array("semicircle")


def test_a_checkout_has_copies_of_the_packaged_examples():
    copies = {path.stem: path.read_text() for path in ROOT.glob("data/arrays/*")}
    assert copies == {name: path.read_text() for name, path in EXAMPLE_ARRAYS.items()}


def test_the_examples_are_found_by_name_outside_a_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="give just 'glasses4'"):
        load_array("data/arrays/glasses4.csv")
    glasses, sphere = load_array("glasses4"), load_array("Sphere6")
    assert type(glasses) is FreeFieldArray
    np.testing.assert_allclose(glasses.positions_m, POSITIONS)
    assert isinstance(sphere, RigidSphereArray)
    assert (sphere.count, sphere.radius_m) == (6, 0.05)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n0.02,0.078,0.03\n0.09,0.065,0.035",
        "Z [mm];X (cm);Y / metres\n30;2;0,078\n35;9;0,065",
        "# x y z\n2e-2  7.8e-2  3e-2\n# 1 1 1\n0.09  0.065  0.035",
    ],
)
def test_units_come_from_the_header(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_allclose(load_array(tmp_path / "a.csv").positions_m, POSITIONS[:2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z\n2,7.8,3\n9,6.5,3.5", "line 3: .*centimetres or millimetres.*x_cm"),
        ("x_mm,y_mm,z_mm\n0.1,0,0\n0,0.1,0", "within 0.5 mm of the one on line 2"),
        ("x,y,z\n0.1,0,0", "one microphone"),
        ("x,z\n0.1,0\n0,0.1", "no column is headed y_m"),
        ("x,y,z\n" + "0,0,0\n" * 65, "65 microphones, but the limit is 64"),
        ("x,y,z,sphere_radius\n0.1,0,0,0.1\n0,0.2,0", "line 3: .*not on the sphere"),
        ("x,y,z,sphere_radius\n0.1,0,0,0.1\n0,0.2,0,0.2", "different sphere radii"),
        ("x,y,z,radius\n0.1,0,0,0.1\n0,0.1,0", "ambiguous"),
        ("x,y,z,sphere_raduis\n0.1,0,0,0.1\n0,0.1,0", "Did you mean 'sphere_radius'"),
    ],
)
def test_doubtful_positions_are_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_array(tmp_path / "a.csv")


@pytest.mark.parametrize(("rate", "gain", "delay"), [(48000, 40.0, 59.4), (24000, 1e-4, 170.0)])
def test_measured_responses_give_plane_waves_at_any_gain_and_delay(tmp_path, rate, gain, delay):
    path = tmp_path / "a.sofa"
    save_array_sofa(path, measure(vectors(), rate, gain, delay), AZIMUTH, ELEVATION, rate)
    sofar.read_sofa(path, verify=True)
    between = vectors(AZIMUTH + 9, 0.9 * ELEVATION)
    assert error_db(steering(load_array(path), between), plane_waves(FREQUENCIES, between)) < -30


def test_a_horizontal_ring_with_timing_errors_interpolates_between_its_directions():
    azimuth = np.arange(120) * 3.0
    delays = np.random.default_rng(0).normal(60, 4, (120, 1, 1))
    array = measured_array(measure(vectors(azimuth, 0), delay=delays), azimuth, 0, 48000)
    between = vectors(azimuth + 1.5, 0)
    actual, expected = steering(array, between), plane_waves(FREQUENCIES, between)
    assert error_db(np.abs(actual), np.abs(expected)) < -30
    assert error_db(actual / actual[:, :1], expected / expected[:, :1]) < -30


def test_axes_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match=r"Order the axes as \(direction, microphone, tap\)"):
        measured_array(measure(vectors()).T, AZIMUTH, ELEVATION, 48000)


def test_the_example_converts_real_glasses_and_their_phase_differences_survive(test_data, tmp_path):
    mat = test_data / "glasses/glasses_on_HATS_ATFs_hor.mat"
    runpy.run_path(str(ROOT / "examples/glasses_to_sofa.py"))["convert"](mat, tmp_path / "a.sofa")
    fitted = steering(load_array(tmp_path / "a.sofa"), vectors(np.arange(60) * 6.0, 0))
    stored = np.fft.rfft(scipy.io.loadmat(mat)["atfIrs"].T, 480)[..., 2:61:2]
    match = np.abs(np.sum(fitted * stored.conj(), 1))
    match /= np.linalg.norm(fitted, axis=1) * np.linalg.norm(stored, axis=1)
    assert match.mean() > 0.99
    assert 0.7 < np.abs(fitted).mean() < 1.2
