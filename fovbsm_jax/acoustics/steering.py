"""Steering matrices V (Eq. 1). A microphone nearer the source hears it earlier: exp(+jk r·u).

`nearness` is one over the source's distance from the origin, in 1/m, so that 0 is a plane wave.
Every response is relative to the free-field pressure at the origin.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.harmonics import legendre
from fovbsm_jax.acoustics.numerics import einsum, normalise, phasor, safe_sqrt
from fovbsm_jax.acoustics.shapes import check_shape, check_waves

SPEED_OF_SOUND = 343.0
MOST_CLOSENESS = 0.9
"""A sphere's radius over a source's distance is held below this: the source stays outside."""


def _wavenumbers(frequencies_hz: ArrayLike) -> Array:
    return 2 * jnp.pi * jnp.asarray(frequencies_hz) / SPEED_OF_SOUND


def spherical_wave(
    positions_m: Float[ArrayLike, "mic 3"],
    directions: Float[ArrayLike, "direction 3"],
    nearness: Float[Array, "#mic #direction"],
) -> tuple[Float[Array, "mic direction"], Float[Array, "mic direction"]]:
    """The path to each microphone over the path to the origin, and their difference in metres.

    Both are written so that a plane wave needs no infinite distance.
    """
    along = einsum("mx,dx->md", positions_m, directions)
    excess = nearness * jnp.sum(jnp.square(positions_m), -1, keepdims=True) - 2 * along
    ratio = jnp.sqrt(jnp.maximum(1 + nearness * excess, 1e-4))  # Floored: a source on a microphone.
    return ratio, excess / (1 + ratio)


def free_field_steering(
    positions_m: Float[ArrayLike, "mic 3"],
    frequencies_hz: Float[ArrayLike, " bin"],
    directions: Float[ArrayLike, "direction 3"],
    nearness: ArrayLike = 0.0,
) -> Complex[Array, "bin mic direction"]:
    """Plane or spherical waves at microphones in free field, in closed form.

    Args:
        positions_m: The microphones, as (mic, 3).
        frequencies_hz: As (bin,).
        directions: Unit vectors towards the sources, as (direction, 3).
        nearness: One over the distance in 1/m, for all sources or for each. 0 is a plane wave.

    Returns:
        V as (bin, mic, direction), relative to the free-field pressure at the origin.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> v = jax.jit(fb.free_field_steering)([[0.1, 0, 0]], [857.5], [[1.0, 0, 0]])
        >>> round(float(np.angle(v[0, 0, 0], deg=True)))  # A quarter of a wavelength earlier.
        90
    """
    check_shape("positions_m", positions_m, "mic 3")
    check_waves(frequencies_hz, directions, nearness)
    positions_m, directions = jnp.asarray(positions_m), jnp.asarray(directions)
    ratio, detour_m = spherical_wave(positions_m, directions, jnp.asarray(nearness).reshape(1, -1))
    return phasor(-_wavenumbers(frequencies_hz)[:, None, None] * detour_m[None]) * (1 / ratio)[None]


def _legendre_terms(positions_m: ArrayLike, directions: ArrayLike, order: int) -> Array:
    cosines = einsum("mx,dx->md", normalise(jnp.asarray(positions_m)), directions)
    return (2 * jnp.arange(order + 1) + 1)[:, None, None] * legendre(cosines, order)


def open_sphere_steering(
    positions_m: Float[ArrayLike, "mic 3"],
    frequencies_hz: Float[ArrayLike, " bin"],
    directions: Float[ArrayLike, "direction 3"],
    order: int = 32,
) -> Complex[Array, "bin mic direction"]:
    """The paper's spherical-harmonic series for plane waves in free field.

    It converges to `free_field_steering` once `order` is well above kr.

    Args:
        positions_m: The microphones, as (mic, 3).
        frequencies_hz: As (bin,).
        directions: Unit vectors towards the sources, as (direction, 3).
        order: The last term of the series.

    Returns:
        V as (bin, mic, direction), relative to the free-field pressure at the origin.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> wave = [[0.1, 0, 0]], [857.5], [[1.0, 0, 0]]
        >>> series = jax.jit(fb.open_sphere_steering)(*wave)
        >>> np.allclose(series, jax.jit(fb.free_field_steering)(*wave), atol=1e-4)
        True
    """
    check_shape("positions_m", positions_m, "mic 3")
    check_waves(frequencies_hz, directions)
    positions_m, directions = jnp.asarray(positions_m), jnp.asarray(directions)
    radii = safe_sqrt(jnp.sum(jnp.square(positions_m), -1))
    kr = _wavenumbers(frequencies_hz)[:, None] * radii[None]
    # jⁿ·jₙ(kr) is half the integral of exp(j·kr·t)·Pₙ(t), which needs no unstable recurrence.
    nodes, weights = (jnp.asarray(a) for a in np.polynomial.legendre.leggauss(2 * order + 16))
    waves = phasor(kr[..., None] * nodes[None, None])
    radial = einsum("fmt,nt,t->fmn", waves, legendre(nodes, order), weights / 2)
    return einsum("fmn,nmd->fmd", radial, _legendre_terms(positions_m, directions, order))


def rigid_sphere_steering(
    positions_m: Float[ArrayLike, "mic 3"],
    radius_m: ArrayLike,
    frequencies_hz: Float[ArrayLike, " bin"],
    directions: Float[ArrayLike, "direction 3"],
    nearness: ArrayLike = 0.0,
    order: int = 32,
) -> Complex[Array, "bin mic direction"]:
    """The series for microphones on the surface of a rigid sphere centred on the origin.

    Args:
        positions_m: The microphones, as (mic, 3). Only their directions count.
        radius_m: The radius of the sphere.
        frequencies_hz: As (bin,).
        directions: Unit vectors towards the sources, as (direction, 3).
        nearness: One over the distance in 1/m, for all sources or for each. 0 is a plane wave.
        order: The last term of the series. It should be well above k·radius.

    Returns:
        V as (bin, mic, direction), relative to the free-field pressure at the origin.

    Example:
        >>> import jax
        >>> import fovbsm_jax as fb
        >>> v = jax.jit(fb.rigid_sphere_steering)([[1.0, 0, 0]], 0.1, [8000.0], [[1.0, 0, 0]])
        >>> round(float(abs(v[0, 0, 0])), 1)  # Facing the source, the pressure doubles.
        2.0
    """
    check_shape("radius_m", radius_m, "", "1")
    check_shape("positions_m", positions_m, "mic 3")
    check_waves(frequencies_hz, directions, nearness)
    positions_m, directions = jnp.asarray(positions_m), jnp.asarray(directions)
    ka = (_wavenumbers(frequencies_hz) * radius_m)[:, None]
    closeness = jnp.minimum(jnp.asarray(nearness).reshape(1, -1) * radius_m, MOST_CLOSENESS)
    ka = jnp.maximum(ka, 1e-6)
    terms = _legendre_terms(positions_m, directions, order)

    # The recurrences run on ratios of Hankel functions, which neither overflow nor divide by
    # zero: surface = ka·hₙ₊₁(ka)/hₙ(ka), source = ka·hₙ₊₁(kd)/hₙ(kd), and
    # scale = hₙ(kd)·h₀(ka) / (h₀(kd)·hₙ(ka)).
    def raise_order(carry: tuple[Array, ...], n: Array) -> tuple[tuple[Array, ...], Array]:
        surface, source, scale = carry
        following = (
            2 * n + 3 - ka**2 / surface,
            (2 * n + 3) * closeness - ka**2 / source,
            scale * source / surface,
        )
        return following, scale / (surface - n)

    source = closeness + 1j * ka
    start: tuple[Array, ...] = (1 + 1j * ka, source, jnp.ones_like(source))
    _, radial = jax.lax.scan(raise_order, start, jnp.arange(order + 1, dtype=ka.dtype))
    radial = radial * phasor(ka)[None]
    if radial.shape[-1] == 1:
        return einsum("nf,nmd->fmd", radial[..., 0], terms)
    return einsum("nfd,nmd->fmd", radial, terms)
