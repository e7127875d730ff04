"""A tracker's log, read once and then lined up with each recording."""

import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.limits import MAX_TRACK_TIME_S
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tables.reader import parse_table
from fovbsm_jax.io.text import read_text
from fovbsm_jax.io.tracks.clock import has_own_clock, likely_unit, misfits, read_clock
from fovbsm_jax.io.tracks.columns import TrackColumns
from fovbsm_jax.io.tracks.orientation import Angles, read_orientation, relative_to
from fovbsm_jax.io.tracks.settings import SECONDS_PER_UNIT, TrackSettings


@dataclass(frozen=True)
class TrackLog:
    """Orientations at the readings of the log's own clock, whose unit may be unknown."""

    path: StrPath
    settings: TrackSettings
    readings: Float[np.ndarray, " row"]
    time_unit: str | None
    angles_deg: Angles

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
        _warn(self.path, notes)
        if self.settings.recentre:
            return times_s, relative_to(self.angles_deg, int(np.argmin(np.abs(times_s))))
        return times_s, self.angles_deg

    def _times_s(self, duration_s: float | None, notes: list[str]) -> np.ndarray:
        spell, offset_s = self.settings.spell, self.settings.offset_s
        unit = self.time_unit or likely_unit(self.readings, duration_s)
        if not self.time_unit and unit != "s":
            notes.append(
                f"its times have no unit, and are read as {unit}: as seconds they would be far too "
                f"long. Confirm that with {spell('time_unit', unit)}, or give another unit."
            )
        times_s = self.readings * SECONDS_PER_UNIT[unit]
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
    columns = TrackColumns()
    table = parse_table(path, read_text(path), columns, comments=True)
    readings, time_unit = read_clock(table, settings)
    angles_deg = read_orientation(table, settings, columns.notes)
    _warn(path, columns.notes)
    return TrackLog(path, settings, readings, time_unit, angles_deg)


def _warn(path: StrPath, notes: list[str]) -> None:
    for note in notes:
        warnings.warn(f"{path}: {note}", InputWarning, stacklevel=4)
