"""Which columns of a tracker's log hold the time and the orientation, and in which units."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.tables.reader import snake_case
from fovbsm_jax.io.tables.rows import UNIT_SPELLINGS
from fovbsm_jax.io.tracks.loggers import LOGGERS, Logger
from fovbsm_jax.io.tracks.settings import ANGLES, DEGREES_PER_UNIT, QUATERNION, SECONDS_PER_UNIT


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
    return next((x for x in LOGGERS.values() if bare >= set(map(_bare, x.columns.values()))), None)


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
