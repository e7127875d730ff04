"""The one weighted, regularised solve (Eq. 14) with MagLS, from which every method's filters come.

`prepare_design` does what no weight enters, once for an array and an HRTF set: it whitens the
steering and makes tables. `solve` works on those, and undoes the whitening at its end. The sums
over the grid, at the end of this file, are where it spends most of its time.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import TINY, einsum, power, safe_abs
from fovbsm_jax.acoustics.shapes import check_not_negative, check_shape
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.inverse import Matrices, add_columns, adjoint, invert, invert_with, multiply

CROSSOVER_HZ = 1500.0
REGULARISATION = 1e-3
_MOST_MICS_FOR_PRODUCTS = 8
"""The table of each vvᴴ grows with the square of the microphones."""

Magls = Literal["chain", "parallel"]
"""Where a MagLS target's phase comes from: the bin before, or the design's unweighted filters."""
Filters = Complex[Array, "bin ear mic"]
"""The complex coefficients c, as (bin, ear, mic). Each ear hears cᴴx (Eq. 3)."""
_Steering = Float[Array, "part_and_mic direction"]


class _FixedPhase(NamedTuple):
    """Parallel MagLS. No weight enters its targets t, so no bin waits for another."""

    unweighted: Filters
    """The chain's filters without weights, whitened. A target has the phase that they reproduce."""
    products: Float[Array, "direction part mic ear bin"]
    """Each vt*, which makes VW²t* one matmul for a batch. Below the crossover, t is h."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """A steering matrix and HRTFs on one grid, in the form that `solve` wants.

    Each bin is whitened by (VVᴴ + λI)^(-1/2). The normal equations have condition numbers above
    1e6 at low frequencies, too much for float32; whitened, weights in [β, 1] bound them by 1/β².

    Make one with `prepare_design`, or take `rig.design`. It is a pytree.

    Attributes:
        whitener: The matrix that whitens each bin, as (bin, mic, mic).
        noise_gain: The diagonal that the identity matrix becomes after whitening.
        steering: The whitened V: its real parts, then its imaginary parts.
        products: Each vvᴴ as one real matrix, Re + Im, which makes VW²Vᴴ one matmul for a batch.
            None for more than eight microphones.
        hrtf: h, likewise in parts.
        magnitudes: |h|, as (bin, ear, direction).
        regularisation: λ.
        crossover_bin: The first bin of MagLS.
        fixed_phase: The tables of parallel MagLS. None for the chain.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> design = fb.prepare_design(np.ones((3, 1, 4)), np.ones((3, 2, 4)), [0, 1000, 2000])
        >>> design.crossover_bin
        2
    """

    whitener: Complex[Array, "bin mic mic"]
    noise_gain: Float[Array, "bin mic"]
    steering: Float[Array, "bin part_and_mic direction"]
    products: Float[Array, "direction mic mic bin"] | None
    hrtf: Float[Array, "bin part_and_ear direction"]
    magnitudes: Float[Array, "bin ear direction"]
    regularisation: Float[Array, ""]
    crossover_bin: int = field(metadata={"static": True})
    fixed_phase: _FixedPhase | None = None


def _in_parts(values: Complex[Array, "bin row direction"]) -> Array:
    return jnp.concatenate([values.real, values.imag], 1)


def _from_parts(parts: Float[Array, "bin part_and_row direction"]) -> Array:
    return jax.lax.complex(*jnp.split(parts, 2, 1))


def check_magls(magls: Magls) -> None:
    """Raise an `InputError` unless this is the name of a form of MagLS."""
    if magls not in get_args(Magls):
        raise InputError(f'`magls` is {magls!r}, but must be "chain" or "parallel".')


def prepare_design(
    steering: Complex[ArrayLike, "bin mic direction"],
    hrtf: Complex[ArrayLike, "bin ear direction"],
    frequencies_hz: Float[np.ndarray, " bin"],
    regularisation: ArrayLike = REGULARISATION,
    crossover_hz: float = CROSSOVER_HZ,
    magls: Magls = "chain",
) -> Design:
    """Prepare once, `solve` many times. Differentiable in the steering, the HRTFs and λ.

    Args:
        steering: V, as (bin, mic, direction), with no fewer directions than microphones.
        hrtf: h in the same bins and directions, as (bin, ear, direction).
        frequencies_hz: Of each bin, rising. They fix shapes, so they are not traced.
        regularisation: λ, relative to steering vectors of unit magnitude.
        crossover_hz: MagLS starts here. It is not traced either.
        magls: "chain" is the paper's: each bin's target takes the phase that the bin before
            reproduced. With "parallel" it takes the phase that the unweighted chain reproduces,
            which is found here, once, and `solve` works on all bins at the same time.

    Returns:
        The `Design` for `solve`.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> design = fb.prepare_design(np.ones((3, 1, 4)), np.ones((3, 2, 4)), [0, 1000, 2000])
        >>> fb.solve(design).shape
        (3, 2, 1)
    """
    steering, hrtf = (jnp.asarray(x) + 0j for x in (steering, hrtf))
    (bins,) = check_shape("frequencies_hz", frequencies_hz, "bin")
    _, mics, directions = check_shape("steering", steering, "bin mic direction", bin=bins)
    if directions < mics:
        raise InputError(
            f"`steering` has the shape {steering.shape}, but must be (bin, mic, direction) with no "
            "fewer directions than microphones."
        )
    check_shape("hrtf", hrtf, "bin ear direction", bin=bins, direction=directions)
    check_shape("regularisation", regularisation, "", "#bin 1", "1", bin=bins)
    check_not_negative("regularisation", regularisation)
    check_magls(magls)
    # The filters do not depend on the whitener, so no gradient has to pass through the SVD.
    axes, singular, _ = jnp.linalg.svd(jax.lax.stop_gradient(steering), full_matrices=False)
    noise_gain = 1 / (singular**2 + jax.lax.stop_gradient(regularisation))
    whitener = jnp.sqrt(noise_gain)[..., None] * jnp.conj(axes).mT
    white = einsum("fmn,fnq->fmq", whitener, steering)
    products = None
    if mics <= _MOST_MICS_FOR_PRODUCTS:
        rows = white.transpose(2, 1, 0)
        outer = rows[:, :, None] * jnp.conj(rows[:, None])
        products = outer.real + outer.imag
    design = Design(
        whitener=whitener,
        noise_gain=noise_gain,
        steering=_in_parts(white),
        products=products,
        hrtf=_in_parts(hrtf),
        magnitudes=safe_abs(hrtf),
        regularisation=jnp.asarray(regularisation, noise_gain.dtype),
        crossover_bin=max(1, int(np.sum(np.asarray(frequencies_hz) < crossover_hz))),
    )
    return _with_fixed_phase(design) if magls == "parallel" else design


def with_hrtf(design: Design, hrtf: Complex[Array, "bin ear direction"]) -> Design:
    """The same array and grid with other ears, such as those of a turned head."""
    changed = dataclasses.replace(design, hrtf=_in_parts(hrtf), magnitudes=safe_abs(hrtf))
    return changed if design.fixed_phase is None else _with_fixed_phase(changed)


@jax.jit
def _with_fixed_phase(design: Design) -> Design:
    """The design with the tables of parallel MagLS for its ears."""
    chain, ones = dataclasses.replace(design, fixed_phase=None), jnp.ones_like(design.hrtf[0, 0])
    unweighted, _ = _solve_whitened(chain, ones, design.regularisation.ravel())
    white = _from_parts(design.steering)
    targets = _conjugate_targets(design, unweighted, white, _from_parts(design.hrtf))
    products = white.transpose(2, 1, 0)[:, :, None] * targets.transpose(2, 1, 0)[:, None]
    tables = _FixedPhase(unweighted, jnp.stack([products.real, products.imag], 1))
    return dataclasses.replace(design, fixed_phase=tables)


def _conjugate_targets(
    design: Design,
    filters: Filters,
    steering: Complex[Array, "bin mic direction"],
    hrtf: Complex[Array, "bin ear direction"],
) -> Complex[Array, "bin ear direction"]:
    """t*: h* below the crossover, and from there |h| with the phase that the filters reproduce."""
    low = design.crossover_bin
    reproduced = einsum("fem,fmq->feq", filters[low:], jnp.conj(steering[low:]))
    high = _with_magnitude(reproduced, safe_abs(hrtf[low:]))
    return jnp.concatenate([jnp.conj(hrtf[:low]), high])


def _with_magnitude(values: Array, magnitudes: Array) -> Array:
    return values * (magnitudes * jax.lax.rsqrt(power(values) + TINY))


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
            phase that the design's form of MagLS gives it. False gives least squares in all bins.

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
    arguments = regularisation, columns, phase_share, variants, magls
    filters, others = _solve_whitened(design, weights**2, *arguments)
    return multiply(jnp.conj(design.whitener).T, filters.T).T, others


def _solve_whitened(
    design: Design,
    squared: Array,
    regularisation: Array,
    columns: Columns | None = None,
    phase_share: Array | None = None,
    variants: Array | None = None,
    magls: bool = True,
) -> tuple[Filters, Array | None]:
    """The filters for the whitened steering, and the finished variants."""
    bins = len(design.whitener)
    low = design.crossover_bin if magls else bins
    needed = low if phase_share is None and variants is None else bins  # Of least squares.
    inverse = _regularised_inverse(design, _gram(design, squared), regularisation)
    sums = _projection(design.steering[:needed], design.hrtf[:needed], squared)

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

    least_squares = multiply(inverse[..., :needed], sums).T
    if low >= bins:
        return least_squares, others
    if design.fixed_phase is None:
        high = _chain_magls(design, squared, columns, inverse, least_squares, phase_share)
        return jnp.concatenate([least_squares[:low], high]), others
    filters = multiply(inverse, _parallel_sums(design, design.fixed_phase, squared, columns)).T
    if phase_share is not None:
        filters += phase_share[:, None, None] * (least_squares - filters)
    return filters, others


def _parallel_sums(
    design: Design, tables: _FixedPhase, squared: Array, columns: Columns | None
) -> Complex[Array, "mic_and_column ear bin"]:
    """VW²t* in all bins at once, and then each whitened column's t*."""
    sums = jax.lax.complex(*_sum_over_grid(tables.products, squared))
    if columns is None:
        return sums
    targets = _conjugate_targets(design, tables.unweighted, columns.steering, columns.hrtf)
    return jnp.concatenate([sums, targets.T])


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


def _chain_magls(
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
        return _magls_projection(last, before, steering, design.magnitudes[index] * squared)

    def next_bin(last: Array, this: dict[str, Array]) -> tuple[Array, Array]:
        sums = over_grid(design, this["index"], last, for_ears)
        if columns is not None:
            reproduced = jnp.sum(last[..., None] * this["before"][None], 1)  # The conjugate of cᴴv.
            sums = jnp.concatenate([sums, _with_magnitude(reproduced, this["magnitudes"])], 1)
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


# The sums over the grid are real matrix products: a complex vector is its real parts and then its
# imaginary parts. XLA is fastest with one order of the products for a single design and with
# another for a batch, so the projections are written in both, and `jax.vmap` chooses.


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


def _sum_over_grid(table: Float[Array, "direction ..."], squared: Array) -> Array:
    # As a matrix, the table needs no transposed copy in the backward pass.
    return einsum("q,qk->k", squared, table.reshape(len(squared), -1)).reshape(table.shape[1:])


def _gram(design: Design, squared: Float[Array, " direction"]) -> Complex[Array, "mic mic bin"]:
    """VW²Vᴴ."""
    if design.products is None:
        white = _from_parts(design.steering)
        return einsum("fmq,q,fnq->mnf", white, squared, jnp.conj(white))
    packed = _sum_over_grid(design.products, squared)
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


_projection = _two_forms(_weights_first, _weights_last)
"""VW²h*, from a design's `steering` and `hrtf` and the squared weights."""


@_projection.defjvp
def _projection_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _projection(*primals), jax.jvp(_weights_last, primals, tangents)[1]


def _reproduce(filters: Complex[Array, "... mic"], steering: _Steering) -> tuple[Array, Array]:
    """The real and the imaginary part of r = cᴴv."""
    for_real = jnp.concatenate([filters.real, filters.imag], -1)
    for_imag = jnp.concatenate([-filters.imag, filters.real], -1)
    return einsum("...m,mq->...q", for_real, steering), einsum("...m,mq->...q", for_imag, steering)


def _project(real: Array, imag: Array, steering: _Steering) -> Complex[Array, "... mic"]:
    """V·t*, from the parts of t."""
    return _times_conjugate(*(einsum("...q,mq->...m", part, steering) for part in (real, imag)))


def _ears_together(last: Array, before: _Steering, steering: _Steering, levels: Array) -> Array:
    real, imag = _reproduce(last, before)
    scale = levels * jax.lax.rsqrt(real**2 + imag**2 + TINY)
    return _project(real * scale, imag * scale, steering)


def _ear_by_ear(last: Array, before: _Steering, steering: _Steering, levels: Array) -> Array:
    """Products of a matrix and a vector start faster than those of two matrices."""
    ears = zip(last, levels, strict=True)
    return jnp.stack([_ears_together(ear, before, steering, level) for ear, level in ears])


_magls_projection = _two_forms(_ear_by_ear, _ears_together)
"""VW²t* as (ear, mic), for the MagLS target t = |h|·r/|r|, where r is what the last bin reproduced.

It takes the filters and the steering of the last bin, this bin's steering, and the levels w²·|h|.
"""


@_magls_projection.defjvp
def _magls_projection_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """With the levels g and the phase φ of r, g·exp(jφ) changes by (dg + j·g·dφ)·exp(jφ)."""
    last, before, steering, levels = primals
    d_last, d_before, d_steering, d_levels = tangents
    (real, imag), (d_real, d_imag) = jax.jvp(_reproduce, (last, before), (d_last, d_before))
    inverse_length = jax.lax.rsqrt(real**2 + imag**2 + TINY)
    cos, sin = real * inverse_length, imag * inverse_length
    across = levels * inverse_length * (cos * d_imag - sin * d_real)
    by_targets = _project(cos * d_levels - sin * across, sin * d_levels + cos * across, steering)
    return _magls_projection(*primals), by_targets + _project(
        cos * levels, sin * levels, d_steering
    )
