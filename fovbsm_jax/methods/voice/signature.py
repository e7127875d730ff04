"""The mouth's signature, which is its response at the microphones, learned while the wearer talks.

No model is exact enough to cancel a voice that is 20 dB louder at the microphones than at the ears.
So a model, or an enrolment, is only where the signature starts, and what says how it reaches the
ears.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from fovbsm_jax.acoustics.numerics import SILENT, TINY, normalise, power
from fovbsm_jax.methods.interface import Spectra

Signature = Complex[Array, "mic bin"]
Ears = Complex[Array, "ear bin"]

_MODEL_WEIGHT, _ENROLLED_WEIGHT = 0.05, 3000.0
"""What the start is worth. A point of the voice weighs about 1."""
_MOST_CONTRAST = 2.0


class Template(NamedTuple):
    """What is known of the voice before the recording."""

    start: Signature
    """The signature to start from, at the length of its weight."""
    reference: Signature
    """A response of the microphones for which that of the ears is known."""
    ears: Ears
    """That response of the ears, where it was recorded. Elsewhere `typical_ears` gives it."""
    recorded: Bool[Array, " bin"]
    contrast: Float[Array, "mic bin"]
    """Times the microphones' shares of the power, it sums to 1 for a mouth and 0 for equal ones."""


def make_template(
    typical: np.ndarray, microphones: np.ndarray | None, ears: np.ndarray | None, channels: int
) -> Template:
    """From a typical mouth's response and any enrolled ones, which are 0 outside their band."""

    def unit(responses: np.ndarray) -> np.ndarray:
        return responses / (np.linalg.norm(responses, axis=0) + SILENT)

    microphones = np.zeros_like(typical) if microphones is None else microphones
    enrolled = microphones.any(0)
    start = np.where(enrolled, _ENROLLED_WEIGHT * unit(microphones), _MODEL_WEIGHT * unit(typical))
    recorded = enrolled & (ears is not None)
    excess = np.abs(unit(start)) ** 2 - 1 / len(start)
    parts: Any = (
        start,
        np.where(recorded, microphones, typical),
        np.zeros((channels, typical.shape[1]), typical.dtype) if ears is None else ears,
        recorded,
        excess / (np.sum(excess**2, 0) + 1e-4),
    )
    return Template(*parts)


def signature_of(template: Template, learned: Signature) -> Signature:
    """The signature at unit length."""
    return normalise(template.start + learned, 0)


def learn(
    template: Template, learned: Signature, spectra: Spectra, speaks: Bool[Array, " frame"]
) -> Signature:
    """Add the wearer's frames: one step of power iteration towards their principal eigenvector.

    Points count by how much their levels differ as a mouth's do, which leaves out those where
    another talker is louder.
    """
    powers = power(spectra)
    inverse = 1 / (powers.sum(0) + SILENT)
    contrast = jnp.sum(template.contrast[:, None] * powers, 0) * inverse
    weights = jnp.clip(contrast, 0, _MOST_CONTRAST) ** 2 * speaks[:, None]
    along = jnp.sum(signature_of(template, learned)[:, None] * jnp.conj(spectra), 0) * inverse
    return learned + jnp.sum(spectra * (weights * along)[None], 1)


def ears_for(template: Template, typical_ears: Ears, signature: Signature) -> Ears:
    """What the ears hear when the microphones hear `signature`.

    The known pair of responses is scaled to fit. The quietest microphones count most, since they
    are nearest the ears and depend least on just where the mouth is.
    """
    heard, known = power(signature) + TINY, power(template.reference) + TINY
    # The offset keeps a dead microphone from counting most.
    weights = heard / (heard + 1e-3) ** 2
    weights /= weights.sum(0, keepdims=True)
    gain = jnp.exp(jnp.sum(weights * jnp.log(heard / known), 0) / 2)
    turns = signature * jnp.conj(template.reference) * jax.lax.rsqrt(heard) * jax.lax.rsqrt(known)
    turn = normalise(jnp.sum(weights * turns, 0, keepdims=True), 0)
    return jnp.where(template.recorded[None], template.ears, typical_ears) * gain[None] * turn
