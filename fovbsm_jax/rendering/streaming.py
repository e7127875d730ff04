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
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import Estimate, Rig, Sources, turn_head
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.focus.evidence import HISTORY, Evidence, gather_evidence, unit_trace
from fovbsm_jax.methods.focus.plan import Plan, make_plan
from fovbsm_jax.methods.focus.search import Found, nothing_found, place_source
from fovbsm_jax.methods.focus.summary import summarise_found
from fovbsm_jax.methods.net.crnn import BINS
from fovbsm_jax.rendering.channels import dc_offset
from fovbsm_jax.rendering.mixer import MixState, advance, start_mixing

PERIOD = 4
_GLIDE_SHARE = 0.4
_GLIDE_HOPS = 32
_OFFSET_HOPS = 64
_MEMORY, _ONSET_MEMORY = 0.88, 0.92
"""What a hop of sound leaves of the evidence: time constants of 0.13 and 0.2 s."""
_NET_FRAMES = 96
_NET_PERIOD = 16
_PAUSE_RATIO = 3e-3


class Offsets(NamedTuple):
    """Running statistics of each channel, and the DC offset last taken off."""

    mean: Float[Array, " mic"]
    variance: Float[Array, " mic"]
    removed: Float[Array, " mic"]


class FocusTrack(NamedTuple):
    """What streaming `focus` knows."""

    evidence: Evidence
    found: Found
    sources: Sources
    gains: Float[Array, " source"]


class NetTrack(NamedTuple):
    """What streaming `net` knows: its last frames of sound, in a ring, and its field of view."""

    spectra: Array
    frames: Array
    view: FieldOfView


class StreamState(NamedTuple):
    """Everything that a stream remembers."""

    hops_done: Array
    offsets: Offsets
    level: Array
    """The power of recent sound. It sinks by 3 dB a second."""
    mixing: MixState
    track: FocusTrack | NetTrack | None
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


def _focus_estimate(engine: Engine, evidence: Evidence, found: Found) -> tuple[FocusTrack, Any]:
    assert engine.searcher is not None
    summary = summarise_found(engine.rig, engine.searcher, evidence, found)
    return FocusTrack(evidence, found, summary.sources, summary.gains), engine.source_estimate(
        summary
    )


def start_stream(engine: Engine, head_deg: ArrayLike | None = None) -> StreamState:
    """The state before any sound: BSM's filters, or those of the fixed field of view."""
    rig = engine.rig if head_deg is None else turn_head(engine.rig, head_deg)
    mics, zero = rig.array.count, jnp.zeros((), rig.grid.dtype)
    silence = jnp.zeros((mics, _NET_FRAMES, rig.hop + 1), rig.design.whitener.dtype)
    track: FocusTrack | NetTrack | None = None
    estimate: Any = engine.fixed_estimate()
    if engine.searcher is not None:
        evidence = gather_evidence(engine.searcher.bin_whitener, silence[:, : HISTORY + 1])
        track, estimate = _focus_estimate(
            engine, evidence, nothing_found(engine.searcher, engine.most_sources)
        )
    elif engine.network is not None:
        view = FieldOfView(zero, zero, zero + 180, zero + 90)
        track = NetTrack(silence[..., :BINS], jnp.zeros((), jnp.int32), view)
        estimate = Estimate(jnp.ones(len(rig.grid), zero.dtype))
    plan, count = make_plan(rig, engine.searcher, estimate), jnp.zeros((), jnp.int32)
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


def _follow_sources(
    engine: Engine, state: StreamState, track: FocusTrack, sounding: Array
) -> StreamState:
    searcher = engine.searcher
    assert searcher is not None
    new = gather_evidence(
        searcher.bin_whitener, state.mixing.spectra, sounding & (state.hops_done > 0)
    )
    # A strong onset, such as a new talker's, also pushes the old sound out.
    arriving = unit_trace(new.onsets)[1].sum() / (
        unit_trace(track.evidence.onsets)[1].sum() + 1e-30
    )
    keep = jnp.where(sounding, jnp.maximum(_MEMORY - 1.5 * arriving, 0.4), 1)
    keep_onsets = jnp.where(sounding, jnp.maximum(_ONSET_MEMORY - arriving / 2, 0.8), 1)
    evidence = Evidence(
        keep_onsets * track.evidence.onsets + new.onsets,
        keep * track.evidence.energy + new.energy,
        keep_onsets**2 * track.evidence.squares + new.squares,
    )

    def search() -> tuple[FocusTrack, Any]:
        slot = state.hops_done // PERIOD % engine.most_sources
        found = place_source(engine.rig, searcher, evidence, track.found, slot)
        return track._replace(evidence=evidence, found=found), state.estimate

    branches = (
        search,
        lambda: _focus_estimate(engine, evidence, track.found),
        lambda: (track._replace(evidence=evidence), state.estimate),
    )
    track, estimate = jax.lax.switch(_phase(state), branches)
    return state._replace(track=track, estimate=estimate, stale=jnp.array(True))


def _follow_view(
    engine: Engine, state: StreamState, track: NetTrack, sounding: Array
) -> StreamState:
    slot = track.frames % _NET_FRAMES
    frame = jnp.where(sounding, state.mixing.spectra[:, -1, :BINS], track.spectra[:, slot])
    spectra, frames = track.spectra.at[:, slot].set(frame), track.frames + sounding

    def look() -> tuple[FieldOfView, Estimate]:
        filled = jnp.clip(frames, 1, _NET_FRAMES)
        return engine.view_estimate(
            spectra[:, (frames - filled + jnp.arange(_NET_FRAMES) % filled) % _NET_FRAMES]
        )

    due = (state.hops_done % _NET_PERIOD == 3) & (frames >= _NET_PERIOD)
    view, estimate = jax.lax.cond(due, look, lambda: (track.view, state.estimate))
    return state._replace(
        track=NetTrack(spectra, frames, view), estimate=estimate, stale=state.stale | due
    )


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
    if isinstance(state.track, FocusTrack):
        state = _follow_sources(engine, state, state.track, now > _PAUSE_RATIO * level)
    elif isinstance(state.track, NetTrack):
        state = _follow_view(engine, state, state.track, now > _PAUSE_RATIO * level)

    if head_deg is not None:
        angles = jnp.asarray(head_deg, rig.grid.dtype)
        turns = (phase == 2) & jnp.any(angles != state.head["deg"])
        head = jax.lax.cond(turns, lambda: _head_of(turn_head(rig, angles)), lambda: state.head)
        state = state._replace(head=head, stale=state.stale | turns)
    solves = (phase == 3) & state.stale
    plan = jax.lax.cond(
        solves,
        lambda: make_plan(_turned(rig, state.head), engine.searcher, state.estimate),
        lambda: state.plan,
    )
    gliding = jnp.where(solves, _GLIDE_HOPS, jnp.maximum(state.gliding - 1, 0))
    return state._replace(
        hops_done=state.hops_done + 1, stale=state.stale & ~solves, plan=plan, gliding=gliding
    ), output[:, 0]
