"""Rendering whole recordings: estimates may look ahead, and memory does not grow with length."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.compiling.running_ahead import running_ahead
from fovbsm_jax.compiling.stored import stored_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Rig, turn_head
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.checks import check_output
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import CHUNK, Event, Method, Plan, Stretch
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.registry import DEFAULT
from fovbsm_jax.microphones.blindness import ambiguity
from fovbsm_jax.microphones.faults import MicrophoneFault, Wiring, warn
from fovbsm_jax.microphones.survey import Part, survey, whole
from fovbsm_jax.rendering.blocks import (
    Blocks,
    PartReader,
    blocks_of,
    checked_signals,
    in_hops,
    realigned,
)
from fovbsm_jax.rendering.head import HeadTrack, check_head_track
from fovbsm_jax.rendering.mixer import advance, start_mixing
from fovbsm_jax.rendering.plans import Routing, checked_plan, routed_plan
from fovbsm_jax.rendering.reports import Segment, joined
from fovbsm_jax.rendering.setup import EngineOptions, load_setup

_SHARES = (1 / 4, 1 / 3, 1 / 2, 1.0)
"""Each share is of the way that is left, so new filters take over in four equal steps."""
_AHEAD = 8
"""Blocks by which reading results lags, so that the computation runs ahead of Python."""
_KEPT_ENGINES = 4


@stored_jit
def _make_plan(engine: Engine, rig: Rig, estimate: Any, routing: Routing | None) -> Plan:
    return routed_plan(checked_plan(engine, rig, estimate), routing)


_turn_head, _start_mixing = stored_jit(turn_head), stored_jit(start_mixing)
_advance = stored_jit(functools.partial(advance, shares=_SHARES))


class _Audio(NamedTuple):
    binaural: Float[np.ndarray, "2 sample"]
    segments: list[Segment]
    filters: list[Filters]


class Rendering(_Audio):
    """Binaural audio, and what the method made of the scene. It unpacks to the first three.

    Attributes:
        binaural: The left and the right ear, with the input's rate and length.
        segments: The stretches with one estimate each.
        filters: Each segment's steady filters at its start, as (bin, ear, mic). A microphone that
            is left out has zeros.
        events: What else the method noticed, such as the wearer speaking.
        faults: What was wrong with which microphone, and when.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> binaural, segments, filters = fb.Renderer("bsm").render(np.zeros((5, 1600)))
        >>> binaural.shape, filters[0].shape
        ((2, 1600), (257, 2, 5))
    """

    events: tuple[Event, ...] = ()
    faults: tuple[MicrophoneFault, ...] = ()


class _Step(NamedTuple):
    """A stretch, timed from the start of the recording, and what it was estimated with."""

    stretch: Stretch
    engine: Engine
    routing: np.ndarray | None


class Renderer:
    """Renders recordings by one method, for one array, HRTF set and rate.

    Args:
        method: A built-in name, "module:Class", any object with `estimate`, or a trained `Model`.
        array: An array, a built-in one's name, or a file of positions or measured responses.
        hrtf: An HRTF set or its SOFA file. The default is the KU100.
        rate_hz: The sample rate of the recordings.
        model: The method's weights, or their folder. The default is the shipped model.
        steady: Leave out the method's frame-by-frame control, so that each segment is one
            linear filter.
        check_microphones: Leave out faulty microphones and correct inverted ones, and warn of
            them, of channels in the wrong order, and of an array that confuses directions.
        **options: The keyword arguments of `prepare_engine`, such as `regularisation`,
            `near_field`, `voice` and `voice_gain_db`.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> renderer = fb.Renderer("bsm", "aria5", rate_hz=16000)
        >>> renderer.render(np.zeros((5, 1600))).binaural.shape
        (2, 1600)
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
        check_microphones: bool = True,
        **options: Unpack[EngineOptions],
    ) -> None:
        self._setup = load_setup(method, array, hrtf, rate_hz, model, **options)
        self.engine, self.steady, self._checks = self._setup.engine, steady, check_microphones
        self._engine_for = functools.lru_cache(_KEPT_ENGINES)(self._new_engine)
        self._turned: tuple[Engine, np.ndarray, Rig] | None = None

    def render(self, signals: ArrayLike, head_deg: HeadTrack | ArrayLike = (0, 0, 0)) -> Rendering:
        """Render a recording. Whatever is doubtful about it gives an `InputWarning`.

        Args:
            signals: The microphones' samples, as (mic, sample).
            head_deg: The listener's yaw, pitch and roll, or a track of them.

        Returns:
            The binaural audio, with the segments, filters, events and faults.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> fb.Renderer("bsm").render(np.zeros((5, 1600)), head_deg=(30, 0, 0)).faults
            ()
        """
        samples, rate_hz = checked_signals(signals, self._setup.array.count), self._setup.rate_hz
        if not (frames := samples.shape[1]):
            raise InputError("the signals are empty.")
        head = check_head_track(head_deg, frames / rate_hz)
        layout = self._setup.layout if self._checks else None
        found = survey(blocks_of(samples), frames, rate_hz, layout)
        if layout is not None:
            found.tell("signals", "microphone {}".format)
            if order := found.better_order(layout):
                warn(f"signals: another order fits the array much better. Try signals[{order}].")
        segments: list[Segment] = []
        filters: list[Filters] = []
        events: list[Event] = []

        def keep(segment: Segment, plan: Plan) -> None:
            segments.append(segment)
            filters.append(plan.filters)

        blocks = blocks_of(samples - found.levels.offsets[:, None])
        output = self.render_blocks(blocks, frames, head, keep, events.append, found.parts)
        rendering = Rendering(np.concatenate(list(output), 1), segments, filters)
        rendering.events, rendering.faults = joined(events, frames / rate_hz), found.faults
        if self._checks and self.engine.listens and (doubt := ambiguity(self._setup.array)):
            warn(f"array: {doubt}")
        return rendering

    def render_blocks(
        self,
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: Callable[[Segment, Plan], None],
        on_event: Callable[[Event], None] = lambda event: None,
        parts: Sequence[Any] | None = None,
    ) -> Iterator[np.ndarray]:
        """Render a recording that does not fit into memory. Its microphones are not checked.

        Args:
            blocks: Given a size, yields the recording anew in blocks (mic, sample) of that size.
            frames: The recording's length in samples.
            head: The listener's head.
            on_segment: Called with each segment and its plan.
            on_event: Called with each event.
            parts: For the package's own use: which microphones work when. The default is all.

        Returns:
            Blocks (2, sample) of any size, `frames` samples in all.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> blocks = lambda size: iter([np.zeros((5, 100), np.float32)])
            >>> head = fb.HeadTrack(np.zeros(1), np.zeros((1, 3)))
            >>> output = fb.Renderer("bsm").render_blocks(blocks, 100, head, lambda *_: None)
            >>> sum(block.shape[1] for block in output)
            100
        """
        rig = self.engine.rig
        bulk = round(rig.hrtf.bulk_delay_s * rig.rate_hz)
        parts = parts or whole(rig.array.count, frames, rig.rate_hz)
        steps = self._steps(blocks, frames, parts, on_event)
        mixed = running_ahead(self._mix(steps, blocks, frames, head, on_segment), _AHEAD)
        checked = (check_output(self.engine.method, np.asarray(x).reshape(2, -1)) for x in mixed)
        return realigned(checked, rig.hop - bulk, frames)

    def _new_engine(self, used: tuple[int, ...]) -> Engine:
        if len(used) == self.engine.rig.array.count:
            return self.engine
        return self._setup.engine_for(used) or self._setup.stand_in_for(used)

    def _wired(self, wiring: Wiring) -> tuple[Engine, np.ndarray | None]:
        mics = self.engine.rig.array.count
        if len(wiring.used) == 1:  # Methods compare microphones, so a lone one counts twice.
            wiring = wiring._replace(used=2 * wiring.used)
            return self._setup.stand_in_for(wiring.used), wiring.matrix(mics)
        engine = self._engine_for(wiring.used)
        return engine, None if engine is self.engine and not wiring.flipped else wiring.matrix(mics)

    def _methods_used(self, parts: Sequence[Part]) -> set[str]:
        """The names of the method and of any stand-in that these parts are rendered by."""
        return {self._wired(wiring)[0].method for wiring in {part.wiring for part in parts}}

    def _steps(
        self, blocks: Blocks, frames: int, parts: Sequence[Part], on_event: Callable[[Event], None]
    ) -> Iterator[_Step]:
        """The method hears each part as a recording of its own."""
        rig = self.engine.rig
        reader, stand_ins = PartReader(blocks, rig.array.count, rig.hop), {self.engine.method}
        for start, stop, wiring in parts:
            engine, routing = self._wired(wiring)
            if engine.method not in stand_ins:
                stand_ins.add(engine.method)
                warn(f"{engine.method} stands in for {self.engine.method} on fewer microphones.")
            count = min(stop * CHUNK, -(-frames // rig.hop)) - start * CHUNK
            start_s = start * CHUNK * rig.hop / rig.rate_hz
            for stretch in engine.stretches(reader.hops(start, stop, routing), count):
                for kind, first_s, last_s in stretch.events:
                    on_event(Event(kind, start_s + first_s, start_s + last_s))
                yield _Step(stretch._replace(stop=start + stretch.stop), engine, routing)

    def _rig_at(self, engine: Engine, head_deg: np.ndarray) -> Rig:
        if not head_deg.any():
            return engine.rig
        last = self._turned
        if last is None or last[0] is not engine or not np.array_equal(last[1], head_deg):
            last = self._turned = engine, head_deg, _turn_head(engine.rig, head_deg)
        return last[2]

    def _plan(self, step: _Step, rig: Rig) -> Plan:
        plan = _make_plan(step.engine, rig, step.stretch.estimate, step.routing)
        return Plan(plan.filters) if self.steady else plan

    def _compile_ahead(self, step: _Step, rig: Rig, size: int) -> None:
        """The mixer is traced while the plan compiles."""
        if plan := _make_plan.ahead(step.engine, rig, step.stretch.estimate, step.routing):
            hops = np.zeros((self.engine.rig.array.count, size, rig.hop), np.float32)
            plan = Plan(plan.filters) if self.steady else plan
            _advance.ahead(_start_mixing.ahead(plan.filters), plan, hops, False)

    def _mix(
        self,
        steps: Iterator[_Step],
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: Callable[[Segment, Plan], None],
    ) -> Iterator[Float[Array, "ear hop n"]]:
        """A new plan for each stretch, and every 64 ms while the head turns."""
        hop, rate_hz = self.engine.rig.hop, self.engine.rig.rate_hz
        moves = np.ptp(head.angles_deg, 0).any()
        size, head_deg = len(_SHARES) if moves else CHUNK, head.at(0)
        inputs = in_hops(blocks(size * hop), self.engine.rig.array.count, size, hop)
        state, start, planned_for = None, 0, None
        for step in steps:
            stretch = step.stretch
            # The output is one hop late, so the last stretch runs on until all of it is out.
            stop = stretch.stop * CHUNK + (stretch.stop * CHUNK * hop >= frames)
            for place in range(start, stop, size):
                if moves:
                    head_deg = head.at((place + size / 2) * hop / rate_hz)
                rig = self._rig_at(step.engine, head_deg)
                if state is None:
                    self._compile_ahead(step, rig, size)
                if changing := place == start or rig is not planned_for:
                    plan, planned_for = self._plan(step, rig), rig
                if place == start:
                    start_s, end_s = (min(x * hop, frames) / rate_hz for x in (start, stop))
                    on_segment(
                        Segment(start_s, end_s, stretch.sources, stretch.minor_sources), plan
                    )
                if state is None:
                    state, changing = _start_mixing(plan.filters), False
                state, output = _advance(state, plan, next(inputs), changing)
                yield output
            start = stop
