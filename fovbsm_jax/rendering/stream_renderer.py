"""Streaming for audio callbacks: blocks of any size in, blocks of the same size out."""

import collections
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.compiling import announce_compiling, tuned_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import CHUNK, Event, Method, check_output, output_channels
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.reports import Log, OnSegment, Segment
from fovbsm_jax.microphones.bands import Layout
from fovbsm_jax.microphones.faults import (
    MicrophoneFault,
    Wiring,
    describe_fault,
    warn,
    warn_of_faults,
)
from fovbsm_jax.microphones.watch import Watch
from fovbsm_jax.rendering.head import HeadTrack, as_orientation
from fovbsm_jax.rendering.inputs import Blocks, Input, checked_signals, realigned
from fovbsm_jax.rendering.mixer import carried_over, make_plan, turned_rig
from fovbsm_jax.rendering.setup import ONE_ARRAY, EngineOptions, Setup, load_setup, warn_of_stand_in
from fovbsm_jax.rendering.streaming import (
    SOLVE_PHASE,
    StreamState,
    phase_of,
    renew_plan,
    start_stream,
    take_hop,
    turn,
    turn_is_due,
)

_HANDOVER_HOPS = 12
"""The other thread's time: 192 ms. It is fixed, so the output does not depend on the machine."""
_CATCH_UP_HOPS = 36
"""0.6 s of sound, in which a method without a tracker of its own estimates twice."""
_BASS = slice(1, 8)
"""The bands up to 1 kHz, where filters magnify any difference between the microphones most."""
_INTERPOLATION_NOISE = 1e-3
_WARM_UP_HOPS = 24


_start = tuned_jit(start_stream, hasty=True)


def _flat(work: Callable, *fixed: Any) -> Callable:
    """Compiled, for a flattened engine: flattening a Flax network costs more than many hops do."""

    def unflattened(tree: Any, leaves: list, state: StreamState, *arguments: Any) -> Any:
        return work(jax.tree.unflatten(tree, leaves), state, *arguments, *fixed)

    return tuned_jit(unflattened, static_argnums=0, donate_argnums=2)


_take_hop = {smoothing: _flat(take_hop, smoothing) for smoothing in (False, True)}
_turn, _renew_plan = _flat(turn), _flat(renew_plan)


class _Wired(NamedTuple):
    """An engine, flattened, and the microphone in each place of its array."""

    engine: Engine
    leaves: list
    tree: Any
    places: tuple[int, ...]

    @classmethod
    def of(cls, engine: Engine, places: tuple[int, ...]) -> "_Wired":
        return cls(engine, *jax.tree.flatten(engine), places)


def _places(layout: Layout, used: tuple[int, ...]) -> tuple[int, ...]:
    likeness = layout.diffuse[_BASS].real.mean(0)[:, used]
    return tuple(mic if mic in used else used[np.argmax(row)] for mic, row in enumerate(likeness))


def _repair(layout: Layout, wiring: Wiring) -> np.ndarray:
    """From the recorded signals to a whole array's: least squares, for bass from all around."""
    diffuse, used = layout.diffuse[_BASS].real.mean(0), list(wiring.used)
    known = diffuse[np.ix_(used, used)] + _INTERPOLATION_NOISE * np.eye(len(used))
    weights = np.linalg.solve(known, diffuse[used]).T
    weights[used] = np.eye(len(used))
    return weights @ wiring.matrix(len(diffuse))


class _Failover:
    """A compiled stream, which goes on with other microphones without compiling again.

    Compiled code has fixed shapes, so a faulty microphone is not removed. Its place in the array
    goes to a second copy of its nearest neighbour, which gives the solve the same choice as leaving
    it out. The engine for that array is made in another thread, and hears the last sound again,
    however long ago that was. Until it takes over, the missing signal is interpolated from the
    others. A method that knows only its own array would take the copy for another direction, so the
    stand-in takes over.
    """

    def __init__(self, setup: Setup, smoothing: bool) -> None:
        self._setup, self._take_hop = setup, _take_hop[bool(smoothing)]
        self._whole = _Wired.of(setup.engine, tuple(range(setup.array.count)))
        self._fallback = setup.stand_in if setup.choice.one_array else setup
        self._builder = ThreadPoolExecutor(1)

    def warm_up(self, with_faults: bool) -> np.ndarray:
        """Compile each engine's step and run its branches, whose first run is slow too.

        Returns the hops of noise that it ran on.
        """
        shape = _WARM_UP_HOPS, self._setup.array.count, self._setup.engine.rig.hop
        noise = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        stands_in = with_faults and self._fallback is not self._setup
        for setup in (self._setup, self._fallback)[: 1 + stands_in]:
            wired = _Wired.of(setup.engine, self._whole.places)
            state = _start(wired.engine, np.zeros(3, np.float32))
            for hop in noise:
                state, *_ = self._step(wired, state, hop, np.ones(3, np.float32))
            if not wired.engine.tracker.makes_audio:
                state = _renew_plan(wired.tree, wired.leaves, state)
            jax.block_until_ready(state)
        return noise

    def reset(self, head_deg: np.ndarray) -> None:
        """Start afresh, with all the microphones."""
        self._wired, self._wiring = self._whole, Wiring(self._whole.places)
        self._sound: collections.deque[np.ndarray] = collections.deque(maxlen=_CATCH_UP_HOPS)
        self._next: Future | None = None
        self._building_for, self._hops_left = self._wiring, 0
        self.state: StreamState = _start(self._wired.engine, head_deg)

    @property
    def engine(self) -> Engine:
        """The engine in use."""
        return self._wired.engine

    def step(self, hop: np.ndarray, head_deg: np.ndarray, wiring: Wiring | None) -> jax.Array:
        """The output for the hop before this one."""
        if wiring is not None and wiring != self._wiring:
            self._wiring = wiring
            self.state = self._routed(self.state, self._wired, wiring)
        if self._next is not None:
            self._hops_left -= 1
            if not self._hops_left:
                self._hand_over(self._next)
        if self._next is None and self._building_for != self._wiring:
            self._building_for, self._hops_left = self._wiring, _HANDOVER_HOPS
            self._next = self._builder.submit(self._build, self._wiring, [*self._sound], head_deg)
        self.state, output, sounding = self._step(self._wired, self.state, hop, head_deg)
        if sounding:
            self._sound.append(hop.copy())
        return output

    def _step(self, wired: _Wired, state: StreamState, hop: np.ndarray, head_deg: Any) -> Any:
        """`stream_step` with its branches taken here, where one that is not taken copies nothing.

        The output does not wait for a turn or a solve, which go on while the device plays it.
        """
        engine = wired.tree, wired.leaves
        if wired.engine.tracker.makes_audio:
            return self._take_hop(*engine, state, hop, head_deg)
        hops_done, planned_deg = int(state.hops_done), np.array(state.head["deg"])
        state, output, sounding = self._take_hop(*engine, state, hop, head_deg)
        if turn_is_due(hops_done, head_deg, planned_deg):
            state = _turn(*engine, state, head_deg)
        elif phase_of(hops_done) == SOLVE_PHASE and state.stale:
            state = _renew_plan(*engine, state)
        return state, output, sounding

    def _routed(self, state: StreamState, wired: _Wired, wiring: Wiring) -> StreamState:
        """With one hop of gliding left, a single cross-fade takes a faulty signal out."""
        routing = _repair(self._setup.layout, wiring)[list(wired.places)]
        return state._replace(
            routing=jax.device_put(routing.astype(state.routing.dtype)),
            gliding=jax.device_put(np.int32(1)),
        )

    def _build(
        self, wiring: Wiring, hops: list[np.ndarray], head_deg: np.ndarray
    ) -> tuple[_Wired, StreamState] | None:
        """None for a method that declines the array or would have to be compiled again."""
        wired, places = self._whole, _places(self._setup.layout, wiring.used)
        if places != wired.places:
            try:
                wired = _Wired.of(self._fallback.engine_for(places), places)
            except InputError:
                return None
            if wired.tree != jax.tree.structure(self._fallback.engine):
                return None
        state = self._routed(_start(wired.engine, head_deg), wired, wiring)
        for hop in hops:
            state, *_ = self._take_hop(wired.tree, wired.leaves, state, hop, head_deg)
        if not wired.engine.tracker.makes_audio:
            state = _renew_plan(wired.tree, wired.leaves, state)
        return wired, jax.block_until_ready(state)

    def _hand_over(self, building: Future) -> None:
        self._next = None
        if built := building.result():
            (self._wired, new), old = built, self.state
            mixing = carried_over(old.mixing, new.mixing)
            new = new._replace(
                hops_done=old.hops_done, offsets=old.offsets, level=old.level, mixing=mixing
            )
            self.state = self._routed(new, self._wired, self._wiring)


class StreamRenderer:
    """A causal renderer that has compiled everything by the time it is built.

    Args:
        method: A built-in name, "module:Class", any object with `estimate`, or a trained `Model`.
            With none it is the kind of `model`, or else the default method.
        array: An array, a built-in one's name, or a file of positions or measured responses.
        hrtf: An HRTF set or its SOFA file. The default is the KU100.
        rate_hz: The sample rate of the stream.
        model: The method's weights, or their folder. The default is the shipped model.
        smoothing: Without it new filters take over at once, which clicks.
        check_microphones: Leave out faulty microphones and correct inverted ones, and warn of
            them and of an array that confuses directions.
        **options: The keyword arguments of `prepare_engine`, such as `regularisation`,
            `near_field`, `voice`, `voice_gain_db` and `ambisonics`.

    Attributes:
        latency_samples: How late the output is: just under 32 ms.
        channels: How many the output has: two ears, or those of Ambisonics.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.StreamRenderer("bsm", "aria5", rate_hz=16000).latency_samples
        511
    """

    def __init__(
        self,
        method: Method | Model | str | None = None,
        array: MicrophoneArray | str | Path = "aria5",
        hrtf: Responses | str | Path | None = None,
        rate_hz: int = 16000,
        model: Model | str | Path | None = None,
        *,
        smoothing: bool = True,
        check_microphones: bool = True,
        **options: Unpack[EngineOptions],
    ) -> None:
        self._setup = load_setup(method, array, hrtf, rate_hz, model, **options)
        self.engine, self._checks = self._setup.engine, check_microphones
        self._hop, self._mics = self.engine.rig.hop, self.engine.rig.array.count
        self.latency_samples = 2 * self._hop - 1
        self.channels = output_channels(self.engine.rig)
        self._stream = _Failover(self._setup, smoothing)
        announce_compiling()
        self.reset()
        announce_compiling()
        for hop in self._stream.warm_up(check_microphones):
            if self._watch:
                self._watch.take(hop)
        self.reset()
        if check_microphones:
            self._setup.warn_of_ambiguity()

    @property
    def state(self) -> StreamState:
        """The state of `stream_step`. The next hop reuses its memory, so copy what you keep.

        If the method makes its own audio, the plan is worked out now: not for an audio callback.
        """
        engine, state = self._stream.engine, self._stream.state
        if not engine.tracker.makes_audio:
            return state
        rig = turned_rig(engine.rig, np.array(state.head["deg"]))
        return state._replace(plan=make_plan(engine, rig, state.estimate, None))

    @state.setter
    def state(self, state: StreamState) -> None:
        has_plan = not self._stream.engine.tracker.makes_audio
        self._stream.state = state if has_plan else state._replace(plan=None)

    @property
    def faults(self) -> tuple[MicrophoneFault, ...]:
        """What has been wrong with which microphone, timed from the last `reset`."""
        return tuple(self._watch.faults) if self._watch else ()

    def reset(self, head_deg: ArrayLike = (0, 0, 0)) -> None:
        """Forget all sound and all faults so far.

        Args:
            head_deg: The listener's yaw, pitch and roll to start with.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").reset(head_deg=(30, 0, 0))
        """
        rig = self.engine.rig
        self._head_deg = as_orientation(head_deg)
        self._stream.reset(self._head_deg)
        self._watch = Watch(self._setup.layout, rig.hop / rig.rate_hz) if self._checks else None
        self._faults_told, self._told = 0, set[object]([self.engine.method])
        self._waiting = np.zeros((self._mics, 0), np.float32)
        late = self._hop - 1 + round(rig.hrtf.bulk_delay_s * rig.rate_hz)
        self._ready = np.zeros((self.channels, late), np.float32)

    def process(self, block: ArrayLike, head_deg: ArrayLike | None = None) -> np.ndarray:
        """Render the next samples. A microphone's first fault of each kind gives an `InputWarning`.

        Args:
            block: Any number of samples, as (mic, sample).
            head_deg: The listener's yaw, pitch and roll, which hold until they are given again.

        Returns:
            As many samples of output, as (channel, sample), `latency_samples` late.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").process(np.zeros((5, 480)), head_deg=(20, 0, 0)).shape
            (2, 480)
        """
        output = self._process(block, head_deg)
        if self._watch:
            self._tell(self._watch)
        return output

    def _process(self, block: ArrayLike, head_deg: ArrayLike | None) -> np.ndarray:
        samples = checked_signals(block, self._mics)
        if head_deg is not None:
            self._head_deg = as_orientation(head_deg)
        waiting, outputs = np.concatenate([self._waiting, samples], 1), [self._ready]
        while waiting.shape[1] >= self._hop:
            hop, waiting = waiting[:, : self._hop], waiting[:, self._hop :]
            if self._watch:
                self._watch.take(hop)
            output = self._stream.step(
                hop, self._head_deg, self._watch.wiring if self._watch else None
            )
            outputs.append(check_output(self.engine.method, np.asarray(output)))
        if (method := self._stream.engine.method) not in self._told:
            self._told.add(method)
            warn_of_stand_in(method, self.engine.method, ONE_ARRAY)
        ready, count = np.concatenate(outputs, 1), samples.shape[1]
        self._waiting, self._ready = waiting, ready[:, count:]
        return ready[:, :count]

    def _tell(self, watch: Watch) -> None:
        new, self._faults_told = watch.faults[self._faults_told :], len(watch.faults)
        for mic, kind, start_s, _, remedy in new:
            if (mic, kind) not in self._told:
                self._told.add((mic, kind))
                warn(f"microphone {mic} {describe_fault(kind, f'from {start_s:.1f} s on', remedy)}")
        if watch.verdict and watch.verdict not in self._told:
            self._told.add(watch.verdict)
            warn(f"the stream: {watch.verdict}")

    def heard(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """What the method hears now.

        Returns:
            The sources and the minor sources, as in a `Segment`.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").heard()
            ([], [])
        """
        return self._stream.engine.tracker.heard(self._stream.state.track)

    def happening(self) -> list[str]:
        """What else the method notices now, such as the wearer speaking.

        Returns:
            The kinds of `Event` that are under way.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").happening()
            []
        """
        return self._stream.engine.tracker.happening(self._stream.state.track)

    def _render(self, source: Input, head: HeadTrack, log: Log) -> Iterator[np.ndarray]:
        """As `Renderer._render`, but the stream finds faults for itself, as it would live."""
        recording = source.recording
        if self._checks:
            source.survey._replace(faults=()).tell(recording.name, source.called)
        yield from self.render_blocks(
            source.blocks,
            recording.frames,
            head,
            log.on_segment,
            log.events.append,
            plans=log.plans,
        )
        end_s, log.method = round(recording.duration_s, 3), self.engine.method
        log.faults = tuple(x._replace(end_s=min(x.end_s, end_s)) for x in self.faults)
        warn_of_faults(log.faults, source.called)

    def render_blocks(
        self,
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: OnSegment,
        on_event: Callable[[Event], None] = lambda event: None,
        *,
        plans: bool = True,
    ) -> Iterator[np.ndarray]:
        """A whole recording through the stream, with the latency taken out.

        Faults give no warnings here. Read `faults` afterwards.

        Args:
            blocks: Given a size, yields the recording in blocks (mic, sample) of that size.
            frames: The recording's length in samples.
            head: The listener's head.
            on_segment: Called every 256 ms with what is heard, and the plan.
            on_event: Called for each hop in which an event is under way.
            plans: False gives `on_segment` None for the plan, which can spare its solve.

        Returns:
            Blocks (channel, sample) of any size, `frames` samples in all.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> blocks = lambda size: iter([np.zeros((5, 100), np.float32)])
            >>> head = fb.HeadTrack(np.zeros(1), np.zeros((1, 3)))
            >>> output = fb.StreamRenderer("bsm").render_blocks(blocks, 100, head, lambda *_: None)
            >>> sum(block.shape[1] for block in output)
            100
        """
        rate_hz, hop = self.engine.rig.rate_hz, self._hop
        moves = np.ptp(head.angles_deg, 0).any()

        def take(samples: np.ndarray, start: int) -> np.ndarray:
            output = self._process(samples, head.at(start / rate_hz) if moves else None)
            for kind in self.happening():
                on_event(Event(kind, start / rate_hz, (start + hop) / rate_hz))
            return output

        def outputs() -> Iterator[np.ndarray]:
            self.reset(head.at(0))
            for start, block in zip(itertools.count(0, CHUNK * hop), blocks(CHUNK * hop)):
                length = block.shape[1]
                parts = [take(block[:, k : k + hop], start + k) for k in range(0, length, hop)]
                segment = Segment(start / rate_hz, (start + length) / rate_hz, *self.heard())
                on_segment(segment, self.state.plan if plans else None)
                yield np.concatenate(parts, 1)
            yield self._process(np.zeros((self._mics, 2 * hop), np.float32), None)

        return realigned(outputs(), self.latency_samples, frames)
