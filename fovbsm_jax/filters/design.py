"""What the solve can compute once for an array and an HRTF set, whatever the weights."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, safe_abs
from fovbsm_jax.acoustics.shapes import check_not_negative, check_shape
from fovbsm_jax.errors import InputError

CROSSOVER_HZ = 1500.0
REGULARISATION = 1e-3
_MOST_MICS_FOR_PRODUCTS = 8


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


def _targets(hrtf: Array) -> dict[str, Any]:
    return {"hrtf": jnp.concatenate([hrtf.real, hrtf.imag], 1), "magnitudes": safe_abs(hrtf)}


def prepare_design(
    steering: Complex[ArrayLike, "bin mic direction"],
    hrtf: Complex[ArrayLike, "bin ear direction"],
    frequencies_hz: Float[np.ndarray, " bin"],
    regularisation: ArrayLike = REGULARISATION,
    crossover_hz: float = CROSSOVER_HZ,
) -> Design:
    """Prepare once, `solve` many times. Differentiable in the steering, the HRTFs and λ.

    Args:
        steering: V, as (bin, mic, direction), with no fewer directions than microphones.
        hrtf: h in the same bins and directions, as (bin, ear, direction).
        frequencies_hz: Of each bin, rising. They fix shapes, so they are not traced.
        regularisation: λ, relative to steering vectors of unit magnitude.
        crossover_hz: MagLS starts here. It is not traced either.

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
    return Design(
        whitener=whitener,
        noise_gain=noise_gain,
        steering=jnp.concatenate([white.real, white.imag], 1),
        products=products,
        regularisation=jnp.asarray(regularisation, noise_gain.dtype),
        crossover_bin=max(1, int(np.sum(np.asarray(frequencies_hz) < crossover_hz))),
        **_targets(hrtf),
    )


def with_hrtf(design: Design, hrtf: Complex[Array, "bin ear direction"]) -> Design:
    """The same array and grid with other ears, such as those of a turned head."""
    return dataclasses.replace(design, **_targets(hrtf))
