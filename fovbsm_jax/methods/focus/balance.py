"""Timbre and width: a 2×2 mix of the two ears' filters in each band, after the solve.

A least-squares filter gives only the part of an ear's signal that the microphones can predict.
That part is too quiet and too alike at the two ears. So the output's power and coherence, taken
on the recording's own covariance, are held against what the fitted model expects at the ears, and
a small network decides how far to close the gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, power, safe_abs
from fovbsm_jax.filters.inverse import multiply
from fovbsm_jax.filters.rig import Rig, solved_bins
from fovbsm_jax.filters.solve import Columns, Filters
from fovbsm_jax.locating.evidence import BAND_BINS
from fovbsm_jax.methods.focus.controls import Balance
from fovbsm_jax.methods.focus.device import DeviceTables, bounded, ear_shares, log_scale

BALANCE_FEATURES, BALANCE_CONTROLS = 10, 4
_MOST_NOISE_GAIN = 1.5
"""Sensor noise is raised by no more than this factor in power: 1.8 dB."""
_MOST_CROSSFEED = 0.7
_MOST_LOG_RATIO = 4.0
"""Ratios of power count up to 17 dB."""


class Expectation(NamedTuple):
    """An ear's power over that of the microphones that stand for it, by the fitted model."""

    shares: Float[Array, "ear mic"]
    """The weights of the microphones' powers."""
    overall: Float[Array, "ear bin"]
    diffuse: Float[Array, "ear bin"]
    by_source: Float[Array, "source ear bin"]


class _Mix(NamedTuple):
    """The network's outputs for each ear and band, before they are bounded."""

    restore: Array
    """The share of the gap to the expected level that is closed."""
    doubt: Array
    """How far the microphones' own level replaces the model's."""
    trim: Array
    crossfeed: Array


def expect(rig: Rig, traits: DeviceTables, columns: Columns, diffuse_weight: Array) -> Expectation:
    """From the sources' columns and the diffuse field's squared weights, summed over the grid."""
    shares, strengths = ear_shares(rig, traits), columns.squared_weights.T / diffuse_weight
    diffuse_ears = jnp.mean(rig.design.magnitudes**2, 2).T
    diffuse_mics = einsum("em,fm->ef", shares, traits.mic_power) + 1e-9
    source_ears = power(columns.hrtf).T
    source_mics = einsum("em,fmk->kef", shares, power(columns.steering)) + 1e-9
    ears = diffuse_ears + jnp.sum(strengths[:, None] * source_ears, 0)
    mics = diffuse_mics + jnp.sum(strengths[:, None] * source_mics, 0)
    return Expectation(shares, ears / mics, diffuse_ears / diffuse_mics, source_ears / source_mics)


def _model_coherence(rig: Rig, columns: Columns, diffuse_weight: Array) -> Complex[Array, " bin"]:
    left_real, right_real, left_imag, right_imag = rig.design.hrtf.swapaxes(0, 1)
    diffuse = jax.lax.complex(
        jnp.mean(left_real * right_real + left_imag * right_imag, 1),
        jnp.mean(left_imag * right_real - left_real * right_imag, 1),
    )
    strengths, (left, right) = columns.squared_weights / diffuse_weight, columns.hrtf.swapaxes(0, 1)
    powers = jnp.mean(rig.design.magnitudes**2, 2)
    powers += jnp.sum(strengths[:, None] * power(columns.hrtf), 2)
    cross = diffuse + jnp.sum(strengths * left * jnp.conj(right), 1)
    return cross * jax.lax.rsqrt(powers[:, 0] * powers[:, 1] + 1e-18)


def _hats(rig: Rig) -> tuple[np.ndarray, np.ndarray]:
    """Triangular bands of solved bins: (band, solved bin) to pool, and (band, bin) to spread."""
    every_bin = np.arange(rig.hop + 1)
    solved = every_bin[solved_bins(rig.rate_hz)]
    bands = np.arange((len(solved) - 1) // BAND_BINS)
    position = np.interp(every_bin, solved, np.arange(len(solved)))
    in_band = np.clip((position - (BAND_BINS + 1) / 2) / BAND_BINS, 0, bands[-1])
    spread = np.maximum(1 - np.abs(in_band[None] - bands[:, None]), 0)
    pool = spread[:, solved] * (solved > 0)
    return pool / pool.sum(1, keepdims=True), spread


def _weighted(values: Array, weights: Float[Array, "old new"]) -> Array:
    """Sums over the last axis. Two real products take a third of the time of a complex one."""
    if jnp.iscomplexobj(values):
        return jax.lax.complex(_weighted(values.real, weights), _weighted(values.imag, weights))
    return einsum("...o,on->...n", values, weights)


def _log_ratio(above: Array, below: Array) -> Array:
    return bounded(jnp.log(above + 1e-9) - jnp.log(below + 1e-9), _MOST_LOG_RATIO)


def balancing_mix(
    rig: Rig,
    traits: DeviceTables,
    balance: Balance,
    filters: Filters,
    columns: Columns,
    diffuse_weight: Array,
    expectation: Expectation,
) -> Complex[Array, "ear solved_ear bin"]:
    """The matrix in each bin that takes the solved filters' output to the balanced output."""
    bins, real = solved_bins(rig.rate_hz), rig.grid.dtype
    pooling, spreading = (jnp.asarray(x, real) for x in _hats(rig))

    def pool(values: Array) -> Array:
        return _weighted(values, pooling.T)

    coefficients = filters[bins].T
    output = multiply(jnp.conj(coefficients).swapaxes(0, 1), balance.covariance)
    output = multiply(output, coefficients)
    mic_powers = jnp.diagonal(balance.covariance).real.T
    nearby = einsum("em,mf->ef", expectation.shares, mic_powers)
    # The recording's level and spectrum drop out. A silent band keeps its filters.
    scale = 1 / (pool(mic_powers.mean(0)) + 1e-30)
    heard = jnp.maximum(pool(jnp.diagonal(output).real.T) * scale[None], 0) + 1e-9
    expected, nearby = (pool(x) * scale[None] for x in (expectation.overall * nearby, nearby))
    coherence = pool(output[0, 1]) * scale * jax.lax.rsqrt(heard[0] * heard[1])
    coherence *= jax.lax.rsqrt(jnp.maximum(power(coherence), 1))

    noise = balance.noise[bins] / (traits.mic_power.mean(1) + 1e-9)
    sound = 1 + columns.squared_weights.sum(1) / diffuse_weight
    signal_share = pool(sound / (sound + noise))[None]
    noise_gain = pool(power(coefficients).sum(0))
    gap, doubted = _log_ratio(expected, heard), _log_ratio(nearby, expected)
    wanted = pool(_model_coherence(rig, columns, diffuse_weight))
    features = [
        gap,
        gap[::-1],
        doubted / 2,
        doubted[::-1] / 2,
        2 * safe_abs(coherence)[None] - 1,
        2 * safe_abs(wanted)[None] - 1,
        2 * (coherence * jnp.conj(wanted)).real[None],
        log_scale(noise_gain, 0.1) / 2,
        2 * signal_share - 1,
        _log_ratio(expected, expected[::-1]) / 2,
    ]
    stacked = jnp.stack(jnp.broadcast_arrays(*features), -1)
    # The bands above 8 kHz, of which the search knows nothing, take the highest band's biases.
    biases = balance.biases[np.minimum(np.arange(len(pooling)), len(balance.biases) - 1)]
    hidden = jax.nn.silu(einsum("ebf,fu->ebu", stacked, balance.into) + biases[None])
    mix = _Mix(*einsum("ebu,uc->ceb", hidden, balance.out))

    # Each ear gets some of what it shares with the other: more for a narrower image, or less.
    crossfeed = bounded(mix.crossfeed.mean(0), _MOST_CROSSFEED)
    growth = 1 + crossfeed * (2 + crossfeed) * power(coherence)
    # What the model takes for sensor noise is not restored.
    lift = jax.nn.sigmoid(mix.restore) * (gap + jax.nn.sigmoid(mix.doubt - 3) * doubted)
    lift += bounded(mix.trim, 1.5)
    lift = jnp.minimum(lift, lift * signal_share)
    # Only filters that raise sensor noise are held down, and no further than to the expected level.
    ceiling = _MOST_NOISE_GAIN * jnp.maximum(expected / heard, 1 / (noise_gain + 1e-9))
    gains = jnp.exp(jnp.minimum(lift, jnp.log(ceiling)) / 2) * jax.lax.rsqrt(growth)[None]
    feeds = crossfeed[None] * jnp.stack([coherence, jnp.conj(coherence)])
    feeds *= jnp.exp(_log_ratio(heard, heard[::-1]) / 2)
    matrix = jnp.stack(
        [jnp.stack([gains[0], gains[0] * feeds[0]]), jnp.stack([gains[1] * feeds[1], gains[1]])]
    )
    return _weighted(matrix, spreading)
