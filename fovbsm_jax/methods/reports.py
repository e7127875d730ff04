"""What a method heard, in the terms of `render --report`. Directions are in the array's frame."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from fovbsm_jax.acoustics.directions import wrap_deg
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import Sources
from fovbsm_jax.methods.interface import Event
from fovbsm_jax.microphones.faults import MicrophoneFault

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


# A recording's segments and events, and the report of them.

REPORT_VERSION = 2
"""Version 2 has every key of version 1, and `array`, `channels`, `events` and `faults`."""
_SAME_TIME_S = 1e-3


class Segment(NamedTuple):
    """A stretch of a recording with one estimate.

    Attributes:
        start_s: Its start.
        end_s: Its end, which is the next one's start.
        sources: What the method heard, strongest first, each with at least `azimuth_deg` and
            `elevation_deg`.
        minor_sources: Further arrivals that the method uses, mostly reflections.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> fb.Renderer("bsm").render(np.zeros((5, 1600))).segments
        [Segment(start_s=0.0, end_s=0.1, sources=[], minor_sources=[])]
    """

    start_s: float
    end_s: float
    sources: list[dict[str, Any]]
    minor_sources: list[dict[str, Any]]


OnSegment = Callable[[Segment, Any], None]
"""Takes a segment and its `Plan`."""


@dataclass
class Log:
    """What is learnt while a recording is rendered."""

    on_segment: OnSegment
    plans: bool
    """Whether `on_segment` reads the plans."""
    method: str = ""
    """The method's name, or the stand-in's if that rendered everything."""
    events: list[Event] = field(default_factory=list)
    faults: tuple[MicrophoneFault, ...] = ()


def joined(events: Iterable[Event], duration_s: float) -> tuple[Event, ...]:
    """The events within the recording, in order. Those of one kind that touch become one."""
    kept: list[Event] = []
    for kind, start_s, end_s in sorted(events):
        start_s, end_s = max(float(start_s), 0.0), min(float(end_s), duration_s)
        if kept and kept[-1].kind == kind and start_s <= kept[-1].end_s + _SAME_TIME_S:
            kept[-1] = kept[-1]._replace(end_s=max(round(end_s, 3), kept[-1].end_s))
        elif start_s < end_s:
            kept.append(Event(kind, round(start_s, 3), round(end_s, 3)))
    return tuple(sorted(kept, key=lambda event: event.start_s))


def as_report(
    method: str,
    array_name: str,
    channels: Sequence[int],
    segments: Sequence[Segment],
    events: Sequence[Event],
    faults: Sequence[MicrophoneFault],
) -> dict[str, Any]:
    """The report's JSON. `channels` gives each microphone's channel in the recording."""
    return {
        "version": REPORT_VERSION,
        "method": method,
        "array": array_name,
        "channels": list(channels),
        "segments": [segment._asdict() for segment in segments],
        "events": [event._asdict() for event in events],
        "faults": [fault._asdict() | {"channel": channels[fault.microphone]} for fault in faults],
    }
