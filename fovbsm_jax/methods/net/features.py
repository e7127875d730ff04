"""The network's input: normalised log magnitudes (NLMS) and phase differences (NIPD).

The `compact` preset, which the paper does not have, turns the phase differences into
cross-correlations. For microphones m and n, and the lag τ,

    R(τ) = Σ w·cos(φₘ - φₙ + ωτ) / Σ w,

summed over the frames of one step in time and over a band of frequencies. That is GCC-PHAT with a
weight w for each point. There are three of them: two weighted towards onsets, which are mostly
direct sound, and one even. The CRNN then reads a small image in which direction is a shift.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from fovbsm_jax.acoustics.numerics import cos_sin, einsum, power, safe_angle, unit_peak

_FLOOR = 1e-12
# These constants are empirical, and the shipped `net` was trained with them. Levels are the
# paper's normalised log magnitudes, so their unit is the recording's standard deviation.
_PAST_FRAMES = 4
"""An onset is a rise over the loudest of these frames: the last 64 ms."""
_RISE_SLOPE, _RISE_OFFSET = 3.5, 3.4
"""The gate on a rise is half open at about one deviation, and nearly shut for a steady level."""
_LOUDNESS_SLOPE, _LOUDEST = 0.8, 4
"""A point counts e^0.8 times more for each deviation of level, up to this many over the mean."""
_BAND_SPLIT = 0.3
"""Onsets are correlated apart below and above this share of the band, which is 2.4 kHz."""

_LEAST_WEIGHT = 1e-3
"""Added to each Σ w, so that silence gives correlations of zero."""
_GROUP_FRAMES = 8
"""So many frames are added in one fused pass over the sums."""


def salsa_features(
    spectra: Complex[Array, "mic frame bin"],
) -> tuple[Float[Array, "feature frame bin"], Bool[Array, "frame bin"]]:
    """M log magnitudes (Eq. 12), then M-1 phase differences (Eq. 13), and where there is signal.

    Unlike the paper, we leave out points 120 dB below the peak, such as digital silence or the
    band that a low rate lacks: they are zero here and do not enter the mean and deviation.
    """
    spectra = unit_peak(spectra)
    powers = power(spectra)
    live = jnp.max(powers, 0) > _FLOOR
    count = jnp.maximum(jnp.sum(live), 1)

    def mean(values: Array) -> Array:
        return jnp.sum(values * live[None], (1, 2), keepdims=True) / count

    levels = jnp.log(powers + _FLOOR / 100) / 2
    levels -= mean(levels)
    levels /= jnp.sqrt(mean(levels**2) + 1e-8)
    phases = safe_angle(1e6 * spectra[1:] * jnp.conj(spectra[:1])) / jnp.pi
    return jnp.concatenate([levels, phases]) * live[None], live


def lag_channels(mics: int) -> int:
    """Three correlations for each pair of microphones, the step's weight, and the lag itself."""
    return 3 * math.comb(mics, 2) + 2


def _onset_weights(levels: Float[Array, "mic frame bin"]) -> Float[Array, "frame bin"]:
    """High where the microphones' mean level is loud and has just risen."""
    level = sum(levels[1:], levels[0]) / len(levels)
    padded = jnp.pad(level, ((_PAST_FRAMES, 0), (0, 0)), "edge")
    before = padded[: len(level)]
    for shift in range(1, _PAST_FRAMES):
        before = jnp.maximum(before, padded[shift : shift + len(level)])
    gate = jax.nn.sigmoid(_RISE_SLOPE * (level - before) - _RISE_OFFSET)
    loudness = jnp.exp(_LOUDNESS_SLOPE * jnp.minimum(level, _LOUDEST))
    return gate**2 * loudness


def _in_steps(
    values: Float[Array, "n all_frames bin"], steps: int
) -> Float[Array, "n step group frame bin"]:
    """The frames dealt to `steps` equal parts in time, with zeros after the last."""
    count, frames, bins = values.shape
    padded = jnp.pad(values, ((0, 0), (0, -frames % (steps * _GROUP_FRAMES)), (0, 0)))
    return padded.reshape(count, steps, -1, _GROUP_FRAMES, bins)


def _packed_cross_spectra(
    phases: Float[Array, "mic step group frame bin"],
    weights: Float[Array, "weighting step group frame bin"],
) -> Float[Array, "weighting mic mic step bin"]:
    """Σ w·(cos + sin)(φₘ - φₙ) over each step's frames.

    That is the real plus the imaginary part of the pair's cross-spectrum. The pair the other way
    round holds their difference, so one real matrix stands for the complex one.
    """
    mics, steps, groups, _, bins = phases.shape
    all_cos, all_sin = cos_sin(phases)

    def add_group(total: Array, group: Array) -> tuple[Array, None]:
        for frame in range(_GROUP_FRAMES):
            weight, cos, sin = (x[:, :, group, frame] for x in (weights, all_cos, all_sin))
            packed = (cos + sin)[:, None] * cos[None] + (sin - cos)[:, None] * sin[None]
            total += weight[:, None, None] * packed[None]
        return total, None

    empty = jnp.zeros((len(weights), mics, mics, steps, bins), all_cos.dtype)
    return jax.lax.scan(add_group, empty, jnp.arange(groups))[0]


def _correlations(
    packed: Float[Array, "mic mic step bin"],
    band: Bool[np.ndarray, " bin"],
    lags_samples: Float[np.ndarray, " lag"],
) -> Float[Array, "step lag pair"]:
    """Twice Σ w·cos(φₘ - φₙ + ωτ) over a band, for each pair m < n. The lags are symmetric."""
    turns = np.outer(np.linspace(0, np.pi, len(band)), lags_samples)
    basis = (np.cos(turns) - np.sin(turns)) * band[:, None]
    halves = jnp.moveaxis(jnp.matmul(packed, basis, precision="highest"), (2, 3), (0, 1))
    # Adding the reversed pair at the reversed lag cancels the cross terms of the packing.
    first, second = np.triu_indices(len(packed), 1)
    return halves[..., first, second] + halves[:, ::-1][..., second, first]


def lag_image(
    features: Float[Array, "feature frame bin"],
    live: Bool[Array, "frame bin"],
    steps: int,
    lags: int,
    most_lag: float,
) -> Float[Array, "step lag channel"]:
    """Features of any length as `steps` rows of 2·R(τ), at `lags` lags to ±`most_lag` samples."""
    mics, bins = (len(features) + 1) // 2, live.shape[1]
    levels, phase_differences = features[:mics], jnp.pi * features[mics:]
    phases = jnp.pad(phase_differences, ((1, 0), (0, 0), (0, 0)))  # The first is the reference.
    weights = _in_steps(jnp.stack([_onset_weights(levels) * live, live]), steps)
    cross_spectra = _packed_cross_spectra(_in_steps(phases, steps), weights)

    onsets, even = 0, 1
    low, lag_axis = np.linspace(0, 1, bins) < _BAND_SPLIT, np.linspace(-1, 1, lags)
    channels, totals = [], []
    for weighting, band in ((onsets, low), (onsets, ~low), (even, np.ones(bins, bool))):
        total = einsum("sgkf,f->s", weights[weighting], band.astype(float)) + _LEAST_WEIGHT
        sums = _correlations(cross_spectra[weighting], band, most_lag * lag_axis)
        channels.append(sums / total[:, None, None])
        totals.append(total)

    # Two more channels say how much of the low onsets a step has, and where on the lags one is.
    step_weight = jnp.sqrt(totals[0] / totals[0].mean())
    extras = jnp.meshgrid(step_weight, jnp.asarray(lag_axis, step_weight.dtype), indexing="ij")
    return jnp.concatenate([*channels, jnp.stack(extras, -1) / 2], -1)
