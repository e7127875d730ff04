"""Filling the dips that a linear filter leaves in reverberation, from the microphones' level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import SILENT, power
from fovbsm_jax.filters.apply import mix

_FILL_LEVEL = 0.97
"""Between a Rayleigh magnitude's mean, 0.89 of its RMS, and the RMS, which keeps the timbre."""
_LINGERING = 0.2
"""The weight of the frame before in the level of the reverberation."""
_DEEPEST_DIP = 0.01
"""The fill raises a point by 20 dB at most."""


class Filling(NamedTuple):
    """Moves each point's magnitude towards what the microphones' level gives in a diffuse field."""

    weights: Float[Array, "ear mic bin"]
    """From the microphones' powers to the ears'."""
    leanings: Float[Array, "source ear bin"]
    """What corrects that level's balance between the ears for each source. Their mean is 1."""
    share: Float[Array, " bin"]

    def __call__(
        self,
        gain: Float[Array, "ear frame bin"],
        heard: Float[Array, "ear frame bin"],
        mic_powers: Float[Array, "mic one_more_frame bin"],
        aligned: Float[Array, "source frame bin"],
    ) -> Float[Array, "ear frame bin"]:
        """The gain for an output of the power `heard` that has already been given `gain`.

        `aligned` is the share of each point that fits each source. Such points keep that source's
        level difference.
        """
        ears = mix(self.weights[:, :, None], mic_powers)
        wanted = (1 - _LINGERING) * ears[:, 1:] + _LINGERING * ears[:, :-1]
        pulls = zip(aligned**2, self.leanings - 1, strict=True)
        wanted *= jnp.maximum(1 + sum(x[None] * lean[:, None] for x, lean in pulls), _DEEPEST_DIP)
        ratio = heard * jax.lax.stop_gradient(1 / (wanted + SILENT))
        needed = _FILL_LEVEL * jax.lax.rsqrt(ratio + _DEEPEST_DIP)
        return gain + self.share[None, None] * (needed - gain)


def prepare_filling(
    shares: Float[Array, "ear mic"],
    diffuse_mics: Float[Array, "mic bin"],
    diffuse_ears: Float[Array, "ear bin"],
    steering: Complex[Array, "mic source bin"],
    hrtf: Complex[Array, "ear source bin"],
    share: Float[Array, " bin"],
) -> Filling:
    """From `ear_shares`, the powers in a diffuse field, and the sources' responses."""
    # One microphone has dips of its own, so half of the weight is spread over all.
    spread = (shares + 1 / len(diffuse_mics)) / 2
    weights = spread[:, :, None] * diffuse_ears[:, None] / (diffuse_mics[None] + 1e-9)
    errors = (power(hrtf) + 1e-9) / (mix(weights[:, :, None], power(steering)) + 1e-9)
    return Filling(weights, (errors / errors.mean(0, keepdims=True)).swapaxes(0, 1), share)
