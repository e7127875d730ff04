"""The solve's sums over the grid of directions, where a design spends nearly all of its time.

They are real matrix products: a complex vector is its real parts and then its imaginary parts.
XLA is fastest with one order of the products for a single design and with another for a batch, so
the projections are written in both, and `jax.vmap` chooses. All forms give the same result.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import TINY, einsum
from fovbsm_jax.filters.design import Design

Steering = Float[Array, "part_and_mic direction"]


def _two_forms(for_one: Callable[..., Array], for_a_batch: Callable[..., Array]) -> jax.custom_jvp:
    """A function that is `for_one`, but `for_a_batch` under `vmap`. It still needs a `defjvp`."""
    function = jax.custom_batching.custom_vmap(for_one)

    @function.def_vmap
    def batch(_: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        axes = tuple(0 if is_batched else None for is_batched in batched)
        return jax.vmap(for_a_batch, axes)(*arguments), True

    return jax.custom_jvp(lambda *arguments: function(*arguments))


def _times_conjugate(by_real: Array, by_imag: Array) -> Complex[Array, "... mic"]:
    """V·t*, from the products of V's parts with the real and with the imaginary part of t."""
    real_real, imag_real = jnp.split(by_real, 2, -1)
    real_imag, imag_imag = jnp.split(by_imag, 2, -1)
    return jax.lax.complex(real_real + imag_imag, imag_real - real_imag)


def gram(design: Design, squared: Float[Array, " direction"]) -> Complex[Array, "mic mic bin"]:
    """VW²Vᴴ."""
    if design.products is None:
        white = jax.lax.complex(*jnp.split(design.steering, 2, 1))
        return einsum("fmq,q,fnq->mnf", white, squared, jnp.conj(white))
    # As a matrix, the products need no transposed copy in the backward pass.
    packed = einsum("q,qk->k", squared, design.products.reshape(len(squared), -1))
    packed = packed.reshape(design.products.shape[1:])
    mirrored = packed.swapaxes(0, 1)
    return jax.lax.complex((packed + mirrored) / 2, (packed - mirrored) / 2)


def _weights_first(steering: Array, hrtf: Array, squared: Array) -> Complex[Array, "mic ear bin"]:
    # The product takes twice as long on a CPU as "fem", or if it is transposed before the split.
    sums = einsum("fmq,feq->fme", steering, hrtf * squared[None, None])
    return _times_conjugate(*(part.mT for part in jnp.split(sums, 2, 2))).T


def _weights_last(steering: Array, hrtf: Array, squared: Array) -> Complex[Array, "mic ear bin"]:
    """A batch shares each v·h*, and its weights meet them in one product for each part."""
    v_real, v_imag = jnp.split(steering[:, :, None], 2, 1)
    h_real, h_imag = jnp.split(hrtf[:, None], 2, 2)
    parts = v_real * h_real + v_imag * h_imag, v_imag * h_real - v_real * h_imag
    sums = (jnp.tensordot(part, squared, 1, precision="highest") for part in parts)
    return jax.lax.complex(*sums).transpose(1, 2, 0)


projection = _two_forms(_weights_first, _weights_last)
"""VW²h*, from a design's `steering` and `hrtf` and the squared weights."""


@projection.defjvp
def _projection_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return projection(*primals), jax.jvp(_weights_last, primals, tangents)[1]


def _reproduce(filters: Complex[Array, "... mic"], steering: Steering) -> tuple[Array, Array]:
    """The real and the imaginary part of r = cᴴv."""
    for_real = jnp.concatenate([filters.real, filters.imag], -1)
    for_imag = jnp.concatenate([-filters.imag, filters.real], -1)
    return einsum("...m,mq->...q", for_real, steering), einsum("...m,mq->...q", for_imag, steering)


def _project(real: Array, imag: Array, steering: Steering) -> Complex[Array, "... mic"]:
    """V·t*, from the parts of t."""
    return _times_conjugate(*(einsum("...q,mq->...m", part, steering) for part in (real, imag)))


def _ears_together(last: Array, before: Steering, steering: Steering, levels: Array) -> Array:
    real, imag = _reproduce(last, before)
    scale = levels * jax.lax.rsqrt(real**2 + imag**2 + TINY)
    return _project(real * scale, imag * scale, steering)


def _ear_by_ear(last: Array, before: Steering, steering: Steering, levels: Array) -> Array:
    """Products of a matrix and a vector start faster than those of two matrices."""
    ears = zip(last, levels, strict=True)
    return jnp.stack([_ears_together(ear, before, steering, level) for ear, level in ears])


magls_projection = _two_forms(_ear_by_ear, _ears_together)
"""VW²t* as (ear, mic), for the MagLS target t = |h|·r/|r|, where r is what the last bin reproduced.

It takes the filters and the steering of the last bin, this bin's steering, and the levels w²·|h|.
"""


@magls_projection.defjvp
def _magls_projection_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """With the levels g and the phase φ of r, g·exp(jφ) changes by (dg + j·g·dφ)·exp(jφ)."""
    last, before, steering, levels = primals
    d_last, d_before, d_steering, d_levels = tangents
    (real, imag), (d_real, d_imag) = jax.jvp(_reproduce, (last, before), (d_last, d_before))
    inverse_length = jax.lax.rsqrt(real**2 + imag**2 + TINY)
    cos, sin = real * inverse_length, imag * inverse_length
    across = levels * inverse_length * (cos * d_imag - sin * d_real)
    by_targets = _project(cos * d_levels - sin * across, sin * d_levels + cos * across, steering)
    return magls_projection(*primals), by_targets + _project(cos * levels, sin * levels, d_steering)
