"""Streaming for audio callbacks: blocks of any size in, blocks of the same size out."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.methods.checks import check_output
from fovbsm_jax.methods.interface import CHUNK, Method, Plan
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.registry import DEFAULT
from fovbsm_jax.rendering.head import HeadTrack, as_head_track
from fovbsm_jax.rendering.offline import Blocks, checked_signals, realigned
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.rendering.setup import prepare_engine
from fovbsm_jax.rendering.streaming import StreamState, start_stream, stream_step

_start = jax.jit(start_stream)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def _flat_step(
    tree: Any, smoothing: bool, leaves: list, state: StreamState, block: Any, head_deg: Any
) -> Any:
    # Flattening a Flax network on every call would cost more than many steps do.
    return stream_step(jax.tree.unflatten(tree, leaves), state, block, head_deg, smoothing)


class StreamRenderer:
    """A causal renderer that has compiled everything by the time it is built.

    Its output is `latency_samples` late, just under 32 ms. `options` go to `prepare_engine`.
    """

    def __init__(
        self,
        method: Method | Model | str = DEFAULT,
        array: MicrophoneArray | str | Path = "aria5",
        hrtf: Responses | str | Path | None = None,
        rate_hz: int = 16000,
        model: Model | str | Path | None = None,
        *,
        smoothing: bool = True,
        **options: Any,
    ) -> None:
        self.engine = prepare_engine(method, array, hrtf, rate_hz, model, **options)
        self._hop, self._mics = self.engine.rig.hop, self.engine.rig.array.count
        self.latency_samples = 2 * self._hop - 1
        leaves, tree = jax.tree.flatten(self.engine)
        self._step = functools.partial(_flat_step, tree, smoothing, leaves)
        self.reset()
        self.process(np.zeros((self._mics, 2 * self._hop)))
        self.reset()

    def reset(self, head_deg: ArrayLike = (0, 0, 0)) -> None:
        """Forget all sound so far, and start with the head at this yaw, pitch and roll."""
        rig = self.engine.rig
        self._head_deg = as_head_track(head_deg).at(0)
        self.state = _start(self.engine, self._head_deg)
        self._waiting = np.zeros((self._mics, 0), np.float32)
        self._ready = np.zeros(
            (2, self._hop - 1 + round(rig.hrtf.bulk_delay_s * rig.rate_hz)), np.float32
        )

    def process(self, block: ArrayLike, head_deg: ArrayLike | None = None) -> np.ndarray:
        """Binaural samples (2, n) for samples (mic, n). `head_deg` holds until given again."""
        samples = checked_signals(block, self._mics)
        if head_deg is not None:
            self._head_deg = as_head_track(head_deg).at(0)
        waiting, outputs = np.concatenate([self._waiting, samples], 1), [self._ready]
        while waiting.shape[1] >= self._hop:
            self.state, output = self._step(self.state, waiting[:, : self._hop], self._head_deg)
            waiting = waiting[:, self._hop :]
            outputs.append(check_output(self.engine.method, np.asarray(output)))
        self._waiting = waiting
        output, self._ready = np.split(np.concatenate(outputs, 1), [samples.shape[1]], 1)
        return output

    def heard(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """The sources and the minor sources of the current estimate, as in a `Segment`."""
        return self.engine.tracker.heard(self.state.track)

    def render_blocks(
        self,
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: Callable[[Segment, Plan], None],
    ) -> Iterator[np.ndarray]:
        """A whole recording through the stream, with the latency taken out."""
        rate_hz, size = self.engine.rig.rate_hz, CHUNK * self._hop

        def outputs() -> Iterator[np.ndarray]:
            self.reset(head.at(0))
            silence = np.zeros((self._mics, 2 * self._hop), np.float32)
            for start, block in zip(itertools.count(0, size), blocks(size)):
                parts = [
                    self.process(block[:, k : k + self._hop], head.at((start + k) / rate_hz))
                    for k in range(0, block.shape[1], self._hop)
                ]
                end = start + block.shape[1]
                on_segment(Segment(start / rate_hz, end / rate_hz, *self.heard()), self.state.plan)
                yield np.concatenate(parts, 1)
            yield self.process(silence)

        return realigned(outputs(), self.latency_samples, frames)
