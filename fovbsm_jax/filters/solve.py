"""The one weighted, regularised solve (Eq. 14) with MagLS, from which every method's filters come.

It works on the whitened steering of a `Design`, and undoes the whitening at its end. Sums over the
grid are real matmuls with the weights, which is what makes a batch fast.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import TINY, einsum, power, safe_abs
from fovbsm_jax.acoustics.shapes import check_not_negative, check_shape
from fovbsm_jax.filters.design import Design
from fovbsm_jax.filters.grid_sums import gram, magls_projection, projection
from fovbsm_jax.filters.inverse import Matrices, add_columns, adjoint, invert, invert_with, multiply

Filters = Complex[Array, "bin ear mic"]
"""The complex coefficients c, as (bin, ear, mic). Each ear hears cᴴx (Eq. 3)."""


class Columns(NamedTuple):
    """Further columns of V and h, such as point sources, with a squared weight in each bin.

    Attributes:
        steering: What the microphones hear of each, as (bin, mic, column).
        hrtf: What the ears should hear of each, as (bin, ear, column).
        squared_weights: w² as (bin, column), or (1, column) for all bins. A direction of the grid
            has 1 in BSM.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> mouth = fb.Columns(np.ones((257, 5, 1)), np.ones((257, 2, 1)), np.full((1, 1), 400.0))
        >>> mouth.steering.shape
        (257, 5, 1)
    """

    steering: Complex[Array, "bin mic column"]
    hrtf: Complex[Array, "bin ear column"]
    squared_weights: Float[Array, "#bin column"]


def full_columns(columns: Columns, bins: int, mics: int, ears: int) -> Columns:
    """The columns with each axis at its full length. They must suit a design of these sizes."""
    steering, hrtf, squared = columns
    count = check_shape("columns.steering", steering, "#bin mic column", bin=bins, mic=mics)[-1]
    check_shape("columns.hrtf", hrtf, "#bin ear column", bin=bins, ear=ears, column=count)
    check_shape("columns.squared_weights", squared, "#bin #column", bin=bins, column=count)
    shapes = (bins, mics, count), (bins, ears, count), (bins, count)
    return Columns(*map(jnp.broadcast_to, map(jnp.asarray, columns), shapes))


def solve(
    design: Design,
    weights: Float[ArrayLike, " direction"] | None = None,
    columns: Columns | None = None,
    *,
    regularisation: ArrayLike | None = None,
    phase_share: Float[Array, " bin"] | None = None,
    magls: bool = True,
) -> Filters:
    """The filters c = (VW²Vᴴ + λI)⁻¹VW²h* (Eq. 14). Use `jax.vmap` for a batch.

    Args:
        design: The steering V and the HRTFs h, from `prepare_design` or as `rig.design`.
        weights: The diagonal of W, one for each direction of the grid. None gives BSM (Eq. 6).
        columns: Further columns of V and h, such as point sources.
        regularisation: λ in place of the design's: one number, one for each bin, or (bin, mic)
            for a diagonal matrix. A λ of 1e6 in effect leaves a microphone out.
        phase_share: For each bin, mixes the MagLS target (0) with the HRTF itself (1). The paper
            does not have it.
        magls: From the crossover up, each bin's target keeps the HRTF's magnitude and takes the
            phase that the bin before reproduced. False gives least squares in all bins.

    Returns:
        The filters, as (bin, ear, mic). They are differentiable in every array given.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> steering = np.random.default_rng(0).normal(size=(1, 3, 20))
        >>> ears = steering[:, [2, 0]]  # At two of the microphones, which the filters then pick.
        >>> filters = jax.jit(lambda v, h: fb.solve(fb.prepare_design(v, h, [500])))(steering, ears)
        >>> np.abs(filters)[0].round(1).tolist()
        [[0.0, 0.0, 1.0], [1.0, 0.0, 0.0]]
    """
    return solve_variants(design, weights, columns, regularisation, phase_share, magls, None)[0]


def solve_variants(
    design: Design,
    weights: Float[ArrayLike, " direction"] | None,
    columns: Columns | None,
    regularisation: ArrayLike | None,
    phase_share: Float[Array, " bin"] | None,
    magls: bool,
    variants: Float[Array, "variant first_bin column"] | None,
) -> tuple[Filters, Complex[Array, "variant first_bin ear mic"] | None]:
    """`solve`, and its filters without MagLS for each variant of the columns' squared weights.

    A variant is a change of low rank to the one solve, so it costs no sum over the grid. The
    variants may end before the last bin.
    """
    (bins, ears, directions), mics = design.magnitudes.shape, design.whitener.shape[1]
    weights = jnp.ones(directions) if weights is None else weights
    regularisation = design.regularisation if regularisation is None else regularisation
    check_shape("weights", weights, "direction", direction=directions)
    check_shape("regularisation", regularisation, "", "#bin", "#bin #mic", bin=bins, mic=mics)
    check_not_negative("regularisation", regularisation)
    real = partial(jnp.asarray, dtype=design.steering.dtype)
    if phase_share is not None:
        check_shape("phase_share", phase_share, "", "#bin", bin=bins)
        phase_share = jnp.broadcast_to(real(phase_share), (bins,))
    if columns is not None:
        steering, hrtf, squared = full_columns(columns, bins, mics, ears)
        dtype = design.whitener.dtype
        columns = Columns(steering.astype(dtype), hrtf.astype(dtype), real(squared))
    variants = None if variants is None else real(variants)
    return _solve(
        design, real(weights), columns, real(regularisation), phase_share, variants, magls
    )


@partial(jax.jit, static_argnames="magls")
def _solve(
    design: Design,
    weights: Array,
    columns: Columns | None,
    regularisation: Array,
    phase_share: Array | None,
    variants: Array | None,
    magls: bool,
) -> tuple[Filters, Array | None]:
    squared, bins = weights**2, len(design.whitener)
    low = design.crossover_bin if magls else bins
    needed = low if phase_share is None and variants is None else bins  # Of least squares.
    inverse = _regularised_inverse(design, gram(design, squared), regularisation)
    sums = projection(design.steering[:needed], design.hrtf[:needed], squared)

    others = None
    if columns is not None:
        white = multiply(design.whitener.transpose(1, 2, 0), columns.steering.transpose(1, 2, 0))
        targets = jnp.conj(columns.hrtf).T
        if variants is not None:
            parts = (x[..., : variants.shape[1]] for x in (inverse, sums, white, targets))
            others = _variants(variants, design.whitener[: variants.shape[1]], *parts)
        # A column's target is one more sum, and its gain one more column of the inverse.
        updated = add_columns(inverse, white.swapaxes(0, 1), columns.squared_weights.T)
        inverse = jnp.concatenate(updated, 1)
        sums = jnp.concatenate([sums, targets[..., :needed]])
        columns = columns._replace(steering=white.transpose(2, 0, 1))

    filters = multiply(inverse[..., :needed], sums).T
    if low < bins:
        high = _magls(design, squared, columns, inverse, filters, phase_share)
        filters = jnp.concatenate([filters[:low], high])
    return einsum("fen,fnm->fem", filters, jnp.conj(design.whitener)), others


def _variants(
    variants: Float[Array, "variant bin column"],
    whitener: Complex[Array, "bin mic mic"],
    inverse: Matrices,
    sums: Complex[Array, "mic ear bin"],
    white: Complex[Array, "mic column bin"],
    targets: Complex[Array, "column ear bin"],
) -> Complex[Array, "variant bin ear mic"]:
    """Least squares for each set D of squared weights of the columns U, by Woodbury's identity.

    With c the filters without the columns and S = A⁻¹U, they are c + S(I + DUᴴS)⁻¹D(t - Uᴴc).
    """
    plain, spread = multiply(inverse, sums), multiply(inverse, white)
    missing, overlaps = targets - multiply(adjoint(white), plain), multiply(adjoint(white), spread)
    identity = jnp.eye(len(overlaps), dtype=variants.dtype)[..., None]
    # Raised by its own rounding error, the diagonal keeps coinciding columns invertible.
    overlaps *= 1 + 8 * jnp.finfo(variants.dtype).eps * identity
    plain, spread = (multiply(jnp.conj(whitener).T, x) for x in (plain, spread))

    def filters(squared: Array) -> Filters:
        rows = squared.T[:, None]
        amounts = multiply(invert(identity + rows * overlaps), rows * missing)
        return (plain + multiply(spread, amounts)).T

    return jax.vmap(filters)(variants)


def _regularised_inverse(design: Design, weighted: Matrices, regularisation: Array) -> Matrices:
    """(VW²Vᴴ + Λ)⁻¹. Whitened, only the least λ of a bin stays diagonal; the rest are updates."""
    each_mic = regularisation.ndim == 2
    least = jax.lax.stop_gradient(regularisation.min(1)) if each_mic else regularisation
    noise = design.noise_gain.T * jnp.reshape(least, (1, -1))
    matrices = weighted + jnp.eye(len(weighted), dtype=noise.dtype)[..., None] * noise[None]
    if not each_mic:
        return invert(matrices)
    excess = jnp.broadcast_to(regularisation - least[:, None], design.noise_gain.shape)
    return invert_with(matrices, design.whitener.transpose(2, 1, 0), excess.T)


def _magls(
    design: Design,
    squared: Array,
    columns: Columns | None,
    matrices: Complex[Array, "mic mic_and_column bin"],
    least_squares: Filters,
    phase_share: Array | None,
) -> Filters:
    """The filters from the crossover up, bin after bin. All arguments are whitened."""
    low = design.crossover_bin
    for_ears = jnp.broadcast_to(squared, design.magnitudes.shape[1:])

    @partial(jax.checkpoint, prevent_cse=False)  # Recomputing is cheaper than storing the grid.
    def over_grid(design: Design, index: Array, last: Array, squared: Array) -> Array:
        before, steering = design.steering[index - 1], design.steering[index]
        return magls_projection(last, before, steering, design.magnitudes[index] * squared)

    def next_bin(last: Array, this: dict[str, Array]) -> tuple[Array, Array]:
        sums = over_grid(design, this["index"], last, for_ears)
        if columns is not None:
            reproduced = jnp.sum(last[..., None] * this["before"][None], 1)  # The conjugate of cᴴv.
            targets = reproduced * (this["magnitudes"] * jax.lax.rsqrt(power(reproduced) + TINY))
            sums = jnp.concatenate([sums, targets], 1)
        current = jnp.sum(this["matrix"][None] * sums[:, None], -1)
        if phase_share is not None:
            current += this["share"] * (this["least_squares"] - current)
        return current, current

    each_bin = {
        "index": jnp.arange(low, len(design.whitener), dtype=jnp.uint32),
        "matrix": matrices[..., low:].transpose(2, 0, 1),
    }
    if columns is not None:
        each_bin["before"] = jnp.conj(columns.steering[low - 1 : -1])
        each_bin["magnitudes"] = safe_abs(columns.hrtf[low:])
    if phase_share is not None:
        each_bin |= {"share": phase_share[low:], "least_squares": least_squares[low:]}
    return jax.lax.scan(next_bin, least_squares[low - 1], each_bin)[1]
