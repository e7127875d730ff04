"""The options that say how to read a head tracker's log."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from fovbsm_jax.errors import InputError

if TYPE_CHECKING:
    from fovbsm_jax.io.tracks import TrackLog
    from fovbsm_jax.rendering.head import HeadTrack


@dataclass(frozen=True, kw_only=True)
class TrackOptions:
    """How the listener's head moves."""

    head_track: Path | None = None
    """A CSV of times with yaw, pitch and roll or a quaternion. --yaw, --pitch and --roll are added
    to it."""
    track_offset: float | None = None
    """The time on the track's clock, in seconds, at which the recording starts. The default is 0,
    or the first row's time if the clock starts far from 0."""
    track_time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of the track's times, whatever their heading says."""
    track_angle_unit: Literal["deg", "rad"] | None = None
    """The unit of the track's angles, whatever their headings say."""
    track_axes: str | None = None
    """Where the x, y and z of the track's quaternions point, from front, back, left, right, up and
    down: flu (the default), rub for OpenXR, ruf for Unity, frd for aerospace."""
    track_flip: str | None = None
    """The track's angles that run the other way, such as yaw or yaw,roll."""
    track_recentre: bool = False
    """Take the track's orientation at the recording's start, once settled, as facing front."""

    def head_track_for(self, duration_s: float) -> "HeadTrack":
        """The checked track for a recording this long; without one, a head that faces front."""
        from fovbsm_jax.rendering.head import HeadTrack, as_head_track

        log = self.track_log
        return HeadTrack(*log.lined_up(duration_s)) if log else as_head_track((0, 0, 0))

    @functools.cached_property
    def track_log(self) -> "TrackLog | None":
        """The file, read on first use."""
        from fovbsm_jax.io.tracks import TrackSettings, read_track_log

        settings = TrackSettings(
            self.track_offset,
            self.track_time_unit,
            self.track_angle_unit,
            self.track_axes,
            tuple((self.track_flip or "").replace(",", " ").split()),
            self.track_recentre,
            flags=True,
        )
        if self.head_track is not None:
            return read_track_log(self.head_track, settings)
        if settings != TrackSettings(flags=True):
            raise InputError("the --track options describe a file. Name it with --head-track.")
        return None
