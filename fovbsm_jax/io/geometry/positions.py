"""What microphone positions must satisfy, whichever file they come from."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import MAX_ARRAY_RADIUS_M, MAX_CHANNELS, check_count

UNITS_PER_METRE = {
    unit: count
    for prefix, count in (("", 1), ("centi", 100), ("milli", 1000))
    for unit in (f"{prefix[:1]}m", *(prefix + m for m in ("metre", "meter", "metres", "meters")))
}
_MIN_SPACING_M = 5e-4


def check_microphone_count(origin: object, count: int) -> None:
    """Refuse too few microphones, or too many."""
    check_count(origin, count, MAX_CHANNELS, "microphones", "List fewer.")
    if count < 2:
        listed = "one microphone" if count else "no microphone"
        raise InputError(f"{origin}: it lists {listed}. An array needs at least two.")


def free_field_array(
    origin: object, rows_m: Sequence[Sequence[float]] | np.ndarray, places: Sequence[str] = ()
) -> FreeFieldArray:
    """The array of one row (x, y) or (x, y, z) a microphone. `places` name the rows in messages."""
    check_microphone_count(origin, len(rows_m))
    places = places or [f"position {number}" for number in range(1, len(rows_m) + 1)]
    positions_m = np.zeros((len(rows_m), 3))
    for mic, row_m in enumerate(rows_m):
        if len(row_m) not in (2, 3) or len(row_m) != len(rows_m[0]) or not np.isfinite(row_m).all():
            raise InputError(
                f"{origin}, {places[mic]}: give x, y and z for every microphone, or x and y for "
                "every one, as finite numbers."
            )
        positions_m[mic, : len(row_m)] = row_m
    _check_extent(origin, positions_m, places)
    return FreeFieldArray(positions_m)


def _check_extent(
    origin: object, positions_m: Float[np.ndarray, "mic 3"], places: Sequence[str]
) -> None:
    """These two checks are what gives a wrong unit away."""
    with np.errstate(over="ignore"):
        radii_m = np.hypot.reduce(positions_m, axis=-1)
    if radii_m.max() > MAX_ARRAY_RADIUS_M:
        raise InputError(
            f"{origin}, {places[int(radii_m.argmax())]}: this microphone is {radii_m.max():.3g} m "
            f"from the centre of the head, but the limit is {MAX_ARRAY_RADIUS_M} m. If the "
            "positions are in centimetres or millimetres, convert them to metres, or give a table "
            "headed x_cm, y_cm, z_cm or x_mm, y_mm, z_mm."
        )
    spacings_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=-1)
    for first, second in np.argwhere(np.triu(spacings_m < _MIN_SPACING_M, 1)):
        raise InputError(
            f"{origin}, {places[second]}: this microphone is within {1000 * _MIN_SPACING_M:g} mm "
            f"of the one on {places[first]}. Remove one, or correct the unit."
        )
