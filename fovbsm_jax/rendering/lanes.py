"""A compiled stream, which goes on with other microphones without compiling again.

Compiled code has fixed shapes, so a faulty microphone is not removed. Its place in the array goes
to a second copy of its nearest neighbour, which gives the solve the same choice as leaving it out.
The engine for that array is made in another thread, and catches up on the last sound. Until it
takes over, the missing signal is interpolated from the others.
"""

import collections
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from fovbsm_jax.compiling.options import tuned_jit
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.microphones.bands import Layout
from fovbsm_jax.microphones.faults import Wiring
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
_CATCH_UP_HOPS = 14
"""Three whole updates."""
_BASS = slice(1, 8)
"""The bands up to 1 kHz, where filters magnify any difference between the microphones most."""
_INTERPOLATION_NOISE = 1e-3


_start = tuned_jit(start_stream, hasty=True)


def _flat(work: Callable, *fixed: Any) -> Callable:
    """Compiled, for a flattened engine: flattening a Flax network costs more than many hops do."""

    def unflattened(tree: Any, leaves: list, state: StreamState, *arguments: Any) -> Any:
        return work(jax.tree.unflatten(tree, leaves), state, *arguments, *fixed)

    return tuned_jit(unflattened, static_argnums=0, donate_argnums=2)


_take_hop = {smoothing: _flat(take_hop, smoothing) for smoothing in (False, True)}
_turn, _renew_plan = _flat(turn), _flat(renew_plan)


class _Lane(NamedTuple):
    """An engine, flattened, and the microphone in each place of its array."""

    engine: Engine
    leaves: list
    places: tuple[int, ...]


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


class Lanes:
    """The stream's state, and the engine that now serves it."""

    def __init__(self, setup: Setup, smoothing: bool) -> None:
        leaves, self._tree = jax.tree.flatten(setup.engine)
        self._setup, self._smoothing = setup, smoothing
        self._whole = _Lane(setup.engine, leaves, tuple(range(setup.array.count)))
        self._builder = ThreadPoolExecutor(1)

    def reset(self, head_deg: np.ndarray) -> None:
        """Start afresh, with all the microphones."""
        self._lane, self._wiring = self._whole, Wiring(self._whole.places)
        self._recent: collections.deque[np.ndarray] = collections.deque(maxlen=_CATCH_UP_HOPS)
        self._next: Future | None = None
        self._building_for, self._hops_left = self._wiring, 0
        self.state: StreamState = _start(self._lane.engine, head_deg)

    @property
    def engine(self) -> Engine:
        """The engine in use."""
        return self._lane.engine

    def step(self, hop: np.ndarray, head_deg: np.ndarray, wiring: Wiring | None) -> jax.Array:
        """The output for the hop before this one."""
        if wiring is not None and wiring != self._wiring:
            self._wiring = wiring
            self.state = self._routed(self.state, self._lane, wiring)
        if self._next is not None:
            self._hops_left -= 1
            if not self._hops_left:
                self._hand_over(self._next)
        if self._next is None and self._building_for != self._wiring:
            self._building_for, self._hops_left = self._wiring, HANDOVER_HOPS
            self._next = self._builder.submit(self._build, self._wiring, [*self._recent], head_deg)
        self._recent.append(hop)
        self.state, output = self._step(self._lane, self.state, hop, head_deg)
        return output

    def _step(self, lane: _Lane, state: StreamState, hop: np.ndarray, head_deg: np.ndarray) -> Any:
        """`stream_step` with its branches taken here, where one that is not taken copies nothing.

        The output does not wait for a turn or a solve, which go on while the device plays it.
        """
        hops_done, planned_deg = int(state.hops_done), np.array(state.head["deg"])
        state, output = _take_hop[bool(self._smoothing)](self._tree, lane.leaves, state, hop)
        if turn_is_due(hops_done, head_deg, planned_deg):
            state = _turn(self._tree, lane.leaves, state, head_deg)
        elif phase_of(hops_done) == SOLVE_PHASE and state.stale:
            state = _renew_plan(self._tree, lane.leaves, state)
        return state, output

    def _routed(self, state: StreamState, lane: _Lane, wiring: Wiring) -> StreamState:
        """With one hop of gliding left, a single cross-fade takes a faulty signal out."""
        routing = _repair(self._setup.layout, wiring)[list(lane.places)]
        return state._replace(
            routing=jax.device_put(routing.astype(state.routing.dtype)),
            gliding=jax.device_put(np.int32(1)),
        )

    def _build(
        self, wiring: Wiring, hops: list[np.ndarray], head_deg: np.ndarray
    ) -> tuple[_Lane, StreamState] | None:
        """None for a method that would have to be compiled again."""
        lane, places = self._whole, _places(self._setup.layout, wiring.used)
        if places != lane.places:
            engine = self._setup.engine_for(places)
            flat: Any = jax.tree.flatten(engine)
            leaves, tree = flat
            if engine is None or tree != self._tree:
                return None
            lane = _Lane(engine, leaves, places)
        state = self._routed(_start(lane.engine, head_deg), lane, wiring)
        for hop in hops:
            state, _ = self._step(lane, state, hop, head_deg)
        return lane, jax.block_until_ready(state)

    def _hand_over(self, building: Future) -> None:
        self._next = None
        if built := building.result():
            self._lane, state = built
            state = state._replace(mixing=self.state.mixing, offsets=self.state.offsets)
            self.state = self._routed(state, self._lane, self._wiring)
