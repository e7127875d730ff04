"""Guarded arithmetic: finite values and gradients at zero, full precision on every backend."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fovbsm_jax.acoustics.trigonometry import arctan2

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
