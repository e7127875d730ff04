"""The listener's head orientation over time, from a CSV file."""

import numpy as np

from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tracks import TrackSettings, read_track_log


def load_head_track(path: StrPath) -> tuple[np.ndarray, np.ndarray]:
    """Times in seconds [row], and yaw, pitch and roll in degrees [row, 3]."""
    return read_track_log(path, TrackSettings()).lined_up(None)
