"""A microphone's fault: its record, what is done about it, and how the user is told."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from fovbsm_jax.errors import InputWarning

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
