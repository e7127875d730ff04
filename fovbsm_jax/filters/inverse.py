"""Inverting one small positive-definite matrix per bin, with the bins as the vector lanes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


def multiply(left: Array, right: Array) -> Complex[Array, "row column bin"]:
    """The matrix product in each bin."""
    return jnp.sum(left[:, :, None] * right[None], 1)


@jax.custom_jvp
def invert(matrices: Complex[Array, "mic mic bin"]) -> Complex[Array, "mic mic bin"]:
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


@jax.custom_jvp
def invert_with(
    matrices: Complex[Array, "mic mic bin"],
    vectors: Complex[Array, "term mic bin"],
    weights: Float[Array, "term bin"],
) -> Complex[Array, "mic mic bin"]:
    """(A + Σ w·uuᴴ)⁻¹, by Sherman-Morrison updates: in the sum, a large w would drown A."""

    def update(inverse: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        vector, weight = term
        spread = jnp.sum(inverse * vector[None], 1)
        overlap = jnp.maximum(jnp.sum((jnp.conj(vector) * spread).real, 0), 0)
        gain = spread * (weight / (1 + weight * overlap))[None]
        return inverse - gain[:, None] * jnp.conj(spread)[None], None

    return jax.lax.scan(update, invert(matrices), (vectors, weights))[0]


@invert_with.defjvp
def _invert_with_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The vectors count as constants."""
    (_, vectors, _), (d_matrices, _, d_weights) = primals, tangents
    inverse = invert_with(*primals)
    spread = multiply(inverse, vectors.swapaxes(0, 1))
    by_weights = multiply(spread * d_weights[None], jnp.conj(spread).swapaxes(0, 1))
    return inverse, -multiply(multiply(inverse, d_matrices), inverse) - by_weights
