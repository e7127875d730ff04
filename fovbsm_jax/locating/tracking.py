"""Causal tracking, whose memory is counted in onsets and not in seconds.

Clear speech is followed quickly, speech in noise is averaged for longer, and through a pause or a
room's decay the sources stay where they were.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.locating.evidence import Onsets, evidence_shapes, unit_trace
from fovbsm_jax.locating.search import (
    Criterion,
    Findings,
    SearchTables,
    nothing_found,
    place_source,
)

_NEWS = 0.05
"""A search is worth its time once this share of the evidence is new."""


class SourceTrack(NamedTuple):
    """What a stream knows of its sources."""

    onsets: Onsets
    findings: Findings
    searches: Int[Array, ""]
    searched: Float[Array, ""]
    """The weight that is left of the onsets which the last search saw."""


def start_tracking(rig: Rig, tables: SearchTables, most: int) -> SourceTrack:
    """Before any sound, with room for `most` sources."""
    onsets = jax.tree.map(jnp.zeros_like, evidence_shapes(rig).of_onsets)
    searches = jnp.zeros((), jnp.int32)
    return SourceTrack(onsets, nothing_found(tables, most), searches, onsets.rises)


def _weight(onsets: Onsets) -> Array:
    return unit_trace(onsets.sums)[1].sum()


def add_onsets(track: SourceTrack, new: Onsets, remembered: Array | float) -> SourceTrack:
    """New onsets push old ones out, so that about `remembered` of each bin are kept."""
    old, kept = track.onsets, jnp.exp(-new.rises / remembered)
    onsets = Onsets(
        kept * old.sums + new.sums,
        kept**2 * old.squares + new.squares,
        kept * old.rises + new.rises,
    )
    return track._replace(onsets=onsets, searched=kept * track.searched)


def has_news(track: SourceTrack) -> Array:
    """Whether to search again."""
    return track.searched < (1 - _NEWS) * _weight(track.onsets)


def search_next(
    rig: Rig, tables: SearchTables, track: SourceTrack, criterion: Criterion
) -> SourceTrack:
    """Search afresh for one source, given the others. Every second turn is the best one's."""
    gains = track.findings.gains
    slot = jnp.where(track.searches % 2, track.searches // 2 % len(gains), jnp.argmax(gains))
    found = place_source(rig, tables, track.onsets, track.findings, slot, criterion=criterion)
    return SourceTrack(track.onsets, found, track.searches + 1, _weight(track.onsets))
