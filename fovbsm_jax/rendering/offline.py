"""Rendering whole recordings: estimates may look ahead, and memory does not grow with length."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Rig, turn_head
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.io.compiled import stored_jit
from fovbsm_jax.methods.checks import check_output
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import CHUNK, Method, Plan, Stretch
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.registry import DEFAULT
from fovbsm_jax.rendering.channels import inspect_channels
from fovbsm_jax.rendering.head import HeadTrack, as_head_track
from fovbsm_jax.rendering.mixer import advance, start_mixing
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.rendering.setup import prepare_engine

Blocks = Callable[[int], Iterator[np.ndarray]]
"""Gives the recording anew, in blocks (mic, sample) of so many samples."""

_SHARES = (1 / 4, 1 / 3, 1 / 2, 1.0)
_turn_head, _make_plan, _start_mixing = (
    stored_jit(turn_head),
    stored_jit(Engine.plan),
    stored_jit(start_mixing),
)
_advance = stored_jit(functools.partial(advance, shares=_SHARES))


class Rendering(NamedTuple):
    """Binaural audio with the input's rate and length, and what the method made of the scene."""

    binaural: Float[np.ndarray, "2 sample"]
    segments: list[Segment]
    filters: list[Filters]
    """Each segment's steady filters, at its start."""


def checked_signals(signals: ArrayLike, mics: int) -> np.ndarray:
    """The signals as float32, if they are finite and shaped (mic, sample)."""
    samples = np.asarray(signals, np.float32)
    if samples.ndim != 2 or len(samples) != mics:
        raise InputError(
            f"the signals have shape {samples.shape}; the array needs ({mics}, samples)."
        )
    if not np.isfinite(samples).all():
        raise InputError("the signals have NaN or infinite samples.")
    return samples


def realigned(blocks: Iterator[np.ndarray], early: int, frames: int) -> Iterator[np.ndarray]:
    """Exactly `frames` samples of the blocks, `early` samples earlier (later, if negative)."""
    skip = max(early, 0)
    for block in itertools.chain([np.zeros((2, skip - early), np.float32)], blocks):
        kept = np.asarray(block)[:, skip:][:, :frames]
        skip, frames = max(skip - block.shape[1], 0), frames - kept.shape[1]
        yield kept
        if not frames:
            return


class Renderer:
    """Renders recordings by one method, for one array, HRTF set and rate.

    `options` go to `prepare_engine`. With `steady`, `focus` leaves out its frame-by-frame part.
    """

    def __init__(
        self,
        method: Method | Model | str = DEFAULT,
        array: MicrophoneArray | str | Path = "aria5",
        hrtf: Responses | str | Path | None = None,
        rate_hz: int = 16000,
        model: Model | str | Path | None = None,
        *,
        steady: bool = False,
        **options: Any,
    ) -> None:
        self.engine, self.steady = (
            prepare_engine(method, array, hrtf, rate_hz, model, **options),
            steady,
        )
        self._turned = np.zeros(3, np.float32), self.engine.rig

    def render(self, signals: ArrayLike, head_deg: HeadTrack | ArrayLike = (0, 0, 0)) -> Rendering:
        """Render signals (mic, sample) for a head with this yaw, pitch and roll, or this track."""
        samples = checked_signals(signals, self.engine.rig.array.count)
        if not (frames := samples.shape[1]):
            raise InputError("the signals are empty.")
        samples = samples - inspect_channels([samples]).offsets[:, None]
        segments: list[Segment] = []
        filters: list[Filters] = []

        def blocks(size: int) -> Iterator[np.ndarray]:
            return (samples[:, start : start + size] for start in range(0, frames, size))

        def keep(segment: Segment, plan: Plan) -> None:
            segments.append(segment)
            filters.append(plan.filters)

        output = self.render_blocks(blocks, frames, as_head_track(head_deg), keep)
        return Rendering(np.concatenate(list(output), 1), segments, filters)

    def render_blocks(
        self,
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: Callable[[Segment, Plan], None],
    ) -> Iterator[np.ndarray]:
        """The output of a recording of `frames` samples, block by block."""
        rig = self.engine.rig
        bulk = round(rig.hrtf.bulk_delay_s * rig.rate_hz)
        mixed = self._mix(blocks, frames, head, on_segment)
        checked = (check_output(self.engine.method, block) for block in mixed)
        return realigned(checked, rig.hop - bulk, frames)

    def _rig_at(self, head_deg: np.ndarray) -> Rig:
        if not np.array_equal(head_deg, self._turned[0]):
            self._turned = head_deg, _turn_head(self.engine.rig, head_deg)
        return self._turned[1]

    def _plan(self, rig: Rig, stretch: Stretch) -> Plan:
        plan = _make_plan(self.engine, rig, stretch.estimate)
        return Plan(plan.filters) if self.steady else plan

    def _mix(
        self,
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: Callable[[Segment, Plan], None],
    ) -> Iterator[np.ndarray]:
        rig = self.engine.rig
        hop, mics, rate_hz = rig.hop, rig.array.count, rig.rate_hz

        def hops(count: int) -> Iterator[np.ndarray]:
            for block in itertools.chain(
                blocks(count * hop), itertools.repeat(np.zeros((mics, 0), np.float32))
            ):
                missing = count * hop - block.shape[1]
                yield (np.pad(block, ((0, 0), (0, missing))) if missing else block).reshape(
                    mics, count, hop
                )

        size = len(_SHARES) if np.ptp(head.angles_deg, 0).any() else CHUNK
        inputs, state, start, planned_for = hops(size), None, 0, None
        for stretch in self.engine.stretches(hops, -(-frames // hop)):
            # The output is one hop late, so the last stretch runs on until all of it is out.
            stop = stretch.stop * CHUNK + (stretch.stop * CHUNK * hop >= frames)
            outputs = []
            for place in range(start, stop, size):
                rig = self._rig_at(head.at((place + size / 2) * hop / rate_hz))
                if changing := place == start or rig is not planned_for:
                    plan, planned_for = self._plan(rig, stretch), rig
                if place == start:
                    start_s, end_s = (min(x * hop, frames) / rate_hz for x in (start, stop))
                    on_segment(
                        Segment(start_s, end_s, stretch.sources, stretch.minor_sources), plan
                    )
                if state is None:
                    state, changing = _start_mixing(plan.filters), False
                state, output = _advance(state, plan, next(inputs), changing)
                # Reading results a little late lets the computation run ahead of Python.
                outputs.append(output)
                if len(outputs) > 8:
                    yield np.asarray(outputs.pop(0)).reshape(2, -1)
            yield from (np.asarray(output).reshape(2, -1) for output in outputs)
            start = stop
