"""Cutting a recording into stretches with one estimate each, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.acoustics.stft import analyse
from fovbsm_jax.filters.rig import Estimate
from fovbsm_jax.io.compiled import stored_jit
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.focus.evidence import HISTORY, Evidence, gather_evidence, unit_trace
from fovbsm_jax.methods.focus.likelihood import likelihood_gain, quadratic
from fovbsm_jax.methods.focus.refiner import Refined
from fovbsm_jax.methods.focus.search import COARSE_BANDS, Searcher
from fovbsm_jax.methods.focus.summary import summarise_evidence
from fovbsm_jax.rendering.reports import describe_sources, describe_view

CHUNK = 16
"""Hops. Stretches are whole chunks, of 256 ms."""
_BLOCK = 12
_LONGEST = 18
_JUMP_COST, _STEP_COST = 3.0, 0.08
"""What a cut must gain: for another talker, and for a neighbouring place, as when one walks."""
_NEIGHBOUR_COSINE = 0.94
_PAUSE_RATIO = 3e-3
_fixed_estimate = stored_jit(Engine.fixed_estimate)

Hops = Callable[[int], Iterator[np.ndarray]]
"""Gives the recording anew, as blocks (mic, hop, n) of so many hops, then silence without end."""


class Stretch(NamedTuple):
    """An estimate and the chunk at which it ends."""

    stop: int
    estimate: Estimate | Refined
    sources: list[dict[str, Any]]
    minor_sources: list[dict[str, Any]]


@stored_jit
def _look(engine: Engine, hops: Array, frames: Array) -> Any:
    """The network's view of the first `frames` frames, repeated to fill the window."""
    spectra = analyse(hops)
    return engine.view_estimate(spectra[:, jnp.arange(spectra.shape[1]) % frames])


def _net_stretches(engine: Engine, hops: Hops, count: int) -> Iterator[Stretch]:
    """One estimate for a clip of up to 3 s, as in the paper, and otherwise one every 1.5 s."""
    size = _BLOCK * CHUNK if count <= _BLOCK * CHUNK else _BLOCK * CHUNK // 2
    held, active_power = Stretch(0, Estimate(jnp.ones(len(engine.rig.grid))), [], []), 0.0
    for start, block in zip(range(0, count, size), hops(size), strict=False):
        filled = min(size, count - start)
        power = float(np.mean(np.square(block[:, :filled], dtype=float)))
        if power > _PAUSE_RATIO * active_power and (filled >= size // 3 or not held.sources):
            view, estimate = _look(engine, block, max(filled - 1, 1))
            held, active_power = Stretch(0, estimate, describe_view(view), []), power
        # The reference level sinks, so that a quiet talker after a loud one is followed in the end.
        active_power /= 2
        yield held._replace(stop=-(-(start + filled) // CHUNK))


@stored_jit
def _survey(searcher: Searcher, hops: Array, counts: Array) -> tuple[Evidence, Array]:
    """Each chunk's evidence, and how well each coarse place explains it."""
    spectra, mics = analyse(hops), len(hops)

    def one_chunk(start: Array) -> tuple[Evidence, Array, Array]:
        part = jax.lax.dynamic_slice_in_dim(spectra, start, CHUNK + HISTORY, 1)
        evidence = gather_evidence(
            searcher.bin_whitener, part, jax.lax.dynamic_slice_in_dim(counts, start, CHUNK)
        )
        onsets, totals = unit_trace(evidence.onsets)
        return evidence, onsets[COARSE_BANDS], totals[COARSE_BANDS]

    evidence, onsets, totals = jax.lax.map(one_chunk, CHUNK * jnp.arange(_BLOCK))
    says = totals / (totals + totals.mean(0, keepdims=True) + 1e-30) / totals.shape[1]

    def one_map(chunk: tuple[Array, Array]) -> Array:
        found = mics * quadratic(chunk[0], searcher.table)
        return einsum("b,bp->p", chunk[1], likelihood_gain(jnp.ones(()), found, mics / 2, mics))

    return evidence, jax.lax.map(one_map, (onsets, says))


@stored_jit
def _listen(engine: Engine, evidence: Evidence) -> Any:
    assert engine.searcher is not None
    summary = summarise_evidence(engine.rig, engine.searcher, evidence, engine.most_sources)
    return summary.sources, summary.gains, engine.source_estimate(summary)


def _first_cut(maps: list[np.ndarray], directions: np.ndarray) -> int:
    """Where the best path through the places first moves (Viterbi), or the end if it never does."""
    scores, cuts = maps[0].copy(), np.full(len(maps[0]), len(maps))
    for chunk, gains in enumerate(maps[1:], 1):
        best = np.argmax(scores)
        near = directions @ directions[best] > _NEIGHBOUR_COSINE
        after_cut = scores[best] - np.where(near, _STEP_COST, _JUMP_COST)
        cuts = np.where(scores < after_cut, min(cuts[best], chunk), cuts)
        scores = np.maximum(scores, after_cut) + gains
    return int(cuts[np.argmax(scores)])


def _pieces(engine: Engine, hops: Hops, count: int) -> Iterator[tuple[int, Evidence]]:
    """The length in chunks and the summed evidence of each stretch in which the scene stays."""
    size, chunks = _BLOCK * CHUNK, -(-count // CHUNK)
    before = np.zeros((engine.rig.array.count, HISTORY + 1, engine.rig.hop), np.float32)
    assert engine.searcher is not None
    directions = np.asarray(engine.searcher.places.direction)
    pending: list[Evidence] = []
    maps: list[np.ndarray] = []
    for start, block in zip(range(0, count, size), hops(size), strict=False):
        frames = start + np.arange(size)
        counts = (frames > HISTORY) & (frames < count - 1)
        evidence, gains = jax.device_get(
            _survey(engine.searcher, np.concatenate([before, block], 1), counts)
        )
        before, new = block[:, -HISTORY - 1 :], min(_BLOCK, chunks - start // CHUNK)
        pending += [Evidence(*(x[k] for x in evidence)) for k in range(new)]
        maps += list(gains[:new])
        # Until the end, a cut is made only with enough of what follows it in sight.
        while len(pending) > (_LONGEST + 3 if start + size < count else 0):
            cut = _first_cut(maps, directions)
            cut = (
                cut
                if cut <= _LONGEST
                else min(_LONGEST, -(-cut // 2) if start + size >= count else cut - 4)
            )
            yield cut, jax.tree.map(lambda *x: np.sum(x, 0), *pending[:cut])
            del pending[:cut], maps[:cut]


def _focus_stretches(engine: Engine, hops: Hops, count: int) -> Iterator[Stretch]:
    stop, held, active_power = 0, None, 0.0
    for length, evidence in _pieces(engine, hops, count):
        sources, gains, estimate = _listen(engine, evidence)
        stop += length
        stretch = Stretch(stop, estimate, *describe_sources(sources, gains))
        power = float(np.trace(evidence.energy, axis1=1, axis2=2).real.sum()) / length
        if stretch.sources:
            held, active_power = stretch, power
        elif held and power < _PAUSE_RATIO * active_power:
            stretch = held._replace(stop=stop)
        yield stretch


def stretches(engine: Engine, hops: Hops, count: int) -> Iterator[Stretch]:
    """The estimates for a recording of `count` hops. Through a pause the last one holds."""
    if engine.searcher is not None:
        return _focus_stretches(engine, hops, count)
    if engine.network is not None:
        return _net_stretches(engine, hops, count)
    return iter([Stretch(-(-count // CHUNK), _fixed_estimate(engine), [], [])])
