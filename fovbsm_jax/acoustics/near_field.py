"""Far-field responses, of ears or of microphones, carried to a source nearby.

Each channel's position p comes from its delays. A source at distance d in direction u then changes
the channel's response in three ways:

1. Parallax. The channel sees the source in the direction of d·u - p, so the measured response of
   that direction is used.
2. The wave travels another path than a plane wave from there would.
3. It spreads, and so is louder at the near side.

In free field these three are exact. For a channel that a head shadows, the path and the gain are
those on a rigid sphere through p, in closed forms. Nothing is fitted to near-field measurements.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.harmonics import host_harmonics
from fovbsm_jax.acoustics.numerics import einsum, normalise, safe_arctan2, safe_sqrt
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
_CORNER_KA = 2.0
"""The k·radius at which a sphere's gain is half-way from its static to its geometric value."""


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


def _creep(cosine: Array, sine: Array, closeness: Array | float) -> Array:
    """How much longer the way round a unit sphere is than the straight line, in its shadow.

    The point on the sphere is at this angle from a source at the distance 1 / `closeness`.
    """
    grazing = jnp.sqrt(1 - closeness**2)
    arc = safe_arctan2(sine * closeness - cosine * grazing, cosine * closeness + sine * grazing)
    line = jnp.sqrt(1 - 2 * closeness * cosine + closeness**2)
    tangent_less_line = 2 * (cosine - closeness) / (grazing + line)
    return jnp.where(cosine < closeness, tangent_less_line + arc, 0)


def _static_gain(cosine: Array, closeness: Array) -> Array:
    """What a rigid sphere adds to a near source's gain at 0 Hz, as a factor over free field.

    The pressure Σ (2n + 1)/(n + 1)·tⁿ·Pₙ(cos γ), with t the closeness, sums to
    2/R - (2/t)·artanh(t / (1 + R)), where 1/R is the pressure without the sphere.
    """
    line = jnp.sqrt(1 - 2 * closeness * cosine + closeness**2)
    square = (closeness / (1 + line)) ** 2
    artanh_over_argument = (15 - 4 * square) / (15 - 9 * square)  # Padé: no 0/0 for a plane wave.
    return 2 - 2 * line / (1 + line) * artanh_over_argument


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
    # A source inside a head is taken to be just outside it. In free field it may be anywhere.
    nearness = jnp.asarray(nearness).reshape(1, -1)
    nearness = nearness / jnp.maximum(shadowed * nearness * radius_m / MOST_CLOSENESS, 1)
    closeness = jnp.minimum(nearness * radius_m, MOST_CLOSENESS)

    ratio, detour_m = spherical_wave(positions_m, directions, nearness)
    seen = normalise(directions[None] - nearness[..., None] * positions_m[:, None])
    axes = normalise(positions_m)[:, None]
    cosine, seen_cosine = jnp.sum(axes * directions[None], -1), jnp.sum(axes * seen, -1)
    sine = safe_sqrt(jnp.sum(jnp.cross(axes, directions[None]) ** 2, -1))

    # The far response already holds the path of a plane wave from where the source is seen.
    creep = _creep(cosine, sine, closeness) - _creep(seen_cosine, sine / ratio, 0.0)
    path_m = detour_m + radius_m * (seen_cosine + shadowed * creep)

    wavenumbers = (2 * jnp.pi / SPEED_OF_SOUND * jnp.asarray(frequencies_hz))[:, None, None]
    bass = shadowed[None] / (1 + (wavenumbers * radius_m[None] / _CORNER_KA) ** 2)
    gain = (1 + bass * (_static_gain(cosine, closeness) - 1)[None]) / ratio[None]
    return responses.at(frequencies_hz, seen, path_m / SPEED_OF_SOUND) * gain
