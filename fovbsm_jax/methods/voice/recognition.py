"""Recognising the wearer frame by frame, by the mouth's signature, which is learned meanwhile."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from fovbsm_jax.acoustics.numerics import SILENT, TINY, einsum, normalise, power
from fovbsm_jax.methods.interface import Spectra

# The mouth's signature, which is its response at the microphones, learned while the wearer talks.
#
# No model is exact enough to cancel a voice that is 20 dB louder at the microphones than at the
# ears. So a model, or an enrolment, is only where the signature starts, and what says how it
# reaches the ears.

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


# Is this frame the wearer? It is if a mouth explains its bass well, and far better than any rival.
#
# Below 1.2 kHz a distant source is about equally loud at all microphones, while a mouth is several
# decibels louder at the near ones, and its wave is curved. The recording's level plays no part.

_FIRST_BIN, _BAND_BINS, _BANDS = 4, 3, 12
BINS = _FIRST_BIN + _BAND_BINS // 2 + _BAND_BINS * np.arange(_BANDS)
"""The centres of the bands that are judged, from 156 to 1188 Hz."""
_RIVALS = 48
"""Only the rivals that are most like a mouth can matter."""
_MISMATCH = 0.01
"""The share of a band's power that even the right place leaves unexplained."""
_MOST_MISFIT = 0.09
_ADVANTAGE, _ADVANTAGE_PER_MISFIT = 1.55, 10.0
"""Every rival's misfit must be so many times the mouth's, and more if the mouth fits loosely."""
_FIRST_FRAMES = 3
"""It takes so many such frames in a row to begin a turn."""
TURN_GAP = 32
"""Hops. A pause of up to 0.5 s is part of a turn."""
_ECHO_RATIO, _ECHO_DECAY = 0.1, 10 ** (-0.12)
"""A room's answer to the voice starts at most 10 dB down, and falls by 60 dB within 0.8 s."""
_LONG_AGO = 2**30
_SILENT = 1e-30

Places = Float[Array | np.ndarray, "band mic_pair place"]
"""Re + Im of vvᴴ for unit responses v, so that vᴴCv is a real dot product. Mouths come first."""


def _unit(responses: np.ndarray) -> np.ndarray:
    return responses / (np.linalg.norm(responses, axis=1, keepdims=True) + _SILENT)


def least_misfit(response: Complex[np.ndarray, "band mic"], others: np.ndarray) -> float:
    """The misfit of whichever of the others, shaped (band, mic, place), fits the response best."""
    return float(_misfits(response[..., None], others).min())


def _misfits(
    first: Complex[np.ndarray, "band mic first"], second: Complex[np.ndarray, "band mic second"]
) -> Float[np.ndarray, "first second"]:
    """The share of each response that each other leaves unexplained: a geometric mean of bands."""
    explained = np.abs(_unit(first).conj().mT @ _unit(second)) ** 2
    return np.exp(np.log(1 + _MISMATCH - explained).mean(0))


def prepare_places(
    mouths: Complex[np.ndarray, "band mic mouth"], rivals: Complex[np.ndarray, "band mic rival"]
) -> Places:
    """The table for `judge`, from responses in `BINS`."""
    mics = mouths.shape[1]
    # Each mouth names its nearest rival, then its second nearest, and so on.
    ranks = np.argsort(np.argsort(_misfits(mouths, rivals), 1), 1).min(0)
    nearest = rivals[..., np.argsort(ranks, kind="stable")[:_RIVALS]]
    alone = np.broadcast_to(np.eye(mics), (_BANDS, mics, mics))  # Wind, or a finger.
    responses = _unit(np.concatenate([mouths, nearest, alone], 2))
    outer = responses[:, :, None] * responses.conj()[:, None]
    return (outer.real + outer.imag).reshape(_BANDS, mics**2, -1)


def stands_out(mouth: Any, rival: Any) -> Any:
    """Whether the best mouth's misfit is small, and clearly below the best rival's."""
    return (mouth < _MOST_MISFIT) & (rival > mouth * (_ADVANTAGE + _ADVANTAGE_PER_MISFIT * mouth))


def judge(places: Places, spectra: Spectra) -> Bool[Array, " frame"]:
    """Whether each frame, taken alone, looks like the wearer."""
    mics, frames, _ = spectra.shape
    bass = spectra[..., _FIRST_BIN : _FIRST_BIN + _BANDS * _BAND_BINS]
    bands = bass.reshape(mics, frames, _BANDS, _BAND_BINS).transpose(3, 2, 1, 0)
    first, *others = (x[..., None] * jnp.conj(x[..., None, :]) for x in bands)
    outer = sum(others, first)
    powers = jnp.sum(power(bands), (0, 3)) + _SILENT
    packed = (outer.real + outer.imag).reshape(_BANDS, frames, -1) / powers[..., None]
    weights = jnp.sqrt(powers) / jnp.sqrt(powers).sum(0, keepdims=True)

    explained = einsum("btm,bmp->btp", packed, places)
    logs = jnp.sum(weights[..., None] * jnp.log(1 + _MISMATCH - explained), 0)
    mouths, rivals = jnp.split(logs, [logs.shape[1] - _RIVALS - mics], 1)
    return stands_out(jnp.exp(mouths.min(1)), jnp.exp(rivals.min(1)))


class Activity(NamedTuple):
    """What the frames so far say of the wearer."""

    streak: Int[Array, ""]
    """How many frames in a row have looked like the wearer."""
    silent_for: Int[Array, ""]
    """Hops since the wearer last spoke: 0 in a frame of the voice."""
    echo: Float[Array, ""]
    """The power up to which a frame may be the room's answer to the voice."""

    @classmethod
    def start(cls, dtype: np.dtype) -> "Activity":
        """Before any sound."""
        parts: Any = np.zeros((), np.int32), np.array(_LONG_AGO, np.int32), np.zeros((), dtype)
        return cls(*parts)

    def after(self, alike: Array, frame_power: Array) -> "Activity":
        """One frame later. `alike` is what `judge` says of it."""
        streak = jnp.where(alike, self.streak + 1, 0)
        speaks = alike & ((streak >= _FIRST_FRAMES) | (self.silent_for < TURN_GAP))
        silent_for = jnp.where(speaks, 0, jnp.minimum(self.silent_for + 1, _LONG_AGO))
        echo = jnp.maximum(_ECHO_DECAY * self.echo, _ECHO_RATIO * frame_power * speaks)
        return Activity(streak, silent_for, echo)

    def covers(self, frame_power: Array) -> Bool[Array, ""]:
        """Whether the newest frame is the voice or its echo, and so says nothing of the others."""
        return (self.silent_for == 0) | (frame_power < self.echo)
