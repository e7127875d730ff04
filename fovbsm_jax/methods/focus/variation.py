"""What `focus` adds to its steady filters' output, at each point in time and frequency. Causal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, power
from fovbsm_jax.filters.apply import mix
from fovbsm_jax.methods.focus.evidence import HISTORY, onset_weights
from fovbsm_jax.methods.focus.refiner import Gate


class Variation(NamedTuple):
    """The frame-by-frame part of a plan, for the bins from 1 to 8 kHz that the search knows."""

    steady: Complex[Array, "ear mic bin"]
    """The conjugate steady filters."""
    changes: Complex[Array, "source ear mic bin"]
    """The conjugate filters for each source alone, less the steady ones."""
    whitener: Complex[Array, "mic mic bin"]
    beams: Complex[Array, "source mic bin"]
    """The sources' conjugate whitened steering vectors, at unit length; zero for absent ones."""
    diffuse: Float[Array, "ear bin"]
    """The ears' power in a diffuse field of unit power."""
    source_gate: Gate
    level_gate: Gate

    def __call__(self, spectra: Complex[Array, "mic frame bin"]) -> Array:
        return vary(self, spectra)


def _total(values: Array) -> Array:
    return sum(values[1:], values[0])


def _beside(values: Array) -> Array:
    return (jnp.roll(values, 1, -1) + jnp.roll(values, -1, -1)) / 2


def _smoothed(values: Float[Array, "source frame bin"], width: int) -> Array:
    """Means over about `width` bins around each bin."""
    bins = np.arange(values.shape[-1])
    hats = np.maximum(1 - np.abs(np.arange(0, len(bins) + width, width)[:, None] - bins) / width, 0)
    hats = hats[hats.any(1)].astype(values.dtype)
    means = einsum("stf,hf->sth", values, hats / hats.sum(1, keepdims=True))
    return einsum("sth,hf->stf", means, hats)


def _fit(aligned: Array, mics: int) -> Array:
    """The share of a point's whitened power that lies along a beam, on a log scale."""
    return jnp.log((aligned + 0.3 / mics) / (1.02 - aligned) * (mics - 1) / 4) / 2


def _source_features(
    aligned: Float[Array, "source frame bin"], spectra: Complex[Array, "mic frame bin"]
) -> Float[Array, "feature source later_frame bin"]:
    """How well each point fits each source, and whether it is an onset or a peak."""
    fit, levels = _fit(aligned, len(spectra)), _total(power(spectra)) + 1e-36
    now, logs = fit[:, 2:], jnp.log(levels)
    level = logs[HISTORY:]
    rise = jnp.clip(level - logs[HISTORY - 1 : -1], -6, 6)[None] / 2
    features = [
        now,
        fit[:, 1:-1],
        fit[:, :-2],
        _beside(now),
        _smoothed(now, 8),
        _smoothed(now, 64),
        (_total(aligned)[None] - aligned)[:, 2:],
        jnp.sqrt(jnp.sqrt(onset_weights(levels.T).T))[None] * 3,
        rise,
        _smoothed(rise, 8),
        jnp.clip(level - logs[1 : 1 - HISTORY], -8, 8)[None] / 3,
        jnp.clip(level - _beside(level), -4, 4)[None],
    ]
    return jnp.stack(jnp.broadcast_arrays(*features))


def _level_features(
    output: Complex[Array, "ear frame bin"], expected: Array, fit: Float[Array, "frame bin"]
) -> Float[Array, "feature ear frame bin"]:
    """Each ear's level against the `expected` power, were all of the sound diffuse."""
    level = jnp.log(power(output * jax.lax.rsqrt(expected + 1e-36)) + 0.02) / 2
    return jnp.stack(jnp.broadcast_arrays(level, _beside(level), level[::-1], fit[None]))


def vary(
    variation: Variation, spectra: Complex[Array, "mic frame bin"]
) -> Complex[Array, "ear later_frame bin"]:
    """What to add to the steady output, for all frames but the first `HISTORY`."""
    known, mics = spectra[..., 1 : 1 + variation.beams.shape[-1]], len(spectra)
    white, now = mix(variation.whitener[:, :, None], known[:, HISTORY - 2 :]), known[:, HISTORY:]
    white_power = _total(power(white)) + 1e-36
    aligned = power(mix(variation.beams[:, :, None], white)) / white_power[None]
    aligned, white_power, fixed = jax.lax.stop_gradient((aligned, white_power, known))
    gates = variation.source_gate(_source_features(aligned, fixed))
    gates /= jnp.maximum(_total(jnp.abs(gates)), 1)[None]
    parts = zip(gates, variation.changes, strict=True)
    added = sum(gate[None] * mix(change[:, :, None], now) for gate, change in parts)

    # Few microphones leave part of the reverberation unknown. Where a linear filter's output
    # happens to dip or peak in it, the ear's magnitude is likely nearer its expected value.
    output = mix(variation.steady[:, :, None], now) + added
    expected = variation.diffuse[:, None] * white_power[None, 2:] / mics
    features = _level_features(output, expected, _fit(aligned[:, 2:].max(0), mics))
    added += variation.level_gate(features) * output
    return jnp.pad(added, ((0, 0), (0, 0), (1, spectra.shape[-1] - 1 - known.shape[-1])))
