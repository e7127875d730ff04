"""One way to ask any array or pair of ears for its response."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from fovbsm_jax.acoustics.arrays import MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.near_field import near_responses
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.simulation.worn import WornArray

Respond = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From frequencies in Hz, directions and nearness to responses as (bin, channel, direction)."""


@functools.partial(jax.jit, static_argnames=("frequencies_hz", "near"))
def _compiled(
    receiver: MicrophoneArray | Responses,
    directions: jax.Array,
    nearness: jax.Array,
    frequencies_hz: tuple[float, ...],
    near: bool,
) -> jax.Array:
    """The receiver is an argument, so that all receivers of one shape share the program."""
    bins_hz = np.array(frequencies_hz)
    if not isinstance(receiver, Responses):
        return receiver.steering(bins_hz, directions, nearness)
    if near:
        return near_responses(receiver, bins_hz, directions, nearness)
    return receiver.at(bins_hz, directions)


def responder(receiver: MicrophoneArray | Responses | WornArray, near: bool) -> Respond:
    """How the receiver responds. Unless `near`, it hears every source as if from afar."""
    if isinstance(receiver, MeasuredArray):
        receiver = receiver.responses
    if not isinstance(receiver, WornArray):
        receiver = jax.device_put(receiver)

    def respond(
        frequencies_hz: np.ndarray, directions: np.ndarray, nearness: np.ndarray
    ) -> np.ndarray:
        if isinstance(receiver, WornArray):
            return receiver.steering(frequencies_hz, directions, nearness if near else 0.0)
        bins_hz, close = tuple(frequencies_hz.tolist()), near and bool(nearness.any())
        return np.asarray(_compiled(receiver, directions, nearness * near, bins_hz, close))

    return respond
