"""The listener's head orientation over time, from a CSV file."""

import math

import numpy as np

from fovbsm_jax.io.limits import MAX_TRACK_TIME_S
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tables import Table, read_table

_ANGLES = ("yaw_deg", "pitch_deg", "roll_deg")
_TIME_UNITS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3}
_ANGLE_UNITS = {"deg": 1.0, "degrees": 1.0, "rad": 180 / math.pi, "radians": 180 / math.pi}
_ALIASES = {"time_s": ["time", *(f"time_{unit}" for unit in _TIME_UNITS)]} | {
    f"{angle}_deg": [angle, *(f"{angle}_{unit}" for unit in _ANGLE_UNITS)]
    for angle in ("yaw", "pitch", "roll")
}


def load_head_track(path: StrPath) -> tuple[np.ndarray, np.ndarray]:
    """Times in seconds [row], never decreasing, and yaw, pitch and roll in degrees [row, 3].

    The angles are as the file gives them, so they may wrap.
    """
    table = read_table(path, ("time_s", "yaw_deg"), _ANGLES[1:], _ALIASES, comments=True)
    times_s = _column(table, "time_s", _TIME_UNITS)
    for index in np.flatnonzero(np.abs(times_s) > MAX_TRACK_TIME_S).tolist():
        raise table.rows[index].error(
            f"the time {times_s[index]:.0f} s looks like a clock reading. "
            "Count from the start of the recording."
        )
    for index in np.flatnonzero(np.diff(times_s) < 0).tolist():
        raise table.rows[index + 1].error(
            f"the time goes back from {times_s[index]:g} s to {times_s[index + 1]:g} s. "
            "Sort the rows by time."
        )
    return times_s, np.stack([_column(table, angle, _ANGLE_UNITS) for angle in _ANGLES], -1)


def _column(table: Table, column: str, units: dict[str, float]) -> np.ndarray:
    if column not in table.headings:
        return np.zeros(len(table.rows))
    return table.numbers(column) * units.get(table.headings[column].rpartition("_")[2], 1.0)
