"""A device as it truly is on a head, which no method is told."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Complex, Float

from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.simulation.sphere import scattered_wave

SHELVES_HZ = np.array([300.0, 900.0, 2500.0, 6000.0])
"""A microphone's sensitivity moves from one level to the next around each of these."""
_ECHO_ONSET_HZ = 3500.0
"""Things of a few centimetres scatter little below this."""


def _delayed(frequencies_hz: np.ndarray, delays_s: np.ndarray) -> Complex[np.ndarray, "bin ..."]:
    """exp(-j2πfτ), through single precision's much faster sine and cosine."""
    angles = np.multiply.outer(
        (-2 * np.pi * frequencies_hz).astype(np.float32), delays_s.astype(np.float32)
    )
    phasors = np.empty(angles.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors


def sensitivity(
    levels_db: Float[np.ndarray, "mic level"], frequencies_hz: np.ndarray
) -> Complex[np.ndarray, "bin mic"]:
    """First-order shelves between the levels. They have minimum phase, as a microphone has."""
    half_steps = 10 ** (np.diff(levels_db) / 40)
    s = 1j * frequencies_hz[:, None, None] / SHELVES_HZ
    return 10 ** (levels_db[:, 0] / 20) * np.prod((1 + s * half_steps) / (1 + s / half_steps), -1)


@dataclass(frozen=True)
class WornArray:
    """Imperfect microphones on or near a rigid sphere, with small things around that scatter.

    Attributes:
        positions_m: Where the microphones are, from the centre of the head.
        head_radius_m: The sphere's radius, or 0 for free field.
        levels_db: Each microphone's sensitivity below, between and above `SHELVES_HZ`.
        scatterers_m: Where each scatterer is, from its microphone.
        echo_gains: The amplitude of each scatterer's echo in the treble.
    """

    positions_m: Float[np.ndarray, "mic 3"]
    head_radius_m: float
    levels_db: Float[np.ndarray, "mic level"]
    scatterers_m: Float[np.ndarray, "mic echo 3"]
    echo_gains: Float[np.ndarray, "mic echo"]

    @classmethod
    def ideal(cls, positions_m: np.ndarray, head_radius_m: float) -> Self:
        """Perfect microphones, with nothing near them but the head."""
        mics = len(positions_m)
        levels_db = np.zeros((mics, len(SHELVES_HZ) + 1))
        return cls(positions_m, head_radius_m, levels_db, np.zeros((mics, 0, 3)), levels_db[:, :0])

    @property
    def count(self) -> int:
        """The number of microphones."""
        return len(self.positions_m)

    def select(self, microphones: Sequence[int]) -> Self:
        """The array of these microphones alone."""
        per_microphone = ("positions_m", "levels_db", "scatterers_m", "echo_gains")
        chosen = {name: getattr(self, name)[list(microphones)] for name in per_microphone}
        return dataclasses.replace(self, **chosen)

    def steering(
        self, frequencies_hz: np.ndarray, directions: np.ndarray, nearness: np.ndarray | float = 0.0
    ) -> Complex[np.ndarray, "bin mic direction"]:
        """The response to sources in `directions` at the distance 1 / `nearness`."""
        directions, nearness = np.asarray(directions, float), np.ravel(nearness).astype(float)
        squares = np.sum(self.positions_m**2, 1, keepdims=True)
        excess = nearness * squares - 2 * self.positions_m @ directions.T
        path_ratio = np.sqrt(np.maximum(1 + nearness * excess, 1e-4))
        field = _delayed(frequencies_hz, excess / (1 + path_ratio) / SPEED_OF_SOUND) / path_ratio
        if self.head_radius_m:
            field += scattered_wave(
                self.positions_m, self.head_radius_m, frequencies_hz, directions, nearness
            )
        field *= 1 + self._echoes(frequencies_hz, directions)
        return field * sensitivity(self.levels_db, frequencies_hz)[..., None]

    def _echoes(self, frequencies_hz: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The scatterers' echoes, each late by its detour, relative to the sound they echo."""
        total = np.zeros((len(frequencies_hz), self.count, len(directions)), np.complex64)
        for offsets_m, gains in zip(
            self.scatterers_m.swapaxes(0, 1), self.echo_gains.T.astype(np.float32), strict=True
        ):
            detours_m = np.linalg.norm(offsets_m, axis=1, keepdims=True) - offsets_m @ directions.T
            total += gains[:, None] * _delayed(frequencies_hz, detours_m / SPEED_OF_SOUND)
        s = 1j * frequencies_hz[:, None, None] / _ECHO_ONSET_HZ
        return total * (s / (1 + s))
