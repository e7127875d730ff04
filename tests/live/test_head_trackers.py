"""Real packets on the loopback address, written by python-osc."""

import select
import socket
import struct
from contextlib import ExitStack, closing

import numpy as np
import pytest
from pythonosc.osc_bundle_builder import IMMEDIATELY, OscBundleBuilder
from pythonosc.osc_message_builder import build_msg

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.tracks import TrackSettings
from fovbsm_jax.live import trackers


def osc(address, *values):
    return build_msg(address, list(values)).dgram


def bundle(*messages):
    builder = OscBundleBuilder(IMMEDIATELY)
    for address, *values in messages:
        builder.add_content(build_msg(address, values))
    return builder.build().dgram


def about(axis, angle_deg):
    """The matrix of a right-handed turn about x, y or z."""
    matrix, (i, j) = np.eye(3), ((axis + 1) % 3, (axis + 2) % 3)
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    matrix[[i, i, j, j], [i, j, i, j]] = cos, -sin, sin, cos
    return matrix


def head_axes(yaw, pitch, roll):
    """The head's front, left and up as columns: to the left, nose up, right ear down."""
    return about(2, yaw) @ about(1, -pitch) @ about(0, roll)


def quaternion(axis, angle_deg):
    half = np.radians(angle_deg) / 2
    return np.cos(half).item(), *(np.sin(half) * np.eye(3)[axis]).tolist()


@pytest.fixture
def listen():
    """A tracker on a free port, and a function that sends it packets and gives the head."""
    with ExitStack() as stack:
        sender = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))

        def start(protocol="osc", own=None, **settings):
            tracker = trackers.HeadTracker(protocol, "127.0.0.1", 0, own, TrackSettings(**settings))
            stack.enter_context(closing(tracker))

            def send(*packets):
                for packet in packets:
                    sender.sendto(packet, tracker.address)
                    assert select.select([tracker._socket], [], [], 60)[0]
                    head_deg = tracker.head_deg()
                return head_deg

            return tracker, send

        yield start


@pytest.mark.parametrize(
    ("packets", "expected"),
    [
        ([osc("/ypr", 30.0, 10.0, 5.0)], (30, -10, 5)),
        ([osc("/ypr", 30, 10, 5)], (30, -10, 5)),
        ([osc("/yaw", 30.0), osc("/roll", 5.0), osc("/pitch", 10.0)], (30, -10, 5)),
        ([bundle(("/yaw", 30.0), ("/gain", "loud"), ("/pitch", 10.0))], (30, -10, 0)),
        ([osc("/adm/lis/ypr", -45.0, 30.0, 5.0)], (-45, 30, 5)),
        ([osc("/adm/lis/ypr", 350.0, 0.0, 0.0)], (-10, 0, 0)),
        ([osc("/SceneRotator/yaw", 30.0)], (-30, 0, 0)),
        ([osc("/SceneRotator/quaternions", *quaternion(2, 30))], (-30, 0, 0)),
        ([osc("/SceneRotator/quaternions", *quaternion(1, 20))], (0, 20, 0)),
    ],
)
def test_each_dialect_of_osc_gives_our_angles(listen, packets, expected):
    tracker, send = listen()
    np.testing.assert_allclose(send(*packets), expected, atol=1e-4)
    assert not tracker.malformed


def test_the_listener_hears_the_scene_where_each_plug_in_would_turn_it(listen):
    _, send = listen()
    for yaw, pitch, roll in np.random.default_rng(0).uniform(-170, 170, (10, 3)).tolist():
        sparta = about(0, -roll) @ about(1, -pitch) @ about(2, -yaw)
        iem = about(2, yaw) @ about(1, pitch) @ about(0, roll)
        for address, scene in {"/ypr": sparta, "/SceneRotator/ypr": iem}.items():
            head_deg = send(osc(address, yaw, pitch, roll))
            np.testing.assert_allclose(head_axes(*head_deg).T, scene, atol=1e-5)


def test_opentrack_turns_right_looks_up_and_leans_left(listen):
    tracker, send = listen("opentrack")
    np.testing.assert_allclose(send(struct.pack("<6d", 1, 2, 3, 30, 10, 5)), (-30, 10, -5))
    bad = struct.pack("<6f", *range(6)), struct.pack("<6d", *[np.nan] * 6), bytes(49)
    np.testing.assert_allclose(send(*bad), (-30, 10, -5))
    assert tracker.malformed == 3


def test_an_own_address_has_its_own_unit_and_axes_and_overrides_a_dialect(listen):
    _, send = listen(own="/ypr", angle_unit="rad", axes="rub")
    np.testing.assert_allclose(send(osc("/ypr", 0.5, 0.25, 1.0)), np.degrees([0.5, 0.25, 1]))
    np.testing.assert_allclose(send(osc("/ypr", *quaternion(1, 40))), (40, 0, 0), atol=1e-4)
    np.testing.assert_allclose(send(osc("/ypr", *quaternion(0, 15))), (0, 15, 0), atol=1e-4)


def test_flips_and_recentring(listen):
    tracker, send = listen(flip=("yaw", "roll"))
    np.testing.assert_allclose(send(osc("/adm/lis/ypr", 30, 10, 5)), (-30, 10, -5))
    tracker.recentre()
    assert not tracker.head_deg().any()
    relative = head_axes(*send(osc("/adm/lis/ypr", 70, -20, 0)))
    np.testing.assert_allclose(head_axes(-30, 10, -5) @ relative, head_axes(-70, -20, 0), atol=1e-9)
    _, send = listen(recentre=True)
    np.testing.assert_allclose(send(osc("/yaw", 170), osc("/yaw", -170)), (20, 0, 0), atol=1e-9)


def test_malformed_packets_are_counted_and_move_nothing(listen):
    tracker, send = listen()
    good, header = osc("/adm/lis/ypr", 30.0, 10.0, 5.0), bundle()
    send(good)
    bad = [
        *(good[:cut] for cut in range(len(good))),
        b"/\xff\xfe\0,f\0\0\0\0\0\0",
        osc("/ypr", 1.0, 2.0),
        osc("/yaw", 1.0, 2.0),
        osc("/ypr", "a", "b", "c"),
        osc("/ypr", 1.0, float("nan"), 2.0),
        osc("/SceneRotator/quaternions", 0, 0, 0, 0),
        header + struct.pack(">i", -4),
        header + struct.pack(">i", 0),
        bundle(("/ypr", 1, 2, 3))[:-4],
    ]
    np.testing.assert_allclose(send(*bad), (30, 10, 5))
    assert tracker.malformed == len(bad)


def test_no_damage_to_a_packet_raises_or_gives_a_head_that_is_not_finite(listen):
    _, send = listen(own="/own", angle_unit="rad")
    random = np.random.default_rng(0)
    whole = bundle(("/own", 1.0, 2.0, 3.0), ("/SceneRotator/quaternions", *quaternion(0, 9)))
    for _ in range(300):
        packet = np.frombuffer(whole, np.uint8).copy()
        packet[random.integers(len(packet), size=2)] = random.integers(256, size=2)
        assert np.isfinite(send(packet.tobytes())).all()
    huge = b"/own\0\0\0\0,ddd\0\0\0\0" + struct.pack(">3d", 1e308, 0, 0)
    assert np.isfinite(send(huge)).all()


def test_it_says_whether_orientations_come_and_holds_the_last(listen, monkeypatch):
    tracker, send = listen()
    assert tracker.state() == f"waiting on 127.0.0.1:{tracker.address[1]}"
    send(osc("/head\x1b[2J", 1.0))
    assert tracker.state().endswith(r", but got '/head\x1b[2J'") and not tracker.malformed
    send(osc("/yaw", 20.0))
    monkeypatch.setattr(trackers, "SILENT_S", np.inf)
    assert tracker.state() == "following"
    monkeypatch.setattr(trackers, "SILENT_S", -1)
    assert tracker.state() == "silent, holding the last pose"
    np.testing.assert_allclose(tracker.head_deg(), (20, 0, 0))


def test_a_port_in_use_is_refused(listen):
    tracker, _ = listen()
    with pytest.raises(InputError, match="give another --port"):
        trackers.HeadTracker("osc", *tracker.address, None, TrackSettings())
