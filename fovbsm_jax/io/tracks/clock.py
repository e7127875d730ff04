"""From a log's clock to seconds since the start of a recording."""

import itertools
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from fovbsm_jax.io.limits import MAX_TRACK_TIME_S
from fovbsm_jax.io.tables import Row, Table
from fovbsm_jax.io.tracks.columns import time_unit
from fovbsm_jax.io.tracks.settings import SECONDS_PER_UNIT, TrackSettings

_SLACK_S = 1.0  # A tracker may start or stop this far from the recording without remark.
_FAR_LONGER = 10
_SHORTEST_STEP_S = 5e-4  # No tracker logs faster than 2 kHz.
# Without a recording to compare with: a log of many rows has one at least every two seconds, and
# a clock that starts after a minute is not the recording's.
_MANY_ROWS, _LONGEST_STEP_S, _LATEST_START_S = 20, 2.0, 60.0


def read_clock(table: Table, settings: TrackSettings) -> tuple[np.ndarray, str | None]:
    """The readings of the column `time`, never decreasing, and their unit if it is known."""
    if ":" in table.rows[0]["time"]:
        readings, unit = np.array([_from_date(row) for row in table]), "s"
    else:
        readings = table.numbers("time")
        unit = settings.time_unit or time_unit(table.headings["time"]) or ""
    for index in np.flatnonzero(np.abs(readings) > 2**64).tolist():
        raise table.rows[index].error(f"the time {readings[index]:g} is beyond any clock.")
    for index in np.flatnonzero(np.diff(readings) < 0).tolist():
        before, after = (row["time"] for row in table.rows[index : index + 2])
        raise table.rows[index + 1].error(
            f"the time goes back from {before} to {after}. Sort the rows by time."
        )
    return readings, unit or None


def likely_unit(readings: np.ndarray, duration_s: float | None) -> str:
    """Seconds, unless the log is far too long in them and makes sense in a finer unit."""
    steps = np.diff(np.unique(readings))
    if not steps.size:
        return "s"
    span, step = steps.sum(), np.median(steps)
    for (unit, seconds), (_, finer) in itertools.pairwise(SECONDS_PER_UNIT.items()):
        too_slow = len(readings) >= _MANY_ROWS and step * seconds > _LONGEST_STEP_S
        if duration_s is None:
            too_long = too_slow
        else:
            too_long = span * seconds > _FAR_LONGER * duration_s and (
                too_slow or span * finer >= duration_s / 2
            )
        too_long |= span * seconds > MAX_TRACK_TIME_S
        if not too_long or step * finer < _SHORTEST_STEP_S:
            return unit
    return "ns"


def has_own_clock(times_s: np.ndarray, duration_s: float | None) -> bool:
    """Whether the times count from something else than the recording's start, such as a boot."""
    first_s, last_s = times_s[0], times_s[-1]
    if abs(first_s) <= _SLACK_S:
        return False
    if first_s < 0:
        return bool(last_s <= 0)
    if duration_s is None:
        return bool(first_s > _LATEST_START_S)
    # A track that starts late runs past the end by as much, if it should have started at 0.
    return bool(first_s >= duration_s or last_s - duration_s > first_s / 2)


def misfits(times_s: np.ndarray, duration_s: float) -> Iterator[str]:
    """How a track fails to cover a recording, if it does.

    A few key poses may start late and end early, since the ends hold. A dense log should not.
    """
    first_s, last_s = times_s[0], times_s[-1]
    extent = f"the track runs from {first_s:.10g} to {last_s:.10g} s"
    recording = f"the recording of {duration_s:.4g} s"
    if first_s >= duration_s or last_s <= 0:
        yield f"{extent} and misses {recording}, so the head never moves."
    elif last_s - max(first_s, 0) > _FAR_LONGER * max(duration_s, _SLACK_S):
        yield f"{extent} and far outlasts {recording}, so little of it is used."
    elif len(times_s) >= _MANY_ROWS:
        still_s = max(first_s, 0) + max(duration_s - last_s, 0)
        if still_s > max(_SLACK_S, _FAR_LONGER * np.median(np.diff(times_s))):
            yield f"{extent}, so the head is still for {still_s:.3g} s of {recording}."


def _from_date(row: Row) -> float:
    """Seconds since 1970, in UTC unless a zone is given; for a time of day, since midnight."""
    text = row["time"]
    try:
        moment = datetime.fromisoformat(f"1970-01-01T{text}" if text[2:3] == ":" else text)
    except ValueError as error:
        raise row.error(
            f"the time is '{text[:40]}'. Write a number, or a date and time such as "
            "2025-01-31T14:05:09.250."
        ) from error
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
