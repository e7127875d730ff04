"""What scoring one scene or recording gives, and what data sets and recordings have in common."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from fovbsm_jax.evaluation.entries import Entry
from fovbsm_jax.evaluation.outputs import Outputs
from fovbsm_jax.evaluation.sums import Scores

CLIP_S = 5.0
"""The longest excerpt that a report plays."""
REFERENCE = "reference"


class Problem(NamedTuple):
    """Why a recording, or one method on it, has no scores."""

    name: str
    method: str | None
    message: str


@dataclass
class Trial:
    """All methods on one scene or recording."""

    index: int
    rate_hz: int = 0
    conditions: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Scores] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    delays_s: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """For each method, the times to find each turn's talker."""
    track: dict[str, Any] | None = None


class Clip(NamedTuple):
    """An excerpt of the reference and of each method's output."""

    rate_hz: int
    signals: dict[str, np.ndarray]


class Material(Protocol):
    """A data set or a folder of recordings, with what is to be scored on it."""

    entries: list[Entry]
    outputs: dict[str, Outputs]
    notes: list[str]
    order: list[int]
    """The indices to score, in the order that is cheapest."""

    def describe(self) -> dict[str, Any]:
        """The `data` of the results."""

    def score(self, slot: int, index: int) -> Trial:
        """Every method on one scene or recording. Calls at one time have different slots."""

    def clip(self, index: int, labels: list[str]) -> Clip:
        """These methods' outputs once more, to listen to."""
