"""What a user can tell us of a tracker's log that the log itself does not."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from fovbsm_jax.errors import InputError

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
