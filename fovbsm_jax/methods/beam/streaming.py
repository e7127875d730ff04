"""`beam` hop by hop, for files and streams alike, while the head turns and the sources change.

Frames overlap, so any change from one to the next is a cross-fade and makes no click.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fovbsm_jax.filters.rig import Rig, Sources, turn_head
from fovbsm_jax.methods.beam.features import Averages, no_averages
from fovbsm_jax.methods.beam.network import BeamNetwork
from fovbsm_jax.methods.beam.render import Spectra, render_frames, synthesise
from fovbsm_jax.methods.beam.tables import (
    ArrayTables,
    EarTables,
    Encoder,
    Talkers,
    output_tables,
    talker_responses,
)
from fovbsm_jax.methods.interface import CHUNK

OwnVoice = Callable[[Array], tuple[Array, Float[Array, " frame"]]]
"""From tuned BSM's filters to the frames as the wearer's, and how far each frame is that."""


class Glide(NamedTuple):
    """The tables for the rest, on their way to those for a newer head."""

    now: EarTables | Encoder
    target: EarTables | Encoder
    head_deg: Float[Array, "3"]
    """That of the target."""
    hops_left: Int[Array, ""]


class LookUp(NamedTuple):
    """The last frame's responses, and what they are for. Most frames need no others."""

    talkers: Talkers
    sources: Sources
    head_deg: Float[Array, "3"]


class Memory(NamedTuple):
    """What some hops leave for the next."""

    dimensions: Float[Array, "regularisation 1 bin"]
    """Those of the array that the rest was made for. They show a change of microphones."""
    glide: Glide
    look_up: LookUp
    averages: Averages
    tail: Float[Array, "ear n"]


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def start_memory(rig: Rig, array: ArrayTables, sources: Sources) -> Memory:
    """Before any sound. It is for no array, so the first hops work everything out."""
    real, head_deg = rig.grid.dtype, rig.head_deg
    ears = jax.eval_shape(output_tables, rig, array)
    talkers = jax.eval_shape(talker_responses, rig, sources)
    return Memory(
        _zeros(array.dimensions),
        Glide(*_zeros((ears, ears, head_deg)), jnp.zeros((), jnp.int32)),  # type: ignore[call-arg]
        _zeros(LookUp(talkers, sources, head_deg)),
        no_averages(rig.rate_hz, len(array.inverses), len(sources.directions), real),
        jnp.zeros((rig.design.magnitudes.shape[1], rig.hop), real),
    )


def _last_frame(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[..., -1:, :], tree)


def _glide(
    rig: Rig, array: ArrayTables, old: Glide, head_deg: Array, afresh: Array
) -> tuple[Glide, EarTables | Encoder]:
    """The tables for each frame. They reach a new solve's in a straight line of one chunk."""
    frames, newest_deg = len(head_deg), head_deg[-1]
    solves = afresh | ((old.hops_left == 0) & jnp.any(newest_deg != old.head_deg))
    target = jax.lax.cond(
        solves, lambda: output_tables(turn_head(rig, newest_deg), array), lambda: old.target
    )
    hops_left = jnp.where(afresh, 0, jnp.where(solves, CHUNK, old.hops_left))
    way = jnp.minimum((jnp.arange(frames) + 1) / jnp.maximum(hops_left, 1), 1)

    def between(start: Array, end: Array) -> Array:
        shares = jnp.expand_dims(way.astype(rig.grid.dtype), (*range(start.ndim - 2), -1))
        return start + shares * (end - start)

    ears = jax.tree.map(between, old.now, target)
    solved_deg = jnp.where(solves, newest_deg, old.head_deg)
    return Glide(_last_frame(ears), target, solved_deg, jnp.maximum(hops_left - frames, 0)), ears


def _look_up(
    rig: Rig, old: LookUp, sources: Sources, head_deg: Array, afresh: Array
) -> tuple[LookUp, Talkers]:
    """The responses for each frame's head."""
    pairs = zip((*sources, head_deg), (*old.sources, old.head_deg[None]), strict=True)
    changed = afresh | jnp.any(jnp.array([jnp.any(new != last) for new, last in pairs]))
    as_before = old.talkers._replace(ears=jnp.repeat(old.talkers.ears, len(head_deg), -2))
    # Flat arrays have one layout. Others XLA would transpose in every hop, there and back.
    flat = jax.lax.cond(
        changed,
        lambda: jax.tree.map(jnp.ravel, talker_responses(rig, sources, head_deg)),
        lambda: jax.tree.map(jnp.ravel, as_before),
    )
    talkers = jax.tree.map(lambda x, like: x.reshape(like.shape), flat, as_before)
    return LookUp(_last_frame(talkers), sources, head_deg[-1]), talkers


def advance(
    network: BeamNetwork,
    rig: Rig,
    array: ArrayTables,
    memory: Memory,
    sources: Sources,
    spectra: Spectra,
    head_deg: Float[Array, "frame 3"],
    own_voice: OwnVoice | None = None,
) -> tuple[Memory, Float[Array, "ear frame n"]]:
    """Take some frames, and give the first hop of each."""
    head_deg = jnp.asarray(head_deg, rig.grid.dtype)
    afresh = jnp.any(memory.dimensions != array.dimensions)
    glide, ears = _glide(rig, array, memory.glide, head_deg, afresh)
    look_up, talkers = _look_up(rig, memory.look_up, sources, head_deg, afresh)
    voice: Any = 0
    if own_voice is not None:
        voice, wearers = own_voice(glide.now.tuned[:, :, 0])
        voice, spectra = wearers[None, :, None] * voice, (1 - wearers)[None, :, None] * spectra
    output, averages = render_frames(
        network, rig.rate_hz, array, ears, talkers, spectra, memory.averages
    )
    hops, tail = synthesise(output + voice, memory.tail)
    return Memory(array.dimensions, glide, look_up, averages, tail), hops
