"""From a log's angles or quaternions to our yaw, pitch and roll in degrees."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.tables import Table
from fovbsm_jax.io.tracks.columns import QUATERNION, angle_unit
from fovbsm_jax.io.tracks.settings import ANGLES, DEGREES_PER_UNIT, DIRECTIONS, TrackSettings

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

Angles = Float[np.ndarray, "row 3"]

_FULL_TURN_RAD = 2 * math.pi + 0.01  # With room for rounding.
_LARGEST_ANGLE = 1e9
_LENGTH_TOLERANCE = 0.1
# SciPy turns by the right-hand rule, and about the leftward axis that looks down.
_EULER_SIGNS = np.array([1, -1, 1])


def read_orientation(table: Table, settings: TrackSettings, notes: list[str]) -> Angles:
    """A log with both is read by its angles, unless `axes` is set or their unit is in doubt."""
    has_quaternion = "qw" in table.headings
    if settings.axes and not has_quaternion:
        raise InputError(
            f"{table.rows[0].path}: {settings.spell('axes', settings.axes)} is for quaternions, "
            f"and this log has angles. Reverse one with {settings.spell('flip', 'yaw')}."
        )
    if has_quaternion and (
        "yaw" not in table.headings or settings.axes or _may_be_radians(table, settings)
    ):
        angles_deg = _from_quaternions(table, settings, notes)
    else:
        angles_deg = _from_angles(table, settings, notes)
    return angles_deg * [-1 if angle in settings.flip else 1 for angle in ANGLES]


def relative_to(angles_deg: Angles, row: int) -> Angles:
    """The orientations as seen from the one in `row`."""
    from scipy.spatial.transform import Rotation

    rotations = Rotation.from_euler("ZYX", angles_deg * _EULER_SIGNS, degrees=True)
    return _to_angles(rotations[row].inv() * rotations)


def _unit(table: Table, settings: TrackSettings, angle: str) -> str | None:
    return settings.angle_unit or angle_unit(angle, table.headings[angle])


def _bare_values(table: Table, settings: TrackSettings) -> np.ndarray:
    """All angles whose unit nobody gave."""
    bare = [a for a in ANGLES if a in table.headings and not _unit(table, settings, a)]
    return np.ravel([table.numbers(angle) for angle in bare])


def _may_be_radians(table: Table, settings: TrackSettings) -> bool:
    values = _bare_values(table, settings)
    return bool(values.any() and np.abs(values).max() <= _FULL_TURN_RAD)


def _from_angles(table: Table, settings: TrackSettings, notes: list[str]) -> Angles:
    angles_deg = np.zeros((len(table.rows), len(ANGLES)))
    for column, angle in enumerate(ANGLES):
        if angle not in table.headings:
            continue
        values, unit = table.numbers(angle), _unit(table, settings, angle)
        for index in np.flatnonzero(np.abs(values) > _LARGEST_ANGLE).tolist():
            raise table.rows[index].error(f"the {angle} {values[index]:g} is no angle. Correct it.")
        angles_deg[:, column] = values * DEGREES_PER_UNIT[unit or "deg"]
        if unit == "rad" and np.abs(np.diff(values, prepend=0)).max() > 2 * _FULL_TURN_RAD:
            notes.append(
                f"the {angle} is read in radians, but looks like degrees. "
                f"If it is, use {settings.spell('angle_unit', 'deg')}."
            )
    if _may_be_radians(table, settings):
        notes.append(
            "the angles have no unit and are read as degrees, so the head hardly moves. They look "
            f"like radians: if they are, use {settings.spell('angle_unit', 'rad')}."
        )
    yaw_deg = angles_deg[:, 0]
    from_compass = yaw_deg.min() >= 0 and np.abs(np.diff(yaw_deg, prepend=0)).max() > 180
    if from_compass and not _unit(table, settings, "yaw") and not settings.flip:
        notes.append(
            "the yaw runs from 0 to 360 like a compass bearing, but is read as a turn to the "
            f"left. If it runs clockwise, use {settings.spell('flip', 'yaw')}; if it counts from "
            f"north, use {settings.spell('recentre', True)}."
        )
    return angles_deg


def _from_quaternions(table: Table, settings: TrackSettings, notes: list[str]) -> Angles:
    """Each quaternion turns the head from facing front to where it is."""
    from scipy.spatial.transform import Rotation

    quaternions = np.stack([table.numbers(part) for part in QUATERNION], -1)
    lengths = np.hypot.reduce(quaternions.clip(-_LARGEST_ANGLE, _LARGEST_ANGLE), axis=-1)
    for index in np.flatnonzero(np.abs(lengths - 1) > _LENGTH_TOLERANCE).tolist():
        raise table.rows[index].error(
            f"the quaternion has the length {lengths[index]:.3g}, so it is no orientation. "
            "Remove the rows in which tracking was lost, or scale it to 1."
        )
    if not settings.axes:
        notes.append(
            "quaternions do not say where their axes point; x front, y left and z up are assumed. "
            f"Confirm that with {settings.spell('axes', 'flu')}, or give others, such as rub "
            "(OpenXR), ruf (Unity), rfu (a phone lying flat) or frd (aerospace)."
        )
    to_ours = np.array([DIRECTIONS[letter] for letter in settings.axes or "flu"]).T
    matrices = to_ours @ Rotation.from_quat(quaternions).as_matrix() @ to_ours.T
    return _to_angles(Rotation.from_matrix(matrices))


def _to_angles(rotations: "Rotation") -> Angles:
    # Looking straight up, yaw and roll are one turn. SciPy warns, and gives it all to the yaw.
    with warnings.catch_warnings(action="ignore"):
        return rotations.as_euler("ZYX", degrees=True) * _EULER_SIGNS
