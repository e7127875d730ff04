"""The `compact` preset's front end, which has no parameters and which the paper does not have.

It turns the phase differences into cross-correlations, once weighted towards onsets (mostly
direct sound) and once evenly. The CRNN then reads a small image in which direction is a shift.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fovbsm_jax.acoustics.trigonometry import cos_sin

_UNROLLED_FRAMES = 8
_SPLIT = 0.3
"""Onsets are correlated apart below and above this share of the band."""


def lag_channels(mics: int) -> int:
    """Three correlations for each pair of microphones, the step's weight, and the lag itself."""
    return 3 * math.comb(mics, 2) + 2


def _onsets(levels: Float[Array, "mic frame bin"]) -> Float[Array, "frame bin"]:
    level = sum(levels[1:], levels[0]) / len(levels)
    past = jnp.pad(level, ((4, 0), (0, 0)), "edge")
    before = jnp.maximum(jnp.maximum(past[:-4], past[1:-3]), jnp.maximum(past[2:-2], past[3:-1]))
    return jax.nn.sigmoid(3.5 * (level - before) - 3.4) ** 2 * jnp.exp(0.8 * jnp.minimum(level, 4))


def lag_image(
    features: Float[Array, "feature frame bin"],
    live: Bool[Array, "frame bin"],
    steps: int,
    lags: int,
    most_lag: float,
) -> Float[Array, "step lag channel"]:
    """Features of any length as `steps` rows of `lags` correlations within ±`most_lag` samples."""
    mics, bins = (len(features) + 1) // 2, live.shape[1]

    def in_steps(values: Array) -> Float[Array, "n step group frame bin"]:
        padded = jnp.pad(values, ((0, 0), (0, -len(live) % (steps * _UNROLLED_FRAMES)), (0, 0)))
        return padded.reshape(len(values), steps, -1, _UNROLLED_FRAMES, bins)

    weights = in_steps(jnp.stack([_onsets(features[:mics]) * live, live]))
    phases = in_steps(jnp.pad(jnp.pi * features[mics:], ((1, 0), (0, 0), (0, 0))))
    cos, sin = cos_sin(phases)

    def add_group(total: Array, group: Array) -> tuple[Array, None]:
        for k in range(_UNROLLED_FRAMES):
            weight, c, s = (x[:, :, group, k] for x in (weights, cos, sin))
            # Re + Im of each pair's phasor; the pair the other way round then holds Re - Im.
            packed = (c + s)[:, None] * c[None] + (s - c)[:, None] * s[None]
            total += weight[:, None, None] * packed[None]
        return total, None

    empty = jnp.zeros((2, mics, mics, steps, bins), cos.dtype)
    pooled, _ = jax.lax.scan(add_group, empty, jnp.arange(cos.shape[2]))

    low, lag = np.linspace(0, 1, bins) < _SPLIT, np.linspace(-1, 1, lags)
    turns = np.outer(np.linspace(0, np.pi, bins), most_lag * lag)
    basis = np.cos(turns) - np.sin(turns)
    halves, totals = [], []
    for which, band in ((0, low), (0, ~low), (1, low | ~low)):
        halves.append(jnp.moveaxis(pooled[which] @ (basis * band[:, None]), (2, 3), (0, 1)))
        totals.append(jnp.einsum("sgkf,f->s", weights[which], band.astype(float)) + 1e-3)
    half = jnp.stack(halves, 2) / jnp.stack(totals, 1)[:, None, :, None, None]
    first, second = np.triu_indices(mics, 1)
    image = half[..., first, second] + half[:, ::-1][..., second, first]
    share = jnp.sqrt(totals[0] / totals[0].mean())
    extras = jnp.stack(jnp.meshgrid(share, jnp.asarray(lag, share.dtype), indexing="ij"), -1)
    return jnp.concatenate([image.reshape(steps, lags, -1), extras / 2], -1)
