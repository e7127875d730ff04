"""What a tracker's log holds in which column: from the user, a known logger or its header."""

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.tables import UNIT_SPELLINGS, snake_case

# What a user can tell us of a tracker's log that the log itself does not.

TimeUnit = Literal["s", "ms", "us", "ns"]
AngleUnit = Literal["deg", "rad"]

ANGLES = ("yaw", "pitch", "roll")
QUATERNION = ("qx", "qy", "qz", "qw")
SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
DEGREES_PER_UNIT = {"deg": 1.0, "rad": 180 / math.pi}
# Front, back, left, right, up and down, in our axes.
DIRECTIONS = {
    "f": (1, 0, 0),
    "b": (-1, 0, 0),
    "l": (0, 1, 0),
    "r": (0, -1, 0),
    "u": (0, 0, 1),
    "d": (0, 0, -1),
}
_OPPOSITES = str.maketrans("brd", "flu")


@dataclass(frozen=True)
class TrackSettings:
    """The arguments of `load_head_track`. With `flags`, messages spell them as the command does."""

    offset_s: float | None = None
    time_unit: TimeUnit | None = None
    angle_unit: AngleUnit | None = None
    axes: str | None = None
    flip: tuple[str, ...] = ()
    recentre: bool = False
    flags: bool = False

    def __post_init__(self) -> None:
        if self.offset_s is not None and not math.isfinite(self.offset_s):
            raise InputError(f"{self.spell('offset_s', self.offset_s)}: it must be finite.")
        self._check("time_unit", self.time_unit, SECONDS_PER_UNIT)
        self._check("angle_unit", self.angle_unit, DEGREES_PER_UNIT)
        for angle in self.flip:
            self._check("flip", angle, ANGLES)
        if self.axes is not None and sorted(self.axes.translate(_OPPOSITES)) != ["f", "l", "u"]:
            raise InputError(
                f"{self.spell('axes', self.axes)}: give three letters for where the log's x, y "
                "and z point: one of f and b (front, back), one of l and r, and one of u and d."
            )

    def spell(self, name: str, value: object) -> str:
        """How the user would give a setting this value."""
        if not self.flags:
            return f"{name}={value!r}"
        flag = "--track-" + name.removesuffix("_s").replace("_", "-")
        return flag if value is True else f"{flag} {value}"

    def _check(self, name: str, value: str | None, choices: Iterable[str]) -> None:
        if value is not None and value not in choices:
            raise InputError(f"{self.spell(name, value)}: choose from {', '.join(choices)}.")


# The programs and devices whose logs are known by their header. To add one, add a row.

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
_LOGGERS = {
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


# Which columns of a tracker's log hold the time and the orientation, and in which units.


def _units(units: Iterable[str]) -> str:
    return "(?:" + "|".join(f"(?P<{unit}>{UNIT_SPELLINGS[unit]})" for unit in units) + ")"


# Patterns over headings in snake case. The underscores are optional, for the sake of camelCase.
_CLOCK = "(?:(?:sample|sensor|system|tracking|unix|utc|epoch|elapsed|up)_?)?time(?:_?stamp)?"
_TIMES = (
    re.compile(f"(?:{_CLOCK}|t|ts|elapsed|time_?elapsed)(?:_?{_units(SECONDS_PER_UNIT)})??"),
    re.compile(f"(?=.{{4}}){_units(SECONDS_PER_UNIT)}(?:_?elapsed)?"),  # "millis", but not "s".
)
_ANGLES = {
    angle: re.compile(
        f"(?:(?:head|euler|orientation|attitude|rotation|rot)_?)?{angle}(?:_?angle)?"
        f"(?:_?{_units(DEGREES_PER_UNIT)})?"
    )
    for angle in ANGLES
}
# The stem and the ending are what a quaternion's four headings share: q_w, quatW, qw_world.
_COMPONENTS = (
    re.compile(r"(?P<stem>q_?)(?P<axis>[xyzw])(?P<ending>_.*)"),
    re.compile(r"(?P<stem>.*)(?P<axis>[xyzw])(?P<ending>)"),
)
_NUMBERED_COMPONENT = re.compile(r"(q|quat|quaternion)_?[0-4]")
_DEVICE = re.compile(
    r"(device|sensor|tracker|imu|body|segment|node|mac)_?(id|name|tag|address|serial)?"
)
_NOT_AN_ANGLE = re.compile(r"rate|vel|speed|acc|dot|gyr|std|var|err|offset|bias|_s$|ps$")


class TrackColumns:
    """The `Header` of a log: a known logger's, or a time with angles or a quaternion."""

    required: Sequence[str] = ("time_s", "yaw_deg")

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.logger = Logger({})

    def missing(self, header: Sequence[str]) -> list[str]:
        names = [snake_case(heading) for heading in header]
        if _logger_of(names):
            return []
        timed = any(map(_time_match, names))
        oriented = any(map(_ANGLES["yaw"].fullmatch, names)) or _quaternions(names)
        found = (timed, oriented or _is_numbered(names))
        return [column for column, there in zip(self.required, found, strict=True) if not there]

    def place(self, origin: str, header: Sequence[str]) -> dict[str, int]:
        names = [snake_case(heading) for heading in header]
        device = next(filter(_DEVICE.fullmatch, names), None)
        places = {"device": names.index(device)} if device else {}
        if logger := _logger_of(names):
            self.logger, bare = logger, list(map(_bare, names))
            return places | {x: bare.index(_bare(name)) for x, name in logger.columns.items()}
        # Of several clocks, take the first whose unit is known, and a mere "t" last.
        clocks = [name for name in names if _time_match(name)]
        clock = min(clocks, key=lambda name: (time_unit(name) is None, name == "t"))
        places["time"] = names.index(clock)
        for angle, pattern in _ANGLES.items():
            found = [place for place, name in enumerate(names) if pattern.fullmatch(name)]
            if len(found) > 1:
                raise InputError(f"{origin}: two columns give {angle}_deg. Remove one of them.")
            if found:
                places[angle] = found[0]
        quaternions = _quaternions(names)
        if len(quaternions) == 1:
            places |= quaternions[0]
        if "yaw" in places:
            for angle in sorted(set(ANGLES) - set(places)):
                self._look_for(angle, origin, header)
        elif len(quaternions) > 1:
            listed = " and ".join(f"'{header[found['qw']]}'" for found in quaternions)
            raise InputError(f"{origin}: there are several quaternions, at {listed}. Keep one.")
        elif not quaternions:
            raise InputError(
                f"{origin}: numbered columns do not say which part of the quaternion is the real "
                "one. Head that column qw, and the others qx, qy and qz."
            )
        return places

    def _look_for(self, angle: str, origin: str, header: Sequence[str]) -> None:
        """An angle without a column is 0, so make sure that its heading was not just missed."""
        for heading in header:
            words = (name := snake_case(heading)).split("_")
            if _NOT_AN_ANGLE.search(name):
                continue
            if angle in words:
                self.notes.append(
                    f"the column '{heading}' is not read, so the {angle} is 0. "
                    f"If it is the {angle}, head it {angle}_deg or {angle}_rad."
                )
            elif _is_misspelling(words[0], angle):
                raise InputError(f"{origin}: unknown column '{heading}'. Did you mean '{angle}'?")


def time_unit(heading: str) -> str | None:
    """The unit that a time's heading gives, if any."""
    match = _time_match(heading)
    return match.lastgroup if match else None


def angle_unit(angle: str, heading: str) -> str | None:
    """The unit that the heading of yaw, pitch or roll gives, if any."""
    match = _ANGLES[angle].fullmatch(heading)
    return match.lastgroup if match else None


def _logger_of(names: Sequence[str]) -> Logger | None:
    bare = set(map(_bare, names))
    return next((x for x in _LOGGERS.values() if bare >= set(map(_bare, x.columns.values()))), None)


def _bare(name: str) -> str:
    """The same for "SampleTimeFine" and "Sample Time Fine"."""
    return name.replace("_", "")


def _time_match(name: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(name) for pattern in _TIMES)), None)


def _quaternions(names: Sequence[str]) -> list[dict[str, int]]:
    """The places of each set of four headings that differ only in x, y, z and w."""
    sets: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for place, name in enumerate(names):
        if match := next(filter(None, (pattern.fullmatch(name) for pattern in _COMPONENTS)), None):
            sets[match["stem"], match["ending"]][f"q{match['axis']}"] = place
    return [places for places in sets.values() if len(places) == len(QUATERNION)]


def _is_numbered(names: Sequence[str]) -> bool:
    return sum(bool(_NUMBERED_COMPONENT.fullmatch(name)) for name in names) >= len(QUATERNION)


def _is_misspelling(word: str, angle: str) -> bool:
    """Letters in the wrong order, or about one in five of them wrong."""
    if abs(len(word) - len(angle)) > 1:
        return False
    return sorted(word) == sorted(angle) or difflib.SequenceMatcher(a=word, b=angle).ratio() >= 0.8
