"""The entries made ready for one device, each as a function from a scene to its rendering."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.evaluation.baselines import Oracle, SrpPhat
from fovbsm_jax.evaluation.entries import MICROPHONES, ORACLE, Entry
from fovbsm_jax.evaluation.microphones import NearestMicrophones
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.registry import BASELINE, BUILT_IN
from fovbsm_jax.rendering.head import as_head_track
from fovbsm_jax.rendering.live import StreamRenderer
from fovbsm_jax.rendering.offline import Blocks, Renderer, Rendering
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.rendering.setup import prepare_engine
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

    def __init__(self, renderer: Any) -> None:
        self.renderer, self.listens = renderer, renderer.engine.listens

    def __call__(self, example: Example) -> Rendering:
        return self.renderer.render(example.signals.microphones, (example.scene.yaw_deg, 0, 0))

    def blocks(
        self, blocks: Blocks, frames: int, on_segment: Callable[[Segment], None]
    ) -> Iterator[np.ndarray]:
        """The output for a recording, block by block."""
        head = as_head_track((0, 0, 0))
        return self.renderer.render_blocks(blocks, frames, head, lambda x, _: on_segment(x))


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
    # Against far-field ears no method should render near ones. Otherwise each has its own way.
    options = {"near_field": False if conditions.near_field is False else None, **entry.options}
    method, model = entry.choice.method, None
    if entry.name in BUILT_IN and entry.options:  # Some options go into building the method.
        method, model = entry.name, entry.choice.model  # type: ignore[assignment]
    renderer, contender = (StreamRenderer, Streamed) if entry.stream else (Renderer, Offline)
    return contender(renderer(method, *conditions[:3], model, **options))


def build_bench(entries: Sequence[Entry], conditions: Conditions) -> Bench:
    """Everything that depends on the device alone."""
    rig = prepare_engine(BASELINE, *conditions[:3], near_field=bool(conditions.near_field)).rig
    return Bench(rig, {entry.label: _contender(entry, conditions, rig) for entry in entries})
