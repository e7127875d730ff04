"""Offline tracking: cutting a recording where its sources change, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fovbsm_jax.acoustics.stft import analyse
from fovbsm_jax.compiling import running_ahead, stored_jit
from fovbsm_jax.filters.rig import Rig, Sources
from fovbsm_jax.locating.evidence import Evidence, gather_evidence, unit_trace
from fovbsm_jax.locating.likelihood import likelihood_gain, tabled_quadratic
from fovbsm_jax.locating.search import COARSE_BANDS, SearchTables
from fovbsm_jax.methods.interface import CHUNK, HISTORY, PAUSE_RATIO, Hops, Stretch
from fovbsm_jax.methods.reports import describe_sources

_BLOCK = 12
"""Chunks that are surveyed at once: 3 s."""
_LONGEST = 18
"""Chunks in the longest stretch: 4.6 s."""
_LOOK_AHEAD = 4
"""Chunks after a cut that must be in sight before it is made."""
_NEIGHBOUR_COSINE = 0.94
"""Places within 20° are neighbours."""


class CutCosts(NamedTuple):
    """The nats that a cut must gain."""

    jump: float = 3.0
    """For another talker."""
    step: float = 0.08
    """For a neighbouring place."""


@stored_jit
def _survey(rig: Rig, tables: SearchTables, hops: Array, counts: Array) -> tuple[Evidence, Array]:
    """Each chunk's evidence, and how well each coarse place explains it."""
    spectra, mics = analyse(hops), len(hops)

    def one_chunk(start: Array) -> tuple[Evidence, Array, Array]:
        part = jax.lax.dynamic_slice_in_dim(spectra, start, CHUNK + HISTORY, 1)
        evidence = gather_evidence(
            rig, tables.bin_whitener, part, jax.lax.dynamic_slice_in_dim(counts, start, CHUNK)
        )
        onsets, totals = unit_trace(evidence.onsets)
        return evidence, onsets[COARSE_BANDS], totals[COARSE_BANDS]

    evidence, onsets, totals = jax.lax.map(one_chunk, CHUNK * jnp.arange(_BLOCK))
    says = totals / (totals + totals.mean(0, keepdims=True) + 1e-30) / totals.shape[1]
    found = mics * tabled_quadratic(onsets, tables.table)
    gains = likelihood_gain(jnp.ones(()), found, mics / 2, mics)
    return evidence, jnp.sum(says.T[..., None] * gains, 0)


def _first_cut(maps: list[np.ndarray], directions: np.ndarray, costs: CutCosts) -> int:
    """Where the best path through the places first moves (Viterbi), or the end if it never does."""
    scores, cuts = maps[0].copy(), np.full(len(maps[0]), len(maps))
    for chunk, gains in enumerate(maps[1:], 1):
        best = np.argmax(scores)
        near = directions @ directions[best] > _NEIGHBOUR_COSINE
        after_cut = scores[best] - np.where(near, costs.step, costs.jump)
        cuts = np.where(scores < after_cut, min(cuts[best], chunk), cuts)
        scores = np.maximum(scores, after_cut) + gains
    return int(cuts[np.argmax(scores)])


def _surveys(rig: Rig, tables: SearchTables, hops: Hops, count: int) -> Iterator[tuple[int, Any]]:
    """Each block's first hop, and its `_survey`."""
    size = _BLOCK * CHUNK
    before = np.zeros((rig.array.count, HISTORY + 1, rig.hop), np.float32)
    for start, block in zip(range(0, count, size), hops(size), strict=False):
        frames = start + np.arange(size)
        counts = (frames > HISTORY) & (frames < count - 1)
        yield start, _survey(rig, tables, np.concatenate([before, block], 1), counts)
        before = block[:, -HISTORY - 1 :]


def _pieces(
    rig: Rig, tables: SearchTables, hops: Hops, count: int, costs: CutCosts
) -> Iterator[tuple[int, Evidence]]:
    """The length in chunks and the summed evidence of each stretch in which the scene stays."""
    size, chunks = _BLOCK * CHUNK, -(-count // CHUNK)
    directions = np.asarray(tables.places.direction)
    pending: list[Evidence] = []
    maps: list[np.ndarray] = []
    for start, found in running_ahead(_surveys(rig, tables, hops, count)):
        evidence, gains = jax.device_get(found)
        new = min(_BLOCK, chunks - start // CHUNK)
        pending += [Evidence(*(x[k] for x in evidence)) for k in range(new)]
        maps += list(gains[:new])
        last_block = start + size >= count
        while len(pending) >= (1 if last_block else _LONGEST + _LOOK_AHEAD):
            cut = _first_cut(maps, directions, costs)
            if cut > _LONGEST:
                # The last stretches are halves, so that no short remainder is left.
                cut = min(_LONGEST, -(-cut // 2) if last_block else cut - _LOOK_AHEAD)
            yield cut, jax.tree.map(lambda *x: np.sum(x, 0), *pending[:cut])
            del pending[:cut], maps[:cut]


def stretches(
    rig: Rig,
    tables: SearchTables,
    listen: Callable[[Evidence], tuple[Any, Sources, Array]],
    hops: Hops,
    count: int,
    costs: CutCosts,
) -> Iterator[Stretch]:
    """`listen` gives a piece's estimate, sources and gains. Through a pause the last ones hold."""
    stop, held, active_power = 0, None, 0.0
    pieces = ((*piece, listen(piece[1])) for piece in _pieces(rig, tables, hops, count, costs))
    for length, evidence, (estimate, sources, gains) in running_ahead(pieces):
        stop += length
        stretch = Stretch(stop, estimate, *describe_sources(sources, gains))
        power = float(np.trace(evidence.energy, axis1=1, axis2=2).real.sum()) / length
        if stretch.sources:
            held, active_power = stretch, power
        elif held and power < PAUSE_RATIO * active_power:
            stretch = held._replace(stop=stop)
        yield stretch
