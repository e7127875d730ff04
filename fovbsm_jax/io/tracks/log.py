"""A tracker's log, read once and then lined up with each recording."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.limits import MAX_TEXT_BYTES, MAX_TRACK_BYTES, MAX_TRACK_TIME_S
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tables.reader import parse_table
from fovbsm_jax.io.text import read_text
from fovbsm_jax.io.tracks.clock import (
    gaps,
    has_own_clock,
    likely_unit,
    misfits,
    read_clock,
    spread_over_ticks,
)
from fovbsm_jax.io.tracks.columns import TrackColumns
from fovbsm_jax.io.tracks.loggers import Logger
from fovbsm_jax.io.tracks.orientation import (
    Angles,
    first_settled_row,
    read_orientation,
    relative_to,
    zigzags,
)
from fovbsm_jax.io.tracks.settings import SECONDS_PER_UNIT, TrackSettings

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
        unit = self.time_unit or likely_unit(self.readings, duration_s)
        if not self.time_unit and unit != "s":
            notes.append(
                f"its times have no unit, and are read as {unit}: as seconds they would be far too "
                f"long. Confirm that with {spell('time_unit', unit)}, or give another unit."
            )
        times_s = spread_over_ticks(self.readings * SECONDS_PER_UNIT[unit])
        if offset_s is None and has_own_clock(times_s, duration_s):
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
    readings, time_unit = read_clock(table, settings, columns.logger)
    angles_deg = read_orientation(table, settings, columns.logger, columns.notes)
    _warn(path, columns.notes)
    return TrackLog(path, settings, readings, time_unit, angles_deg, columns.logger)


def _warn(path: StrPath, notes: list[str]) -> None:
    for note in notes:
        warnings.warn(f"{path}: {note}", InputWarning, stacklevel=4)
