"""Inverting one small positive-definite matrix per bin, with the bins as the vector lanes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

Matrices = Complex[Array, "mic mic bin"]
_MOST_WRITTEN_OUT = 3
"""Longer sums cost more to compile than they save."""


def multiply(left: Array, right: Array) -> Complex[Array, "row column bin"]:
    """The matrix product in each bin. A short sum is written out, so that it is vectorised."""
    if 0 < len(right) <= _MOST_WRITTEN_OUT:
        terms = [left[:, k, None] * right[None, k] for k in range(len(right))]
        return sum(terms[1:], terms[0])
    return jnp.sum(left[:, :, None] * right[None], 1)


def adjoint(matrices: Array) -> Complex[Array, "column row bin"]:
    """The conjugate transpose in each bin."""
    return jnp.conj(matrices).swapaxes(0, 1)


@jax.custom_jvp
def invert(matrices: Matrices) -> Matrices:
    """Gauss-Jordan elimination, which needs no pivoting for Hermitian positive-definite input."""
    index = jnp.arange(len(matrices))

    def eliminate(k: Array, current: Array) -> Array:
        in_row, in_column = (index == k)[:, None, None], (index == k)[None, :, None]
        row = jnp.where(in_column, 1, current[k][None]) * (1 / current[k, k].real)[None, None]
        others = jnp.where(in_column, 0, current) - current[:, k][:, None] * row
        return jnp.where(in_row, row, others)

    return jax.lax.fori_loop(0, len(matrices), eliminate, matrices)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(primals[0])
    return inverse, -multiply(multiply(inverse, tangents[0]), inverse)


def _rank_one(inverse: Array, vector: Array, weight: Array) -> tuple[Matrices, Array]:
    """(A + w·uuᴴ)⁻¹ from A⁻¹ (Sherman-Morrison), and that times w·u.

    Unlike inverting the sum, it stays accurate in float32 where w·uuᴴ would drown A.
    """
    spread = jnp.sum(inverse * vector[None], 1)
    overlap = jnp.maximum(jnp.sum((jnp.conj(vector) * spread).real, 0), 0)
    gain = spread * (weight / (1 + weight * overlap))[None]
    return inverse - gain[:, None] * jnp.conj(spread)[None], gain


def add_columns(
    inverse: Matrices,
    vectors: Complex[Array, "column mic bin"],
    weights: Float[Array, "column bin"],
) -> tuple[Matrices, Complex[Array, "mic column bin"]]:
    """(A + Σ w·uuᴴ)⁻¹ from A⁻¹, and that times each w·u: the filter that its target asks for."""

    def add(state: tuple[Array, Array], column: tuple[Array, ...]) -> tuple[tuple, None]:
        (inverse, gains), (vector, weight, is_new) = state, column
        inverse, gain = _rank_one(inverse, vector, weight)
        missing = is_new[:, None] - jnp.sum(jnp.conj(vector)[:, None] * gains, 0)
        return (inverse, gains + gain[:, None] * missing[None]), None

    start = inverse, jnp.zeros_like(vectors.swapaxes(0, 1), inverse.dtype)
    identity = jnp.eye(len(vectors), dtype=weights.dtype)
    return jax.lax.scan(add, start, (vectors, weights, identity))[0]


@jax.custom_jvp
def invert_with(
    matrices: Matrices, vectors: Complex[Array, "term mic bin"], weights: Float[Array, "term bin"]
) -> Matrices:
    """(A + Σ w·uuᴴ)⁻¹, with a gradient that is cheap because the vectors count as constants."""

    def add(inverse: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return _rank_one(inverse, *term)[0], None

    return jax.lax.scan(add, invert(matrices), (vectors, weights))[0]


@invert_with.defjvp
def _invert_with_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, vectors, _), (d_matrices, _, d_weights) = primals, tangents
    inverse = invert_with(*primals)
    spread = multiply(inverse, vectors.swapaxes(0, 1))
    by_weights = multiply(spread * d_weights[None], adjoint(spread))
    return inverse, -multiply(multiply(inverse, d_matrices), inverse) - by_weights
