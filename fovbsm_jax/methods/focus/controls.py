"""The controls that the learned stage sets for one stretch of audio, and the floors under them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.fixed import TUNED_REGULARISATION
from fovbsm_jax.methods.focus.device import DeviceTables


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


# Floors under the learned controls, where training teaches too little caution.
#
# Rooms send much of their sound from above and below. For an array that was measured on the horizon
# alone, neither its response to that nor its ears' is known, and the simulator's smooth heads
# understate the difference. Those floors were chosen on real glasses in a meeting room. Training
# leaves them out, since it would learn to undo them.

_SHARPNESS = 4
"""Leaves little caution for an array that is known 30° up and down."""
_FULL_FROM_HZ = 400.0
"""Below this, sound from any elevation is nearly the same at the microphones and at the ears."""
_LEAST_FILL = 0.95
_LIFT_HZ, _LIFT_DB = (3000.0, 5000.0), (0.0, 1.4)
"""In a real room the ears had more treble than the horizon's responses let one expect."""
_RUMBLE_HZ, _RUMBLE_REGULARISATION = 200.0, 0.1
"""The lowest bins are too few for the noise limiter, so their filters must raise little noise."""


def with_floors(rig: Rig, traits: DeviceTables, controls: Controls) -> Controls:
    """The controls with floors on λ and on the fill, and with the fill's treble lifted."""
    assert controls.fill is not None and controls.estimate.regularisation is not None
    unknown = traits.flatness**_SHARPNESS
    rising = np.minimum(rig.frequencies_hz / _FULL_FROM_HZ, 1).astype(np.float32) ** 2
    least_regularisation = TUNED_REGULARISATION * unknown * rising
    least_regularisation += _RUMBLE_REGULARISATION * (rig.frequencies_hz < _RUMBLE_HZ)
    regularisation = controls.estimate.regularisation + least_regularisation[:, None]
    least_fill = _LEAST_FILL * unknown
    share = least_fill + (1 - least_fill) * controls.fill.share
    lift_db = unknown * np.interp(rig.frequencies_hz, _LIFT_HZ, _LIFT_DB).astype(np.float32)
    return controls._replace(
        estimate=controls.estimate._replace(regularisation=regularisation),
        fill=controls.fill._replace(share=share, lift=10 ** (lift_db / 10)),
    )
