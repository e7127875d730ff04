"""The controls that the learned stage sets for one stretch of audio."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.filters.rig import Estimate


class Gate(NamedTuple):
    """A small network over single points in time and frequency, biased for each row and band."""

    into: Float[Array, "feature unit"]
    biases: Float[Array, "unit #row band"]
    out: Float[Array, " unit"]

    def __call__(
        self, features: Float[Array, "feature row frame bin"]
    ) -> Float[Array, "row frame bin"]:
        """From -1 to 1. The rows are sources or ears."""
        biases = jnp.repeat(self.biases, features.shape[-1] // self.biases.shape[-1], -1)
        hidden = einsum("fu,frtk->urtk", self.into, features) + biases[:, :, None]
        return jnp.tanh(einsum("u,urtk->rtk", self.out, jax.nn.relu(hidden)))


class Balance(NamedTuple):
    """What it takes to correct the timbre and the width of the solved filters."""

    covariance: Complex[Array, "mic mic solved_bin"]
    """That of the recording, at any scale."""
    noise: Float[Array, " bin"]
    """The fitted sensor noise over the diffuse field."""
    into: Float[Array, "feature unit"]
    biases: Float[Array, "band unit"]
    out: Float[Array, "unit control"]


class Fill(NamedTuple):
    """Magnitudes move by `share` times `reverberant` to the level that a diffuse field gives."""

    share: Float[Array, " bin"]
    reverberant: Float[Array, " bin"]
    """From 1 with no source to 0 under a strong one, whose level differences must stay."""
    lift: Float[Array, " bin"]
    """A factor on that level's power."""


class Controls(NamedTuple):
    """All that `make_plan` needs."""

    estimate: Estimate
    dominant_strengths: Float[Array, "dominant_source bin source"]
    """For each source, the strengths that hold at the points where it dominates."""
    source_gate: Gate
    """How far each point moves towards the filters for a dominant source."""
    level_gate: Gate
    """The share by which each point's magnitude grows at each ear."""
    balance: Balance | None = None
    """None for a network of revision 1."""
    fill: Fill | None = None
    """None for a network of revision 1."""
