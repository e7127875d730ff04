"""The systems under test: the entries made ready for one device."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.evaluation.scoring.baselines import NearestMicrophones, Oracle, SrpPhat
from fovbsm_jax.evaluation.scoring.entries import MICROPHONES, ORACLE, Entry
from fovbsm_jax.evaluation.scoring.signals import ArraySignal, OnSegment, Signal
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.registry import BASELINE
from fovbsm_jax.rendering.head import as_head_track
from fovbsm_jax.rendering.offline import Renderer, Rendering
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.rendering.stream_renderer import StreamRenderer
from fovbsm_jax.simulation.dataset import Example

_POLL_HOPS = 4
"""How often a stream is asked what it hears: once for each of its updates."""


class System(Protocol):
    """Renders simulated scenes."""

    listens: bool
    """False if it treats every recording alike, and so has no sources to report."""
    has_plan: bool
    """False if it makes its own audio, which its steady filters then do not describe."""

    def __call__(self, example: Example) -> Rendering:
        """The scene's rendering."""


class _MethodSystem:
    """A method behind a renderer."""

    def __init__(self, renderer: Any, options: Mapping[str, Any]) -> None:
        self.renderer, self._checks = renderer, options["check_microphones"]
        self.listens = renderer.engine.listens
        self.has_plan = options.get("steady", False) or not renderer.engine.tracker.makes_audio

    def _blocks(self, signal: Signal, on_segment: OnSegment, **more: Any) -> Iterator[np.ndarray]:
        def report(segment: Segment, _: None) -> None:
            on_segment(segment)

        head = as_head_track((0, 0, 0))
        return self.renderer.render_blocks(
            signal.blocks, signal.frames, head, report, plans=False, **more
        )


class OfflineSystem(_MethodSystem):
    """A method through `Renderer`."""

    def __call__(self, example: Example) -> Rendering:
        return self.renderer.render(example.signals.microphones, (example.scene.yaw_deg, 0, 0))

    def blocks(self, source: ArraySignal, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The output for a recording, block by block."""
        return self._blocks(source.signal, on_segment, parts=source.parts if self._checks else None)


class StreamedSystem(_MethodSystem):
    """A method through `StreamRenderer`, with the latency taken out."""

    def __call__(self, example: Example) -> Rendering:
        """A segment holds what the stream knew at its start.

        Without a plan, filters would cost a solve each, so only the last segment has them.
        """
        stream, microphones = self.renderer, example.signals.microphones
        rate_hz, size = stream.engine.rig.rate_hz, _POLL_HOPS * stream.engine.rig.hop
        stream.reset((example.scene.yaw_deg, 0, 0))
        outputs, segments, filters = [], [], []
        for start in (starts := range(0, microphones.shape[1], size)):
            segments.append(Segment(start / rate_hz, (start + size) / rate_hz, *stream.heard()))
            wanted = self.has_plan or start == starts[-1]
            filters.append(np.array(stream.state.plan.filters) if wanted else None)
            outputs.append(stream.process(microphones[:, start : start + size]))
        outputs.append(stream.process(np.zeros((len(microphones), stream.latency_samples))))
        binaural = np.concatenate(outputs, 1)[:, stream.latency_samples :]
        return Rendering(binaural, segments, cast(list, filters))

    def blocks(self, source: ArraySignal, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The stream finds faulty microphones for itself, as it would live."""
        return self._blocks(source.signal, on_segment)


class Bench(NamedTuple):
    """The paper's rig for one device, and a system for each entry's label."""

    rig: Rig
    systems: dict[str, Any]


def build_bench(
    entries: Sequence[Entry],
    array: MicrophoneArray,
    hrtf: Responses,
    rate_hz: int,
    *,
    near_field: bool | None = None,
    check_microphones: bool = False,
    most_talkers: int = 1,
) -> Bench:
    """All that depends on the device alone. `near_field` is the reference's, or None if real."""
    rig = Renderer(BASELINE, array, hrtf, rate_hz, near_field=bool(near_field)).engine.rig

    def system(entry: Entry) -> Any:
        if entry.name == MICROPHONES and entry.choice is None:
            return NearestMicrophones(rig)
        if entry.choice is None:
            return (Oracle if entry.name == ORACLE else SrpPhat)(rig, most_talkers)
        options: dict[str, Any] = {
            # Against far-field ears no method should render near ones. Else each has its own way.
            "near_field": False if near_field is False else None,
            "check_microphones": check_microphones,
            **entry.options,
        }
        choice: Any = entry.choice
        if entry.stream:
            return StreamedSystem(StreamRenderer(choice, array, hrtf, rate_hz, **options), options)
        return OfflineSystem(Renderer(choice, array, hrtf, rate_hz, **options), options)

    return Bench(rig, {entry.label: system(entry) for entry in entries})
