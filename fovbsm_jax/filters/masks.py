"""Field-of-view weights w(θ, φ) over a grid of directions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fovbsm_jax.acoustics.directions import angles_deg, wrap_deg
from fovbsm_jax.acoustics.shapes import check_broadcast

BETA = 0.2
"""The paper's weight outside the field of view."""


class FieldOfView(NamedTuple):
    """A centre and two half-widths (Eq. 11). The defaults are the paper's fixed baseline.

    Attributes:
        azimuth_deg: Of the centre, counter-clockwise from the front.
        elevation_deg: Of the centre, up from the horizon.
        azimuth_aperture_deg: How far it reaches to each side.
        elevation_aperture_deg: How far it reaches up, and down.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.FieldOfView(azimuth_deg=30.0).azimuth_aperture_deg
        60.0
    """

    azimuth_deg: ArrayLike = 0.0
    elevation_deg: ArrayLike = 0.0
    azimuth_aperture_deg: ArrayLike = 60.0
    elevation_aperture_deg: ArrayLike = 20.0


def _margins_deg(view: FieldOfView, directions: ArrayLike) -> tuple[Array, Array]:
    azimuth, elevation = angles_deg(directions)
    parts = {f"view.{name}": np.shape(getattr(view, name)) for name in FieldOfView._fields}
    check_broadcast(directions=azimuth.shape, **parts)
    return (
        -jnp.abs(wrap_deg(azimuth - view.azimuth_deg)) + view.azimuth_aperture_deg,
        -jnp.abs(elevation - view.elevation_deg) + view.elevation_aperture_deg,
    )


def hard_mask(
    view: FieldOfView, directions: Float[ArrayLike, "direction 3"], beta: ArrayLike = BETA
) -> Float[Array, " direction"]:
    """1 inside the field of view and β outside (Eq. 7).

    Args:
        view: The centre and the half-widths.
        directions: As (direction, 3), such as `rig.grid`.
        beta: The weight outside. 1 gives BSM.

    Returns:
        One weight for each direction, for `Estimate` or `solve`.

    Example:
        >>> import jax
        >>> import fovbsm_jax as fb
        >>> jax.jit(fb.hard_mask)(fb.FieldOfView(), [[1.0, 0, 0], [-1.0, 0, 0]], 0.25).tolist()
        [1.0, 0.25]
    """
    across, up = _margins_deg(view, directions)
    return jnp.where((across >= 0) & (up >= 0), jnp.ones_like(up), beta)


def soft_mask(
    view: FieldOfView,
    directions: Float[ArrayLike, "direction 3"],
    beta: ArrayLike = BETA,
    softness_deg: ArrayLike = 3.0,
) -> Float[Array, " direction"]:
    """The differentiable mask of Eq. 14. The paper gives no formula: ours has sigmoid edges.

    Args:
        view: The centre and the half-widths.
        directions: As (direction, 3), such as `rig.grid`.
        beta: The weight outside. 1 gives BSM.
        softness_deg: The scale of the edges: the weight is σ(distance inside / softness).

    Returns:
        One weight for each direction, for `Estimate` or `solve`.

    Example:
        >>> import jax
        >>> import fovbsm_jax as fb
        >>> on_the_edge = fb.unit_vector(60.0, 0.0)
        >>> round(float(jax.jit(fb.soft_mask)(fb.FieldOfView(), on_the_edge)), 2)
        0.6
    """
    across, up = _margins_deg(view, directions)
    inside = jax.nn.sigmoid(across / softness_deg) * jax.nn.sigmoid(up / softness_deg)
    return inside + beta * (1 - inside)
