"""Trackers' logs: their headings, clocks and axes."""

import warnings

import numpy as np
import pytest
import tyro

from fovbsm_jax.acoustics.directions import to_head_frame
from fovbsm_jax.cli.options import TrackOptions
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.rendering.head import HeadTrack, check_head_track, load_head_track

COS, SIN = np.cos(np.radians(40)), np.sin(np.radians(40))  # Half of a turn by 80°.


@pytest.fixture
def load(tmp_path):
    """Gives the track and all warnings in one text. A semicolon ends a row."""

    def run(text, duration_s=1.0, **settings):
        (tmp_path / "a.csv").write_text(text.replace(";", "\n"), "utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            track = load_head_track(tmp_path / "a.csv", duration_s, **settings)
        return track, "\n".join(str(warning.message) for warning in caught)

    return run


def dense(first, step, rows):
    return "time,yaw;" + ";".join(f"{first + step * k},{k % 50}" for k in range(rows))


@pytest.mark.parametrize(
    ("text", "settings", "note"),
    [
        ("timestamp,yaw;0,0;1,80", {}, ""),
        ("t,Head Yaw;0,0;1,80", {}, ""),
        ("time,seconds_elapsed,yaw;17e17,0,0;17.1e17,1,80", {}, ""),
        ("time_us,yaw;0,0;1000000,80", {}, ""),
        ("Time (µs),yawDeg;0,0;1000000,80", {}, ""),
        ("#timestamp [ns],yaw;0,0;1e9,80", {}, ""),
        ("millis,yaw;0,0;1000,80", {}, ""),
        ("time,yaw,pitch_rate,yaw_rate,roll (deg/s),scroll;0,0,9,9,9,9;1,80,9,9,9,9", {}, ""),
        ("time,yaw,pitch_raw;0,0,9;1,80,9", {}, "'pitch_raw' is not read"),
        ("time_s,yaw;52000,0;52001,80", {}, "clock starts at 52000.0 s"),
        ("time_s,yaw;-52001,0;-52000,80", {}, "clock starts at -52001.0 s"),
        ("time_s,yaw;52000,0;52001,80", {"offset_s": 52000}, ""),
        ("time,yaw;0,0;1000,80", {}, "read as ms"),
        ("time,yaw;0,0;1000,80", {"time_unit": "ms"}, ""),
        ("time,yaw;1766212673000000,0;1766212674000000,80", {}, "read as us"),
        ("time,yaw;1766212673000000000,0;1766212674000000000,80", {}, "read as ns"),
        ("timestamp,yaw;2025-01-31T23:59:59.5Z,0;2025-02-01T00:00:00.5Z,80", {}, "first row"),
        ("time,yaw;00:00:00.0,0;00:00:01.0,80", {}, ""),
        ("time,yaw;0,0;1,1.3962634", {"angle_unit": "rad"}, ""),
        ("time,yaw;0,0;1,-80", {"flip": "yaw"}, ""),
        ("time,yaw;0,350;1,270", {"flip": ["yaw"], "recentre": True}, ""),
        (f"time,qw,qx,qy,qz;0,1,0,0,0;1,{COS},0,0,{SIN}", {}, "axes='flu'"),
        (f"time,q_x,q_y,q_z,q_w;0,0,0,0,1;1,0,0,{-SIN},{-COS}", {"axes": "flu"}, ""),
        (f"t,posX,rotX,rotY,rotZ,rotW;0,5,0,0,0,1;1,5,0,{-SIN},0,{COS}", {"axes": "ruf"}, ""),
        (f"t,qx_world,qy_world,qz_world,qw_world;0,0,0,0,1;1,0,{SIN},0,{COS}", {"axes": "rub"}, ""),
        (f"t,qz,qy,qx,qw,yaw;0,0,0,0,1,0;1,{SIN},0,0,{COS},-1.396", {}, "sensor's axes point"),
        ("t,qz,qy,qx,qw,yaw;0,0,0,0,1,0;1,0,0,0,1,80", {}, ""),
    ],
)
def test_each_log_gives_a_turn_by_80_degrees_in_one_second(load, text, settings, note):
    track, notes = load(text, **settings)
    np.testing.assert_allclose(track.times_s, [0, 1], atol=1e-6)
    np.testing.assert_allclose(track.angles_deg, [[0, 0, 0], [80, 0, 0]], atol=1e-5)
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(
    ("text", "duration_s", "span_s", "note"),
    [
        ("time,yaw;5,0;7,80", 10, (5, 7), ""),
        ("time,yaw;90,0;92,80", 180, (90, 92), ""),
        ("time,yaw;-5,0;7,80", 4, (-5, 7), ""),
        ("time,yaw;0,0;60,80", 10, (0, 60), ""),
        ("time,yaw;0,30", 10, (0, 0), ""),
        ("time,yaw;300,0;3900,80", 3600, (0, 3600), "clock starts at 300"),
        ("time,yaw;52000,0;52001,80", None, (0, 1), "clock starts at 52000"),
        ("time_s,yaw;0,0;1000,80", 1, (0, 1000), "far outlasts"),
        ("time,yaw;0.5,0;1,80", 0.3, (0.5, 1), "misses the recording"),
        (dense(0, 10, 101), None, (0, 1), "read as ms"),
        (dense(0, 10, 101), 60, (0, 1), "still for 59 s"),
        (dense(0, 100, 1001), 2, (0, 100), "far outlasts"),
        (dense(0, 0.5, 1001), 0.5, (0, 0.5), "read as ms"),
        (dense(0, 1, 101), 2, (0, 100), "far outlasts"),
        (dense(20, 0.5, 21), 30, (20, 30), "still for 20 s"),
        ("time,yaw;0,0;1,1.396", 1, (0, 1), "look like radians"),
        ("time,yaw_rad;0,0;1,80", 1, (0, 1), "looks like degrees"),
        ("time,yaw;0,10;1,350", 1, (0, 1), "compass"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_log_is_never_passed_over_in_silence(load, text, duration_s, span_s, note):
    track, notes = load(text, duration_s)
    np.testing.assert_allclose(track.times_s[[0, -1]], span_s)
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(
    ("axes", "front", "left", "up"),
    [
        ("flu", (1, 0, 0), (0, 1, 0), (0, 0, 1)),
        ("frd", (1, 0, 0), (0, -1, 0), (0, 0, -1)),
        ("rub", (0, 0, -1), (-1, 0, 0), (0, 1, 0)),
        ("ruf", (0, 0, 1), (-1, 0, 0), (0, 1, 0)),
    ],
)
def test_the_renderers_head_faces_where_the_quaternion_turns_it(load, axes, front, left, up):
    quaternions = np.random.default_rng(0).normal(size=(3, 4))
    quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
    rows = (",".join(map(str, [k / 2, *q])) for k, q in enumerate(quaternions))
    text = ";".join(["time,qw,qx,qy,qz", *rows])
    body = np.array([front, left, up], float)
    turned = [body + 2 * np.cross(v, np.cross(v, body) + w * body) for w, *v in quaternions]
    for recentre, frame in ((False, body), (True, turned[0])):
        track, _ = load(text, axes=axes, recentre=recentre)
        for angles_deg, head in zip(track.angles_deg, turned, strict=True):
            heard = to_head_frame(head @ frame.T, angles_deg)
            np.testing.assert_allclose(heard, np.eye(3), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        ("t,q0,q1,q2,q3;0,1,0,0,0", {}, "which part of the quaternion is the real one"),
        ("t,aw,ax,ay,az,bw,bx,by,bz;0,1,0,0,0,1,0,0,0", {}, "several quaternions, at 'aw' and"),
        ("t,qw,qx,qy,qz;0,1,0,0,0;1,0,0,0,0", {}, "line 3: the quaternion has the length 0"),
        ("t,yaw;1/2/2025 10:00,0", {}, "line 2: .*date and time such as"),
        ("t,yaw;0,0", {"axes": "rub"}, "axes='rub' is for quaternions"),
        ("t,yaw;0,0", {"axes": "fbu"}, "axes='fbu': give three letters"),
        ("t,yaw;0,0", {"flip": "jaw"}, "flip='jaw': choose from"),
        ("t,yaw;0,0", {"offset_s": np.nan}, "offset_s=nan"),
    ],
)
def test_an_ambiguous_log_or_setting_is_refused(load, text, settings, cause):
    with pytest.raises(InputError, match=cause):
        load(text, **settings)


def test_the_options_line_one_log_up_with_each_recording_and_name_their_flags(tmp_path):
    (tmp_path / "a.csv").write_text("time,yaw,roll\n52000,0,0\n52001,1,0.5")
    flags = "--track-offset 52000.5 --track-angle-unit rad --track-flip yaw,roll"
    options = tyro.cli(TrackOptions, args=["--head-track", str(tmp_path / "a.csv"), *flags.split()])
    np.testing.assert_allclose(np.radians(options.head_track_for(1).at(0)), [-0.5, 0, -0.25], 1e-6)
    early = TrackOptions(head_track=tmp_path / "a.csv", track_offset=0, track_angle_unit="rad")
    with pytest.warns(InputWarning, match="misses the recording of 9 s.*--track-offset"):
        early.head_track_for(9)
    assert not TrackOptions().head_track_for(1).angles_deg.any()
    with pytest.raises(InputError, match="Name it with --head-track"):
        TrackOptions(track_recentre=True).head_track_for(1)


@pytest.mark.filterwarnings("error")
def test_a_track_from_python_is_checked_too():
    turn = [[0, 0, 0], [80, 0, 0]]
    check_head_track(HeadTrack([0, 1], turn), 1)
    check_head_track((30, 0, 0), 1)
    for times_s, note in (([52000, 52001], "misses"), ([0, 1000], "far outlasts")):
        with pytest.warns(InputWarning, match=f"head_deg: .*{note}"):
            check_head_track(HeadTrack(times_s, turn), 1)
    for head in (HeadTrack([0], turn), HeadTrack([1, 0], turn), (0, np.nan, 0), "left"):
        with pytest.raises(InputError, match="head_deg: "):
            check_head_track(head, 1)
