"""A plan: the steady filters for a stretch of audio, and how `focus` varies them frame by frame.

A talker dominates some points in time and frequency and is absent from others. So the solve is
repeated with each source made dominant, and learned gates move each point towards those filters.
`variation.py` applies them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.filters.inverse import multiply
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters, source_columns
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.focus.refiner import Refined
from fovbsm_jax.methods.focus.search import Searcher
from fovbsm_jax.methods.focus.variation import Variation
from fovbsm_jax.methods.interface import Plan


def make_plan(rig: Rig, searcher: Searcher | None, refined: Estimate | Refined) -> Plan:
    """Solve for an estimate, or for the learned stage's controls, which need the `searcher`."""
    if isinstance(refined, Estimate):
        return Plan(design_filters(rig, refined))
    estimate, sources = refined.estimate, refined.estimate.sources
    assert sources is not None and searcher is not None
    filters, columns = design_filters(rig, estimate), source_columns(rig, sources)

    def solve_alone(strengths: Array) -> Filters:
        return design_filters(
            rig, estimate._replace(sources=sources._replace(strengths=strengths)), magls=False
        )

    whitener = searcher.bin_whitener.reshape(-1, *searcher.bin_whitener.shape[2:]).transpose(
        1, 2, 0
    )
    known = slice(1, 1 + whitener.shape[-1])
    steady = jnp.conj(filters[known]).transpose(1, 2, 0)
    alone = jnp.conj(jax.vmap(solve_alone)(refined.alone)[:, known]).transpose(0, 2, 3, 1)
    steering, hrtf = (x[known].transpose(1, 2, 0) for x in columns[:2])
    # MagLS leaves each source with a phase of its own, which its other filters must share.
    turn = (multiply(steady, steering) * jnp.conj(hrtf)).swapaxes(0, 1)
    turn *= jax.lax.rsqrt(power(turn) + 1e-12)
    turn = jnp.where(
        (jnp.arange(len(filters))[known] < rig.design.crossover_bin)[None, None], 1, turn
    )
    present = jnp.any(sources.strengths > 0, 0)
    changes = (alone * turn[:, :, None] - steady[None]) * present[:, None, None, None]
    beams = jnp.conj(multiply(whitener, steering)).swapaxes(0, 1)
    beams *= jax.lax.rsqrt(jnp.sum(power(beams), 1, keepdims=True) + 1e-12) * present[:, None, None]
    diffuse = jnp.mean(rig.design.magnitudes[known] ** 2, 2).T
    return Plan(
        filters,
        Variation(
            steady, changes, whitener, beams, diffuse, refined.source_gate, refined.level_gate
        ),
    )
