"""Head trackers' logs: their columns, clocks and axes."""

from fovbsm_jax.io.tracks.columns import AngleUnit, TimeUnit, TrackSettings
from fovbsm_jax.io.tracks.log import TrackLog, read_track_log

__all__ = ["AngleUnit", "TimeUnit", "TrackLog", "TrackSettings", "read_track_log"]
