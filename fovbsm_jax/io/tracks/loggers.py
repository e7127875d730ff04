"""The programs and devices whose logs are known by their header. To add one, add a row."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from fovbsm_jax.io.tracks.settings import ANGLES, QUATERNION, TimeUnit

GRAVITY = ("gravity_x", "gravity_y", "gravity_z")


class Logger(NamedTuple):
    """What a log's header does not say. A user's settings override it."""

    columns: Mapping[str, str]
    """The heading, in snake case, of each column that is read. A log that has all is this one's."""
    time_unit: TimeUnit | None = None
    time_steps: bool = False
    """Whether a time counts from the row before."""
    time_bits: int | None = None
    """The width of a counter that wraps."""
    right_handed: bool = False
    """Whether the angles are degrees about the sensor's z, y and x, which `axes` then describes."""
    axes: str | None = None
    mountings: tuple[tuple[float, ...], ...] = ()
    """For a sensor at a slant, its y and z axes in ours. One for each model that logs alike."""
    yaw_zero: Literal["front", "north", "anywhere"] = "front"
    note: str = ""
    """Its user is told this, with `{flip}` as the option that reverses yaw and roll."""


def _named(columns: tuple[str, ...], pattern: str) -> dict[str, str]:
    return {column: pattern.format(column[-1]) for column in columns}


def _aria(world: str) -> Logger:
    """Meta's MPS poses are those of the left SLAM camera, in a world with an arbitrary heading."""
    columns = {
        "time": "tracking_timestamp_us",
        **_named(QUATERNION, f"q{{}}_{world}_device"),
        **_named(GRAVITY, f"gravity_{{}}_{world}"),
    }
    # From the design poses in projectaria_tools. They are the same for all sizes of frame.
    first = (-0.608761, 0.793353, 0.0, 0.792266, 0.607927, -0.052336)
    second = (-0.384166, -0.138127, -0.912873, 0.859034, 0.308866, -0.408244)
    return Logger(columns, "us", mountings=(first, second), yaw_zero="anywhere")


_XSENS = Logger({"time": "sampletimefine"}, "us", time_bits=32, yaw_zero="north")
LOGGERS = {
    # Its angles differ in sign between iOS and Android, so its quaternion is read.
    "Sensor Logger, Orientation.csv": Logger(
        {"time": "seconds_elapsed", "epoch": "time", **_named(QUATERNION, "q{}")},
        "s",
        axes="rfu",
        yaw_zero="north",
    ),
    "Xsens DOT, quaternions": _XSENS._replace(
        columns={**_XSENS.columns, **_named(QUATERNION, "quat_{}")}
    ),
    "Xsens DOT, Euler angles": _XSENS._replace(
        columns={**_XSENS.columns, "yaw": "euler_z", "pitch": "euler_y", "roll": "euler_x"},
        right_handed=True,
    ),
    "OpenTrack": Logger(
        {"time": "dt", **{angle: f"filtered{angle}" for angle in ANGLES}},
        "s",
        time_steps=True,
        note="OpenTrack's stage 'filtered' is read, which is centred and smoothed but not yet "
        "mapped by a game's curves. Its yaw is taken to run to the left. If it runs to the right, "
        "as it does on its way to games, use {flip}.",
    ),
    "Aria MPS, closed loop": _aria("world"),
    "Aria MPS, open loop": _aria("odometry"),
}
