"""Head trackers' logs: their columns, clocks and axes."""

from fovbsm_jax.io.tracks.log import TrackLog, read_track_log
from fovbsm_jax.io.tracks.settings import AngleUnit, TimeUnit, TrackSettings

__all__ = ["AngleUnit", "TimeUnit", "TrackLog", "TrackSettings", "read_track_log"]
