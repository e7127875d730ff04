"""How a rigid sphere's effect on its own surface changes as a source comes near.

The effect is the pressure with the sphere over that without. Its change from a plane wave to a
near source is smooth, so the exact series is summed once, in NumPy, and fitted by polynomials in
the closeness (the radius over the source's distance) and in the cosine of the angle to the source.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.acoustics.steering import MOST_CLOSENESS

_MOST_KA, _KA_STEPS = 16.0, 48
"""Above this k·radius, 9 kHz on a head, the gain and the path stay as they are there."""
_CLOSENESS_POWERS, _COSINE_POWERS = 3, 7
_ORDER = 80
"""The series' terms fall as closenessⁿ once n is past k·radius."""


def _effect(ka: np.ndarray, closeness: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    """As (ka, closeness, cosine), by the recurrences of `rigid_sphere_steering`."""
    ka, closeness = ka[:, None], closeness[None]
    surface, source = 1 + 1j * ka, closeness + 1j * ka
    scale, radial = np.exp(1j * ka) * np.ones_like(source), []
    for n in range(_ORDER + 1):
        radial.append((2 * n + 1) * scale / (surface - n))
        scale = scale * source / surface
        surface, source = 2 * n + 3 - ka**2 / surface, (2 * n + 3) * closeness - ka**2 / source
    pressure = np.stack(radial, -1) @ np.polynomial.legendre.legvander(cosine, _ORDER).T

    excess = closeness[..., None] - 2 * cosine
    ratio = np.sqrt(1 + closeness[..., None] * excess)
    return pressure * ratio * np.exp(1j * ka[..., None] * excess / (1 + ratio))


def _monomials(closeness: Array | np.ndarray, cosine: Array | np.ndarray) -> list:
    """Each has the closeness as a factor, so a plane wave changes nothing."""
    powers = np.ndindex(_CLOSENESS_POWERS, _COSINE_POWERS)
    return [closeness ** (i + 1) * cosine**j for i, j in powers]


@functools.cache
def _coefficients() -> Float[np.ndarray, "gain_and_path ka monomial"]:
    """The steps are even in √ka, since the change is fastest in the bass."""
    ka = np.maximum(_MOST_KA * np.linspace(0, 1, _KA_STEPS + 1) ** 2, 1e-3)
    closeness = MOST_CLOSENESS * np.linspace(0, 1, 13) ** 2
    cosine = np.cos(np.linspace(0, np.pi, 46))
    effect = _effect(ka, closeness, cosine)
    change = effect / effect[:, :1]
    path = -np.unwrap(np.angle(change), axis=0) / ka[:, None, None]
    basis = np.stack(_monomials(closeness[:, None], cosine[None])).reshape(-1, change[0].size)
    return np.stack([np.log(abs(change)), path]).reshape(2, len(ka), -1) @ np.linalg.pinv(basis)


def shadow_change(
    ka: Float[Array, "bin channel"],
    closeness: Float[Array, "channel #direction"],
    cosine: Float[Array, "channel direction"],
) -> Float[Array, "2 bin channel direction"]:
    """The natural logarithm of the gain, and the further path in radii."""
    place = _KA_STEPS * jnp.sqrt(jnp.clip(ka / _MOST_KA, 1e-9, 1))
    steps = jnp.arange(_KA_STEPS + 1, dtype=place.dtype)[None, None]
    shares = jnp.maximum(1 - jnp.abs(place[..., None] - steps), 0)  # Linear interpolation.
    in_bins = einsum("fck,pkm->pfcm", shares, _coefficients())
    return einsum("pfcm,mcd->pfcd", in_bins, jnp.stack(_monomials(closeness, cosine)))
