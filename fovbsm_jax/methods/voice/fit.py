"""Whether an enrolled voice belongs to an array."""

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.stored import same_signature, signature
from fovbsm_jax.methods.voice.enrolled import Voice
from fovbsm_jax.methods.voice.mouth import Geometry
from fovbsm_jax.methods.voice.recognition import BINS, least_misfit, stands_out

_MOST_MISFIT = 0.13
"""A device's own mouth leaves up to 0.1 unexplained, with the gains of its microphones off."""
_CLEAN_MISFIT = 0.0105
"""That of a clean frame of the voice to its own enrolment."""


def require_fit(voice: Voice, array: MicrophoneArray, geometry: Geometry) -> None:
    """Raise unless the voice came from a mouth under this array, and can be told from others."""
    again = "Enrol again with this array, and its channels in the same order."
    if len(voice.microphones) != array.count:
        raise InputError(
            f"{voice.origin}: it was enrolled on another array, with {len(voice.microphones)} "
            f"microphones where this one has {array.count}. {again}"
        )
    if voice.array_signature and not same_signature(list(voice.array_signature), signature(array)):
        raise InputError(f"{voice.origin}: it was enrolled on another array. {again}")
    response = voice._responses(geometry.frequencies_hz[BINS])[0].T
    if not stands_out(_CLEAN_MISFIT, least_misfit(response, geometry.rivals(BINS))):
        raise InputError(
            f"{voice.origin}: to this array it sounds like someone across the room, not like the "
            "wearer. Enrol again while wearing it. It needs some microphones that are clearly "
            "nearer the mouth than others."
        )
    if least_misfit(response, geometry.mouths(BINS)) > _MOST_MISFIT:
        raise InputError(
            f"{voice.origin}: no mouth under this array would sound like it, so it was enrolled on "
            f"another array. {again}"
        )
