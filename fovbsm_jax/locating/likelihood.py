"""The model that the search fits: a diffuse field, sensor noise and point sources.

In each band the whitened covariance is, up to a free scale, I + νN + Σ ρ·vvᴴ. Adding a source is
a rank-one change, so its gain in Gaussian log-likelihood has a closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.filters.inverse import invert, multiply
from fovbsm_jax.locating.evidence import real_form

Covariance = Complex[Array, "band mic mic"]
Vectors = Float[Array, "band part_and_mic place"]
"""Whitened steering vectors: real parts, then imaginary parts."""
Table = Float[Array, "band term place"]
"""Re + Im of each vvᴴ, which makes vᴴAv one real dot product. Large arrays keep their `Vectors`."""
_MOST_MICS_FOR_PRODUCTS = 8
_CHANCE_EXCESS = 1.3
"""Chance and early reflections leave about this much more at a microphone than the model has."""


class Field(NamedTuple):
    """The model's parameters, besides the sources' places. Absent sources have strength 0."""

    strengths: Float[Array, "band source"]
    noise: Float[Array, " band"]


class Fit(NamedTuple):
    """A model Σ held against a covariance C."""

    precision: Covariance
    """Σ⁻¹."""
    excess: Covariance
    """Σ⁻¹CΣ⁻¹ at the best scale. It equals the precision where the model is right."""


def quadratic(matrices: Covariance, vectors: Vectors) -> Float[Array, "band place"]:
    """vᴴAv for each vector."""
    return jnp.sum(einsum("bmn,bnp->bmp", real_form(matrices), vectors) * vectors, 1)


def tabulate(vectors: Vectors) -> Table:
    """Many vectors, in the form that `tabled_quadratic` is quickest with."""
    if vectors.shape[1] // 2 > _MOST_MICS_FOR_PRODUCTS:
        return vectors
    columns = jax.lax.complex(*jnp.split(vectors, 2, 1))
    outer = columns[:, :, None] * jnp.conj(columns[:, None])
    return (outer.real + outer.imag).reshape(len(vectors), -1, vectors.shape[2])


def tabled_quadratic(
    matrices: Complex[Array, "some band mic mic"], table: Table
) -> Float[Array, "band some place"]:
    """`quadratic` for several Hermitian matrices in each band."""
    if matrices.shape[-1] > _MOST_MICS_FOR_PRODUCTS:
        return jax.lax.map(lambda one: quadratic(one, table), matrices).swapaxes(0, 1)
    packed = (matrices.real + matrices.imag).reshape(*matrices.shape[:2], -1)
    return einsum("bsk,bkp->bsp", packed.swapaxes(0, 1), table)


def fit_field(
    covariance: Covariance, white_noise: Covariance, vectors: Vectors, field: Field
) -> Fit:
    """Hold the model with sources at `vectors` against a covariance. `white_noise` is N."""
    mics = covariance.shape[1]
    columns = jax.lax.complex(*jnp.split(vectors, 2, 1)).transpose(1, 2, 0)
    model = jnp.eye(mics)[..., None] + field.noise[None, None] * white_noise.transpose(1, 2, 0)
    precision = invert(
        model + multiply(columns * field.strengths.T[None], jnp.conj(columns).swapaxes(0, 1))
    )
    weighted = multiply(precision, covariance.transpose(1, 2, 0))
    excess = multiply(weighted, precision) * (mics / jnp.trace(weighted).real)[None, None]
    return Fit(precision.transpose(2, 0, 1), excess.transpose(2, 0, 1))


def likelihood_gain(expected: Array, found: Array, strength: Array | float, mics: int) -> Array:
    """What one more source adds, in nats, from its `quadratic` with each part of a `Fit`."""
    growth = 1 + strength * expected
    return -mics * jnp.log(jnp.maximum(1 - strength * found / (mics * growth), 1e-4)) - jnp.log(
        growth
    )


def fit_strengths(
    covariance: Covariance,
    white_noise: Covariance,
    vectors: Vectors,
    field: Field,
    width: float,
    rounds: int,
) -> Field:
    """Damped scoring steps on the strengths and the noise, smoothed over `width` bands."""
    bands = np.arange(len(covariance))
    pooling = np.exp(-0.5 * (np.subtract.outer(bands, bands) / width) ** 2)

    def update(_: int, field: Field) -> Field:
        expected, found = (
            jnp.column_stack(
                [quadratic(part, vectors), jnp.sum(part * jnp.conj(white_noise), (1, 2)).real]
            )
            for part in fit_field(covariance, white_noise, vectors, field)
        )
        current = jnp.column_stack(field)
        share = current * expected
        factor = jnp.clip(1 + (found / (expected + 1e-20) - 1) / jnp.maximum(share, 0.7), 0.25, 4)
        # A band has a say in proportion to its Fisher information.
        says = share**2 + 1e-12
        logs = einsum("ab,bk->ak", pooling, says * jnp.log(current * factor + 1e-12))
        pooled = jnp.exp(logs / einsum("ab,bk->ak", pooling, says))
        strengths = jnp.clip(pooled[:, :-1], 1e-3, 300) * (field.strengths > 0)
        return Field(strengths, jnp.clip(pooled[:, -1], 1e-6, 30))

    return jax.lax.fori_loop(0, rounds, update, field)


def own_noise(fit: Fit, whitener: Float[Array, "band part_and_mic part_and_mic"]) -> Array:
    """Each microphone's noise beyond the model, as (band, mic), over the diffuse field.

    Noise at one microphone is a rank-one change like a source, whose steering vector is a column
    of the whitener. Its most likely power is (f - e)/e², for the `quadratic` e of the precision
    and f of the excess.
    """
    columns = whitener[..., : whitener.shape[-1] // 2]
    expected, found = (quadratic(part, columns) for part in fit)
    return jnp.maximum(found / (expected + 1e-20) - _CHANCE_EXCESS, 0) / (expected + 1e-20)
