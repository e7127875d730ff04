"""A training scene without its device, so that all devices of one size share a compiled step.

Arrays and HRTF sets come in many shapes, and each shape would be compiled anew. But once the search
has placed the sources, a plan needs only their responses, and those can be cached with the summary.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Complex

from fovbsm_jax.filters.rig import Rig, source_columns
from fovbsm_jax.methods.focus.summary import Summary
from fovbsm_jax.methods.voice.separation import Separation


class Lesson(NamedTuple):
    """A summary, the responses for its sources, and what renders any wearer."""

    summary: Summary
    steering: Complex[Array, "bin mic source"]
    ears: Complex[Array, "bin ear source"]
    wearer: Separation | None = None


def make_lesson(rig: Rig, summary: Summary, wearer: Separation | None = None) -> Lesson:
    """Look the sources up in the rig's array and HRTF set."""
    sources = summary.sources._replace(strengths=summary.sources.strengths[:1])
    steering, ears, _ = source_columns(rig, sources)
    return Lesson(summary, steering, ears, wearer)


@dataclass(frozen=True)
class _LookedUp:
    """Stands in for an array, and answers with the responses for one lesson's sources."""

    lesson: Lesson

    @property
    def count(self) -> int:
        return self.lesson.steering.shape[1]

    def steering(self, *_: Any) -> Array:
        return self.lesson.steering


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BareRig(Rig):
    """A rig's grid and design, without its array and its HRTF set."""

    @classmethod
    def of(cls, rig: Rig) -> "BareRig":
        absent: Any = None
        return cls(absent, absent, rig.grid, rig.design, rig.head_deg, rig.rate_hz)

    def for_lesson(self, lesson: Lesson) -> "BareRig":
        """The rig that can design filters for this lesson's sources, and for no others."""
        looked_up: Any = _LookedUp(lesson)
        return dataclasses.replace(self, array=looked_up)

    def ears(self, *_: Any, **__: Any) -> Array:
        assert isinstance(self.array, _LookedUp)
        return self.array.lesson.ears
