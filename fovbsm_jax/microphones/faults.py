"""A microphone's fault: its symptoms in one window, its record, its remedy and its warning."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fovbsm_jax.errors import InputWarning
from fovbsm_jax.microphones.bands import (
    RUMBLE,
    TREBLE,
    WIDTHS,
    Window,
    as_coherence,
)

HOLD_TICKS = 32
"""A microphone is trusted again after 2 s of sound without a symptom: wind comes in gusts."""
LEFT_OUT, FLIPPED, KEPT = "left out", "flipped", "kept"
ROUTING_KINDS = ("copy", "late", "early")
USELESS_KINDS = (*ROUTING_KINDS, "dead")
"""These are always left out, and for as long as the microphone is not heard to work."""
KINDS = (*USELESS_KINDS, "wind", "hiss")
"""The faults that spoil a signal. Where several show at once, the first counts."""
_SYMPTOMS = {
    "copy": "has the same signal as another",
    "late": "is late",
    "early": "is early",
    "dead": "is dead",
    "wind": "has wind on it",
    "hiss": "hisses",
    "inverted": "is inverted",
}
_REMEDIES = {
    LEFT_OUT: "it is left out",
    FLIPPED: "its polarity is corrected",
    KEPT: "it is kept, since too few others work",
}
_MOST_SPANS = 3

NOTHING_SHARED = (
    "no two microphones hear the same sound. Every microphone is faulty, or they record only "
    "their own noise. Check the device and the choice of channels."
)
ALL_SILENT = "every microphone is silent, so the output is too. Check the device."
ALL_SAME = "most channels have the same signal, so no direction can be heard. Check the routing."
OUT_OF_STEP = (
    "its channels are further out of step than sound takes to cross the array. Check the choice "
    "of array, and that all channels start together and pass through the same processing."
)
ALL_FAULTY = "every microphone is faulty, so none can be left out, and the output has their noise."


class MicrophoneFault(NamedTuple):
    """Something wrong with one microphone for some time, and what the renderer did about it.

    Attributes:
        microphone: Its place in the array, counted from 0.
        kind: "dead", "hiss", "wind", "inverted", "late", "early", or "copy" of another channel.
        start_s: When it was first seen.
        end_s: When it was last seen.
        remedy: "left out", "flipped", or "kept" if too few other microphones work.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> signals = np.tile(np.random.default_rng(0).normal(size=16000), (5, 1))
        >>> signals[2, 8192:] = 0
        >>> fb.Renderer("bsm").render(signals).faults
        (MicrophoneFault(microphone=2, kind='dead', start_s=0.512, end_s=1.0, remedy='left out'),)
    """

    microphone: int
    kind: str
    start_s: float
    end_s: float
    remedy: str


class Wiring(NamedTuple):
    """The microphones in use, and those of them whose polarity is turned round."""

    used: tuple[int, ...]
    flipped: tuple[int, ...] = ()

    def matrix(self, mics: int) -> np.ndarray:
        """From all the microphones' signals to those in use."""
        signs = np.where(np.isin(np.arange(mics), self.flipped), -1, 1)
        return (np.eye(mics) * signs)[list(self.used)].astype(np.float32)


def usable(dead: Bool[np.ndarray, " mic"], noisy: Bool[np.ndarray, " mic"]) -> tuple[int, ...]:
    """The microphones to use. Noisy ones stay unless at least two, and half of the rest, remain."""
    alive = ~dead if not dead.all() else dead
    clean = alive & ~noisy
    return tuple(
        np.flatnonzero(clean if clean.sum() >= max(2, alive.sum() / 2) else alive).tolist()
    )


def describe_fault(kind: str, when: str, remedy: str, symptom: str | None = None) -> str:
    """A sentence that follows the microphone's name. `symptom` says more than the kind does."""
    return f"{symptom or _SYMPTOMS[kind]} {when}; {_REMEDIES[remedy]}."


def warn_of_faults(
    faults: Sequence[MicrophoneFault],
    called: Callable[[int], str],
    symptoms: Mapping[tuple[int, str], str] | None = None,
) -> None:
    """One warning for each microphone and kind, however often it comes back."""

    def subject(fault: MicrophoneFault) -> tuple[int, str, str]:
        return fault.microphone, fault.kind, fault.remedy

    for (mic, kind, remedy), group in itertools.groupby(sorted(faults, key=subject), subject):
        spans = [f"from {fault.start_s:.1f} to {fault.end_s:.1f} s" for fault in group]
        if len(spans) > _MOST_SPANS + 1:
            spans[_MOST_SPANS:] = [f"{len(spans) - _MOST_SPANS} more times"]
        symptom = (symptoms or {}).get((mic, kind))
        warn(f"{called(mic)} {describe_fault(kind, ' and '.join(spans), remedy, symptom)}")


def warn(message: str) -> None:
    """An `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


# What one window of sound shows of each microphone.
#
# Level alone proves nothing: the wearer's voice is 24 dB louder at some microphones than at others,
# and a head shades the treble by as much. But healthy neighbours hear the same sound, so each test
# also asks whether a microphone's signal is its own. The thresholds were set on simulated devices
# and on real glasses in a meeting room; `benchmarks/faults.py` counts misses and false alarms.

_BASS = slice(1, 5)
"""85 to 585 Hz, where a head-sized array hears nearly the same everywhere."""
_MIDDLE = slice(8, 16)
"""1 to 2 kHz."""
_SAME, _RELATED, _UNRELATED = 0.9, 0.6, 0.3
"""Squared coherence. Chance gives about 0.1 with the likeliest of seven other microphones."""
_DEAF = 0.15
DEAD_GAP = 10**3.3
"""33 dB, which is 9 dB more than the wearer's mouth makes."""
_AUDIBLE, _PAUSE, _HARMLESS_WIND, _HARMLESS_HISS = 3e-2, 1e-3, 1e-3, 3e-4
"""Shares of the recent loudness: -15, -30, -30 and -35 dB."""
LOUD = 1e-5
"""A variance that no microphone's self-noise reaches: -50 dB of full scale."""
_WIND_TILT, _WIND_EXCESS = 30, 8
"""Wind's rumble over its own 1 to 2 kHz, and over the rumble at a typical microphone."""
_HISS_EXCESS, _HISS_BANDS, _STEADY = 5, 0.4, 2
"""Hiss lifts the floor 7 dB in many bands, and keeps their mean within 3 dB of that floor."""
_OPPOSED = 0.6
"""A correlation beyond ± this settles two microphones' polarity."""

Flags = Bool[np.ndarray, "... mic"]


class Symptoms(NamedTuple):
    """The findings for a window, or for several along leading axes."""

    faults: Bool[np.ndarray, "... kind mic"]
    """In the order of `KINDS`."""
    silent: Bool[np.ndarray, "... tick mic"]
    """Dead by its level alone, which times a death to the tick."""
    polarity: Float[np.ndarray, "... mic"]
    """1 like most, -1 inverted, and 0 where the window cannot tell."""
    sharing: Flags
    """Those that hear the same sound as another. None do in a pause."""


def typical(values: Float[np.ndarray, "... mic"]) -> Float[np.ndarray, "... 1"]:
    """The lower median over the microphones, which a faulty minority does not move."""
    middle = (values.shape[-1] - 1) // 2
    return np.sort(values, -1)[..., middle : middle + 1]


def silent_microphones(
    variances: Float[np.ndarray, "... mic"], sounding: np.ndarray, loudness: np.ndarray
) -> Flags:
    """Those that are constant while others are not, or far below most of the others."""
    mics, ranked = variances.shape[-1], np.sort(variances, -1)
    quiet, louder = ranked[..., : (mics - 1) // 2], ranked[..., 1 : (mics + 1) // 2]
    # The pauses of a simulation with no noise hold only ringing, of which a channel can have none.
    least_louder = np.maximum(DEAD_GAP * quiet, _PAUSE * loudness[..., None])
    below_gap = np.max(quiet * (louder > least_louder), -1, keepdims=True, initial=0)
    # Noise of one bit in 16 leaves some channels of a healthy device constant for a while.
    others_live = sounding[..., None] | (ranked[..., -1:] > 2.0**-28)
    return (variances <= below_gap * sounding[..., None]) & (ranked[..., -1:] > 0) & others_live


def _deaf(powers: np.ndarray, shared: np.ndarray, close: np.ndarray, loudness: np.ndarray) -> Flags:
    """Most microphones hear one sound in the bass, and this one does not."""
    sound = typical(powers[..., _BASS, :]) * (typical(shared[..., _BASS, :]) > _SAME)
    weights = sound * close[_BASS].any(-1) * WIDTHS[_BASS, None]
    total = weights.sum(-2)
    heard = np.sum(weights * shared[..., _BASS, :], -2)
    return (total > _AUDIBLE * loudness) & (heard < _DEAF * total)


def _windy(
    powers: np.ndarray, shared: np.ndarray, close: np.ndarray, loudness: np.ndarray
) -> Flags:
    """Rumble that the neighbours do not have, below speech or, after a high-pass, just above."""
    bands = slice(RUMBLE, RUMBLE + 2)
    rumble, middle = powers[..., bands, :], powers[..., _MIDDLE, :].mean(-2, keepdims=True)
    totals = rumble * WIDTHS[bands, None]
    own = (shared[..., bands, :] < _RELATED) & close[bands].any(-1)
    # Wind on most microphones stands out only by being loud, unrelated and deeper than speech.
    deepest = rumble > rumble[..., -1:, :]
    stands_out = deepest & (totals > LOUD) & (shared[..., bands, :] < _UNRELATED)
    stands_out |= rumble > _WIND_EXCESS * typical(rumble)
    matters = totals > _HARMLESS_WIND * loudness[..., None]
    return np.any(own & stands_out & matters & (rumble > _WIND_TILT * middle), -2)


def _hissing(window: Window, shared: np.ndarray, loudness: np.ndarray) -> Flags:
    """A steady floor in the treble, above the others' and unrelated to them.

    Of two microphones, the one that faces a fan would pass for hissing, so it takes three.
    """
    ticks = window.tick_powers[..., TREBLE, :, :]
    floor = ticks.min(-1)
    raised = (floor > _HISS_EXCESS * typical(floor)) & (ticks.mean(-1) < _STEADY * floor)
    own = raised & (shared[..., TREBLE, :] < _UNRELATED)
    matters = floor.sum(-2) * WIDTHS[-1] > _HARMLESS_HISS * loudness
    return (own.mean(-2) > _HISS_BANDS) & matters & (shared.shape[-1] > 2)


def _polarity(coherence: np.ndarray, powers: np.ndarray, close: np.ndarray) -> np.ndarray:
    """Signs that make close pairs correlate in the bass, with the majority positive."""
    level = np.sqrt(typical(powers[..., _BASS, :]))[..., None]
    weights = level * close[_BASS]
    correlation = np.sum(weights * coherence[..., _BASS, :, :].real, -3)
    correlation /= weights.sum(-3) + 1e-60
    agreement = np.sign(correlation) * (np.abs(correlation) > _OPPOSED)
    best_linked = np.argmax(np.abs(agreement).sum(-1), -1)
    signs = np.eye(len(close[0]))[best_linked]
    for _ in range(2):  # Each round passes the sign on to the neighbours' neighbours.
        signs = np.sign(signs + np.einsum("...mn,...n->...m", agreement, signs))
    majority = np.sign(signs.sum(-1, keepdims=True) + signs[..., :1] / 2)
    most_known = 2 * np.abs(signs).sum(-1, keepdims=True) > signs.shape[-1]
    return signs * majority * most_known


def find_symptoms(
    window: Window,
    close: Bool[np.ndarray, "band mic mic"],
    loudness: Float[np.ndarray, "..."],
    misrouted: Bool[np.ndarray, "kind mic"],
) -> Symptoms:
    """`loudness` is the variance of recent sound, far below which a fault does no harm.

    `misrouted` is from `Routing.flags`. Such a channel may look deaf or inverted, and is neither.
    """
    powers, loudness = window.tick_powers.mean(-1), np.asarray(loudness)[..., None]
    coherence = as_coherence(window.covariance) * ~np.eye(powers.shape[-1], dtype=bool)
    shared = np.max(coherence.real**2 + coherence.imag**2, -1)
    sharing = np.sum(shared > _RELATED, -2) > 1
    sounding = sharing.any(-1)

    variances = window.variances.swapaxes(-1, -2)
    silent = silent_microphones(variances, sounding[..., None], loudness)
    deaf, levels = _deaf(powers, shared, close, loudness), variances.mean(-2)
    dead = deaf & (2 * levels < typical(levels))
    wind = _windy(powers, shared, close, loudness) & ~dead
    hiss = (_hissing(window, shared, loudness) | deaf) & ~dead & ~wind
    # A window in which a microphone falls silent says nothing else of it.
    own, routed = np.stack([dead, wind, hiss], -2), ~misrouted.any(0)
    misrouted = np.broadcast_to(misrouted, (*own.shape[:-2], *misrouted.shape))
    faults = np.concatenate([misrouted, own & routed], -2) & ~silent.any(-2, keepdims=True)
    polarity = _polarity(coherence, powers, close) * sounding[..., None] * routed
    return Symptoms(faults, silent, polarity, sharing)
