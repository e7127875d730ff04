"""The listener's head over time."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tracks import AngleUnit, TimeUnit, TrackSettings, read_track_log
from fovbsm_jax.io.tracks.log import misfits

_THREE_ANGLES = "a head's orientation is three finite angles: yaw, pitch and roll in degrees."


class HeadTrack(NamedTuple):
    """Yaw, pitch and roll relative to the array, at increasing times. The ends hold.

    Args:
        times_s: Seconds since the start of the recording, never decreasing.
        angles_deg: For each time, the turn to the left, then upwards, then with the right ear down.

    Example:
        >>> import fovbsm_jax as fb
        >>> track = fb.HeadTrack([0, 2], [[0, 0, 0], [80, 10, 0]])
        >>> track.at(0.5).tolist()
        [20.0, 2.5, 0.0]
    """

    times_s: Float[np.ndarray, " row"]
    angles_deg: Float[np.ndarray, "row 3"]

    def at(self, time_s: float) -> np.ndarray:
        """The orientation at one time, interpolated the short way round.

        Args:
            time_s: Seconds since the start of the recording.

        Returns:
            Yaw, pitch and roll in degrees.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.HeadTrack([0, 1], [[170, 0, 0], [-170, 0, 0]]).at(0.5).tolist()
            [180.0, 0.0, 0.0]
        """
        times_s, angles_deg = _as_arrays(*self)
        after = np.searchsorted(times_s, time_s, "right")
        rows = np.clip([after - 1, after], 0, len(times_s) - 1)
        angles = np.unwrap(angles_deg[rows], period=360, axis=0)
        return np.array([np.interp(time_s, times_s[rows], x) for x in angles.T], np.float32)


def load_head_track(
    path: StrPath,
    duration_s: float | None = None,
    *,
    offset_s: float | None = None,
    time_unit: TimeUnit | None = None,
    angle_unit: AngleUnit | None = None,
    axes: str | None = None,
    flip: str | Sequence[str] = (),
    recentre: bool = False,
) -> HeadTrack:
    """Read a head tracker's log. Whatever has to be guessed gives an `InputWarning`.

    Args:
        path: A table of times with yaw, pitch and roll or with a quaternion, or a log of Sensor
            Logger, Xsens DOT, OpenTrack or Aria's MPS.
        duration_s: The recording's length, which helps to judge the log's clock.
        offset_s: The time on the log's clock at which the recording starts. The default is 0, or
            the first row's time if the clock starts far from 0.
        time_unit: "s", "ms", "us" or "ns", whatever the heading says.
        angle_unit: "deg" or "rad", whatever the headings say.
        axes: Where a quaternion's x, y and z point, as the initials of front, back, left, right,
            up and down. Ours are "flu"; OpenXR has "rub" and Unity "ruf".
        flip: Those of "yaw", "pitch" and "roll" that run the other way in the log.
        recentre: Take the orientation at the start of the recording as facing front, once
            the tracker has settled.

    Returns:
        The track, for a renderer's `head_deg`.

    Example:
        >>> import fovbsm_jax as fb
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "head.csv")
        ...     _ = path.write_text("time_ms,yaw_deg\\n52000,0\\n54000,80")
        ...     track = fb.load_head_track(path, offset_s=52)
        >>> track.at(1.0).tolist()
        [40.0, 0.0, 0.0]
    """
    if duration_s is not None and not 0 < duration_s < math.inf:
        raise InputError(f"duration_s={duration_s}: it must be a positive number of seconds.")
    flip = (flip,) if isinstance(flip, str) else tuple(flip)
    settings = TrackSettings(offset_s, time_unit, angle_unit, axes, flip, recentre)
    return HeadTrack(*read_track_log(path, settings).lined_up(duration_s))


def check_head_track(head_deg: HeadTrack | ArrayLike, duration_s: float) -> HeadTrack:
    """`as_head_track`, with a warning if a moving head's times do not fit the recording."""
    track = as_head_track(head_deg)
    if np.ptp(track.angles_deg, axis=0).any():
        for misfit in misfits(track.times_s, duration_s):
            advice = "Give times_s in seconds since the start of the recording."
            warnings.warn(f"head_deg: {misfit} {advice}", InputWarning, stacklevel=3)
    return track


def as_head_track(head_deg: HeadTrack | ArrayLike) -> HeadTrack:
    """A track as it is, or a still head's yaw, pitch and roll as a track."""
    given: Any = head_deg if isinstance(head_deg, HeadTrack) else ([0], [head_deg])
    track = HeadTrack(*_as_arrays(*given))
    if not np.isfinite(track.angles_deg).all():
        raise InputError(f"head_deg: {_THREE_ANGLES}")
    if not (np.isfinite(track.times_s).all() and np.all(np.diff(track.times_s) >= 0)):
        raise InputError("head_deg: a track's times_s must be finite and must not go back.")
    return track


def as_orientation(head_deg: HeadTrack | ArrayLike) -> np.ndarray:
    """Yaw, pitch and roll as float32, checked. Of a track, those at its time 0."""
    # A stream asks in every hop, so three numbers take a short cut.
    with suppress(TypeError, ValueError):
        angles = np.array(head_deg, np.float32)
        if angles.shape == (3,) and np.isfinite(angles).all():
            return angles
    return as_head_track(head_deg).at(0)


def _as_arrays(times_s: ArrayLike, angles_deg: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    try:
        times, angles = np.asarray(times_s, float), np.asarray(angles_deg, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"head_deg: {_THREE_ANGLES}") from error
    if times.ndim != 1 or not times.size or angles.shape != (times.size, 3):
        raise InputError(
            f"head_deg: {_THREE_ANGLES} A track needs them for at least one time, as times_s "
            f"(row,) and angles_deg (row, 3), but here these are {times.shape} and {angles.shape}."
        )
    return times, angles
