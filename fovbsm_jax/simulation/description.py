"""A scene's description, and the signals that come of it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from fovbsm_jax.acoustics.directions import wrap_deg
from fovbsm_jax.simulation.rooms import Room

FaultKind = Literal["hiss", "wind", "dead", "inverted", "gain"]


@dataclass(frozen=True)
class Talker:
    """A point source, placed from the centre of the head at time 0."""

    azimuth_deg: float
    elevation_deg: float
    distance_m: float
    level_db: float = 0.0
    """The level of its direct sound at the head, relative to the other talkers."""
    walk_deg_per_s: float = 0.0
    """It walks around the head at this rate, to the left if positive."""
    turns_s: tuple[tuple[float, float], ...] = ()
    """When it speaks, as (start, end) pairs. Empty means throughout."""
    kind: Literal["speech", "sound"] = "speech"

    def azimuth_at(self, time_s: float) -> float:
        """Its azimuth at that time, in [-180°, 180°)."""
        return wrap_deg(self.azimuth_deg + self.walk_deg_per_s * time_s)

    def position_m(self, time_s: float = 0.0) -> np.ndarray:
        """Its place relative to the head at that time."""
        azimuth, elevation = np.radians([self.azimuth_at(time_s), self.elevation_deg])
        flat = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])
        return self.distance_m * np.append(flat, np.sin(elevation))


@dataclass(frozen=True)
class Fault:
    """Something wrong with one microphone, from `start_s` on."""

    microphone: int
    kind: FaultKind
    level_db: float = 0.0
    start_s: float = 0.0


@dataclass(frozen=True)
class Scene:
    """All that decides a scene but the speech. `seed` draws the noise and the array's errors."""

    room: Room
    talkers: tuple[Talker, ...]
    duration_s: float = 3.0
    yaw_deg: float = 0.0
    """How far the listener's head is turned to the left of the array."""
    sensor_snr_db: float | None = None
    diffuse_snr_db: float | None = None
    """Diffuse noise, which the ears hear too. With no talkers it is the whole scene."""
    gain_error_db: float = 0.0
    """Each microphone's gain is off by a uniform draw within ± this."""
    position_error_m: float = 0.0
    """Each microphone is displaced by this much, in a random direction."""
    seed: int = 0
    faults: tuple[Fault, ...] = ()


class Signals(NamedTuple):
    """What the array records, what the ears would hear, and each talker's measured T60 and DRR."""

    microphones: Float[np.ndarray, "mic sample"]
    ears: Float[np.ndarray, "2 sample"]
    t60_s: tuple[float, ...]
    drr_db: tuple[float, ...]
