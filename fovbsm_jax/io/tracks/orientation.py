"""From a log's angles or quaternions to our yaw, pitch and roll in degrees."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.tables import Table
from fovbsm_jax.io.tracks.columns import (
    ANGLES,
    DEGREES_PER_UNIT,
    DIRECTIONS,
    GRAVITY,
    QUATERNION,
    Logger,
    TrackSettings,
    angle_unit,
)

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

Angles = Float[np.ndarray, "row 3"]

_FULL_TURN_RAD = 2 * math.pi + 0.01  # With room for rounding.
_LARGEST_ANGLE = 1e9
_LENGTH_TOLERANCE = 0.1
_FASTEST_DEG_PER_S, _STILL_DEG_PER_S = 300, 10
"""A head passes the first only in the middle of a very quick turn."""
_LEAST_JUMP_DEG, _FEWEST_ZIGZAGS = 3, 10
_LONGEST_SETTLING_S = 2.0
_LONGEST_SENSOR_STEP_S = 0.25
"""Rows that are further apart are key poses, which may jump."""
# SciPy turns by the right-hand rule, and about the leftward axis that looks down.
_EULER_SIGNS = np.array([1, -1, 1])


def read_orientation(
    table: Table, settings: TrackSettings, logger: Logger, notes: list[str]
) -> Angles:
    """A log with both is read by its angles, unless `axes` is set or their unit is in doubt."""
    has_quaternion = "qw" in table.headings
    if logger.columns:  # Known loggers write degrees.
        settings = replace(
            settings, axes=settings.axes or logger.axes, angle_unit=settings.angle_unit or "deg"
        )
    if settings.axes and not (has_quaternion or logger.right_handed):
        raise InputError(
            f"{table.rows[0].path}: {settings.spell('axes', settings.axes)} is for quaternions, "
            f"and this log has angles. Reverse one with {settings.spell('flip', 'yaw')}."
        )
    if logger.mountings:
        angles_deg = _from_slanted_sensor(table, _quaternions(table), logger)
    elif logger.right_handed:
        turns = _to_rotations(_from_angles(table, settings, notes) * _EULER_SIGNS)
        angles_deg = _in_our_axes(turns, settings, notes)
    elif has_quaternion and (
        "yaw" not in table.headings or settings.axes or _may_be_radians(table, settings)
    ):
        angles_deg = _in_our_axes(_quaternions(table), settings, notes)
    else:
        angles_deg = _from_angles(table, settings, notes)
    if logger.note and not settings.flip:
        flip = "yaw,roll" if settings.flags else ("yaw", "roll")
        notes.append(logger.note.format(flip=settings.spell("flip", flip)))
    return angles_deg * [-1 if angle in settings.flip else 1 for angle in ANGLES]


def relative_to(angles_deg: Angles, row: int) -> Angles:
    """The orientations as seen from the one in `row`."""
    rotations = _to_rotations(angles_deg)
    return _to_angles(rotations[row].inv() * rotations)


def first_settled_row(times_s: np.ndarray, angles_deg: Angles) -> int:
    """The first row after a placeholder, or after a fusion filter's race to its first estimate.

    A head starts to turn gradually. So if the first change is a jump, the log has not settled, and
    it has once the changes are no longer too fast for a head and have stopped slowing down.
    """
    # A logger that is faster than its sensor repeats rows.
    rows = np.flatnonzero(np.r_[True, np.diff(angles_deg, axis=0).any(1)])
    if len(rows) < 2 or np.median(np.diff(times_s)) > _LONGEST_SENSOR_STEP_S:
        return 0
    turns_deg = np.append(_turns_deg(angles_deg[rows]), 0)
    steps_s = np.diff(times_s[rows], append=np.inf)
    if not angles_deg[0].any():  # A placeholder may stand for long, and ends at once.
        steps_s[0] = times_s[rows[1]] - times_s[rows[1] - 1]
    speeds = turns_deg / np.maximum(steps_s, 1e-6)
    sudden = steps_s[0] <= _LONGEST_SENSOR_STEP_S and turns_deg[0] > 5 * turns_deg[1]
    if not (sudden or speeds[0] > _FASTEST_DEG_PER_S):
        return 0
    slowing = (speeds[1:] > _STILL_DEG_PER_S) & (speeds[1:] < 0.999 * speeds[:-1])
    row = int(rows[1 + np.argmin(slowing | (speeds[1:] > _FASTEST_DEG_PER_S))])
    in_time = row < len(times_s) - 1 and times_s[row] - times_s[rows[1]] < _LONGEST_SETTLING_S
    return row if in_time and _turns_deg(angles_deg[[0, row]])[0] > _LEAST_JUMP_DEG else 0


def zigzags(times_s: np.ndarray, angles_deg: Angles) -> bool:
    """Whether jumps that no head makes are frequent, as where two devices' rows are mixed."""
    step_s = np.ptp(times_s) / len(times_s)
    jumps = _turns_deg(angles_deg) > max(2 * _FASTEST_DEG_PER_S * step_s, _LEAST_JUMP_DEG)
    return bool(jumps.sum() >= max(_FEWEST_ZIGZAGS, len(jumps) / 20))


def _turns_deg(angles_deg: Angles) -> np.ndarray:
    """The angle of the turn from each row to the next."""
    quaternions = _to_rotations(angles_deg).as_quat()
    cosines = np.abs(np.sum(quaternions[1:] * quaternions[:-1], 1))
    return 2 * np.degrees(np.arccos(np.minimum(cosines, 1)))


def _unit(table: Table, settings: TrackSettings, angle: str) -> str | None:
    if settings.angle_unit:
        return settings.angle_unit
    return table.unit(angle, angle_unit(angle, table.headings[angle]), DEGREES_PER_UNIT)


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


def _quaternions(table: Table) -> "Rotation":
    """Each turns the sensor from rest to where it is. Zeros before the first are a placeholder."""
    from scipy.spatial.transform import Rotation

    quaternions = np.stack([table.numbers(part) for part in QUATERNION], -1)
    first = np.argmax(quaternions.any(1))
    quaternions[:first] = quaternions[first]
    lengths = np.hypot.reduce(quaternions.clip(-_LARGEST_ANGLE, _LARGEST_ANGLE), axis=-1)
    for index in np.flatnonzero(np.abs(lengths - 1) > _LENGTH_TOLERANCE).tolist():
        raise table.rows[index].error(
            f"the quaternion has the length {lengths[index]:.3g}, so it is no orientation. "
            "Remove the rows in which tracking was lost, or scale it to 1."
        )
    return Rotation.from_quat(quaternions)


def _in_our_axes(turns: "Rotation", settings: TrackSettings, notes: list[str]) -> Angles:
    if not settings.axes:
        notes.append(
            "it does not say where the sensor's axes point: x front, y left and z up are taken. "
            f"Confirm that with {settings.spell('axes', 'flu')}, or give others, such as rub "
            "(OpenXR), ruf (Unity), rfu (a phone lying flat) or frd (aerospace)."
        )
    to_ours = np.array([DIRECTIONS[letter] for letter in settings.axes or "flu"]).T
    return _to_angles(turns.from_matrix(to_ours @ turns.as_matrix() @ to_ours.T))


def _from_slanted_sensor(table: Table, turns: "Rotation", logger: Logger) -> Angles:
    """The head in a world that gravity levels, by the mounting that keeps it most upright."""
    gravity = [table.rows[0].number(axis) for axis in GRAVITY]
    if not 1 < math.hypot(*gravity) < 100:
        raise table.rows[0].error("its gravity is far from 9.81 m/s². Correct it.")
    level = turns.align_vectors([[0, 0, -1]], [gravity])[0]
    heads = [
        level * turns * turns.from_matrix([np.cross(y, z), y, z])
        for y, z in np.reshape(logger.mountings, (-1, 2, 3))
    ]
    return _to_angles(max(heads, key=lambda head: head.as_matrix()[:, 2, 2].mean()))


def _to_rotations(angles_deg: Angles) -> "Rotation":
    from scipy.spatial.transform import Rotation

    return Rotation.from_euler("ZYX", angles_deg * _EULER_SIGNS, degrees=True)


def _to_angles(rotations: "Rotation") -> Angles:
    # Looking straight up, yaw and roll are one turn. SciPy warns, and gives it all to the yaw.
    with warnings.catch_warnings(action="ignore"):
        return rotations.as_euler("ZYX", degrees=True) * _EULER_SIGNS
