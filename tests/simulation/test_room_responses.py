"""Image sources and impulse responses against pyroomacoustics and against slow sums."""

import jax
import numpy as np
import pyroomacoustics as pra
import pytest
import scipy.signal
from fixtures.synthetic import ROOM, synthetic_hrtf

from fovbsm_jax.acoustics.arrays import BUILT_IN, MeasuredArray, RigidSphereArray
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.simulation import receivers
from fovbsm_jax.simulation.receivers import LEAD, high_pass, point_responses
from fovbsm_jax.simulation.rooms import (
    PAPER_ROOMS,
    Room,
    calibrated_absorption,
    image_sources,
    t60_and_drr,
)
from fovbsm_jax.simulation.scenes import Simulator

ARIA, SOURCE_M, ABSORPTION = BUILT_IN["aria5"], np.array([1.1, 0.53, 0.27]), 0.2
IMAGES = image_sources(ROOM, SOURCE_M, max_order=8)


@pytest.fixture(scope="module")
def shoebox():
    room = pra.ShoeBox(ROOM.size_m, 16000, materials=pra.Material(ABSORPTION), max_order=8)
    room.add_source(ROOM.head_m + SOURCE_M)
    room.add_microphone_array((ROOM.head_m + ARIA.positions_m).T)
    room.compute_rir()
    return room


@pytest.fixture(scope="module")
def simulator():
    return Simulator(ARIA, load_hrtf())


def error_db(actual, expected):
    length = min(actual.shape[-1], expected.shape[-1])
    error = np.sum(np.abs(actual[..., :length] - expected[..., :length]) ** 2)
    return 10 * np.log10(error / np.sum(np.abs(expected) ** 2))


def test_image_sources_are_those_of_pyroomacoustics(shoebox):
    source = shoebox.sources[0]
    ours = np.vstack([IMAGES.offsets_m + np.c_[list(ROOM.head_m)], IMAGES.gains(ABSORPTION)])
    theirs = np.vstack([source.images, source.damping])
    ours, theirs = (x[:, np.lexsort(x[:3].round(2))] for x in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_a_radius_keeps_exactly_the_images_within_it():
    many = image_sources(ROOM, SOURCE_M, max_order=20).distances_m
    within = image_sources(ROOM, SOURCE_M, 25.0).distances_m
    np.testing.assert_array_equal(np.sort(within), np.sort(many[many < 25]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((1, 0), 20), "x, y and z"),
        (((4, 0, 0), 20), "between the head and the walls"),
        (((0, 0, 0), 20), "between the head and the walls"),
        (((2, 0, 0), 1), "beyond the source"),
        (((1, 0, 0),), "smaller radius_m or max_order"),
    ],
)
def test_senseless_image_sources_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        image_sources(ROOM, *arguments)


def test_microphone_responses_are_those_of_pyroomacoustics(shoebox, simulator):
    responses = simulator.responses(IMAGES, ABSORPTION)
    for ours, (theirs,) in zip(responses[:5], shoebox.rir, strict=True):
        assert error_db(ours, theirs) < -40


@pytest.mark.parametrize("room", PAPER_ROOMS, ids=["small", "medium", "large"])
def test_t60_is_within_a_tenth_of_the_target(room):
    source_m = SOURCE_M * room.size_m[0] / 4  # Far enough for the direct sound not to lead.
    images = image_sources(room, source_m, 343 * room.t60_s)
    gains, length = images.gains(calibrated_absorption(room)), int(16000 * room.t60_s) + 400
    response = point_responses(ARIA.positions_m[:1], images, gains, 16000, length)
    independent_s = pra.experimental.measure_rt60(response[0], 16000, decay_db=30)
    own_s, _ = t60_and_drr(response, LEAD + round(np.linalg.norm(source_m) / 343 * 16000), 16000)
    assert [independent_s, own_s] == pytest.approx([room.t60_s] * 2, rel=0.1)


@pytest.mark.parametrize(("rate_hz", "length"), [(8000, 110), (16000, 5000), (96000, 30001)])
def test_the_high_pass_by_blocks_is_scipy_s(rate_hz, length):
    signals = 1 + np.random.default_rng(0).normal(size=(3, length)).astype(np.float32)
    sections = scipy.signal.butter(2, 10, "highpass", fs=rate_hz, output="sos")
    expected = scipy.signal.sosfiltfilt(sections, signals.astype(float))
    np.testing.assert_allclose(high_pass(signals, rate_hz), expected, atol=1e-5)


def test_shells_hold_every_image_once_and_in_order():
    images = image_sources(PAPER_ROOMS[2], SOURCE_M, 200.0)
    shells = [images.distances_m[part] // 64 for part in images.shells()]
    assert [set(shell) for shell in shells] == [{0}, {1}, {2}, {3}]
    assert sum(map(len, shells)) == len(images.distances_m)


def test_t60_and_drr_of_a_pulse_with_an_exponential_tail():
    response = 0.01 * 10 ** (-3 * np.arange(16000) / 8000)
    response[:200], response[100] = 0, 1
    drr_db = -10 * np.log10(np.sum(response[200:] ** 2))
    assert t60_and_drr(response[None], 100, 16000) == pytest.approx((0.5, drr_db), rel=1e-3)


def error_against_a_sum_over_images_db(responses, respond):
    """From 100 Hz to 7 kHz, with each image through its own response."""
    hz, distances_m = np.linspace(100, 7000, 40), IMAGES.distances_m
    each = jax.jit(lambda *places: respond(hz, *places))(
        (IMAGES.offsets_m / distances_m).T, 1 / distances_m
    )
    paths = np.exp(-2j * np.pi * hz[:, None] * (distances_m / 343 + LEAD / 16000))
    expected = np.einsum("fci,fi->cf", each, paths * IMAGES.gains(ABSORPTION) / distances_m)
    actual = [scipy.signal.freqz(response, worN=hz, fs=16000)[1] for response in responses]
    return error_db(np.array(actual), expected)


def test_the_ears_hear_each_image_through_its_own_hrtf(simulator):
    def ears(hz, directions, _):
        return simulator.hrtf.at(hz, directions)

    responses = simulator.responses(IMAGES, ABSORPTION)[5:]
    assert error_against_a_sum_over_images_db(responses, ears) < -22


def test_the_coarser_tail_keeps_its_level_and_hardly_changes_the_responses(simulator, monkeypatch):
    room = PAPER_ROOMS[1]
    images, absorption = image_sources(room, SOURCE_M, 300.0), calibrated_absorption(room)
    quick = simulator.responses(images, absorption)
    monkeypatch.setattr(receivers, "_FAINT", 0)
    monkeypatch.setattr(receivers, "_FAINTEST", 0)
    fine = simulator.responses(images, absorption)
    assert not np.array_equal(quick[:5], fine[:5]) and not np.array_equal(quick[5:], fine[5:])
    assert error_db(quick[:5], fine[:5]) < -65 and error_db(quick[5:], fine[5:]) < -45
    for tail in (slice(6000, 9000), slice(9000, 12000)):
        np.testing.assert_allclose(quick[:, tail].std(1), fine[:, tail].std(1), rtol=0.1)


@pytest.mark.parametrize(
    "array",
    [
        RigidSphereArray(0.09 * fibonacci_grid(3), 0.09),
        MeasuredArray(synthetic_hrtf(), fibonacci_grid(50)),
    ],
    ids=["rigid sphere", "measured"],
)
def test_an_array_that_scatters_hears_each_image_through_its_own_steering_vector(array):
    simulator = Simulator(array, synthetic_hrtf())
    responses = simulator.responses(IMAGES, ABSORPTION)[:-2]
    assert error_against_a_sum_over_images_db(responses, array.steering) < -19
    with pytest.raises(InputError, match="free field"):
        simulator.responses(IMAGES, ABSORPTION, errors_m=np.ones((array.count, 3)))


@pytest.mark.parametrize(
    ("t60_s", "head_m", "message"),
    [
        (0.3, (5, 2, 1), "inside a room"),
        (0.0, (2, 2, 1), "at least"),
        (9.0, (2, 2, 1), "image sources"),
    ],
)
def test_an_impossible_room_is_refused(t60_s, head_m, message):
    with pytest.raises(InputError, match=message):
        Room((5, 4, 3), t60_s, head_m)
