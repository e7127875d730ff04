"""A tracker's log, read once and then lined up with each recording."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.limits import MAX_TEXT_BYTES, MAX_TRACK_BYTES, MAX_TRACK_TIME_S
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tables import Row, Table, parse_table
from fovbsm_jax.io.text import read_text
from fovbsm_jax.io.tracks.columns import (
    SECONDS_PER_UNIT,
    Logger,
    TrackColumns,
    TrackSettings,
    time_unit,
)
from fovbsm_jax.io.tracks.orientation import (
    Angles,
    first_settled_row,
    read_orientation,
    relative_to,
    zigzags,
)

# From a log's clock to seconds since the start of a recording.

_SLACK_S = 1.0  # A tracker may start or stop this far from the recording without remark.
_FAR_LONGER = 10
_SHORTEST_GAP_S = 0.5
_SHORTEST_STEP_S = 5e-4  # No tracker logs faster than 2 kHz.
# Without a recording to compare with: a log of many rows has one at least every two seconds, and
# a clock that starts after a minute is not the recording's.
_MANY_ROWS, _LONGEST_STEP_S, _LATEST_START_S = 20, 2.0, 60.0


def _read_clock(
    table: Table, settings: TrackSettings, logger: Logger
) -> tuple[np.ndarray, str | None]:
    """The readings of the column `time`, never decreasing, and their unit if it is known."""
    unit: str | None = "s"
    if ":" in table.rows[0]["time"]:
        readings = np.array([_from_date(row) for row in table])
    else:
        readings, unit = table.numbers("time"), settings.time_unit or logger.time_unit
        unit = unit or table.unit("time", time_unit(table.headings["time"]), SECONDS_PER_UNIT)
    for index in np.flatnonzero(np.abs(readings) > 2**64).tolist():
        raise table.rows[index].error(f"the time {readings[index]:g} is beyond any clock.")
    if logger.time_steps:
        readings = np.cumsum(readings)
    if logger.time_bits:
        readings = np.unwrap(readings, period=2**logger.time_bits)
    _check_one_device(table, readings)
    for index in np.flatnonzero(np.diff(readings) < 0).tolist():
        before, after = (row["time"] for row in table.rows[index : index + 2])
        raise table.rows[index + 1].error(
            f"the time goes back from {before} to {after}. Sort the rows by time, or keep those "
            "of one device and one recording."
        )
    return readings, unit


def _check_one_device(table: Table, readings: np.ndarray) -> None:
    """Refuse a column that names devices whose times overlap. A row counter has no overlap."""
    spans: dict[str, list[float]] = defaultdict(list)
    for row, reading in zip(table, readings, strict=True):
        spans[row["device"]].append(reading)
    named = sorted((min(x), max(x), name) for name, x in spans.items() if name and len(x) > 1)
    for (_, end, first), (start, _, second) in itertools.pairwise(named):
        if start < end:
            raise InputError(
                f"{table.rows[0].path}: its rows alternate between two devices or more, as the "
                f"column {table.headings['device']} shows: '{first[:40]}' and '{second[:40]}'. "
                "Keep the rows of the one on the head."
            )


def _spread_over_ticks(times_s: np.ndarray) -> np.ndarray:
    """Where many rows share each time, as under stamps in whole seconds, space them evenly.

    Two rows at one time are left: they make a jump. The log began part of the way through its
    first tick, and ended within its last.
    """
    stamps_s, firsts, counts = np.unique(times_s, return_index=True, return_counts=True)
    if len(stamps_s) < 2 or counts.mean() <= 2:
        return times_s
    steps_s = np.diff(stamps_s)
    ticks_s = np.minimum(np.append(steps_s, np.inf), np.quantile(steps_s, 0.5, method="lower"))
    slots = counts.copy()
    usual = np.median(counts[1:-1]) if len(counts) > 2 else counts.max()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], usual)
    firsts[0] -= slots[0] - counts[0]
    places = np.arange(len(times_s)) - np.repeat(firsts, counts)
    return times_s + places * np.repeat(ticks_s / slots, counts)


def gaps(times_s: np.ndarray, duration_s: float | None) -> Iterator[str]:
    """Where a dense log has no rows while the recording runs, if anywhere."""
    if len(times_s) < _MANY_ROWS:
        return
    steps_s = np.diff(times_s)
    heard = (times_s[1:] > 0) & (times_s[:-1] < (duration_s or np.inf))
    long = heard & (steps_s > max(_SHORTEST_GAP_S, _FAR_LONGER * np.median(steps_s)))
    if long.any():
        row = np.argmax(steps_s * long)
        others = f", the longest of {long.sum()}" * bool(long.sum() > 1)
        yield (
            f"it has a gap with no rows from {times_s[row]:.2f} to {times_s[row + 1]:.2f} s"
            f"{others}. The motion there is made up as a steady turn. Add rows if that matters."
        )


def _likely_unit(readings: np.ndarray, duration_s: float | None) -> str:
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


def _has_own_clock(times_s: np.ndarray, duration_s: float | None) -> bool:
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


# The log, and its place in a recording.


_ABOUT_FRONT_DEG = 10
_HEADER_LINES = 200


@dataclass(frozen=True)
class TrackLog:
    """Orientations at the readings of the log's own clock, whose unit may be unknown."""

    path: StrPath
    settings: TrackSettings
    readings: Float[np.ndarray, " row"]
    time_unit: str | None
    angles_deg: Angles
    logger: Logger

    def lined_up(self, duration_s: float | None) -> tuple[Float[np.ndarray, " row"], Angles]:
        """Seconds into a recording this long, and the angles. Guesses are warned of."""
        notes: list[str] = []
        times_s = self._times_s(duration_s, notes)
        if duration_s is not None and np.ptp(self.angles_deg, axis=0).any():
            spell = self.settings.spell
            way_out = (
                f"If its clock is another, set it as in {spell('offset_s', 12.5)} or "
                f"{spell('time_unit', 'ms')}."
            )
            notes += [f"{misfit} {way_out}" for misfit in misfits(times_s, duration_s)]
        notes += gaps(times_s, duration_s)
        if zigzags(times_s, self.angles_deg):
            notes.append(
                "it jumps to and fro faster than a head can, as if its rows alternate between two "
                "devices. Keep the rows of the one on the head."
            )
        angles_deg = self._centred(times_s, notes)
        _warn(self.path, notes)
        return times_s, angles_deg

    def _centred(self, times_s: np.ndarray, notes: list[str]) -> Angles:
        angles_deg, start = self.angles_deg.copy(), int(np.argmin(np.abs(times_s)))
        if self.settings.recentre:
            settled = first_settled_row(times_s, angles_deg)
            if settled > start:
                angles_deg[:settled] = angles_deg[settled]
                notes.append(
                    f"its first {settled} row(s) are a placeholder or have not settled, so the "
                    f"orientation at {times_s[settled]:.2f} s is taken as facing front."
                )
            return relative_to(angles_deg, start)
        yaw_deg = angles_deg[start, 0]
        if self.logger.yaw_zero == "anywhere":
            angles_deg[:, 0] = (angles_deg[:, 0] - yaw_deg + 180) % 360 - 180
        elif self.logger.yaw_zero == "north" and abs(yaw_deg) > _ABOUT_FRONT_DEG:
            notes.append(
                f"its yaw counts from a compass direction, and starts at {yaw_deg:.0f}°. "
                f"To start facing front, use {self.settings.spell('recentre', True)}."
            )
        return angles_deg

    def _times_s(self, duration_s: float | None, notes: list[str]) -> np.ndarray:
        spell, offset_s = self.settings.spell, self.settings.offset_s
        unit = self.time_unit or _likely_unit(self.readings, duration_s)
        if not self.time_unit and unit != "s":
            notes.append(
                f"its times have no unit, and are read as {unit}: as seconds they would be far too "
                f"long. Confirm that with {spell('time_unit', unit)}, or give another unit."
            )
        times_s = _spread_over_ticks(self.readings * SECONDS_PER_UNIT[unit])
        if offset_s is None and _has_own_clock(times_s, duration_s):
            offset_s = float(times_s[0])
            notes.append(
                f"its clock starts at {round(offset_s, 6)} s, so its first row is taken as the "
                "start of the recording. Otherwise give the clock's time at that start, as in "
                f"{spell('offset_s', round(offset_s, 6))}."
            )
        if np.ptp(times_s) > MAX_TRACK_TIME_S:
            raise InputError(
                f"{self.path}: it lasts {np.ptp(times_s):.3g} s, but the limit is "
                f"{MAX_TRACK_TIME_S:,} s. Give the unit of time, as in {spell('time_unit', 'us')}."
            )
        return times_s - (offset_s or 0)


def read_track_log(path: StrPath, settings: TrackSettings) -> TrackLog:
    """Read a table of times with angles or quaternions. Doubts about the axes are warned of."""
    columns, text = TrackColumns(), read_text(path, MAX_TRACK_BYTES)
    # An Aria trajectory has 1000 rows a second, and passes the size of other tables in minutes.
    if (stride := math.ceil(len(text) / MAX_TEXT_BYTES)) > 1:
        lines = enumerate(text.split("\n"))
        text = "\n".join(x if k < _HEADER_LINES or not k % stride else "" for k, x in lines)
    table = parse_table(path, text, columns, comments=True)
    if stride > 1 and columns.logger.time_steps:
        raise InputError(f"{path}: the limit for this kind of log is 64 MiB. Split it.")
    readings, time_unit = _read_clock(table, settings, columns.logger)
    angles_deg = read_orientation(table, settings, columns.logger, columns.notes)
    _warn(path, columns.notes)
    return TrackLog(path, settings, readings, time_unit, angles_deg, columns.logger)


def _warn(path: StrPath, notes: list[str]) -> None:
    for note in notes:
        warnings.warn(f"{path}: {note}", InputWarning, stacklevel=4)
