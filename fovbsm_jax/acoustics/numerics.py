"""Guarded arithmetic: finite values and gradients at zero, full precision on every backend.

The trigonometry is written so that XLA can vectorise it on CPUs, where its own is several times
slower. In float32 it is Taylor series, good to a few units in the last place.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

TINY = 1e-24
"""A squared magnitude that counts as zero. Its power -3/2 still fits in float32."""
SILENT = 1e-36
"""Added to a power that is divided by: far below any sound, and still a normal float32."""

einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
"""`jnp.einsum` without the reduced precision that TPUs and GPUs default to."""


def power(x: ArrayLike) -> Array:
    """|x|², with no square root in its gradient."""
    return jnp.real(x) ** 2 + jnp.imag(x) ** 2


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and gradient zero at zero."""
    live = x > TINY
    return jnp.where(live, jnp.sqrt(jnp.where(live, x, 1)), 0)


def safe_abs(x: ArrayLike) -> Array:
    """|x|, with gradient zero at zero."""
    return safe_sqrt(power(x))


def safe_arctan2(y: Array, x: Array) -> Array:
    """`arctan2`, with value and gradient zero at the origin."""
    live = x**2 + y**2 > TINY
    return arctan2(jnp.where(live, y, 0), jnp.where(live, x, 1))


def safe_angle(x: Array) -> Array:
    """The phase of x in radians, with value and gradient zero at zero."""
    return safe_arctan2(jnp.imag(x), jnp.real(x))


def normalise(x: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """x at unit length along `axis`. Zero stays zero."""
    energy = jnp.sum(power(x), axis, keepdims=True)
    live = energy > TINY
    return x * jnp.where(live, jax.lax.rsqrt(jnp.where(live, energy, 1)), 0)


def unit_peak(x: Array) -> Array:
    """x scaled so that its largest part is 1, which takes the input level out of what follows."""
    peak = jnp.maximum(jnp.max(jnp.abs(jnp.real(x))), jnp.max(jnp.abs(jnp.imag(x))))
    return x * (1 / jax.lax.stop_gradient(jnp.where(peak > 1e-30, peak, 1)))


def decibels(numerator: Array, denominator: Array | float = 1.0) -> Array:
    """10·log10 of a ratio of powers. Silence over silence is 0 dB."""
    return 10 * (jnp.log10(numerator + TINY) - jnp.log10(denominator + TINY))


def _series(square: Array, divisors: Sequence[int]) -> Array:
    """The sum of (-square)^k / divisors[k]."""
    total = jnp.zeros_like(square)
    for divisor in reversed(divisors):
        total = 1 / divisor - total * square
    return total


@jax.custom_jvp
def cos_sin(radians: Array) -> tuple[Array, Array]:
    """Cosine and sine."""
    if radians.dtype != jnp.float32:
        return jnp.cos(radians), jnp.sin(radians)
    half_turns = jnp.round(radians * (1 / math.pi))
    # π is split into a part with few bits and the rest, so that the subtraction is exact.
    x = (radians - half_turns * 3.140625) - half_turns * (math.pi - 3.140625)
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    cos, sin = (_series(x * x, [math.factorial(n) for n in range(k, 14, 2)]) for k in (0, 1))
    return sign * cos, sign * x * sin


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def phasor(radians: Array) -> Array:
    """exp(j·radians)."""
    return jax.lax.complex(*cos_sin(radians))


@jax.custom_jvp
def arctan2(y: Array, x: Array) -> Array:
    """The angle of the point (x, y), which must not be the origin."""
    if y.dtype != jnp.float32:
        return jnp.arctan2(y, x)
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    steep = small > math.tan(math.pi / 8) * large
    t = jnp.where(steep, small - large, small) / jnp.where(steep, small + large, large)
    angle = t * _series(t * t, range(1, 17, 2)) + jnp.where(steep, math.pi / 4, 0)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)


@arctan2.defjvp
def _arctan2_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    return arctan2(y, x), (x * dy - y * dx) * (1 / (x**2 + y**2))
