"""Far-field responses, of ears or of microphones, carried to a source nearby.

Each channel's position p comes from its delays. For a source at distance d in direction u, the
wave travels another path to p than a plane wave would, and it spreads, so that the near side is
louder. What else changes depends on the channel:

- In free field it is parallax: the channel sees the source in the direction of d·u - p, so the
  measured response of that direction is used. This is exact.
- On a head it is the head's shadow, which changes as that of a rigid sphere through p does.

The shadow is the pressure with the sphere over that without. Its change from a plane wave to a
near source is smooth, so the exact series is summed once, in NumPy, and fitted by polynomials in
the closeness (the radius over the source's distance) and in the cosine of the angle to the source.

No number is fitted to near-field measurements.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.harmonics import host_harmonics
from fovbsm_jax.acoustics.numerics import einsum, normalise, phasor, safe_sqrt
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.steering import MOST_CLOSENESS, SPEED_OF_SOUND, spherical_wave

_DELAY_HARMONICS = 25
"""Harmonics of the delays above order 4 hold a measurement's jitter, and no geometry."""
_BELT_DEG = 15.0
"""Positions are fitted within this elevation, which nearly every set has measured."""
_CREEPING = 1 / 2 + 2 / math.pi
"""Sound creeps round a sphere, so its delays over the horizon suggest this many times its radius.

It is the first Fourier coefficient of Woodworth's path: -cos γ in the light, γ - π/2 beyond.
"""
_SHADOW_TILTS = (0.05, 0.2)
"""The tilts between which a channel passes from free field to a head. See `place_channels`."""
_CHAMBER_M = 3.2
"""A head's "far-field" responses are taken to be from this distance, as the default KU100's are.

They hold that much nearness already. Files often give a radius of 1 in place of the true one.
"""
_MOST_KA, _KA_STEPS = 16.0, 48
"""Above this k·radius, 9 kHz on a head, the gain and the path stay as they are there."""
_CLOSENESS_POWERS, _COSINE_POWERS = 3, 7
_ORDER = 80
"""The series' terms fall as closenessⁿ once n is past k·radius."""


class Placement(NamedTuple):
    """Where the channels of a set of responses are."""

    positions_m: Float[Array, "channel 3"]
    shadowed: Float[Array, " channel"]
    """0 for a channel in free field, up to 1 for one on a head."""


@functools.cache
def _delays_to_positions() -> Float[np.ndarray, "3 harmonic"]:
    """The least-squares fit of delay = constant - p·u / c, as a map from the delays' harmonics."""
    grid = fibonacci_grid(2000)
    belt = grid[np.abs(grid[:, 2]) < math.sin(math.radians(_BELT_DEG))]
    harmonics = host_harmonics(belt, math.isqrt(_DELAY_HARMONICS) - 1)
    plane = np.column_stack([belt, np.ones(len(belt))])
    return -SPEED_OF_SOUND * np.linalg.lstsq(plane, harmonics.T)[0][:3]


def place_channels(responses: Responses) -> Placement:
    """Each channel's position from its delays, and from its level whether a head shadows it.

    The tilt is how much stronger a response is from its own side, relative to its mean over all
    directions. Responses measured on the horizon alone give no height, and are placed at 0.
    """
    delays_s = jnp.asarray(responses.delays_s[:_DELAY_HARMONICS])
    apparent_m = einsum("xh,hc->cx", _delays_to_positions()[:, : len(delays_s)], delays_s)
    shadowed = jnp.zeros_like(delays_s[0])
    if len(responses.taps) > 1:
        taps = jnp.asarray(responses.taps[:4])
        mean, (y, z, x) = normalise(taps[0]), normalise(taps, (0, 2))[1:]
        slope = einsum("xct,ct->cx", jnp.stack([x, y, z]), mean)
        tilt = jnp.sum(slope * normalise(apparent_m), -1)
        free, on_head = _SHADOW_TILTS
        shadowed = jnp.clip((tilt - free) / (on_head - free), 0, 1)
    return Placement(apparent_m / (1 + (_CREEPING - 1) * shadowed[:, None]), shadowed)


def near_responses(
    responses: Responses,
    frequencies_hz: Float[ArrayLike, " bin"],
    directions: Float[ArrayLike, "direction 3"],
    nearness: ArrayLike,
    placement: Placement | None = None,
) -> Complex[Array, "bin channel direction"]:
    """The responses to sources at the distance 1 / `nearness`, which is one number or one each.

    They are relative to the free-field pressure at the origin, and `responses.at` at nearness 0.
    `placement` is `place_channels(responses)`, for a caller who has it already.
    """
    if isinstance(nearness, int | float) and nearness == 0:
        return responses.at(frequencies_hz, directions)
    positions_m, shadowed = place_channels(responses) if placement is None else placement
    directions, shadowed = jnp.asarray(directions), shadowed[:, None]
    radius_m = safe_sqrt(jnp.sum(positions_m**2, -1, keepdims=True))
    nearness = jnp.asarray(nearness).reshape(1, -1) - shadowed / _CHAMBER_M
    nearness = jnp.where(nearness < 0, 0, nearness)  # `maximum` would halve the gradient at 0.
    # A source inside a head is taken to be just outside it. In free field it may be anywhere.
    nearness = nearness / jnp.maximum(shadowed * nearness * radius_m / MOST_CLOSENESS, 1)
    closeness = jnp.minimum(nearness * radius_m, MOST_CLOSENESS)

    ratio, detour_m = spherical_wave(positions_m, directions, nearness)
    parallax = (1 - shadowed) * nearness
    seen = normalise(directions[None] - parallax[..., None] * positions_m[:, None])
    # The far response already holds the path of a plane wave from where the source is seen.
    path_m = detour_m + jnp.sum(positions_m[:, None] * seen, -1)
    free = responses.at(frequencies_hz, seen, path_m / SPEED_OF_SOUND)

    ka = 2 * jnp.pi / SPEED_OF_SOUND * jnp.asarray(frequencies_hz)[:, None] * radius_m.T
    cosine = einsum("cx,dx->cd", normalise(positions_m), directions)
    log_gain, path_radii = shadowed[None, None] * shadow_change(ka, closeness, cosine)
    return free * phasor(-ka[..., None] * path_radii) * (jnp.exp(log_gain) / ratio[None])


def _effect(ka: np.ndarray, closeness: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    """As (ka, closeness, cosine), by the recurrences of `rigid_sphere_steering`."""
    ka, closeness = ka[:, None], closeness[None]
    surface, source = 1 + 1j * ka, closeness + 1j * ka
    scale, radial = np.exp(1j * ka) * np.ones_like(source), []
    for n in range(_ORDER + 1):
        radial.append((2 * n + 1) * scale / (surface - n))
        scale = scale * source / surface
        surface, source = 2 * n + 3 - ka**2 / surface, (2 * n + 3) * closeness - ka**2 / source
    pressure = np.stack(radial, -1) @ np.polynomial.legendre.legvander(cosine, _ORDER).T

    excess = closeness[..., None] - 2 * cosine
    ratio = np.sqrt(1 + closeness[..., None] * excess)
    return pressure * ratio * np.exp(1j * ka[..., None] * excess / (1 + ratio))


def _monomials(closeness: Array | np.ndarray, cosine: Array | np.ndarray) -> list:
    """Each has the closeness as a factor, so a plane wave changes nothing."""
    powers = np.ndindex(_CLOSENESS_POWERS, _COSINE_POWERS)
    return [closeness ** (i + 1) * cosine**j for i, j in powers]


@functools.cache
def _coefficients() -> Float[np.ndarray, "gain_and_path ka monomial"]:
    """The steps are even in √ka, since the change is fastest in the bass."""
    ka = np.maximum(_MOST_KA * np.linspace(0, 1, _KA_STEPS + 1) ** 2, 1e-3)
    closeness = MOST_CLOSENESS * np.linspace(0, 1, 13) ** 2
    cosine = np.cos(np.linspace(0, np.pi, 46))
    effect = _effect(ka, closeness, cosine)
    change = effect / effect[:, :1]
    path = -np.unwrap(np.angle(change), axis=0) / ka[:, None, None]
    basis = np.stack(_monomials(closeness[:, None], cosine[None])).reshape(-1, change[0].size)
    return np.stack([np.log(abs(change)), path]).reshape(2, len(ka), -1) @ np.linalg.pinv(basis)


def shadow_change(
    ka: Float[Array, "bin channel"],
    closeness: Float[Array, "channel #direction"],
    cosine: Float[Array, "channel direction"],
) -> Float[Array, "2 bin channel direction"]:
    """The natural logarithm of the gain, and the further path in radii."""
    place = _KA_STEPS * jnp.sqrt(jnp.clip(ka / _MOST_KA, 1e-9, 1))
    steps = jnp.arange(_KA_STEPS + 1, dtype=place.dtype)[None, None]
    shares = jnp.maximum(1 - jnp.abs(place[..., None] - steps), 0)  # Linear interpolation.
    monomials = jnp.stack(_monomials(closeness, cosine))
    return einsum("fck,pkm,mcd->pfcd", shares, _coefficients(), monomials)
