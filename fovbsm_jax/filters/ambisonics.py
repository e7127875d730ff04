"""Ambisonics as AmbiX: the spherical harmonics take the place of the HRTFs in a rig."""

import dataclasses
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.harmonics import harmonic_indices
from fovbsm_jax.acoustics.numerics import einsum, power
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters, solved_bins

MOST_ORDER = 5
_HEAD_RADIUS_M = 0.0875
_MOST_BOOST_DB = 24.0
"""`aria5` needs 20 dB at 8 kHz. Far beyond that, an array hears little but its own noise."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Harmonics(Responses):
    """The harmonics themselves as responses: ACN order, SN3D, and the same at any distance."""

    @property
    def order(self) -> int:
        """There are (order + 1)² channels."""
        return math.isqrt(self.taps.shape[1]) - 1


def harmonics(order: int, rate_hz: int) -> Harmonics:
    """What a rig has as its `hrtf` for Ambisonics of this order."""
    orders, _ = harmonic_indices(int(order))
    from_n3d = np.diag(1 / np.sqrt(2 * orders + 1)).astype(np.float32)
    taps, delays_s = from_n3d[..., None], np.zeros_like(from_n3d[:1])
    return Harmonics(taps, delays_s, 2.0 * rate_hz)  # type: ignore[arg-type]


def is_ambisonic(rig: Rig) -> bool:
    """Whether Ambisonics is wanted, so that `rig.ears` gives its channels."""
    return isinstance(rig.hrtf, Harmonics)


def without_magls(rig: Rig) -> Rig:
    """Harmonics differ by their signs, so magnitudes alone will not do at any frequency."""
    design = dataclasses.replace(rig.design, crossover_bin=len(rig.design.whitener))
    return dataclasses.replace(rig, design=design)


def _heard_orders(frequencies_hz: np.ndarray, order: int) -> Float[np.ndarray, "bin order"]:
    """Each order's share of a diffuse field on a rigid sphere: (2n + 1) / |hₙ′(ka)|², scaled."""
    from scipy.special import spherical_jn, spherical_yn  # Slow to import, and seldom needed.

    ka = 2 * np.pi / SPEED_OF_SOUND * _HEAD_RADIUS_M * np.maximum(frequencies_hz, 1)[:, None]
    n = np.arange(order + 1)[None]
    shares = (2 * n + 1) / (spherical_jn(n, ka, True) ** 2 + spherical_yn(n, ka, True) ** 2)
    return shares / shares.sum(1, keepdims=True)


def _diffuse_powers(rig: Rig, filters: Array) -> Float[Array, "solved_bin channel"]:
    """The mean of |cᴴv|² over the grid. The design's whitener holds the eigenvectors of VVᴴ."""
    design = rig.design
    eigenvalues = jnp.maximum(1 / design.noise_gain - design.regularisation, 0)
    along = power(einsum("fnm,fcm->fcn", design.whitener, filters[solved_bins(rig.rate_hz)]))
    return einsum("fcn,fn->fc", along, eigenvalues / design.noise_gain) / len(rig.grid)


def ambisonic_encoder(
    rig: Rig, regularisation: ArrayLike | None = None
) -> Complex[Array, "bin channel mic"]:
    """The linear encoder c = g·(VVᴴ + λI)⁻¹VYᵀ. Like an ear, each channel is cᴴx.

    Least squares leaves out what the array cannot resolve, which is most of the treble. So g, one
    gain for each bin, restores the power that a listener gets from a diffuse field, in the mean
    over all the ways that they may face. A gain for each order would raise only noise in the bass.

    Args:
        rig: With `harmonics` as its HRTFs. The channels are in the frame of its head.
        regularisation: λ in place of the rig's: one number, or as in an `Estimate`.
    """
    estimate = Estimate(regularisation=regularisation)  # type: ignore[arg-type]
    filters = design_filters(rig, estimate, magls=False)
    solved_hz, order = (
        rig.frequencies_hz[solved_bins(rig.rate_hz)],
        math.isqrt(filters.shape[1]) - 1,
    )
    # In SN3D the channels of each order have the power 1 together.
    weights = _heard_orders(solved_hz, order)[:, harmonic_indices(order)[0]]
    kept = jnp.sum(weights.astype(rig.grid.dtype) * _diffuse_powers(rig, filters), 1)
    gains = jax.lax.rsqrt(jnp.maximum(kept, 10 ** (-_MOST_BOOST_DB / 10)))
    every, solved = (x.astype(gains.dtype) for x in (rig.frequencies_hz, solved_hz))
    return filters * jnp.interp(every, solved, gains)[:, None, None]
