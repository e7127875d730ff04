"""The one weighted, regularised solve (Eq. 14) with MagLS, from which every method's filters come.

Complex products over the grid are written as real matmuls, which is what makes a batch fast.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import TINY, einsum, power, safe_abs
from fovbsm_jax.filters.design import Design
from fovbsm_jax.filters.inverse import invert, invert_with, multiply

Filters = Complex[Array, "bin ear mic"]
"""The coefficients c. Each ear hears cᴴx (Eq. 3)."""


class Columns(NamedTuple):
    """Further columns of V and h, such as point sources, with a squared weight in each bin."""

    steering: Complex[Array, "bin mic column"]
    hrtf: Complex[Array, "bin ear column"]
    squared_weights: Float[Array, "bin column"]


def _gram(design: Design, squared: Array) -> Complex[Array, "mic mic bin"]:
    """VW²Vᴴ."""
    if design.products is None:
        white = jax.lax.complex(*jnp.split(design.steering, 2, 1))
        return einsum("fmq,q,fnq->mnf", white, squared, jnp.conj(white))
    packed = einsum("q,qmnf->mnf", squared, design.products)
    return jax.lax.complex(packed + packed.swapaxes(0, 1), packed - packed.swapaxes(0, 1)) / 2


def _times_conjugate(by_real: Array, by_imag: Array) -> Complex[Array, "... mic"]:
    """V·t*, from the products of V's stacked parts with the real and imaginary parts of t."""
    (rr, ir), (ri, ii) = jnp.split(by_real, 2, -1), jnp.split(by_imag, 2, -1)
    return jax.lax.complex(rr + ii, ir - ri)


def _projection(design: Design, squared: Array, bins: int) -> Complex[Array, "mic ear bin"]:
    """VW²h* in the first `bins` bins."""
    sums = einsum("feq,fmq->fem", design.hrtf[:bins] * squared[None, None], design.steering[:bins])
    return _times_conjugate(*jnp.split(sums, 2, 1)).T


def _regularised_inverse(design: Design, gram: Array, regularisation: Array) -> Array:
    """(VW²Vᴴ + Λ)⁻¹, whitened, for λ in all bins, in each, or in each bin and microphone."""
    each_mic = regularisation.ndim == 2
    least = jax.lax.stop_gradient(regularisation.min(1)) if each_mic else regularisation
    noise = design.noise_gain.T * jnp.reshape(least, (1, -1))
    matrices = gram + jnp.eye(len(gram))[..., None] * noise[None]
    if not each_mic:
        return invert(matrices)
    excess = jnp.broadcast_to(regularisation - least[:, None], design.noise_gain.shape)
    return invert_with(matrices, design.whitener.transpose(2, 1, 0), excess.T)


def _add_columns(inverse: Array, steering: Array, squared: Array) -> tuple[Array, Array]:
    """The inverse with the columns added, and the filter that each column's target asks for.

    Rank-one updates stay accurate in float32 for sources a million times stronger than the rest.
    """
    gains = jnp.zeros_like(steering)
    for k, weight in enumerate(squared):
        column = steering[:, k, None]
        spread = multiply(inverse, column)
        adjoint = jnp.conj(column).swapaxes(0, 1)
        gain = spread * (weight / (1 + weight * multiply(adjoint, spread)[0, 0].real))[None, None]
        is_new = (jnp.arange(len(squared)) == k)[None, :, None]
        gains += gain * (is_new - multiply(adjoint, gains))
        inverse -= gain * jnp.conj(spread).swapaxes(0, 1)
    return inverse, gains


@partial(jax.checkpoint, prevent_cse=False)  # Recomputing is cheaper than storing the responses.
def _magls_projection(design: Design, index: Array, last: Array, squared: Array) -> Array:
    """VW²t*, for targets t with the HRTFs' magnitudes and the phases that the last bin gave."""
    before, steering = design.steering[index - 1], design.steering[index]
    real = einsum("em,mq->eq", jnp.concatenate([last.real, last.imag], 1), before)
    imag = einsum("em,mq->eq", jnp.concatenate([-last.imag, last.real], 1), before)
    scale = design.magnitudes[index] * squared * jax.lax.rsqrt(real**2 + imag**2 + TINY)
    return _times_conjugate(*(einsum("eq,mq->em", x * scale, steering) for x in (real, imag)))


def solve(
    design: Design,
    weights: Float[ArrayLike, " direction"] | None = None,
    columns: Columns | None = None,
    *,
    regularisation: ArrayLike | None = None,
    phase_share: Float[Array, " bin"] | None = None,
    magls: bool = True,
) -> Filters:
    """c = (VW²Vᴴ + λI)⁻¹VW²h*. No weights give BSM (Eq. 6). Use `vmap` for a batch.

    From the crossover up, each bin's target keeps the HRTF's magnitude and takes the phase that
    the bin before reproduced (MagLS), unless `magls` is False. `phase_share`, which the paper does
    not have, mixes that target (0) with the HRTF itself (1). `regularisation` replaces the
    design's λ, in all bins or in each.
    """
    (bins, _, _), directions = design.whitener.shape, design.steering.shape[2]
    weights = jnp.ones(directions) if weights is None else jnp.asarray(weights)
    if weights.shape != (directions,):
        raise ValueError(
            f"weights have shape {weights.shape}, but the design has {directions} directions; "
            "use jax.vmap for a batch"
        )
    squared = weights.astype(design.steering.dtype) ** 2
    regularisation = design.regularisation if regularisation is None else regularisation
    inverse = _regularised_inverse(design, _gram(design, squared), jnp.asarray(regularisation))

    low = design.crossover_bin if magls else bins
    exact_bins = low if phase_share is None else bins
    if columns is not None:
        white = multiply(design.whitener.transpose(1, 2, 0), columns.steering.transpose(1, 2, 0))
        inverse, gains = _add_columns(inverse, white, columns.squared_weights.T)
        targets = jnp.conj(columns.hrtf).T
    exact = multiply(inverse[..., :exact_bins], _projection(design, squared, exact_bins))
    if columns is not None:
        exact += multiply(gains[..., :exact_bins], targets[..., :exact_bins])
    filters = exact.T[:low]

    def next_bin(last: Array, inputs: dict[str, Array]) -> tuple[Array, Array]:
        sums = _magls_projection(design, inputs["index"], last, for_ears)
        if columns is not None:
            reproduced = jnp.sum(last[..., None] * inputs["before"][None], 1)
            scale = inputs["magnitudes"] * jax.lax.rsqrt(power(reproduced) + TINY)
            sums = jnp.concatenate([sums, reproduced * scale], 1)
        current = jnp.sum(inputs["matrix"][None] * sums[:, None], -1)
        if phase_share is not None:
            current += inputs["share"] * (inputs["exact"] - current)
        return current, current

    if low < bins:
        for_ears = jnp.broadcast_to(squared, design.magnitudes.shape[1:])
        inputs = {"index": jnp.arange(bins), "matrix": inverse.transpose(2, 0, 1)}
        if columns is not None:
            inputs["matrix"] = jnp.concatenate([inverse, gains], 1).transpose(2, 0, 1)
            inputs["before"] = jnp.roll(jnp.conj(white).transpose(2, 0, 1), 1, 0)
            inputs["magnitudes"] = safe_abs(columns.hrtf)
        if phase_share is not None:
            inputs |= {"share": phase_share, "exact": exact.T}
        _, high = jax.lax.scan(next_bin, filters[-1], {name: x[low:] for name, x in inputs.items()})
        filters = jnp.concatenate([filters, high])
    return multiply(jnp.conj(design.whitener).T, filters.T).T
