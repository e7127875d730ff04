"""The learned stage of `focus`. It predicts the controls of the solve that the search cannot.

Small layers are shared over bands, sources and directions, so one set of weights serves any array,
any rate and any number of sources. With no source, every control is BSM's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.focus.evidence import BAND_BINS, MOST_BANDS
from fovbsm_jax.methods.focus.summary import BAND_FEATURES, GRID_FEATURES, Summary, to_bins

_SOURCE_FEATURES, _LEVEL_FEATURES = 12, 4
_WIDTH = 64
_GATE_WIDTH, _LEVEL_WIDTH = 16, 8


class Gate(NamedTuple):
    """A small network over single points in time and frequency, biased for each row and band."""

    into: Float[Array, "feature unit"]
    biases: Float[Array, "unit #row band"]
    out: Float[Array, " unit"]

    def __call__(
        self, features: Float[Array, "feature row frame bin"]
    ) -> Float[Array, "row frame bin"]:
        """From -1 to 1. The rows are sources or ears."""
        hidden = jnp.tensordot(self.into, features, (0, 0))
        hidden += jnp.repeat(self.biases, features.shape[-1] // self.biases.shape[-1], -1)[
            :, :, None
        ]
        return jnp.tanh(jnp.tensordot(self.out, nnx.relu(hidden), 1))


class Refined(NamedTuple):
    """The controls for one stretch of audio."""

    estimate: Estimate
    alone: Float[Array, "hypothesis bin source"]
    """For each source, the strengths that hold at the points where it dominates."""
    source_gate: Gate
    """How far each point moves towards the filters for a source alone."""
    level_gate: Gate
    """The share by which each point's magnitude grows at each ear."""


def _bounded(x: Array, bound: float) -> Array:
    return bound * jnp.tanh(x / bound)


class Refiner(nnx.Module):
    """From a `Summary` to an `Estimate`, and from frame features to strengths over time."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        def output(inputs: int, outputs: int) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, kernel_init=nnx.initializers.normal(0.01), rngs=rngs)

        def normal(scale: float, *shape: int) -> nnx.Param:
            return nnx.Param(scale * jax.random.normal(rngs.params(), shape))

        self.embed = nnx.Linear(BAND_FEATURES, _WIDTH, rngs=rngs)
        self.context = nnx.Linear(5 * _WIDTH, _WIDTH, rngs=rngs)
        self.per_source = output(_WIDTH, 3 + _GATE_WIDTH)
        self.per_band = output(_WIDTH, 3 + _LEVEL_WIDTH)
        self.per_direction = nnx.Sequential(
            nnx.Linear(GRID_FEATURES, 24, rngs=rngs), nnx.silu, output(24, 1)
        )
        self.gate_in = normal(1 / 3, _SOURCE_FEATURES, _GATE_WIDTH)
        self.gate_out = normal(0.05, _GATE_WIDTH)
        self.level_in = normal(0.5, _LEVEL_FEATURES, _LEVEL_WIDTH)
        self.level_out = normal(0.01, _LEVEL_WIDTH)

    def __call__(self, rig: Rig, summary: Summary) -> Refined:
        """Strength per band, trust in each source, reflections, λ and the phase share."""
        fitted, bins = summary.sources.strengths, rig.hop + 1
        present = jnp.any(fitted > 0, 0).astype(fitted.dtype)
        any_present = present.max()
        shares = (fitted.mean(0) / (fitted.mean(0).sum() + 1e-9))[None, :, None]

        x = nnx.silu(self.embed(summary.band_features))
        padded = jnp.pad(x, ((2, 2), (0, 0), (0, 0)), "edge")
        around = [padded[:-4] + padded[1:-3], padded[3:-1] + padded[4:]]
        overall = [x.mean(0, keepdims=True), jnp.sum(shares * x, 1, keepdims=True)]
        x += nnx.silu(self.context(jnp.concatenate(jnp.broadcast_arrays(x, *around, *overall), -1)))
        own, common = self.per_source(x), self.per_band(jnp.sum(shares * x, 1))

        trust = own[..., 0].mean(0, keepdims=True)
        strengths = fitted * jnp.exp(_bounded(own[..., 1] + trust - 0.5, 5))
        boosts = (2 * fitted + 2 * present[None]) * jnp.exp(_bounded(own[..., 2], 4))
        alone = 0.5 * strengths[:, None] + boosts[:, None] * jnp.eye(len(present))[None]
        floor, noise = jnp.exp(any_present * _bounded(2 * common[:, :2], 7)).T
        regularisation = (
            rig.design.regularisation * floor + any_present * len(rig.grid) * summary.noise * noise
        )
        phase_share = any_present * nnx.sigmoid(
            2 * common[:, 2] + jnp.log(fitted.sum(1) + 1e-3) - 1.5
        )
        weights = jnp.exp(
            any_present * _bounded(self.per_direction(summary.grid_features)[:, 0], 1.5)
        )
        estimate = Estimate(
            weights,
            summary.sources._replace(strengths=to_bins(strengths, bins)),
            to_bins(regularisation, bins),
            # Above 8 kHz the solved bins lie so far apart that a mix of two phases would cancel.
            to_bins(phase_share, bins) * (jnp.arange(bins) <= BAND_BINS * MOST_BANDS),
        )
        source_gate = Gate(self.gate_in[...], own[..., 3:].T, self.gate_out[...])
        level_gate = Gate(
            self.level_in[...], common[:, None, 3:].T, any_present * self.level_out[...]
        )
        return Refined(estimate, to_bins(alone, bins).swapaxes(0, 1), source_gate, level_gate)
