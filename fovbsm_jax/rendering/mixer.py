"""The one path from an estimate to audio, hop by hop, for files and for streams.

A method's plan goes through `advance`, and a method that makes its own audio through `advance_own`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, safe_angle, unit_peak
from fovbsm_jax.acoustics.stft import analyse
from fovbsm_jax.compiling import stored_jit
from fovbsm_jax.filters.apply import (
    apply_filters,
    blend,
    fir_spectra,
    hop_samples,
    mix,
    surroundings,
)
from fovbsm_jax.filters.rig import Rig, turn_head
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import HISTORY, Plan, Spectra, check_hops, check_variation

Routing = Float[Array, "used mic"]
"""From the recorded signals to those that an engine works on."""
Fade = Literal["none", "smooth", "straight"]
"""How one hop passes from its old filters to its new ones."""
STRAIGHT_HOPS = 6
"""A straight glide aims this far ahead, though the next filters come after four hops. That rounds
the jumps that MagLS makes in phase as the head turns, for 32 ms more lag."""


def fade_for(engine: Engine) -> Fade:
    """Straight if only the head changes the filters.

    They then move at an even pace while it turns. A fade that rests at the ends of each hop would
    put sidebands 62.5 Hz from every tone.
    """
    return "smooth" if engine.listens else "straight"


def route(routing: Routing, spectra: Spectra) -> Spectra:
    """The spectra that the engine works on."""
    weights = routing[:, :, None, None]
    return jax.lax.complex(mix(weights, spectra.real), mix(weights, spectra.imag))


class _Routed(NamedTuple):
    variation: Callable[[Spectra], Array]
    routing: Routing

    def __call__(self, spectra: Spectra) -> Array:
        return self.variation(route(self.routing, spectra))


def routed_plan(plan: Plan, routing: Routing | None) -> Plan:
    """The plan for the recorded signals. A microphone that is left out gets zeros."""
    if routing is None:
        return plan
    parts = (einsum("feu,um->fem", x, routing) for x in (plan.filters.real, plan.filters.imag))
    variation: Any = None if plan.variation is None else _Routed(plan.variation, routing)
    return Plan(jax.lax.complex(*parts), variation)


_turn_head = stored_jit(turn_head)


def turned_rig(rig: Rig, head_deg: np.ndarray) -> Rig:
    """`turn_head`, compiled only once a head has turned."""
    return _turn_head(rig, head_deg) if head_deg.any() else rig


@stored_jit
def make_plan(engine: Engine, rig: Rig, estimate: Any, routing: Routing | None) -> Plan:
    """The engine's plan for the recorded signals, compiled."""
    return routed_plan(engine.plan(rig, estimate), routing)


class History(NamedTuple):
    """The recorded signals' recent past."""

    hops: Float[Array, "mic 2 n"]
    spectra: Complex[Array, "mic frame bin"]
    """The last `HISTORY` + 1 frames."""

    def extended(self, hops: Float[Array, "mic hop n"]) -> tuple[Array, Spectra]:
        """These hops after the last two, and their frames after the last `HISTORY`."""
        samples = jnp.concatenate([self.hops, hops], 1)
        return samples, jnp.concatenate([self.spectra[:, 1:], analyse(samples[:, 1:])], 1)

    def after(self, hops: Float[Array, "mic hop n"]) -> "History":
        """The past once these hops belong to it."""
        samples, spectra = self.extended(hops)
        return History(samples[:, -2:], spectra[:, -HISTORY - 1 :])


def _silence(mics: int, hop: int, real: Any) -> History:
    spectra = jnp.zeros((mics, HISTORY + 1, hop + 1), real)
    return History(jnp.zeros((mics, 2, hop), real), jax.lax.complex(spectra, spectra))


class MixState(NamedTuple):
    """What one call of `advance` leaves for the next."""

    history: History
    filters: Filters
    responses: Complex[Array, "ear mic wide_bin"]
    tail: Float[Array, "ear n"]
    kept: Float[Array, "1"]
    """The share of the filters' output that the last frame kept."""


def start_mixing(filters: Filters) -> MixState:
    """Silence, with these filters in place."""
    (bins, ears, mics), real = filters.shape, filters.real.dtype
    history, tail = _silence(mics, bins - 1, real), jnp.zeros((ears, bins - 1), real)
    return MixState(history, filters, fir_spectra(filters), tail, jnp.ones(1, real))


def glide(current: Filters, target: Filters, share: float, spectra: Array) -> Filters:
    """Filters `share` of the way to `target`.

    Two MagLS solutions can differ by any phase, so that their plain mean would cancel. Both are
    first turned to a common phase, which is measured on the `spectra` now passing through them.
    Ambisonics has no MagLS, and a channel that changes its sign must pass through zero.
    """
    if current.shape[1] > 2:
        return current + share * (target - current)
    heard = [apply_filters(filters, unit_peak(spectra)) for filters in (current, target)]
    angle = safe_angle(jnp.sum(heard[0] * jnp.conj(heard[1]), 1)).T[..., None]
    return blend(current, target, share, angle)


def advance(
    state: MixState,
    plan: Plan,
    hops: Float[Array, "mic hop n"],
    changing: Array | bool = False,
    shares: Sequence[float | Array] | Array = (1.0,),
    fade: Fade = "smooth",
) -> tuple[MixState, Float[Array, "ear hop n"]]:
    """Take some hops and give as many, one hop late.

    While `changing`, each of the first hops glides by its share towards the plan's filters.
    """
    hop, gliding = hops.shape[-1], len(shares)
    samples, spectra = state.history.extended(hops)
    wide = surroundings(samples)

    def filtered(responses: Array, part: slice) -> Array:
        return hop_samples(mix(responses, wide[:, part]), hop)

    def steady() -> tuple[Filters, Array, Array]:
        return state.filters, state.responses, filtered(state.responses[:, :, None], slice(gliding))

    def changed() -> tuple[Filters, Array, Array]:
        def move(filters: Array, share: Array) -> tuple[Array, Array]:
            filters = glide(filters, plan.filters, share, spectra[:, : HISTORY + 1])  # type: ignore[arg-type]
            return filters, fir_spectra(filters)

        filters, path = jax.lax.scan(move, state.filters, jnp.asarray(shares))
        path = jnp.concatenate([state.responses[:, :, None], jnp.moveaxis(path, 0, 2)], 2)
        old, new = (filtered(part, slice(gliding)) for part in (path[:, :, :-1], path[:, :, 1:]))
        ramp = (jnp.arange(hop)[None, None] + 0.5) / hop
        rise = ramp if fade == "straight" else jnp.sin(jnp.pi / 2 * ramp) ** 2
        return filters, path[:, :, -1], new if fade == "none" else old + rise * (new - old)

    filters, responses, output = jax.lax.cond(changing, changed, steady)
    if hops.shape[1] > gliding:
        output = jnp.concatenate([output, filtered(responses[:, :, None], slice(gliding, None))], 1)
    tail, kept = state.tail, jnp.ones_like(state.kept)
    if plan.variation is not None:
        added, keeps = check_variation(plan.variation, spectra, len(output))
        if keeps is not None:
            # The frames' windows are triangles, so the share runs straight from one to the next.
            kept = jnp.concatenate([state.kept, keeps])[:, None]
            output *= (kept[:-1] + jnp.diff(kept, axis=0) * jnp.arange(hop)[None] / hop)[None]
            kept = kept[-1]
        # A frame's variation spreads to its edges, so it is faded there to avoid steps.
        frames = jnp.fft.irfft(added, 2 * hop) * _edge_fade(hop)[None, None]
        tails = jnp.concatenate([tail[:, None], frames[..., hop:]], 1)
        output, tail = output + tails[:, :-1] + frames[..., :hop], tails[:, -1]
    return MixState(state.history.after(hops), filters, responses, tail, kept), output


def _edge_fade(hop: int) -> Array:
    to_edge = 1 - jnp.abs(jnp.arange(2 * hop) / hop - 1)
    return jnp.sin(jnp.pi / 2 * jnp.minimum(16 * to_edge, 1)) ** 2


class OwnState(NamedTuple):
    """What one call of `advance_own` leaves for the next."""

    history: History
    memory: Any
    """The method's."""


def start_own(
    engine: Engine, estimate: Any, head_deg: Float[Array, "3"], routing: Routing | None
) -> OwnState:
    """Silence, for a method that makes its own audio."""
    rig = engine.rig
    mics, real = rig.array.count if routing is None else routing.shape[1], rig.grid.dtype
    memory = engine.tracker.start_output(rig, estimate, jnp.asarray(head_deg, real))
    return OwnState(_silence(mics, rig.hop, real), memory)


def advance_own(
    engine: Engine,
    state: OwnState,
    estimate: Any,
    hops: Float[Array, "mic hop n"],
    head_deg: Float[Array, "hop 3"],
    routing: Routing | None,
) -> tuple[OwnState, Float[Array, "channel hop n"]]:
    """Take some hops and give as many, one hop late, by the method's `render_hops`."""
    rig, heard = engine.rig, jnp.concatenate([state.history.hops[:, 1:], hops], 1)
    if routing is not None:
        heard = mix(routing[:, :, None, None], heard)
    head_deg = jnp.asarray(head_deg, rig.grid.dtype)
    memory, output = engine.tracker.render_hops(rig, state.memory, estimate, heard, head_deg)
    output = check_hops(engine.method, rig, output, hops.shape[1])
    return OwnState(state.history.after(hops), memory), output


def carried_over(old: Any, new: Any) -> Any:
    """Another engine's fresh state, with those arrays of the old one that still fit.

    They hold the overlap of the frames and the filters to glide from, so the change makes no click.
    """
    before = dict(jax.tree.leaves_with_path(old))

    def kept(path: tuple, fresh: Array) -> Array:
        last = before.get(path, fresh)
        return last if (last.shape, last.dtype) == (fresh.shape, fresh.dtype) else fresh

    return jax.tree.map_with_path(kept, new)
