"""The one path from a plan to audio, hop by hop, for files and for streams."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import safe_angle, unit_peak
from fovbsm_jax.acoustics.stft import analyse
from fovbsm_jax.filters.apply import (
    apply_filters,
    blend,
    fir_spectra,
    hop_samples,
    mix,
    surroundings,
)
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.interface import HISTORY, Plan
from fovbsm_jax.rendering.plans import checked_variation


class MixState(NamedTuple):
    """What one call of `advance` leaves for the next."""

    hops: Float[Array, "mic 2 n"]
    spectra: Complex[Array, "mic frame bin"]
    """The last `HISTORY` + 1 frames."""
    filters: Filters
    responses: Complex[Array, "ear mic wide_bin"]
    tail: Float[Array, "ear n"]
    kept: Float[Array, "1"]
    """The share of the filters' output that the last frame kept."""


def start_mixing(filters: Filters) -> MixState:
    """Silence, with these filters in place."""
    (bins, ears, mics), real = filters.shape, filters.real.dtype
    spectra = jnp.zeros((mics, HISTORY + 1, bins), filters.dtype)
    hops, tail = jnp.zeros((mics, 2, bins - 1), real), jnp.zeros((ears, bins - 1), real)
    return MixState(hops, spectra, filters, fir_spectra(filters), tail, jnp.ones(1, real))


def glide(current: Filters, target: Filters, share: float, spectra: Array) -> Filters:
    """Filters `share` of the way to `target`.

    Two MagLS solutions can differ by any phase, so that their plain mean would cancel. Both are
    first turned to a common phase, which is measured on the `spectra` now passing through them.
    """
    heard = [apply_filters(filters, unit_peak(spectra)) for filters in (current, target)]
    angle = safe_angle(jnp.sum(heard[0] * jnp.conj(heard[1]), 1)).T[..., None]
    return blend(current, target, share, angle)


def advance(
    state: MixState,
    plan: Plan,
    hops: Float[Array, "mic hop n"],
    changing: Array | bool = False,
    shares: Sequence[float | Array] = (1.0,),
    crossfade: bool = True,
) -> tuple[MixState, Float[Array, "ear hop n"]]:
    """Take some hops and give as many, one hop late.

    While `changing`, each of the first hops glides by its share towards the plan's filters.
    """
    hop, gliding = hops.shape[-1], len(shares)
    samples = jnp.concatenate([state.hops, hops], 1)
    spectra = jnp.concatenate([state.spectra[:, 1:], analyse(samples[:, 1:])], 1)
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
        fade = jnp.sin(jnp.pi / 2 * (jnp.arange(hop) + 0.5) / hop)[None, None] ** 2
        return filters, path[:, :, -1], old + fade * (new - old) if crossfade else new

    filters, responses, output = jax.lax.cond(changing, changed, steady)
    if hops.shape[1] > gliding:
        output = jnp.concatenate([output, filtered(responses[:, :, None], slice(gliding, None))], 1)
    tail, kept = state.tail, jnp.ones_like(state.kept)
    if plan.variation is not None:
        added, keeps = checked_variation(plan.variation, spectra)
        if keeps is not None:
            # The frames' windows are triangles, so the share runs straight from one to the next.
            kept = jnp.concatenate([state.kept, keeps])[:, None]
            output *= (kept[:-1] + jnp.diff(kept, axis=0) * jnp.arange(hop)[None] / hop)[None]
            kept = kept[-1]
        # A frame's variation spreads to its edges, so it is faded there to avoid steps.
        frames = jnp.fft.irfft(added, 2 * hop) * _edge_fade(hop)[None, None]
        tails = jnp.concatenate([tail[:, None], frames[..., hop:]], 1)
        output, tail = output + tails[:, :-1] + frames[..., :hop], tails[:, -1]
    recent = samples[:, -2:], spectra[:, -HISTORY - 1 :]
    return MixState(*recent, filters, responses, tail, kept), output


def _edge_fade(hop: int) -> Array:
    to_edge = 1 - jnp.abs(jnp.arange(2 * hop) / hop - 1)
    return jnp.sin(jnp.pi / 2 * jnp.minimum(16 * to_edge, 1)) ** 2
