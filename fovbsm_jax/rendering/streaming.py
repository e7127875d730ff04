"""Causal rendering as a pure function of a state and one hop of 16 ms.

The work of one update is spread over four hops, so that no hop takes long: search, estimate,
turn the head, solve.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.filters.rig import Rig, turn_head
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import PAUSE_RATIO, PERIOD, Moment, Plan
from fovbsm_jax.rendering.channels import dc_offset
from fovbsm_jax.rendering.mixer import MixState, advance, start_mixing

_GLIDE_SHARE = 0.4
_GLIDE_HOPS = 32
_OFFSET_HOPS = 64


class Offsets(NamedTuple):
    """Running statistics of each channel, and the DC offset last taken off."""

    mean: Float[Array, " mic"]
    variance: Float[Array, " mic"]
    removed: Float[Array, " mic"]


class StreamState(NamedTuple):
    """Everything that a stream remembers."""

    hops_done: Array
    offsets: Offsets
    level: Array
    """The power of recent sound. It sinks by 3 dB a second."""
    mixing: MixState
    track: Any
    estimate: Any
    head: dict[str, Array]
    """The orientation that the plan is for, and the design's HRTFs at it."""
    stale: Array
    """Whether the plan is older than the estimate or the head."""
    plan: Plan
    gliding: Array


def _phase(state: StreamState) -> Array:
    """The part of an update that this hop does. The first search waits for two whole frames."""
    return (state.hops_done - 2) % PERIOD


def _head_of(rig: Rig) -> dict[str, Array]:
    return {"deg": rig.head_deg, "hrtf": rig.design.hrtf, "magnitudes": rig.design.magnitudes}


def _turned(rig: Rig, head: dict[str, Array]) -> Rig:
    design = dataclasses.replace(rig.design, hrtf=head["hrtf"], magnitudes=head["magnitudes"])
    return dataclasses.replace(rig, design=design, head_deg=head["deg"])


def start_stream(engine: Engine, head_deg: ArrayLike | None = None) -> StreamState:
    """The state before any sound: BSM's filters, or those of a method that does not listen."""
    rig = engine.rig if head_deg is None else turn_head(engine.rig, head_deg)
    mics, zero = rig.array.count, jnp.zeros((), rig.grid.dtype)
    track, estimate = engine.tracker.start_track(engine.rig)
    plan, count = engine.plan(rig, estimate), jnp.zeros((), jnp.int32)
    offsets = Offsets(*(jnp.zeros(mics, zero.dtype) for _ in range(3)))
    mixing = start_mixing(plan.filters)
    return StreamState(
        count, offsets, zero, mixing, track, estimate, _head_of(rig), count > 0, plan, count
    )


def _without_offsets(offsets: Offsets, block: Array, count: Array) -> tuple[Offsets, Array]:
    hops = jnp.minimum(count + 1, _OFFSET_HOPS).astype(block.dtype)
    mean = offsets.mean + (block.mean(1) - offsets.mean) / hops
    variance = (
        offsets.variance + (jnp.mean((block - mean[:, None]) ** 2, 1) - offsets.variance) / hops
    )
    removed = dc_offset(mean, variance, hops * block.shape[1])
    before = jnp.where(count > 0, offsets.removed, removed)
    ramp = (jnp.arange(block.shape[1])[None] + 1) / block.shape[1]
    return Offsets(mean, variance, removed), block - before[:, None] - ramp * (removed - before)[
        :, None
    ]


def stream_step(
    engine: Engine,
    state: StreamState,
    block: Float[Array, "mic n"],
    head_deg: ArrayLike | None = None,
    smoothing: bool = True,
) -> tuple[StreamState, Float[Array, "2 n"]]:
    """Take one hop and give the binaural output for the hop before it.

    `head_deg` is the listener's yaw, pitch and roll; None keeps the last. Without `smoothing`,
    new filters take over at once, which clicks.
    """
    rig, phase = engine.rig, _phase(state)
    if block.shape != (rig.array.count, rig.hop):
        raise ValueError(
            f"a block must be shaped (mic, hop) = {(rig.array.count, rig.hop)}, not {block.shape}"
        )
    offsets, block = _without_offsets(state.offsets, block, state.hops_done)
    shares = (_GLIDE_SHARE if smoothing else 1.0,)
    mixing, output = advance(
        state.mixing, state.plan, block[:, None], state.gliding > 0, shares, smoothing
    )
    now = jnp.mean(power(block))
    level = jnp.maximum(0.989 * state.level, state.level + 0.1 * (now - state.level))
    state = state._replace(offsets=offsets, mixing=mixing, level=level)
    moment = Moment(mixing.spectra, now > PAUSE_RATIO * level, state.hops_done, phase)
    track, estimate, changed = engine.tracker.follow(rig, state.track, state.estimate, moment)
    state = state._replace(track=track, estimate=estimate, stale=state.stale | changed)

    if head_deg is not None:
        angles = jnp.asarray(head_deg, rig.grid.dtype)
        turns = (phase == 2) & jnp.any(angles != state.head["deg"])
        head = jax.lax.cond(turns, lambda: _head_of(turn_head(rig, angles)), lambda: state.head)
        state = state._replace(head=head, stale=state.stale | turns)
    solves = (phase == 3) & state.stale
    plan = jax.lax.cond(
        solves,
        lambda: engine.plan(_turned(rig, state.head), state.estimate),
        lambda: state.plan,
    )
    gliding = jnp.where(solves, _GLIDE_HOPS, jnp.maximum(state.gliding - 1, 0))
    return state._replace(
        hops_done=state.hops_done + 1, stale=state.stale & ~solves, plan=plan, gliding=gliding
    ), output[:, 0]
