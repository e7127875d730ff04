"""Directions as unit vectors: x front, y left, z up; azimuth to the left, elevation up."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fovbsm_jax.acoustics.numerics import einsum, safe_arctan2, safe_sqrt
from fovbsm_jax.acoustics.shapes import check_broadcast, check_count, check_shape

_Angle = TypeVar("_Angle", float, np.ndarray, Array)


def fibonacci_grid(count: int = 400) -> Float[np.ndarray, "direction 3"]:
    """Nearly uniform directions on the sphere. A NumPy constant, so that it is static in `jit`.

    Args:
        count: The number of directions. The paper designs on 400.

    Returns:
        Unit vectors as (direction, 3), from the top of the sphere to its bottom.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.fibonacci_grid(4)[:, 2].tolist()
        [0.75, 0.25, -0.25, -0.75]
    """
    check_count("count", count)
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], -1)


def unit_vector(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Float[Array, "... 3"]:
    """The direction with these angles.

    Args:
        azimuth_deg: Counter-clockwise from the front, so that 90 is left.
        elevation_deg: Up from the horizon. The two angles broadcast against each other.

    Returns:
        x, y and z on a new last axis.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.unit_vector(90.0, 0.0).round(3).tolist() == [0, 1, 0]
        True
    """
    check_broadcast(azimuth_deg=np.shape(azimuth_deg), elevation_deg=np.shape(elevation_deg))
    azimuth, elevation = jnp.broadcast_arrays(jnp.radians(azimuth_deg), jnp.radians(elevation_deg))
    radius = jnp.cos(elevation)
    return jnp.stack([radius * jnp.cos(azimuth), radius * jnp.sin(azimuth), jnp.sin(elevation)], -1)


def angles_deg(directions: Float[ArrayLike, "... 3"]) -> tuple[Array, Array]:
    """Azimuth and elevation of vectors of any length. A pole has azimuth 0.

    Args:
        directions: x, y and z on the last axis.

    Returns:
        The azimuths from -180° to 180°, and the elevations from -90° to 90°.

    Example:
        >>> import fovbsm_jax as fb
        >>> [round(float(angle)) for angle in fb.angles_deg([0.0, 2.0, 2.0])]
        [90, 45]
    """
    check_shape("directions", directions, "... 3")
    x, y, z = jnp.moveaxis(jnp.asarray(directions), -1, 0)
    return jnp.degrees(safe_arctan2(y, x)), jnp.degrees(safe_arctan2(z, safe_sqrt(x**2 + y**2)))


def wrap_deg(angle_deg: _Angle) -> _Angle:
    """The same angle in [-180°, 180°). Floats and NumPy arrays stay on the host."""
    return (angle_deg + 180) % 360 - 180


def to_head_frame(
    directions: Float[ArrayLike, "direction 3"], head_deg: Float[ArrayLike, "3"]
) -> Float[Array, "direction 3"]:
    """Where a listener hears `directions` after turning by yaw, then pitch, then roll.

    Positive yaw turns to the left, positive pitch looks up, positive roll lowers the right ear.
    """
    yaw, pitch, roll = jnp.asarray(head_deg)
    front, left, up = (
        unit_vector(yaw, pitch),
        unit_vector(yaw + 90, 0.0),
        unit_vector(yaw, pitch + 90),
    )
    cos, sin = jnp.cos(jnp.radians(roll)), jnp.sin(jnp.radians(roll))
    axes = jnp.stack([front, cos * left + sin * up, cos * up - sin * left])
    return einsum("ax,dx->da", axes, jnp.asarray(directions))
