"""What a method heard, in the terms of `render --report`. Directions are in the array's frame."""

from typing import Any, NamedTuple


class Segment(NamedTuple):
    """A stretch of a recording with one estimate."""

    start_s: float
    end_s: float
    sources: list[dict[str, Any]]
    """Strongest first."""
    minor_sources: list[dict[str, Any]]
    """Further arrivals that the method uses, mostly reflections."""
