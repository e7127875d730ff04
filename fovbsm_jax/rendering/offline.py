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
from fovbsm_jax.compiling import running_ahead, stored_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.io.audio import open_recording
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import CHUNK, PERIOD, Event, Method, Plan, check_output
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.reports import Log, OnSegment, Segment, joined
from fovbsm_jax.microphones.faults import MicrophoneFault, Wiring, warn
from fovbsm_jax.microphones.survey import Part, survey, whole
from fovbsm_jax.rendering.head import HeadTrack, check_head_track
from fovbsm_jax.rendering.inputs import (
    Blocks,
    Input,
    PartReader,
    checked_signals,
    in_hops,
    realigned,
)
from fovbsm_jax.rendering.mixer import (
    STRAIGHT_HOPS,
    advance,
    advance_own,
    carried_over,
    fade_for,
    make_plan,
    start_mixing,
    start_own,
    turned_rig,
)
from fovbsm_jax.rendering.setup import EngineOptions, load_setup, warn_of_stand_in

_AHEAD = 8
"""Blocks by which reading results lags, so that the computation runs ahead of Python."""
_KEPT_ENGINES = 4


_start_mixing, _start_own = stored_jit(start_mixing), stored_jit(start_own)
_advance_own = stored_jit(advance_own)
_advance = {
    fade: stored_jit(functools.partial(advance, fade=fade)) for fade in ("smooth", "straight")
}


def _equal_steps(hops: int) -> np.ndarray:
    """The first four shares, each of the way that is left, of a glide of so many hops."""
    return 1 / np.arange(hops, hops - PERIOD, -1, dtype=np.float32)


class _Audio(NamedTuple):
    binaural: Float[np.ndarray, "channel sample"]
    segments: list[Segment]
    filters: list[Filters]


class Rendering(_Audio):
    """Binaural audio, and what the method made of the scene. It unpacks to the first three.

    Attributes:
        binaural: The left and the right ear, or the channels of Ambisonics, with the input's rate
            and length.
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

    def _replace(self, **changes: Any) -> "Rendering":  # type: ignore[override]
        """A copy with other values for any of the five attributes."""
        extras = {name: changes.pop(name) for name in ("events", "faults") if name in changes}
        copy = Rendering(*_Audio(*self)._replace(**changes))
        vars(copy).update(vars(self) | extras)
        return copy

    __replace__ = _replace  # For `copy.replace`.


class _Step(NamedTuple):
    """A stretch's hops and estimate, and the engine and the microphones that it came from."""

    hops: range
    segment: Segment
    estimate: Any
    engine: Engine
    routing: np.ndarray | None


class _Output:
    """Turns one step after another into audio, one hop late."""

    def __init__(self, blocks: Blocks, engine: Engine, head: HeadTrack, steady: bool) -> None:
        self._rig, self._head, self._steady = engine.rig, head, steady
        self._moves, self._first_deg = np.ptp(head.angles_deg, 0).any(), head.at(0)
        self._chunks = in_hops(
            blocks(CHUNK * engine.rig.hop), engine.rig.array.count, CHUNK, engine.rig.hop
        )
        self._advance = _advance[fade_for(engine)]
        self._glide_hops = STRAIGHT_HOPS if fade_for(engine) == "straight" else PERIOD
        self._state: Any = None
        self._engine: Engine | None = None

    def _head_at(self, hops: float) -> np.ndarray:
        if not self._moves:
            return self._first_deg
        return self._head.at(hops * self._rig.hop / self._rig.rate_hz)

    def plan(self, step: _Step, head_deg: np.ndarray) -> Plan:
        rig = turned_rig(step.engine.rig, head_deg)
        plan = make_plan(step.engine, rig, step.estimate, step.routing)
        return Plan(plan.filters) if self._steady else plan

    def render(self, step: _Step, on_segment: OnSegment, plans: bool) -> Iterator[Array]:
        """The step's output, in blocks (channel, hop, sample)."""
        if step.engine.tracker.makes_audio and not self._steady:
            plan = self.plan(step, self._head_at(step.hops[0])) if plans else None
            on_segment(step.segment, plan)
            return self._by_method(step)
        return self._by_mixer(step, lambda plan: on_segment(step.segment, plan if plans else None))

    def _change_to(self, engine: Engine, fresh: Any) -> None:
        self._engine, self._state = engine, carried_over(self._state, fresh)

    def _by_method(self, step: _Step) -> Iterator[Array]:
        """The method is given the head at the start of each hop, as in a stream."""
        engine, estimate, routing = step.engine, step.estimate, step.routing
        if engine is not self._engine:
            head_deg = self._head_at(step.hops[0])
            self._change_to(engine, _start_own(engine, estimate, head_deg, routing))
        for start in step.hops[::CHUNK]:
            heads_deg = np.stack([self._head_at(start + k) for k in range(CHUNK)])
            self._state, output = _advance_own(
                engine, self._state, estimate, next(self._chunks), heads_deg, routing
            )
            yield output

    def _by_mixer(self, step: _Step, on_plan: Callable[[Plan], None]) -> Iterator[Array]:
        """A new plan for each stretch, and every 64 ms while the head turns."""
        size, planned_deg = PERIOD if self._moves else CHUNK, None
        for start in step.hops[::size]:
            if not start % CHUNK:
                chunk = next(self._chunks)
            hops = chunk[:, start % CHUNK :][:, :size]
            aim = start + self._glide_hops - PERIOD / 2
            head_deg = self._head_at(aim)
            turns_on = self._moves and not np.array_equal(head_deg, self._head_at(aim + size))
            if self._state is None:
                self._compile_ahead(step, hops)
            if changing := not np.array_equal(head_deg, planned_deg):  # type: ignore[arg-type]
                plan, planned_deg = self.plan(step, head_deg), head_deg
            if start == step.hops[0]:
                on_plan(plan)
            if step.engine is not self._engine:
                changing = self._state is not None
                self._change_to(step.engine, _start_mixing(plan.filters))
            shares = _equal_steps(self._glide_hops if turns_on else PERIOD)
            self._state, output = self._advance(self._state, plan, hops, changing, shares)
            yield output

    def _compile_ahead(self, step: _Step, hops: np.ndarray) -> None:
        """The mixer is traced while the plan compiles."""
        if plan := make_plan.ahead(step.engine, step.engine.rig, step.estimate, step.routing):
            plan = Plan(plan.filters) if self._steady else plan
            self._advance.ahead(
                _start_mixing.ahead(plan.filters), plan, hops, False, _equal_steps(PERIOD)
            )


class Renderer:
    """Renders recordings by one method, for one array, HRTF set and rate.

    Args:
        method: A built-in name, "module:Class", any object with `estimate`, or a trained `Model`.
            With none it is the kind of `model`, or else the default method.
        array: An array, a built-in one's name, or a file of positions or measured responses.
        hrtf: An HRTF set or its SOFA file. The default is the KU100.
        rate_hz: The sample rate of the recordings.
        model: The method's weights, or their folder. The default is the shipped model.
        steady: Leave out the method's frame-by-frame control, so that each segment is one
            linear filter.
        check_microphones: Leave out faulty microphones and correct inverted ones, and warn of
            them, of channels in the wrong order, and of an array that confuses directions.
        **options: The keyword arguments of `prepare_engine`, such as `regularisation`,
            `near_field`, `voice`, `voice_gain_db` and `ambisonics`.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> renderer = fb.Renderer("bsm", "aria5", rate_hz=16000)
        >>> renderer.render(np.zeros((5, 1600))).binaural.shape
        (2, 1600)
    """

    def __init__(
        self,
        method: Method | Model | str | None = None,
        array: MicrophoneArray | str | Path = "aria5",
        hrtf: Responses | str | Path | None = None,
        rate_hz: int = 16000,
        model: Model | str | Path | None = None,
        *,
        steady: bool = False,
        check_microphones: bool = True,
        **options: Unpack[EngineOptions],
    ) -> None:
        self._setup = load_setup(method, array, hrtf, rate_hz, model, streams=False, **options)
        self.engine, self.steady, self._checks = self._setup.engine, steady, check_microphones
        self._engine_for = functools.lru_cache(_KEPT_ENGINES)(self._new_engine)
        self._warn_of_array = functools.cache(self._setup.warn_of_ambiguity)  # Once.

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
        recording = open_recording(samples, rate_hz)
        head = check_head_track(head_deg, recording.duration_s)
        layout = self._setup.layout if self._checks else None
        found = survey(recording.blocks, frames, rate_hz, layout)
        if layout is not None and (order := found.better_order(layout)):
            warn(f"signals: another order fits the array much better. Try signals[{order}].")
        segments: list[Segment] = []
        filters: list[Filters] = []

        def keep(segment: Segment, plan: Plan) -> None:
            segments.append(segment)
            filters.append(plan.filters)

        source, log = Input(recording, "", list(range(len(samples))), found), Log(keep, plans=True)
        rendering = Rendering(np.hstack(list(self._render(source, head, log))), segments, filters)
        rendering.events, rendering.faults = joined(log.events, recording.duration_s), log.faults
        return rendering

    def _render(self, source: Input, head: HeadTrack, log: Log) -> Iterator[np.ndarray]:
        """The way of every recording whose microphones have been surveyed, in memory or not."""
        frames, parts = source.recording.frames, source.survey.parts
        if self._checks:
            source.survey.tell(source.recording.name, source.called)
            self._warn_of_array()
        yield from self.render_blocks(
            source.blocks, frames, head, log.on_segment, log.events.append, parts, plans=log.plans
        )
        used = {self._wired(wiring)[0].method for wiring in {part.wiring for part in parts}}
        log.method = self.engine.method if self.engine.method in used else used.pop()
        log.faults = source.survey.faults

    def render_blocks(
        self,
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: OnSegment,
        on_event: Callable[[Event], None] = lambda event: None,
        parts: Sequence[Any] | None = None,
        *,
        plans: bool = True,
    ) -> Iterator[np.ndarray]:
        """Render a recording that does not fit into memory. Its microphones are not checked.

        Args:
            blocks: Given a size, yields the recording anew in blocks (mic, sample) of that size.
            frames: The recording's length in samples.
            head: The listener's head.
            on_segment: Called with each segment and its plan.
            on_event: Called with each event.
            parts: For the package's own use: which microphones work when. The default is all.
            plans: False gives `on_segment` None for the plan, which can spare its solve.

        Returns:
            Blocks (channel, sample) of any size, `frames` samples in all.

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
        output = _Output(blocks, self.engine, head, self.steady)
        mixed = (hops for step in steps for hops in output.render(step, on_segment, plans))
        samples = (np.asarray(x).reshape(len(x), -1) for x in running_ahead(mixed, _AHEAD))
        checked = (check_output(self.engine.method, x) for x in samples)
        return realigned(checked, rig.hop - bulk, frames)

    def _new_engine(self, used: tuple[int, ...]) -> tuple[Engine, str]:
        """The engine for these microphones, and the reason if it is a stand-in's."""
        if len(set(used)) == self.engine.rig.array.count:
            return self.engine, ""
        if len(set(used)) == 1:
            return self._setup.stand_in.engine_for(used), "only one works."
        try:
            return self._setup.engine_for(used), ""
        except InputError as refusal:
            return self._setup.stand_in.engine_for(used), str(refusal)

    def _wired(self, wiring: Wiring) -> tuple[Engine, str, np.ndarray | None]:
        if len(wiring.used) == 1:  # The solve compares microphones, so a lone one counts twice.
            wiring = wiring._replace(used=2 * wiring.used)
        engine, reason = self._engine_for(wiring.used)
        as_recorded = engine is self.engine and not wiring.flipped
        return engine, reason, None if as_recorded else wiring.matrix(self.engine.rig.array.count)

    def _steps(
        self, blocks: Blocks, frames: int, parts: Sequence[Part], on_event: Callable[[Event], None]
    ) -> Iterator[_Step]:
        """The method hears each part as a recording of its own."""
        hop, rate_hz = self.engine.rig.hop, self.engine.rig.rate_hz
        reader, told = PartReader(blocks, self.engine.rig.array.count, hop), {self.engine.method}
        start = 0
        for first, last, wiring in parts:
            engine, reason, routing = self._wired(wiring)
            if engine.method not in told:
                told.add(engine.method)
                warn_of_stand_in(engine.method, self.engine.method, reason)
            count = min(last * CHUNK, -(-frames // hop)) - first * CHUNK
            part_s = first * CHUNK * hop / rate_hz
            for stretch in engine.stretches(reader.hops(first, last, routing), count):
                for kind, start_s, end_s in stretch.events:
                    on_event(Event(kind, part_s + start_s, part_s + end_s))
                stop = (first + stretch.stop) * CHUNK
                # The output is one hop late, so the last stretch runs on until all of it is out.
                if hops := range(start, stop + (stop * hop >= frames)):
                    span_s = start * hop / rate_hz, min(stop * hop, frames) / rate_hz
                    segment = Segment(*span_s, stretch.sources, stretch.minor_sources)
                    yield _Step(hops, segment, stretch.estimate, engine, routing)
                start = stop
