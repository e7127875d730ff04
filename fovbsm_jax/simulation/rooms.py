"""Shoebox rooms: their image sources, and the absorption that gives them their T60."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float, Int

from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.errors import InputError

# T60 and DRR, measured from impulse responses.

_DIRECT_S = 2.5e-3


def _decay_time_s(energy: Float[np.ndarray, " sample"], rate_hz: float) -> float:
    """T30: a line through Schroeder's curve from -5 to -35 dB, extended to 60 dB."""
    remaining = np.cumsum(energy[::-1], dtype=float)[::-1] + 1e-300
    level_db = 10 * np.log10(remaining / remaining[0])
    span = np.flatnonzero((level_db <= -5) & (level_db >= -35))
    if span.size < 2 or level_db[span[0]] == level_db[span[-1]]:
        return 0.0
    times_s = (span - span.mean()) / rate_hz
    return float(-60 * np.sum(times_s**2) / np.sum(times_s * level_db[span]))


def t60_and_drr(
    responses: Float[np.ndarray, "mic sample"], arrival: int, rate_hz: int
) -> tuple[float, float]:
    """T60 in s and DRR in dB. The direct sound ends 2.5 ms after the sample `arrival`."""
    energy = np.sum(responses**2, 0)
    direct, reverberant = np.split(energy, [arrival + round(_DIRECT_S * rate_hz)])
    drr_db = 10 * np.log10(direct.sum() / max(reverberant.sum(), 1e-30))
    return _decay_time_s(reverberant, rate_hz), float(drr_db)


Point = tuple[float, float, float]
_MOST_IMAGES = 3e7
_SHELL_M = 64
_LAST_SHELL = 255
"""A shell's number is one byte, which sorts fastest."""


@dataclass(frozen=True)
class Room:
    """A shoebox room with the same absorption on every wall, and a head in it that faces +x.

    Args:
        size_m: Its length, width and height.
        t60_s: The time in which sound dies away by 60 dB, up to 500 Hz.
        head_m: The centre of the head, from the corner at the floor, behind and to the right.
        treble_t60_factor: The T60 at 8 kHz over `t60_s`, from 0.1 to 1.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.Room(size_m=(5, 4, 3), t60_s=0.3, head_m=(2, 2, 1.6), treble_t60_factor=0.6).t60_s
        0.3
    """

    size_m: Point
    t60_s: float
    head_m: Point
    treble_t60_factor: float = 1.0

    def __post_init__(self) -> None:
        if len(self.size_m) != 3 or len(self.head_m) != 3:
            raise InputError(f"size_m {self.size_m} and head_m {self.head_m} each need x, y and z")
        if not all(
            0.2 <= at <= size - 0.2 for at, size in zip(self.head_m, self.size_m, strict=True)
        ):
            raise InputError(
                f"head_m {self.head_m} must be 0.2 m or more inside a room of size_m {self.size_m}"
            )
        if not self.t60_s >= 0.05:
            raise InputError(f"t60_s is {self.t60_s}; it must be at least 0.05")
        if not 0.1 <= self.treble_t60_factor <= 1:
            raise InputError(f"treble_t60_factor is {self.treble_t60_factor}; it must be 0.1 to 1")
        if 4.19 * (SPEED_OF_SOUND * self.t60_s) ** 3 / math.prod(self.size_m) > _MOST_IMAGES:
            raise InputError(
                f"t60_s {self.t60_s} in a room of size_m {self.size_m} needs over "
                f"{_MOST_IMAGES:,.0f} image sources; shorten it or enlarge the room"
            )

    def reach_m(self, direction: np.ndarray) -> float:
        """How far a source can be from the head.

        Args:
            direction: A unit vector.

        Returns:
            The distance to the wall in this direction, in metres.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.Room((5, 4, 3), 0.3, (2, 2, 1.6)).reach_m([1, 0, 0])
            3.0
        """
        if (direction := np.asarray(direction)).shape != (3,):
            raise InputError(f"direction: the shape is {direction.shape}. Give x, y and z.")
        to_walls = np.where(direction > 0, np.subtract(self.size_m, self.head_m), self.head_m)
        return float(np.min(to_walls / np.maximum(np.abs(direction), 1e-12)))


PAPER_ROOMS = (
    Room((5.0, 4.0, 3.0), 0.30, (1.66, 2.0, 1.8)),
    Room((10.0, 8.0, 3.5), 0.61, (3.33, 4.0, 1.8)),
    Room((20.0, 15.0, 6.0), 1.40, (7.92, 9.66, 1.8)),
)


class Images(NamedTuple):
    """Image sources as seen from the head, in the order that `image_sources` gives them.

    Args:
        offsets_m: Where each is, from the centre of the head.
        distances_m: How far that is.
        reflections: How many walls its sound has met.

    Example:
        >>> import fovbsm_jax as fb
        >>> images = fb.image_sources(fb.Room((5, 4, 3), 0.3, (2, 2, 1.6)), (1, 0, 0), max_order=1)
        >>> sorted(images.reflections.tolist())
        [0, 1, 1, 1, 1, 1, 1]
    """

    offsets_m: Float[np.ndarray, "3 image"]
    distances_m: Float[np.ndarray, " image"]
    reflections: Int[np.ndarray, " image"]

    def gains(self, absorption: float) -> Float[np.ndarray, " image"]:
        """What the walls leave of each image's amplitude.

        Args:
            absorption: The share of the energy that a wall takes, from 0 to 1.

        Returns:
            A gain for each image, which is 1 for the direct sound.
        """
        if not 0 <= absorption <= 1:
            raise InputError(f"absorption is {absorption}; it is a share, from 0 to 1")
        table = np.sqrt(1 - absorption) ** np.arange(self.reflections.max() + 1)
        return table.astype(np.float32).take(self.reflections)

    def shells(self) -> list[slice]:
        """Runs of images at similar distances.

        Returns:
            A slice for each 64 m that has images, the nearest first.
        """
        # The images are in order only from shell to shell, which is all that this search needs.
        radii_m = _SHELL_M * np.arange(1, _LAST_SHELL + 1, dtype=np.float32)
        edges = {0, *np.searchsorted(self.distances_m, radii_m).tolist(), len(self.distances_m)}
        return [slice(*ends) for ends in itertools.pairwise(sorted(edges))]


def _check_source(
    room: Room, source_m: Point | np.ndarray, radius_m: float, max_order: int | None
) -> None:
    if np.shape(source_m) != (3,):
        raise InputError(f"source_m: the shape is {np.shape(source_m)}. Give x, y and z.")
    place_m, distance_m = np.add(source_m, room.head_m), math.hypot(*source_m)
    if not (distance_m > 0 and (place_m >= 0).all() and (place_m <= room.size_m).all()):
        raise InputError(f"source_m {source_m} is not between the head and the walls of {room}")
    if not radius_m > distance_m or (max_order or 0) < 0:
        raise InputError("radius_m must reach beyond the source, and max_order be 0 or more")
    in_radius = 4.19 * radius_m**3 / math.prod(room.size_m)
    in_order = math.inf if max_order is None else 4 / 3 * max_order**3
    # A room is within the limit for its T60, and a scene adds the way to its talker.
    if min(in_radius, in_order) > 4 * _MOST_IMAGES:
        raise InputError("That is too many image sources. Give a smaller radius_m or max_order.")


def image_sources(
    room: Room, source_m: Point | np.ndarray, radius_m: float = np.inf, max_order: int | None = None
) -> Images:
    """A source's images, for `Simulator.responses`. They are those of pyroomacoustics' `ShoeBox`.

    Args:
        room: The room, and the head's place in it.
        source_m: Where the source is, from the centre of the head.
        radius_m: Keep the images within this distance. A scene takes what sound covers in T60.
        max_order: Keep those of at most so many reflections. Give this, a radius or both.

    Returns:
        The images, the source itself included.

    Example:
        >>> import fovbsm_jax as fb
        >>> room = fb.Room(size_m=(5, 4, 3), t60_s=0.3, head_m=(2, 2, 1.6))
        >>> fb.image_sources(room, (1, 0, 0), radius_m=3).distances_m.round(2)
        array([1.  , 2.97], dtype=float32)
    """
    _check_source(room, source_m, radius_m, max_order)
    offsets, counts = [], []
    for size, head, source in zip(room.size_m, room.head_m, source_m, strict=True):
        most = int(min(radius_m / size + 2, np.inf if max_order is None else max_order))
        cell = np.arange(-most, most + 1)
        inside = np.where(cell % 2, size - (head + source), head + source)
        offsets.append((cell * size + inside - head).astype(np.float32))
        counts.append(np.abs(cell))
    (x, y, z), (x_count, y_count, z_count) = offsets, counts
    # Each (x, y) column holds one run of consecutive cells along z.
    x, y = np.repeat(x, len(y)), np.tile(y, len(x))
    flat_count = np.add.outer(x_count, y_count).ravel()
    height = np.sqrt(np.maximum(radius_m**2 - x**2 - y**2, 0))
    first, stop = np.searchsorted(z, -height), np.searchsorted(z, height)
    if max_order is not None:
        spare = max_order - flat_count
        first, stop = (
            np.maximum(first, len(z) // 2 - spare),
            np.minimum(stop, len(z) // 2 + spare + 1),
        )
    runs = np.maximum(stop - first, 0)
    level = np.repeat(first - (np.cumsum(runs) - runs), runs)
    level += np.arange(len(level))
    squares = np.repeat(x**2 + y**2, runs)
    squares += (z**2).take(level, mode="clip")
    distances_m = np.sqrt(squares, out=squares)
    # In shells, neighbours in the list are near in time and direction, so sums stay in the cache.
    shells = np.clip(distances_m * (1 / _SHELL_M), 0, _LAST_SHELL).astype(np.uint8)
    order = np.argsort(shells, kind="stable")
    # No index is out of range, and "clip" spares the check.
    level = level.take(order, mode="clip")
    offsets_m = np.empty((3, len(order)), np.float32)
    np.repeat(x, runs).take(order, out=offsets_m[0], mode="clip")
    np.repeat(y, runs).take(order, out=offsets_m[1], mode="clip")
    z.take(level, out=offsets_m[2], mode="clip")
    reflections = np.repeat(flat_count.astype(np.int32), runs).take(order, mode="clip")
    reflections += z_count.astype(np.int32).take(level, mode="clip")
    return Images(offsets_m, distances_m.take(order, mode="clip"), reflections)


@functools.lru_cache(maxsize=64)
def calibrated_absorption(room: Room) -> float:
    """The energy absorption at which the image sources decay in `room.t60_s`.

    Sabine's formula does not do: a shoebox decays more slowly than a diffuse field.
    """
    towards = np.array([0.8, 0.48, -0.36])
    images = image_sources(room, 0.4 * room.reach_m(towards) * towards, SPEED_OF_SOUND * room.t60_s)
    slots, orders = 200, images.reflections.max() + 1
    slot = np.minimum(images.distances_m * slots / (SPEED_OF_SOUND * room.t60_s), slots - 1)
    cells = slot.astype(int) * orders + images.reflections
    energy = np.bincount(cells, images.distances_m**-2.0, slots * orders).reshape(slots, orders)
    low, high = 0.0, 1.0
    for _ in range(20):
        absorption = (low + high) / 2
        decay = energy[:, 1:] @ (1 - absorption) ** np.arange(1, orders)
        too_long = _decay_time_s(decay, slots / room.t60_s) > room.t60_s
        low, high = (absorption, high) if too_long or absorption < 0.01 else (low, absorption)
    return absorption


# Absorption that grows with frequency, as that of air, carpets and people does.

_TREBLE_HZ = 8000
"""The frequency at which a room's T60 is `treble_t60_factor` times its own."""
_BANDS_HZ = np.array([500, 2000, 4000, 8000, 16000])
_GUARD_S = 0.01
"""Room for the bands' ringing, which would otherwise wrap round."""


def damp_treble(
    responses: Float[np.ndarray, "mic_then_ear sample"],
    room: Room,
    arrival: int,
    rate_hz: int,
    ear_delay: int = 0,
) -> Float[np.ndarray, "mic_then_ear sample"]:
    """Let each band die away at its own rate after the direct sound, at the sample `arrival`.

    The extra decay, in dB a second, grows in proportion to frequency from 500 Hz. It stands for the
    walls as well as the air, since an image that comes later has met more walls. The last two
    responses lag the others by `ear_delay` samples.
    """
    if room.treble_t60_factor == 1:
        return responses
    treble_db_per_s = 60 / room.t60_s * (1 / room.treble_t60_factor - 1)
    slopes_db_per_s = treble_db_per_s * (_BANDS_HZ - _BANDS_HZ[0]) / (_TREBLE_HZ - _BANDS_HZ[0])
    length = responses.shape[1]
    size = scipy.fft.next_fast_len(length + round(_GUARD_S * rate_hz), real=True)
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz)
    starts = arrival + np.array([[0], [ear_delay]])
    after_s = np.maximum(np.arange(length) - starts, 0) / rate_hz
    is_ear = (np.arange(len(responses)) >= len(responses) - 2).astype(int)
    spectra = np.zeros((len(responses), len(frequencies_hz)), np.complex64)
    for peak, slope in zip(np.eye(len(_BANDS_HZ)), slopes_db_per_s, strict=True):
        if (weights := np.interp(frequencies_hz, _BANDS_HZ, peak).astype(np.float32)).any():
            # The floor keeps the products clear of subnormal numbers, which are slow.
            decay = (10 ** (np.maximum(-slope * after_s, -200) / 20)).astype(np.float32)
            spectra += weights * scipy.fft.rfft(responses * decay[is_ear], size)
    return scipy.fft.irfft(spectra, size)[:, :length]
