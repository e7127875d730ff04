"""A rigid sphere's sound field, on its surface or off it, in float64 NumPy.

The time convention is exp(+jωt), so outgoing waves are Hankel functions of the second kind.
"""

import math

import numpy as np
import scipy.special
from jaxtyping import Complex, Float

from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND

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


def scattered_wave(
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
