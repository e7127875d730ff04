"""Logs as phones, motion sensors and glasses really write them."""

import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.tracks import log
from fovbsm_jax.rendering.head import load_head_track

TIMES_S = np.arange(200) / 50
ANGLES_DEG = np.stack([20 * TIMES_S, 5 * TIMES_S, -3 * TIMES_S], 1)
YAWS_DEG = ANGLES_DEG[:, 0]
# In x front, y left and z up, looking up is a negative turn about y.
HEAD = Rotation.from_euler("ZYX", ANGLES_DEG * [1, -1, 1], degrees=True)


@pytest.fixture
def load(tmp_path):
    """Gives the track and all warnings in one text."""

    def run(header, *columns, **settings):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]), "utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            track = load_head_track(tmp_path / "a.csv", 4.0, **settings)
        return track, "\n".join(str(warning.message) for warning in caught)

    return run


def assert_is_the_motion(track):
    np.testing.assert_allclose(track.times_s, TIMES_S, atol=1e-5)
    np.testing.assert_allclose(track.angles_deg, ANGLES_DEG, atol=1e-2)


def test_sensor_logger_needs_no_option(load):
    # A phone's x points right: it pitches about x, and rolls about y.
    x, y, z, w = Rotation.from_euler("ZXY", ANGLES_DEG, degrees=True).as_quat().T
    header = "time,seconds_elapsed,qz,qy,qx,qw,roll,pitch,yaw"
    columns = 17e17 + 1e9 * TIMES_S, TIMES_S, z, y, x, w, *np.radians(-ANGLES_DEG.T[::-1])
    track, notes = load(header, *columns)
    assert_is_the_motion(track)
    assert not notes
    assert (
        "starts at 40°. To start facing front"
        in load(header, *(x[100:] for x in columns), offset_s=2)[1]
    )


@pytest.mark.parametrize("first_us", [900_000_000, 2**32 - 1_500_000])
def test_xsens_dot_in_either_mode_and_across_its_counters_end(load, first_us):
    titles = "sep=,\nDeviceTag:,head\nOutputRate:,50Hz\n© Movella\n\nPacketCounter,SampleTimeFine,"
    clock = range(200), (first_us + 20000 * np.arange(200)) % 2**32
    x, y, z, w = HEAD.as_quat().T
    assert_is_the_motion(
        load(titles + "QuatW,Quat X,Quat_Y,Quat_Z\n-,-,-,-,-,-", *clock, w, x, y, z)[0]
    )
    sideways = Rotation.from_euler("ZXY", ANGLES_DEG, degrees=True).as_euler("xyz", degrees=True)
    assert_is_the_motion(
        load(titles + "Euler_X,Euler_Y,Euler_Z", *clock, *sideways.T, axes="rfu")[0]
    )


def test_opentrack_says_its_stage_and_its_sign(load):
    stages, parts = ("raw", "corrected", "filtered", "mapped"), ("TX", "Yaw", "Pitch", "Roll")
    header = ",".join(["dt", *(stage + part for stage in stages for part in parts)])
    poses = [x for gain in (3, 2, 1, 4) for x in (TIMES_S, *(gain * ANGLES_DEG.T))]
    track, notes = load(header, np.diff(TIMES_S, prepend=0), *poses)
    assert_is_the_motion(track)
    assert "'filtered' is read" in notes and "run to the left" in notes


@pytest.mark.parametrize(
    ("world", "up", "y_axis", "z_axis"),
    [
        ("world", (0, 0, 1), (0.793353, 0, -0.608761), (0.607927, -0.052336, 0.792266)),
        ("world", (0, 1, 0), (0.793353, 0, -0.608761), (0.607927, -0.052336, 0.792266)),
        ("odometry", (0, 0, 1), (-0.138127, -0.912873, -0.384166), (0.308866, -0.408244, 0.859034)),
    ],
)
def test_an_aria_trajectory_is_levelled_and_starts_facing_front(load, world, up, y_axis, z_axis):
    """The axes are the camera's in Meta's pupil frame, whose x is left, y up and z front."""
    camera = np.column_stack([np.cross(y_axis, z_axis), y_axis, z_axis])[[2, 0, 1]]
    scene = Rotation.align_vectors([up], [[0, 0, 1]])[0] * Rotation.from_euler("z", 2.9)
    poses = scene * HEAD * Rotation.from_matrix(camera)
    header = ["graph_uid", "tracking_timestamp_us", "utc_timestamp_ns"]
    header += [f"q{x}_{frame}_device" for frame in ("ecef", world) for x in "xyzw"]
    header += [f"gravity_{x}_{world}" for x in "xyz"]
    columns = ["a-1"] * 200, 149e6 + 1e6 * TIMES_S, [-1] * 200, *HEAD.inv().as_quat().T
    gravity = np.outer(up, np.full(200, -9.81))
    assert_is_the_motion(load(",".join(header), *columns, *poses.as_quat().T, *gravity)[0])


def test_a_log_beyond_the_size_of_other_tables_is_thinned(load, monkeypatch):
    monkeypatch.setattr(log, "MAX_TEXT_BYTES", 1000)
    monkeypatch.setattr(log, "_HEADER_LINES", 2)
    track, notes = load("time_s,yaw_deg", TIMES_S, YAWS_DEG)
    assert len(track.times_s) < 100 and not notes and track.at(2.5)[0] == pytest.approx(50)


@pytest.mark.parametrize("units", ["ms,rad,µT", "[ms],(radians),", "msec,rad,m/s^2"])
def test_a_row_of_units_counts_as_the_headings_would(load, units):
    track, notes = load(f"time,yaw,other\n{units}", 1e3 * TIMES_S, np.radians(YAWS_DEG), TIMES_S)
    assert not notes and track.at(2.5)[0] == pytest.approx(50)


def test_a_row_of_units_serves_positions_too_and_must_make_sense(load, tmp_path):
    (tmp_path / "b.csv").write_text("name;x;y;z_mm\n;cm;cm;mm\nleft;2;7,5;30\nright;2;-7,5;30")
    np.testing.assert_allclose(load_array(tmp_path / "b.csv").positions_m[0], [0.02, 0.075, 0.03])
    for header, cause in ("time_s,yaw\nms,°", "'ms' .* in s"), ("time,yaw\nmin,°", "'min'"):
        with pytest.raises(InputError, match=f"has the unit {cause}"):
            load(header, TIMES_S, YAWS_DEG)


@pytest.mark.parametrize("phase_s", [0, 0.3, 0.9])
def test_rows_are_spread_within_their_second(load, phase_s):
    stamps = [f"2024-03-01 09:00:{int(time_s + phase_s + 1e-9):02}" for time_s in TIMES_S]
    track, _ = load("timestamp,yaw_deg", stamps, YAWS_DEG)
    np.testing.assert_allclose(track.times_s, TIMES_S, atol=1e-5)


def test_two_rows_at_one_time_stay_a_jump(load):
    track, notes = load("time,yaw", np.arange(1, 41) // 2 / 5, np.arange(40) // 2 * 30)
    assert not notes and track.at(0.19)[0] == 0 and track.at(0.21)[0] == 30


@pytest.mark.parametrize(
    "first_deg",
    [[0], [0] * 60, [20, 70, 110, 125], [90, -60, 10], 130 - 130 * np.exp(-np.arange(60) / 8)],
    ids=lambda first: str(len(first)),
)
def test_recentring_passes_over_a_start_that_has_not_settled(load, first_deg):
    turn_deg = 20 * np.maximum(TIMES_S - 2, 0)
    yaws_deg = np.r_[first_deg, 130 + turn_deg[len(first_deg) :]]
    track, notes = load("time_s,yaw_deg", TIMES_S, yaws_deg, recentre=True)
    np.testing.assert_allclose(track.angles_deg[:, 0], turn_deg, atol=2)
    assert "have not settled" in notes


@pytest.mark.parametrize(
    "turn_deg",
    [YAWS_DEG, 360 * TIMES_S, 40 * np.sin(np.pi * TIMES_S), 45 * np.tanh(9 * TIMES_S - 9) + 45],
    ids=["steady", "spin", "sway", "glance"],
)
def test_recentring_keeps_a_real_turn_at_the_start(load, turn_deg):
    track, notes = load("time_s,yaw_deg", TIMES_S, 130 + turn_deg, recentre=True)
    assert not notes
    np.testing.assert_allclose((track.angles_deg[:, 0] - turn_deg + 180) % 360, 180, atol=1e-3)


def test_quaternions_of_zeros_before_the_first_real_one_are_held(load):
    quaternions = HEAD.as_quat() * (TIMES_S > 0.1)[:, None]
    track, _ = load("t,qx,qy,qz,qw", TIMES_S, *quaternions.T)
    np.testing.assert_allclose(track.angles_deg[:7], ANGLES_DEG[[6] * 7], atol=1e-6)


def test_a_gap_and_a_second_device_are_named(load):
    kept = (TIMES_S < 0.5) | (TIMES_S > 3)
    assert "no rows from 0.48 to 3.02 s" in load("time_s,yaw_deg", TIMES_S[kept], YAWS_DEG[kept])[1]
    for burst in (1, 5):
        head = np.arange(200) // burst % 2 == 0
        mixed = TIMES_S, np.where(head, YAWS_DEG, -90), np.where(head, "head", "chest")
        assert "alternate between two devices" in load("time_s,yaw_deg,who", *mixed)[1]
    for rows in (np.arange(200), np.argsort(head, kind="stable")):
        with pytest.raises(InputError, match=r"two devices.* sensor_id shows"):
            load("time_s,yaw_deg,Sensor ID", *(column[rows] for column in mixed))
