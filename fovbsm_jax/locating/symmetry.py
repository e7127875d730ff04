"""Directions that a line or a flat array cannot tell apart, and which of them to prefer."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MicrophoneArray
from fovbsm_jax.acoustics.numerics import einsum, normalise, safe_sqrt

_THIN_M = 5e-4
"""An array that extends less than this along an axis (RMS) is blind to it."""
_CLEAR_SHARE = 0.1
"""An axis counts as blind if this share of its squared length is."""
_PREFERENCE = np.array([0.5, 0.01, 0.001])
"""Mostly the front. The left, and then up, only break ties."""


class Blindness(NamedTuple):
    """The axes along which an array has no extent. All zeros for most arrays."""

    projector: Float[Array, "3 3"]
    preferred: Float[Array, "3"]
    """The blind direction that is most to the front, or else to the left, or else up."""


def blindness(array: MicrophoneArray) -> Blindness:
    """From the positions. Measured responses are taken to have no exact symmetry."""
    if not isinstance(array, FreeFieldArray):
        return Blindness(jnp.zeros((3, 3)), jnp.zeros(3))
    offsets_m = jnp.asarray(array.positions_m)
    # A rigid sphere is symmetric only about planes through its centre.
    if type(array) is FreeFieldArray:
        offsets_m -= offsets_m.mean(0, keepdims=True)
    extents, axes = jnp.linalg.eigh(einsum("mx,my->xy", offsets_m, offsets_m) / array.count)
    projector = einsum("xa,a,ya->xy", axes, (extents < _THIN_M**2).astype(axes.dtype), axes)
    first = jnp.argmax(jnp.diag(projector) > _CLEAR_SHARE)
    return Blindness(projector, normalise(projector[first]))


def likeliest(blind: Blindness, direction: Float[Array, "3"]) -> Float[Array, "3"]:
    """Of the directions that sound like this one, that nearest to the horizon and the front."""
    hidden = einsum("xy,y->x", blind.projector, direction)
    swing = safe_sqrt(jnp.sum(hidden**2)) * blind.preferred
    options = jnp.stack([direction - hidden + swing, direction - hidden - swing])
    scores = einsum("ox,x->o", options, jnp.asarray(_PREFERENCE)) - jnp.abs(options[:, 2])
    return options[jnp.argmax(scores)]
