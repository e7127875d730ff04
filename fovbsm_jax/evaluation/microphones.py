"""The plainest baseline: the two microphones nearest to the ears, unprocessed."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from fovbsm_jax.acoustics.directions import fibonacci_grid, to_head_frame
from fovbsm_jax.acoustics.near_field import place_channels
from fovbsm_jax.evaluation.signals import BLOCK, OnSegment, Surveyed
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.rendering.blocks import realigned
from fovbsm_jax.rendering.offline import Rendering
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.simulation.dataset import Example

_BASS_HZ = np.arange(150.0, 500.0, 50.0)
"""Here a head is small, so that the mean over directions is the sound at its centre."""
_LONGEST_DELAY_S = 4e-3


@jax.jit
def _geometry(rig: Rig) -> tuple[Array, Array, Array]:
    """Where the microphones and the ears are, and the ears' mean bass over the microphones'."""
    grid = fibonacci_grid(100)
    at_ears = rig.hrtf.at(_BASS_HZ, grid).mean((1, 2))
    at_microphones = rig.array.steering(_BASS_HZ, grid).mean((1, 2))
    ears_m = place_channels(rig.hrtf).positions_m
    return jnp.asarray(rig.array.positions_m), ears_m, at_ears * jnp.conj(at_microphones)


class NearestMicrophones:
    """Hands on one microphone for each ear.

    An HRTF set starts a little late, by convention alone. The microphones get that delay, in whole
    samples, since otherwise the complex error would measure nothing else.
    """

    listens = False

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self._positions_m, self._ears_m, cross = jax.device_get(_geometry(rig))
        most = round(_LONGEST_DELAY_S * rig.rate_hz)
        lags = np.arange(-most, most + 1)
        match = np.exp(2j * np.pi * np.outer(lags / rig.rate_hz, _BASS_HZ)) @ cross
        self._delay = int(lags[np.argmax(match.real)])
        self._bulk = round(rig.hrtf.bulk_delay_s * rig.rate_hz)

    def chosen(self, yaw_deg: float = 0.0) -> np.ndarray:
        """Two different microphones, for the left and the right ear of a head with this yaw."""
        positions_m = self._positions_m
        if yaw_deg:
            positions_m = np.asarray(to_head_frame(positions_m, np.array([yaw_deg, 0.0, 0.0])))
        distances_m = np.linalg.norm(self._ears_m[:, None] - positions_m, axis=-1)
        return scipy.optimize.linear_sum_assignment(distances_m)[1]

    def _late(self, blocks: Iterator[np.ndarray], frames: int) -> Iterator[np.ndarray]:
        def then_silence() -> Iterator[np.ndarray]:
            yield from blocks
            yield np.zeros((2, abs(self._delay)), np.float32)

        return realigned(then_silence(), -self._delay - self._bulk, frames)

    def __call__(self, example: Example) -> Rendering:
        rig, chosen = self.rig, self.chosen(example.scene.yaw_deg)
        pair = example.signals.microphones[chosen]
        binaural = np.concatenate(list(self._late(iter([pair]), pair.shape[1])), 1)
        # Filters are applied as their conjugates.
        lead = np.exp(2j * np.pi * rig.frequencies_hz * self._delay / rig.rate_hz)
        filters = (lead[:, None, None] * np.eye(rig.array.count)[chosen]).astype(np.complex64)
        return Rendering(binaural, [Segment(0.0, example.scene.duration_s, [], [])], [filters])  # type: ignore[list-item]

    def blocks(self, source: Surveyed, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The output for a recording, block by block."""
        chosen, signal = self.chosen(), source.signal
        return self._late((block[chosen] for block in signal.blocks(BLOCK)), signal.frames)
