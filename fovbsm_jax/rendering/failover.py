"""A compiled stream, which goes on with other microphones without compiling again.

Compiled code has fixed shapes, so a faulty microphone is not removed. Its place in the array goes
to a second copy of its nearest neighbour, which gives the solve the same choice as leaving it out.
The engine for that array is made in another thread, and hears the last sound again, however long
ago that was. Until it takes over, the missing signal is interpolated from the others. A method that
knows only its own array would take the copy for another direction, so the stand-in takes over.
"""

import collections
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from fovbsm_jax.compiling.options import tuned_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.microphones.bands import Layout
from fovbsm_jax.microphones.faults import Wiring
from fovbsm_jax.rendering.mixer import carried_over
from fovbsm_jax.rendering.setup import Setup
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

HANDOVER_HOPS = 12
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


class Failover:
    """The stream's state, and the engine that now serves it. `reset` starts it."""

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
            self._building_for, self._hops_left = self._wiring, HANDOVER_HOPS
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
