"""Real spherical harmonics and Legendre polynomials, smooth at the poles."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def harmonic_indices(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The order n and degree m of each harmonic, in ACN sequence."""
    n = np.repeat(np.arange(order + 1), 2 * np.arange(order + 1) + 1)
    return n, np.arange(n.size) - n * (n + 1)


def _recurrence(order: int) -> Float[np.ndarray, "order 3 degree 1"]:
    """The factors a, b and s of Pₙᵐ = a·z·Pₙ₋₁ᵐ - b·Pₙ₋₂ᵐ + s, where s starts each degree at n = m.

    P is the normalised associated Legendre function, less its factor sinᵐ of the polar angle.
    """
    n, m = np.arange(order + 1)[:, None, None], np.arange(order + 1)[None, :, None]
    below = m < n
    span = np.where(below, n**2 - m**2, 1)
    first = below * np.sqrt(np.abs(4 * n**2 - 1) / span)
    second = below * np.sqrt(np.abs((2 * n + 1) * ((n - 1) ** 2 - m**2) / ((2 * n - 3) * span)))
    sectoral = np.cumprod(np.sqrt((2 * n + 1) / np.maximum(2 * n, 1)), axis=0)
    seeds = (m == n) * sectoral * np.where(m > 0, np.sqrt(2), 1)
    return np.stack([first, second, seeds], 1)


def spherical_harmonics(
    directions: Float[ArrayLike, "direction 3"], order: int
) -> Float[Array, "harmonic direction"]:
    """Real harmonics with mean square 1 over the sphere (N3D), in ACN sequence.

    They are built as polynomials in x, y and z, so their gradients exist at the poles: cos and sin
    below are the real and the imaginary part of (x + jy)ᵐ.
    """
    x, y, z = jnp.asarray(directions).T

    def raise_order(carry: tuple[Array, ...], factors: Array) -> tuple[tuple[Array, ...], tuple]:
        last, before, cos, sin = carry
        polar = factors[0] * z[None] * last - factors[1] * before + factors[2]
        return (polar, last, cos * x - sin * y, cos * y + sin * x), (polar, cos, sin)

    zeros = jnp.zeros((order + 1, z.size), z.dtype)
    start: tuple[Array, ...] = (zeros, zeros, jnp.ones_like(z), jnp.zeros_like(z))
    factors = jnp.asarray(_recurrence(order), z.dtype)
    _, (polar, cos, sin) = jax.lax.scan(raise_order, start, factors)
    orders, degrees = harmonic_indices(order)
    around = jnp.concatenate([sin[:0:-1], cos])
    return polar[orders, np.abs(degrees)] * around[degrees + order]


def host_harmonics(
    directions: Float[np.ndarray, "direction 3"], order: int
) -> Float[np.ndarray, "harmonic direction"]:
    """`spherical_harmonics` in float64 NumPy, which needs no device and no compiling."""
    x, y, z = np.asarray(directions, float).T
    polar = [np.zeros((order + 1, len(z)))] * 2
    for first, second, seeds in _recurrence(order):
        polar.append(first * z * polar[-1] - second * polar[-2] + seeds)
    orders, degrees = harmonic_indices(order)
    turns = (x + 1j * y) ** np.arange(order + 1)[:, None]
    around = np.concatenate([turns.imag[:0:-1], turns.real])
    return np.array(polar[2:])[orders, np.abs(degrees)] * around[degrees + order]


def legendre(x: Array, order: int) -> Float[Array, "order ..."]:
    """P₀(x) to P_order(x) on a new first axis."""

    def raise_order(carry: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        last, before = carry
        return (((2 * n + 1) * x * last - n * before) / (n + 1), last), last

    start = (jnp.ones_like(x), jnp.zeros_like(x))
    return jax.lax.scan(raise_order, start, jnp.arange(order + 1, dtype=x.dtype))[1]
