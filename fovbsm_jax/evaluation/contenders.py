"""The entries made ready for one device, each as a function from a scene to its rendering."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.evaluation.baselines import Oracle, SrpPhat
from fovbsm_jax.evaluation.entries import MICROPHONES, ORACLE, Entry
from fovbsm_jax.evaluation.microphones import NearestMicrophones
from fovbsm_jax.evaluation.signals import OnSegment, Surveyed
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.registry import BASELINE
from fovbsm_jax.rendering.head import as_head_track
from fovbsm_jax.rendering.offline import Renderer, Rendering
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.rendering.setup import prepare_engine
from fovbsm_jax.rendering.stream_renderer import StreamRenderer
from fovbsm_jax.simulation.dataset import Example

_POLL_HOPS = 4
"""How often a stream is asked what it hears: once for each of its updates."""


class Contender(Protocol):
    """Renders simulated scenes."""

    listens: bool
    """False if it treats every recording alike, and so has no sources to report."""

    def __call__(self, example: Example) -> Rendering:
        """The scene's rendering."""


class Offline:
    """A method through `Renderer`."""

    def __init__(self, renderer: Any, checks: bool = False) -> None:
        self.renderer, self.listens, self.checks = renderer, renderer.engine.listens, checks

    def __call__(self, example: Example) -> Rendering:
        return self.renderer.render(example.signals.microphones, (example.scene.yaw_deg, 0, 0))

    def blocks(self, source: Surveyed, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The output for a recording, block by block."""
        return self._blocks(source, on_segment, parts=source.parts if self.checks else None)

    def _blocks(self, source: Surveyed, on_segment: OnSegment, **more: Any) -> Iterator[np.ndarray]:
        signal, head = source.signal, as_head_track((0, 0, 0))
        return self.renderer.render_blocks(
            signal.blocks, signal.frames, head, lambda segment, _: on_segment(segment), **more
        )


class Streamed(Offline):
    """A method through `StreamRenderer`, with the latency taken out."""

    def __call__(self, example: Example) -> Rendering:
        """A segment holds what the stream knew at its start."""
        stream, microphones = self.renderer, example.signals.microphones
        rate_hz, size = stream.engine.rig.rate_hz, _POLL_HOPS * stream.engine.rig.hop
        stream.reset((example.scene.yaw_deg, 0, 0))
        outputs, segments, filters = [], [], []
        for start in range(0, microphones.shape[1], size):
            segments.append(Segment(start / rate_hz, (start + size) / rate_hz, *stream.heard()))
            filters.append(np.array(stream.state.plan.filters))
            outputs.append(stream.process(microphones[:, start : start + size]))
        outputs.append(stream.process(np.zeros((len(microphones), stream.latency_samples))))
        binaural = np.concatenate(outputs, 1)[:, stream.latency_samples :]
        return Rendering(binaural, segments, cast(list, filters))

    def blocks(self, source: Surveyed, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The stream finds faulty microphones for itself, as it would live."""
        return self._blocks(source, on_segment)


class Conditions(NamedTuple):
    """What all entries are told."""

    array: MicrophoneArray
    hrtf: Responses
    rate_hz: int
    near_field: bool | None = None
    """Whether the reference has near-field ears, or None if they are real."""
    check_microphones: bool = False
    most_talkers: int = 1


class Bench(NamedTuple):
    """The paper's rig for one device, and a contender for each entry's label."""

    rig: Rig
    contenders: dict[str, Any]


def _contender(entry: Entry, conditions: Conditions, rig: Rig) -> Any:
    if entry.name == MICROPHONES and entry.choice is None:
        return NearestMicrophones(rig)
    if entry.choice is None:
        return (Oracle if entry.name == ORACLE else SrpPhat)(rig, conditions.most_talkers)
    options: dict[str, Any] = {
        # Against far-field ears no method should render near ones. Otherwise each has its own way.
        "near_field": False if conditions.near_field is False else None,
        "check_microphones": conditions.check_microphones,
        **entry.options,
    }
    renderer, contender = (StreamRenderer, Streamed) if entry.stream else (Renderer, Offline)
    choice: Any = entry.choice
    return contender(renderer(choice, *conditions[:3], **options), options["check_microphones"])


def build_bench(entries: Sequence[Entry], conditions: Conditions) -> Bench:
    """Everything that depends on the device alone."""
    rig = prepare_engine(BASELINE, *conditions[:3], near_field=bool(conditions.near_field)).rig
    return Bench(rig, {entry.label: _contender(entry, conditions, rig) for entry in entries})
