"""A device as it truly is on a head, which no method is told."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import scipy.special
from jaxtyping import Complex, Float

from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND

# Where glasses, hearing aids and headsets have their microphones. Lengths are in metres.

Form = Literal["glasses", "hearing_aids", "headset"]
Positions = Float[np.ndarray, "mic 3"]

TYPICAL_RADIUS_M = 0.0875
_LEAST_GAP_M = 5e-4
_MIRROR = np.array([1, -1, 1])

# Places on the left of a pair of glasses, on a head of the typical radius.
_HINGE = (0.092, 0.066, 0.040)
_MID_TEMPLE = (0.050, 0.078, 0.036)
_REAR_TEMPLE = (0.005, 0.082, 0.030)
_LOWER_RIM = (0.100, 0.046, 0.006)
_NOSE_PAD = (0.097, 0.012, 0.018)
_BRIDGE = (0.106, 0.0, 0.048)


def outside_head(positions_m: Positions, radius_m: float) -> Positions:
    """The positions, with any that lie inside the head moved out to its surface."""
    radii_m = np.linalg.norm(positions_m, axis=1, keepdims=True)
    return positions_m * np.maximum(1, (radius_m + _LEAST_GAP_M) / radii_m)


def _both_sides(left: np.ndarray) -> Positions:
    """Each place on the left, followed by its mirror image."""
    return np.stack([left, left * _MIRROR], 1).reshape(-1, 3)


def _glasses(count: int, random: np.random.Generator) -> Positions:
    # The first pair is a wide one, and most glasses have theirs at the hinges.
    wide = [_HINGE, _MID_TEMPLE, _REAR_TEMPLE]
    first = wide.pop(random.choice(3, p=[0.6, 0.25, 0.15]))
    left = np.array([first, *random.permutation([*wide, _LOWER_RIM, _NOSE_PAD])])
    left += random.normal(size=left.shape) * [0.006, 0.003, 0.005]
    left[:, 2] -= random.uniform(0, 0.025)
    positions = _both_sides(left)[:count] + random.normal(0, 0.0015, (count, 3))
    if count % 2 or (count > 2 and random.random() < 0.3):
        positions[-1] = _BRIDGE + random.normal(0, 0.004, 3)
    return positions


def _hearing_aids(count: int, random: np.random.Generator) -> Positions:
    """A short row on each ear, which runs backwards and down."""
    front = np.array([0.0, 0.090, 0.018]) + random.normal(size=3) * [0.005, 0.002, 0.006]
    slope = np.radians(random.uniform(0, 45))
    step = random.uniform(0.007, 0.016) * np.array([-np.cos(slope), 0, -np.sin(slope)])
    left = front + np.arange(-(-count // 2))[:, None] * step
    return _both_sides(left)[:count] + random.normal(0, 0.001, (count, 3))


def _headset(count: int, random: np.random.Generator) -> Positions:
    """Rings on the ear cups, or an arc: anything from a visor in front to a band over the top."""
    if random.random() < 0.4:
        pairs = -(-count // 2)
        around = 2 * np.pi * (np.arange(pairs) / pairs + random.random())
        ring = random.uniform(0.02, 0.04) * np.stack([np.cos(around), 0 * around, np.sin(around)])
        return _both_sides(ring.T + np.array([0, random.uniform(0.1, 0.12), 0]))[:count]
    along = np.radians(random.uniform(70, 110)) * np.linspace(1, -1, count)
    tilt = np.radians(random.choice([random.uniform(0, 20), random.uniform(20, 90)]))
    arc = np.stack([np.cos(along) * np.cos(tilt), np.sin(along), np.cos(along) * np.sin(tilt)], 1)
    return random.uniform(0.09, 0.12) * arc + random.normal(0, 0.002, (count, 3))


def draw_layout(form: Form, count: int, radius_m: float, random: np.random.Generator) -> Positions:
    """`count` microphones of a device that fits a head of this radius."""
    draw = {"glasses": _glasses, "hearing_aids": _hearing_aids, "headset": _headset}[form]
    return outside_head(draw(count, random) * radius_m / TYPICAL_RADIUS_M, radius_m)


def draw_ear_pair(radius_m: float, random: np.random.Generator) -> Positions:
    """Two further microphones, at the left and the right ear."""
    left = np.array([random.uniform(-0.03, 0.0), TYPICAL_RADIUS_M, random.uniform(-0.01, 0.025)])
    left *= (radius_m + random.uniform(0, 0.008)) / np.linalg.norm(left)
    return outside_head(_both_sides(left[None]), radius_m)


# A rigid sphere's sound field, on its surface or off it, in float64 NumPy.
#
# The time convention is exp(+jωt), so outgoing waves are Hankel functions of the second kind.

_LOWEST_HZ = 1.0
"""The series is singular at 0 Hz, though its limit is not."""
_TOLERANCE = 1e-4
_MOST_NEAR_ORDER = 60


def _hankel(x: np.ndarray, order: int) -> Complex[np.ndarray, "order ..."]:
    """h₀(x) to h_order(x), by the upward recurrence, which is stable."""
    values = [1j * np.exp(-1j * x) / x]
    values.append(values[0] * (1 / x + 1j))
    for n in range(1, order):
        values.append((2 * n + 1) / x * values[n] - values[n - 1])
    return np.stack(values)


def _spreading(closeness: np.ndarray, order: int) -> Complex[np.ndarray, "order ..."]:
    """hₙ(kd) / h₀(kd) for `closeness` 1 / kd. For a plane wave it is jⁿ."""
    values = [np.ones(closeness.shape, complex), closeness + 1j]
    for n in range(1, order):
        values.append((2 * n + 1) * closeness * values[n] - values[n - 1])
    return np.stack(values)


def _order(ka: float, decay: float) -> int:
    """Enough terms for the highest frequency, and for terms that fall by `decay` each."""
    near = math.log(_TOLERANCE) / math.log(np.clip(decay, 1e-3, 0.99))
    return math.ceil(max(ka + 4 * ka ** (1 / 3) + 4, min(near, _MOST_NEAR_ORDER)))


def _scattered_wave(
    positions_m: Float[np.ndarray, "mic 3"],
    radius_m: float,
    frequencies_hz: Float[np.ndarray, " bin"],
    directions: Float[np.ndarray, "direction 3"],
    nearness: Float[np.ndarray, " #direction"],
) -> Complex[np.ndarray, "bin mic direction"]:
    """What the sphere adds to the incident wave, relative to that wave at its centre.

    For a microphone at radius r and a source at distance d, an angle θ apart, it is
    -Σ (2n + 1) · jₙ'(ka) / hₙ'(ka) · hₙ(kr) · hₙ(kd) / h₀(kd) · Pₙ(cos θ).
    """
    k = 2 * np.pi * np.maximum(frequencies_hz, _LOWEST_HZ) / SPEED_OF_SOUND
    ka, radii_m = k * radius_m, np.linalg.norm(positions_m, axis=1)
    order = _order(ka.max(), radius_m**2 * nearness.max() / radii_m.min())
    n = np.arange(order + 1)[:, None]
    # High orders overflow at low frequencies, where their terms are nothing.
    with np.errstate(all="ignore"):
        surface = _hankel(ka, order + 1)
        slope = n / ka * surface[:-1] - surface[1:]
        outgoing = _hankel(np.outer(k, radii_m), order) / slope[..., None]
        incoming = (2 * n + 1) * scipy.special.spherical_jn(n, ka, derivative=True)
        radial = -incoming[..., None] * outgoing
        spreading = _spreading(np.outer(1 / k, nearness), order)
    radial, spreading = (np.where(np.isfinite(x), x, 0) for x in (radial, spreading))
    cosines = np.clip(positions_m / radii_m[:, None] @ directions.T, -1, 1)
    legendre = np.polynomial.legendre.legvander(cosines, order)
    if len(nearness) == 1:
        return ((radial * spreading).T @ legendre.mT).swapaxes(0, 1)
    return np.einsum("nfm,nfd,mdn->fmd", radial, spreading, legendre)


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
            field += _scattered_wave(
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
