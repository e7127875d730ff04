"""Causal rendering as a pure function of a state and one hop of 16 ms.

Every hop is mixed by the current plan. The work of a new plan is spread over four hops, so that
none takes long: two are the method's, the third turns the head, and the fourth solves. A
method that makes its own audio has no plan here, and is given the head in every hop.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.acoustics.shapes import check_shape
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Rig, turn_head
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import PAUSE_RATIO, PERIOD, Moment
from fovbsm_jax.microphones.bands import dc_offset
from fovbsm_jax.rendering.mixer import (
    STRAIGHT_HOPS,
    Routing,
    advance,
    advance_own,
    fade_for,
    route,
    routed_plan,
    start_mixing,
    start_own,
)

_HOP_S = 0.016
TURN_PHASE, SOLVE_PHASE = 2, 3
_AUDIBLE_TURN_DEG, _SMALL_TURN_HOPS = 1.0, 16
"""A turn below about the least audible angle can wait 256 ms."""
_GLIDE_SHARE, _GLIDE_HOPS = 0.4, 32
"""Each hop takes the filters this share of the way to new ones, until they are there."""
_OFFSET_HOPS = 64
"""A channel's DC offset is its mean over about a second."""
_LEVEL_RISE = 0.1
"""The level takes about ten hops to rise to that of louder sound."""
_LEVEL_FALL_DB_PER_S = 3.0


class Offsets(NamedTuple):
    """Running statistics of each channel, and the DC offset last taken off."""

    mean: Float[Array, " mic"]
    variance: Float[Array, " mic"]
    removed: Float[Array, " mic"]


class StreamState(NamedTuple):
    """Everything that a stream remembers. It is a pytree of arrays whose shapes never change.

    Attributes:
        hops_done: How many hops have been taken.
        offsets: Each channel's DC offset.
        level: The power of recent sound, far below which a hop is a pause.
        mixing: The last samples and the filters now in use, or the memory of a method that
            makes its own audio.
        track: What the method's tracker remembers.
        estimate: The method's newest estimate.
        head: The orientation that the plan is for, and the design's HRTFs at it.
        stale: Whether the plan is older than the estimate or the head.
        plan: The newest filters and frame-by-frame control. None if the method makes its own audio.
        gliding: The hops left until the filters in use are the plan's.
        routing: From the recorded signals to those that the method works on. It is the identity
            until `StreamRenderer` finds a faulty microphone.

    Example:
        >>> import fovbsm_jax as fb
        >>> state = fb.start_stream(fb.prepare_engine("bsm"))
        >>> int(state.hops_done), state.plan.filters.shape
        (0, (257, 2, 5))
    """

    hops_done: Int[Array, ""]
    offsets: Offsets
    level: Float[Array, ""]
    mixing: Any
    track: Any
    estimate: Any
    head: dict[str, Array]
    stale: Bool[Array, ""]
    plan: Any
    gliding: Int[Array, ""]
    routing: Routing


def phase_of(hops_done: Any) -> Any:
    """The part of an update that this hop does. The first search waits for two whole frames."""
    return (hops_done - 2) % PERIOD


def _angles(rig: Rig, head_deg: ArrayLike) -> Array:
    check_shape("head_deg", head_deg, "3")
    return jnp.asarray(head_deg, rig.grid.dtype)


def _head_of(rig: Rig) -> dict[str, Array]:
    return {"deg": rig.head_deg, "hrtf": rig.design.hrtf, "magnitudes": rig.design.magnitudes}


def _turned(rig: Rig, head: dict[str, Array]) -> Rig:
    design = dataclasses.replace(rig.design, hrtf=head["hrtf"], magnitudes=head["magnitudes"])
    return dataclasses.replace(rig, design=design, head_deg=head["deg"])


def start_stream(engine: Engine, head_deg: ArrayLike | None = None) -> StreamState:
    """The state before any sound, with the filters that the method has for silence.

    Args:
        engine: From `prepare_engine`.
        head_deg: The listener's yaw, pitch and roll. The default faces the front.

    Returns:
        The state for the first `stream_step`.

    Example:
        >>> import fovbsm_jax as fb
        >>> int(fb.start_stream(fb.prepare_engine("bsm")).hops_done)
        0
    """
    rig = engine.rig
    mics, real = rig.array.count, rig.grid.dtype
    track, estimate = engine.tracker.start_track(rig)
    if engine.tracker.makes_audio:
        plan, head = None, {"deg": rig.head_deg if head_deg is None else _angles(rig, head_deg)}
        mixing: Any = start_own(engine, estimate, head["deg"], None)
    else:
        turned = rig if head_deg is None else turn_head(rig, head_deg)
        plan, head = engine.plan(turned, estimate), _head_of(turned)
        mixing = start_mixing(plan.filters)
    return StreamState(
        hops_done=jnp.zeros((), jnp.int32),
        offsets=Offsets(*jnp.zeros((3, mics), real)),
        level=jnp.zeros((), real),
        mixing=mixing,
        track=track,
        estimate=estimate,
        head=head,
        stale=jnp.zeros((), bool),
        plan=plan,
        gliding=jnp.zeros((), jnp.int32),
        routing=jnp.eye(mics, dtype=real),
    )


def _remove_offsets(state: StreamState, block: Array) -> tuple[StreamState, Array]:
    """The offset that is taken off moves to its new value over the hop, so it makes no step."""
    old, hop = state.offsets, block.shape[1]
    hops = jnp.minimum(state.hops_done + 1, _OFFSET_HOPS).astype(block.dtype)
    mean = old.mean + (block.mean(1) - old.mean) / hops
    spread = jnp.mean((block - mean[:, None]) ** 2, 1)
    variance = old.variance + (spread - old.variance) / hops
    removed = dc_offset(mean, variance, hops * hop)
    before = jnp.where(state.hops_done > 0, old.removed, removed)
    ramp = (jnp.arange(hop)[None] + 1) / hop
    offsets = before[:, None] + ramp * (removed - before)[:, None]
    return state._replace(offsets=Offsets(mean, variance, removed)), block - offsets


def _glide_hops(engine: Engine) -> int:
    """How long new filters take. All but the longest glide go in equal steps."""
    if engine.tracker.glides_briskly:
        return PERIOD
    return STRAIGHT_HOPS if fade_for(engine) == "straight" else _GLIDE_HOPS


def _mix(
    engine: Engine, state: StreamState, block: Array, smoothing: bool
) -> tuple[StreamState, Array]:
    least = _GLIDE_SHARE if _glide_hops(engine) == _GLIDE_HOPS else 0.0
    share = jnp.maximum(1 / jnp.maximum(state.gliding, 1), least) if smoothing else 1.0
    plan, changing = routed_plan(state.plan, state.routing), state.gliding > 0
    fade = fade_for(engine) if smoothing else "none"
    mixing, output = advance(state.mixing, plan, block[:, None], changing, (share,), fade)
    return state._replace(mixing=mixing, gliding=jnp.maximum(state.gliding - 1, 0)), output[:, 0]


def _render(
    engine: Engine, state: StreamState, block: Array, head_deg: Array
) -> tuple[StreamState, Array]:
    mixing, output = advance_own(
        engine, state.mixing, state.estimate, block[:, None], head_deg[None], state.routing
    )
    return state._replace(mixing=mixing, head={"deg": head_deg}), output[:, 0]


def _listen(engine: Engine, state: StreamState, block: Array) -> tuple[StreamState, Array]:
    """Tell sound from a pause, and let the method follow."""
    now = jnp.mean(einsum("um,mn->un", state.routing, block) ** 2)
    fallen = state.level * 10 ** (-_LEVEL_FALL_DB_PER_S * _HOP_S / 10)
    level = jnp.maximum(fallen, state.level + _LEVEL_RISE * (now - state.level))
    spectra = route(state.routing, state.mixing.history.after(block[:, None]).spectra)
    moment = Moment(spectra, now > PAUSE_RATIO * level, state.hops_done, phase_of(state.hops_done))
    track, estimate, changed = engine.tracker.follow(
        engine.rig, state.track, state.estimate, moment
    )
    state = state._replace(level=level, track=track, estimate=estimate, stale=state.stale | changed)
    return state, moment.sounding


def take_hop(
    engine: Engine, state: StreamState, block: Array, head_deg: ArrayLike, smoothing: bool
) -> tuple[StreamState, Array, Array]:
    """The work of every hop: the next state, the output, and whether the hop was no pause."""
    state, block = _remove_offsets(state, block)
    state, sounding = _listen(engine, state, block)
    if engine.tracker.makes_audio:
        state, output = _render(engine, state, block, _angles(engine.rig, head_deg))
    else:
        state, output = _mix(engine, state, block, smoothing)
    return state._replace(hops_done=state.hops_done + 1), output, sounding


def turn_is_due(hops_done: Any, head_deg: Any, planned_deg: Any) -> Any:
    """For NumPy's arrays or JAX's. A tracker's jitter is followed only now and then."""
    moved_deg = abs(head_deg - planned_deg).max()
    least_deg = _AUDIBLE_TURN_DEG * (hops_done % _SMALL_TURN_HOPS >= PERIOD)
    return (phase_of(hops_done) == TURN_PHASE) & (moved_deg > least_deg)


def turn(engine: Engine, state: StreamState, head_deg: ArrayLike) -> StreamState:
    """The work of `TURN_PHASE`, if the head has moved."""
    return state._replace(head=_head_of(turn_head(engine.rig, head_deg)), stale=jnp.array(True))


def renew_plan(engine: Engine, state: StreamState) -> StreamState:
    """The work of `SOLVE_PHASE`, if the plan is stale."""
    plan = engine.plan(_turned(engine.rig, state.head), state.estimate)
    gliding = jnp.int32(_glide_hops(engine))
    return state._replace(plan=plan, stale=jnp.array(False), gliding=gliding)


def stream_step(
    engine: Engine,
    state: StreamState,
    block: Float[Array, "mic n"],
    head_deg: ArrayLike | None = None,
    smoothing: bool = True,
) -> tuple[StreamState, Float[Array, "2 n"]]:
    """Take one hop and give the binaural output for the hop before it. Use it under `jax.jit`.

    It does not check the microphones; `StreamRenderer` does.

    Args:
        engine: From `prepare_engine`.
        state: From `start_stream`, or from the step before.
        block: One hop of 16 ms, as (mic, `engine.rig.hop`).
        head_deg: The listener's yaw, pitch and roll. None keeps the last.
        smoothing: Without it new filters take over at once, which clicks.

    Returns:
        The next state, and the two ears' samples.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> engine = fb.prepare_engine("bsm")
        >>> step = jax.jit(fb.stream_step)
        >>> state, ears = step(engine, fb.start_stream(engine), np.zeros((5, 256)))
        >>> ears.shape
        (2, 256)
    """
    if block.shape != (wanted := (engine.rig.array.count, engine.rig.hop)):
        raise InputError(f"a block must be shaped (mic, hop) = {wanted}, not {block.shape}")
    hops_done = state.hops_done
    angles = state.head["deg"] if head_deg is None else _angles(engine.rig, head_deg)
    state, output, _ = take_hop(engine, state, block, angles, smoothing)
    if engine.tracker.makes_audio:
        return state, output
    if head_deg is not None:
        turns = turn_is_due(hops_done, angles, state.head["deg"])
        state = jax.lax.cond(turns, lambda x: turn(engine, x, angles), lambda x: x, state)
    solves = (phase_of(hops_done) == SOLVE_PHASE) & state.stale
    return jax.lax.cond(solves, lambda x: renew_plan(engine, x), lambda x: x, state), output
