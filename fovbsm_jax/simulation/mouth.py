"""The wearer's mouth: a point source just off the face, which the head shadows."""

import dataclasses

import numpy as np
from jaxtyping import Float

from fovbsm_jax.acoustics.arrays import MeasuredArray, MicrophoneArray, RigidSphereArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.simulation.receivers import LEAD, responder
from fovbsm_jax.simulation.rooms import Images, Room
from fovbsm_jax.simulation.worn import TYPICAL_RADIUS_M, WornArray

_LIPS_M = 0.01
"""The mouth is at least this far off the sphere, where the sphere's series converges."""
_FORWARD = 1 / 3
"""The room hears the mouth as 1 + this·cos θ, which is 6 dB more ahead than behind."""
_RESPONSE_S = 0.02
_EARS_M = TYPICAL_RADIUS_M * np.array([[0.0, 1, 0], [0, -1, 0]])


def _on_a_head(array: MicrophoneArray | WornArray, errors_m: np.ndarray | None) -> WornArray | None:
    """The array with a head under it, or None for measured responses, which have their own."""
    if isinstance(array, MeasuredArray):
        return None
    if isinstance(array, WornArray) and array.head_radius_m:
        return array
    positions_m = np.asarray(array.positions_m, float) + (0 if errors_m is None else errors_m)
    radii_m = np.linalg.norm(positions_m, axis=1, keepdims=True)
    if isinstance(array, RigidSphereArray):
        return WornArray.ideal(array.radius_m * positions_m / radii_m, array.radius_m)
    radius_m = min(TYPICAL_RADIUS_M, float(radii_m.min()))
    if isinstance(array, WornArray):
        return dataclasses.replace(array, head_radius_m=radius_m)
    return WornArray.ideal(positions_m, radius_m)


def _at_ears(
    hrtf: Responses | WornArray, frequencies_hz: np.ndarray, towards: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """An HRTF is scaled by what the ears of a rigid sphere gain as the source comes near."""
    if isinstance(hrtf, WornArray):
        return hrtf.steering(frequencies_hz, towards, near)
    sphere = WornArray.ideal(_EARS_M, TYPICAL_RADIUS_M)
    change = sphere.steering(frequencies_hz, towards, near) / sphere.steering(
        frequencies_hz, towards
    )
    return responder(hrtf, near=False)(frequencies_hz, towards, near) * change


def direct_responses(
    array: MicrophoneArray | WornArray,
    hrtf: Responses | WornArray,
    mouth_m: np.ndarray,
    rate_hz: int,
    errors_m: np.ndarray | None = None,
) -> Float[np.ndarray, "mic_then_ear sample"]:
    """From the mouth to the microphones and the ears, `LEAD` samples late.

    The free-field amplitude at the centre of the head is 1. `errors_m` displaces the microphones.
    """
    on_head, towards = _on_a_head(array, errors_m), mouth_m[None] / np.linalg.norm(mouth_m)
    radius_m = max(on_head.head_radius_m if on_head else 0, TYPICAL_RADIUS_M)
    distance_m = max(float(np.linalg.norm(mouth_m)), radius_m + _LIPS_M)
    nearness, length = np.array([1 / distance_m]), round(_RESPONSE_S * rate_hz)
    # The second half of the transform takes what would come before the start.
    frequencies_hz = np.fft.rfftfreq(2 * length, 1 / rate_hz)
    microphones = responder(on_head or array, near=True)(frequencies_hz, towards, nearness)
    ears = _at_ears(hrtf, frequencies_hz, towards, nearness)
    late = np.exp(-2j * np.pi * frequencies_hz * (distance_m / SPEED_OF_SOUND + LEAD / rate_hz))
    return np.fft.irfft(np.concatenate([microphones, ears], 1)[..., 0].T * late)[:, :length]


def radiated_gains(images: Images, room: Room) -> Float[np.ndarray, " image"]:
    """How strongly the mouth sends sound along each image's path. The direct path gets 0."""
    along_m = images.offsets_m[0]
    mirrored = np.floor((along_m + room.head_m[0]) / room.size_m[0]) % 2
    forwardness = (2 * mirrored - 1) * along_m / images.distances_m
    return ((1 + _FORWARD * forwardness) * (images.reflections > 0)).astype(np.float32)
