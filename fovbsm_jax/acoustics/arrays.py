"""Microphone arrays: three descriptions with one interface, and the built-in ones."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.near_field import Placement, near_responses, place_channels
from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.shapes import check_count, check_shape, check_waves
from fovbsm_jax.acoustics.steering import (
    SPEED_OF_SOUND,
    free_field_steering,
    rigid_sphere_steering,
)
from fovbsm_jax.errors import InputError


def _indices(microphones: Sequence[int], count: int) -> np.ndarray:
    """The indices as an array. JAX would silently clamp those that are out of range."""
    check_shape("microphones", microphones, "mic")
    chosen = np.array(microphones)
    try:
        return np.arange(count)[chosen]
    except IndexError:
        raise InputError(
            f"`microphones` is {chosen.tolist()}, but must hold indices from 0 to {count - 1}."
        ) from None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FreeFieldArray:
    """Omnidirectional microphones in free field. The origin is the centre of the head.

    Attributes:
        positions_m: As (mic, 3): x front, y left, z up.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> pair = fb.FreeFieldArray(np.array([[0, 0.08, 0], [0, -0.08, 0]]))
        >>> jax.jit(pair.steering)(fb.bin_frequencies(), fb.fibonacci_grid(10)).shape
        (257, 2, 10)
    """

    positions_m: Float[Array | np.ndarray, "mic 3"]
    models_distance: ClassVar[bool] = True

    @property
    def count(self) -> int:
        """The number of microphones."""
        return len(self.positions_m)

    def select(self, microphones: Sequence[int]) -> Self:
        """The array of these microphones alone.

        Args:
            microphones: Their indices, counted from 0, in the order wanted.

        Returns:
            An array of the same kind.
        """
        chosen = _indices(microphones, self.count)
        return dataclasses.replace(self, positions_m=self.positions_m[chosen])

    def with_distance(self) -> Self:
        """The array itself: it has a model of distance already."""
        return self

    def grid(self, count: int) -> np.ndarray:
        """`count` directions spread over where the array's response is known.

        Args:
            count: The number of directions.

        Returns:
            Unit vectors, as (direction, 3).
        """
        return fibonacci_grid(count)

    def steering(
        self, frequencies_hz: np.ndarray, directions: ArrayLike, nearness: ArrayLike = 0.0
    ) -> Complex[Array, "bin mic direction"]:
        """The response to sources in `directions` at the distance 1 / `nearness`.

        Args:
            frequencies_hz: As (bin,).
            directions: Unit vectors towards the sources, as (direction, 3).
            nearness: One over the distance in 1/m, for all sources or for each. 0 is a plane wave.

        Returns:
            V as (bin, mic, direction).
        """
        return free_field_steering(self.positions_m, frequencies_hz, directions, nearness)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RigidSphereArray(FreeFieldArray):
    """Microphones on the surface of a rigid sphere around the origin.

    Attributes:
        positions_m: As (mic, 3). Only their directions count.
        radius_m: The radius of the sphere.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> head = fb.RigidSphereArray(np.array([[0, 0.09, 0], [0, -0.09, 0]]), 0.09)
        >>> from_the_left = jax.jit(lambda: head.steering(np.array([3000.0]), [[0, 1.0, 0]]))
        >>> near, far = np.abs(from_the_left()).ravel()
        >>> bool(near > far)  # The sphere shadows the right microphone.
        True
    """

    radius_m: float = field(metadata={"static": True})

    def steering(
        self, frequencies_hz: np.ndarray, directions: ArrayLike, nearness: ArrayLike = 0.0
    ) -> Complex[Array, "bin mic direction"]:
        """As for `FreeFieldArray`. The frequencies set the series' order, so are not traced.

        Args:
            frequencies_hz: As (bin,).
            directions: Unit vectors towards the sources, as (direction, 3).
            nearness: One over the distance in 1/m, for all sources or for each. 0 is a plane wave.

        Returns:
            V as (bin, mic, direction).
        """
        ka = 2 * math.pi * float(np.max(frequencies_hz)) * self.radius_m / SPEED_OF_SOUND
        order = math.ceil(ka + 4 * ka ** (1 / 3) + 10)
        return rigid_sphere_steering(
            self.positions_m, self.radius_m, frequencies_hz, directions, nearness, order
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeasuredArray:
    """An array known by its far-field responses, at unit gain and without their bulk delay.

    Make one with `measured_array` or `load_array`.

    Attributes:
        responses: The fitted responses, with one channel for each microphone.
        measured_directions: Where they were measured, as (direction, 3).
        placement: Where the microphones are, once `with_distance` has worked that out.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> pulses = fb.Responses(np.ones((1, 3, 1)), np.zeros((1, 3)), 16000.0)
        >>> fb.MeasuredArray(pulses, fb.fibonacci_grid(50)).select([2, 0]).count
        2
    """

    responses: Responses
    measured_directions: Float[Array | np.ndarray, "direction 3"]
    placement: Placement | None = None

    @property
    def models_distance(self) -> bool:
        """Whether `steering` heeds `nearness`, as it does after `with_distance`."""
        return self.placement is not None

    @property
    def positions_m(self) -> Float[Array, "mic 3"]:
        """Where the delays put the microphones. Measurements on the horizon give no height."""
        return (self.placement or place_channels(self.responses)).positions_m

    def with_distance(self) -> Self:
        """The array with the model of distance that `near_responses` describes."""
        return dataclasses.replace(self, placement=self.placement or place_channels(self.responses))

    @property
    def count(self) -> int:
        """The number of microphones."""
        return self.responses.taps.shape[1]

    @property
    def span(self) -> Float[Array, "3 3"]:
        """Projects onto the plane of the measurements, if they lie in one; else the identity."""
        moments = einsum("dx,dy->xy", self.measured_directions, self.measured_directions)
        moments /= len(self.measured_directions)
        return moments @ jnp.linalg.inv(moments + 1e-4 * jnp.eye(3))

    def select(self, microphones: Sequence[int]) -> Self:
        """The array of these microphones alone.

        Args:
            microphones: Their indices, counted from 0, in the order wanted.

        Returns:
            An array of the same kind.
        """
        chosen = _indices(microphones, self.count)
        taps, delays_s = self.responses.taps[:, chosen], self.responses.delays_s[:, chosen]
        return dataclasses.replace(
            self,
            responses=Responses(taps, delays_s, self.responses.rate_hz),
            placement=jax.tree.map(lambda values: values[chosen], self.placement),
        )

    def grid(self, count: int) -> np.ndarray:
        """`count` directions spread over the measured part of the sphere. Not for use in `jit`.

        Args:
            count: The number of directions.

        Returns:
            Unit vectors, as (direction, 3).
        """
        check_count("count", count)
        measured = np.asarray(self.measured_directions)

        def gaps_deg(directions: np.ndarray) -> np.ndarray:
            parts = np.array_split(directions, len(directions) // 256 + 1)
            nearest = np.concatenate([np.max(part @ measured.T, 1) for part in parts])
            return np.degrees(np.arccos(np.clip(nearest, -1, 1)))

        if gaps_deg(fibonacci_grid(400)).max() < 35:
            return fibonacci_grid(count)
        dense = fibonacci_grid(16 * count)
        gaps = gaps_deg(dense)
        known = dense[gaps <= max(8, np.sort(gaps)[count])]
        # Farthest-point sampling keeps the spread even, whatever the shape of the region.
        chosen, closeness = [0], known @ known[0]
        while len(chosen) < count:
            chosen.append(int(np.argmin(closeness)))
            closeness = np.maximum(closeness, known @ known[chosen[-1]])
        return known[chosen]

    def steering(
        self, frequencies_hz: np.ndarray, directions: ArrayLike, nearness: ArrayLike = 0.0
    ) -> Complex[Array, "bin mic direction"]:
        """The interpolated response. `nearness` counts only after `with_distance`.

        Args:
            frequencies_hz: As (bin,).
            directions: Unit vectors towards the sources, as (direction, 3).
            nearness: One over the distance in 1/m, for all sources or for each. 0 is a plane wave.

        Returns:
            V as (bin, mic, direction).
        """
        check_waves(frequencies_hz, directions, nearness)
        if self.placement is None:
            return self.responses.at(frequencies_hz, directions)
        return near_responses(self.responses, frequencies_hz, directions, nearness, self.placement)


MicrophoneArray = FreeFieldArray | MeasuredArray
"""Any kind of array. Each has `count`, `select`, `grid`, `steering` and `with_distance`."""

# Project Aria, as published for the CHiME challenges.
_ARIA_CM = np.array(
    [
        [9.95, -4.76, 0.68],  # lower lens, right
        [10.59, 0.74, 5.07],  # nose bridge
        [9.95, 4.49, 0.76],  # lower lens, left
        [9.28, 6.41, 5.12],  # front temple, left
        [9.93, -5.66, 5.22],  # front temple, right
        [-0.42, -8.45, 3.35],  # rear, right
        [-0.48, 7.75, 3.49],  # rear, left
    ]
)
_META_ORDER = [0, 1, 2, 3, 4, 6, 5]
"""The glasses themselves record the left rear microphone before the right one."""
_LEFT_TO_RIGHT = np.radians(np.linspace(90, -90, 6))
_SEMICIRCLE = np.stack([np.cos(_LEFT_TO_RIGHT), np.sin(_LEFT_TO_RIGHT), np.zeros(6)], -1)

BUILT_IN: dict[str, MicrophoneArray] = {
    "aria5": FreeFieldArray(_ARIA_CM[:5] / 100),
    "aria7": FreeFieldArray(_ARIA_CM / 100),
    "aria7-meta": FreeFieldArray(_ARIA_CM[_META_ORDER] / 100),
    "semicircle6": FreeFieldArray(0.1 * _SEMICIRCLE),
}
