"""Where glasses, hearing aids and headsets have their microphones. Lengths are in metres."""

from typing import Literal

import numpy as np
from jaxtyping import Float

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
