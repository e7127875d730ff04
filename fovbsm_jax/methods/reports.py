"""Fields of view and point sources as rows of a report. Directions are in the array's frame."""

from typing import Any

import jax
import numpy as np

from fovbsm_jax.acoustics.directions import wrap_deg
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import Sources

# A source is minor below these shares of another's gain. Chosen on validation scenes.
_TALKER_SHARE = 1 / 8
_SAME_AZIMUTH_DEG, _SAME_AZIMUTH_SHARE = 15.0, 0.6
_FARTHEST_M = 2.0


def describe_view(view: FieldOfView) -> list[dict[str, Any]]:
    """A field of view as one source, with its apertures."""
    return [{name: round(float(value), 2) for name, value in view._asdict().items()}]


def _are_talkers(azimuths_deg: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Which sources explain enough of the recording not to be another's reflection."""
    # Reflections off the floor and the ceiling are strong, and keep their source's azimuth.
    apart_deg = np.abs(wrap_deg(azimuths_deg[:, None] - azimuths_deg))
    shares = np.where(apart_deg < _SAME_AZIMUTH_DEG, _SAME_AZIMUTH_SHARE, _TALKER_SHARE)
    return gains >= np.max(shares * gains, 1)


def describe_sources(
    sources: Sources, gains: Any
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The sources, always with the strongest, and the minor ones, which look like reflections."""
    (directions, nearness, strengths), gains = jax.device_get((sources, gains))
    levels, found = strengths.mean(0), ([], [])  # type: ignore[var-annotated]
    azimuths_deg = np.degrees(np.arctan2(directions[:, 1], directions[:, 0], dtype=float))
    talkers = _are_talkers(azimuths_deg, gains * (levels > 0))
    for k in np.flatnonzero(levels > 0):
        x, y, z = directions[k].tolist()
        record = {
            "azimuth_deg": round(float(azimuths_deg[k]), 2),
            "elevation_deg": round(float(np.degrees(np.arctan2(z, np.hypot(x, y)))), 2),
            # Farther away a small array sees a plane wave.
            "distance_m": round(1 / float(nearness[k]), 3)
            if nearness[k] > 1 / _FARTHEST_M
            else None,
            "strength_db": round(float(10 * np.log10(levels[k])), 1),
        }
        found[bool(k and not talkers[k])].append(record)
    return found
