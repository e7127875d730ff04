"""From the learned stage's controls to a plan: steady filters, and how they vary frame by frame.

A talker dominates some points in time and frequency and is absent from others. So the solve is
repeated with each source made dominant, and learned gates move each point towards those filters.
`variation.py` applies them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.filters.inverse import multiply
from fovbsm_jax.filters.rig import Rig, design_variants
from fovbsm_jax.methods.focus.balance import Expectation, balancing_mix, expect
from fovbsm_jax.methods.focus.controls import Controls
from fovbsm_jax.methods.focus.device import Searcher
from fovbsm_jax.methods.focus.variation import Variation, prepare_filling
from fovbsm_jax.methods.interface import Plan


def _source_phases(
    steady: Complex[Array, "ear mic bin"], steering: Array, hrtf: Array, by_magnitude: np.ndarray
) -> Complex[Array, "source ear bin"]:
    """The phase of its own that MagLS leaves each source with, which all its filters must share."""
    turn = (multiply(steady, steering) * jnp.conj(hrtf)).swapaxes(0, 1)
    return jnp.where(by_magnitude[None, None], turn * jax.lax.rsqrt(power(turn) + 1e-12), 1)


def make_plan(rig: Rig, searcher: Searcher, controls: Controls) -> Plan:
    """Solve for the controls' estimate, balance the result, and prepare the gates."""
    estimate, sources = controls.estimate, controls.estimate.sources
    assert sources is not None and estimate.weights is not None
    filters, dominant, columns = design_variants(rig, estimate, controls.dominant_strengths)
    present = jnp.any(sources.strengths > 0, 0)

    # From here on the bins are the last axis, and only those that the search knows.
    mics = rig.array.count
    whitener = searcher.bin_whitener.reshape(-1, mics, mics).transpose(1, 2, 0)
    known = slice(1, 1 + whitener.shape[-1])
    steady = jnp.conj(filters[known]).transpose(1, 2, 0)
    dominant = jnp.conj(dominant[:, known]).transpose(0, 2, 3, 1)
    steering, hrtf = (x[known].transpose(1, 2, 0) for x in columns[:2])
    by_magnitude = np.arange(len(filters))[known] >= rig.design.crossover_bin
    dominant *= _source_phases(steady, steering, hrtf, by_magnitude)[:, :, None]
    changes = (dominant - steady[None]) * present[:, None, None, None]

    diffuse = jnp.mean(rig.design.magnitudes[known] ** 2, 2).T
    expectation = filling = None
    if controls.balance is not None and controls.fill is not None:
        diffuse_weight = jnp.sum(estimate.weights**2)
        expectation = expect(rig, searcher.traits, columns, diffuse_weight)
        mix = balancing_mix(
            rig, searcher.traits, controls.balance, filters, columns, diffuse_weight, expectation
        )
        filters = multiply(jnp.conj(mix), filters.transpose(1, 2, 0)).transpose(2, 0, 1)
        steady = jnp.conj(filters[known]).transpose(1, 2, 0)
        changes = jax.vmap(multiply, (None, 0))(mix[..., known], changes)
        ratios = expectation.overall, expectation.diffuse, expectation.by_source
        expectation = Expectation(expectation.shares, *(x[..., known] for x in ratios))
        fill_share = (controls.fill.share * controls.fill.reverberant)[known] * by_magnitude
        powers = searcher.traits.mic_power[known].T, diffuse * controls.fill.lift[None, known]
        filling = prepare_filling(expectation.shares, *powers, steering, hrtf, fill_share)

    beams = jnp.conj(multiply(whitener, steering)).swapaxes(0, 1)
    beams *= jax.lax.rsqrt(jnp.sum(power(beams), 1, keepdims=True) + 1e-12) * present[:, None, None]
    gates = controls.source_gate, controls.level_gate
    variation = Variation(steady, changes, whitener, beams, diffuse, *gates, expectation, filling)
    return Plan(filters, variation)  # type: ignore[arg-type]
