"""The sphere under a device, near-field ears and the wearer's mouth, against closed forms."""

import dataclasses

import numpy as np
import pyroomacoustics as pra
import pytest
import scipy.signal
from fixtures.synthetic import ROOM, TRIANGLE, synthetic_hrtf
from scipy.special import eval_legendre, spherical_jn, spherical_yn

from fovbsm_jax.acoustics.arrays import RigidSphereArray
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.description import Scene, Talker, Wearer
from fovbsm_jax.simulation.mouth import direct_responses
from fovbsm_jax.simulation.pool import measure
from fovbsm_jax.simulation.receivers import LEAD
from fovbsm_jax.simulation.recipe import draw_scene, load_dataset_recipe
from fovbsm_jax.simulation.rooms import calibrated_absorption
from fovbsm_jax.simulation.scenes import Simulator
from fovbsm_jax.simulation.worn import WornArray

RADIUS_M = 0.0875
AROUND = np.asarray(fibonacci_grid(7), float)
AROUND /= np.linalg.norm(AROUND, axis=1, keepdims=True)
AHEAD = np.array([[1.0, 0, 0]])
EARS = WornArray.ideal(RADIUS_M * np.array([[0.0, 1, 0], [0, -1, 0]]), RADIUS_M)
MOUTH_M = np.array(Wearer().mouth_m)
DRY = dataclasses.replace(ROOM, t60_s=0.05)
NOISE = np.random.default_rng(0).normal(size=8000)


@pytest.fixture(scope="module")
def simulator():
    return Simulator(TRIANGLE, synthetic_hrtf())


def static_pressure(cosines, distance_m):
    """On the sphere at 0 Hz, over the free field at its centre: Neumann's function, summed."""
    path_m = np.sqrt(RADIUS_M**2 + distance_m**2 - 2 * RADIUS_M * distance_m * cosines)
    ratio = (path_m + RADIUS_M - distance_m * cosines) / (distance_m * (1 - cosines))
    return distance_m * (2 / path_m - np.log(ratio) / RADIUS_M)


def spectra(responses, hz, rate_hz=16000):
    return np.array([scipy.signal.freqz(x, worN=hz, fs=rate_hz)[1] for x in responses])


def level_db(signal, other):
    return 10 * np.log10(np.mean(np.abs(signal) ** 2) / np.mean(np.abs(other) ** 2))


@pytest.mark.parametrize("distance_m", [0.15, 0.5, 1e4])
def test_the_pressure_on_the_sphere_is_rabinowitz_s_series(distance_m):
    def hankel(x, derivative=False):
        return spherical_jn(n, x, derivative) - 1j * spherical_yn(n, x, derivative)

    hz, n = np.array([200.0, 2000, 7900]), np.arange(50)[:, None, None]
    k = 2 * np.pi * hz[:, None] / 343
    terms = (2 * n + 1) * eval_legendre(n, AROUND[:, 0]) * hankel(k * distance_m)
    series = np.sum(terms / hankel(k * RADIUS_M, True), 0)
    expected = -distance_m / (k * RADIUS_M**2) * np.exp(1j * k * distance_m) * series
    actual = WornArray.ideal(RADIUS_M * AROUND, RADIUS_M).steering(hz, AHEAD, 1 / distance_m)
    np.testing.assert_allclose(actual[..., 0], expected, atol=2e-3)


def test_no_air_flows_through_the_sphere_and_far_from_it_the_field_is_free():
    def field(radius_m, head_m):
        array = WornArray.ideal(radius_m * AROUND, head_m)
        return array.steering(np.array([500.0, 3000]), AROUND[:2], np.array([0, 4.0]))

    def slope(head_m):
        on, near, farther = (field(RADIUS_M + 1e-3 * step, head_m) for step in range(3))
        return 4 * near - 3 * on - farther

    assert level_db(slope(RADIUS_M), slope(0.0)) < -45
    assert -60 < level_db(field(3, RADIUS_M) - field(3, 0.0), field(3, 0.0)) < -12


def test_near_field_ears_gain_the_sphere_s_ild_and_the_microphones_nothing(simulator):
    def ild_db(signals):
        return level_db(*spectra(signals.ears, np.array([120.0, 150])))

    scene, click = Scene(DRY, (Talker(80, 0, 0.25),), 0.1), [np.eye(1, 1600, 100)[0]]
    far = simulator.simulate(scene, click)
    near = Simulator(TRIANGLE, synthetic_hrtf(), near_field=True).simulate(scene, click)
    expected_db = level_db(*static_pressure(np.sin(np.radians([80, -80])), 0.25))
    assert ild_db(near) - ild_db(far) == pytest.approx(expected_db, abs=1.5)
    np.testing.assert_allclose(
        *(x.microphones / x.microphones.max() for x in (near, far)), atol=1e-5
    )


@pytest.mark.parametrize("rate_hz", [16000, 48000])
def test_the_mouth_s_bass_is_that_of_a_point_source_by_a_sphere(rate_hz):
    array = RigidSphereArray(RADIUS_M * AROUND, RADIUS_M)
    responses = direct_responses(array, EARS, MOUTH_M, rate_hz)
    distance_m = np.linalg.norm(MOUTH_M)
    cosines = np.vstack([AROUND, EARS.positions_m / RADIUS_M]) @ MOUTH_M / distance_m
    bass = np.abs(spectra(responses, np.array([50.0]), rate_hz))[:, 0]
    np.testing.assert_allclose(bass, static_pressure(cosines, distance_m), rtol=0.05)
    # The microphone nearest the mouth hears it along a straight line.
    paths_m = np.linalg.norm(array.positions_m - MOUTH_M, axis=1)
    arrival = np.argmax(responses[np.argmin(paths_m)]) - LEAD
    assert arrival == pytest.approx(paths_m.min() / 343 * rate_hz, abs=1)


def test_measured_responses_hear_the_mouth_nearly_as_the_device_itself_does():
    glasses = WornArray.ideal(np.array([[0.095, 0.01, 0.015], [0.0, 0.085, 0.03]]), RADIUS_M)
    measured = measure(glasses, fibonacci_grid(360))
    hz = np.array([200.0, 1000, 3000])
    true, modelled = (
        spectra(direct_responses(x, EARS, MOUTH_M, 16000)[:2], hz) for x in (glasses, measured)
    )
    np.testing.assert_allclose(20 * np.log10(np.abs(modelled / true)), 0, atol=2.5)


def test_the_room_reflects_the_voice_as_it_does_pyroomacoustics_subcardioid(simulator):
    facing = pra.directivities.DirectionVector(azimuth=0, colatitude=90)
    # Here that is 1 + cos θ / 3, at the level that 0 dB stands for.
    pattern = pra.directivities.CardioidFamily(facing, p=0.75, gain=4 / 3)
    walls = pra.Material(calibrated_absorption(ROOM))
    room = pra.ShoeBox(ROOM.size_m, 16000, materials=walls, max_order=8)
    room.add_source(ROOM.head_m + MOUTH_M, directivity=pattern)
    room.add_microphone_array((ROOM.head_m + TRIANGLE.positions_m).T)
    room.compute_rir()
    click = np.eye(1, 1600)[0]
    ours = simulator.simulate(Scene(ROOM, (), 0.1, wearer=Wearer(-20)), [click]).microphones
    scale = 0.1 * 0.03 / np.sqrt(np.mean(click**2)) * np.linalg.norm(MOUTH_M)
    theirs = scale * np.array([response[LEAD : LEAD + 700] for (response,) in room.rir])
    hz, echoes = np.linspace(500, 7000, 200), slice(110, 700)
    ours, theirs = (spectra(x[:, echoes], hz) for x in (ours, theirs))
    assert level_db(ours - theirs, theirs) < -25


def test_the_voice_stays_centred_when_the_listener_turns(simulator):
    scene = Scene(DRY, (), 0.5, wearer=Wearer())
    ahead = simulator.simulate(scene, [NOISE])
    turned = simulator.simulate(dataclasses.replace(scene, yaw_deg=90.0), [NOISE])
    np.testing.assert_array_equal(turned.microphones, ahead.microphones)
    assert level_db(turned.ears[0] - turned.ears[1], turned.ears) < -15
    assert level_db(ahead.microphones, ahead.ears) > 6


def test_the_wearer_speaks_when_the_scene_says_and_leaves_the_others_alone(simulator):
    wearer, talker = Wearer(6, turns_s=((0.2, 0.3),)), Talker(40, 0, 1)
    alone = simulator.simulate(Scene(DRY, (talker,), 0.5), [NOISE])
    both = simulator.simulate(Scene(DRY, (talker,), 0.5, wearer=wearer), [NOISE, NOISE[::-1]])
    voice = (both.microphones - alone.microphones)[0].reshape(10, -1)
    heard = [level_db(part, alone.microphones) > -20 for part in voice]
    assert heard == wearer.speaks_at(0.025 + 0.05 * np.arange(10)).tolist() and sum(heard) == 2
    assert both.drr_db == alone.drr_db


def test_everyone_in_a_conversation_has_turns_and_together_they_fill_it():
    recipe, times_s = load_dataset_recipe("conversation"), np.arange(0.05, 9, 0.1)
    starts_s = set()
    for seed in range(8):
        scene = draw_scene(recipe, np.random.default_rng(seed), 0)
        speakers = [Wearer(turns_s=x.turns_s) for x in (*scene.talkers, scene.wearer)]
        speaking = np.array([speaker.speaks_at(times_s) for speaker in speakers])
        assert speaking.any(1).all() and set(speaking.sum(0)) == {1, 2}
        starts_s.add(scene.wearer.turns_s[0][0])
    assert len(starts_s) > 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: Wearer(mouth_m=(9.5, 0, -4.5)), "in metres"),
        (lambda _: Wearer(turns_s=(1, 2)), r"\(start, end\) pairs"),
        (lambda _: Wearer(turns_s=((2, 1),)), "end after it starts"),
        (lambda _: Scene(DRY, Talker(0, 0, 1)), "tuples"),
        (lambda s: s.simulate(Scene(DRY, (), wearer=Wearer()), []), "list of 1 mono"),
        (lambda s: s.simulate(Scene(DRY, (), wearer=Wearer()), [NOISE * np.nan]), "NaN"),
    ],
)
def test_a_senseless_wearer_is_refused(make, message, simulator):
    with pytest.raises(InputError, match=message):
        make(simulator)
