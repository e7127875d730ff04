"""Microphone positions from a CSV file."""

from pathlib import Path

import numpy as np

from fovbsm_jax.acoustics.arrays import FreeFieldArray, RigidSphereArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import MAX_ARRAY_RADIUS_M, MAX_CHANNELS, check_count
from fovbsm_jax.io.tables import Table, read_table

_AXES = ("x_m", "y_m", "z_m")
_SPHERE = "sphere_radius_m"
_UNITS_PER_METRE = {
    unit: count
    for prefix, count in (("", 1), ("centi", 100), ("milli", 1000))
    for unit in (f"{prefix[:1]}m", *(prefix + m for m in ("metre", "meter", "metres", "meters")))
}
_STEMS = {"x_m": ["x"], "y_m": ["y"], "z_m": ["z"], _SPHERE: ["sphere_radius", "radius"]}
_ALIASES = {
    column: stems + [f"{stem}_{unit}" for stem in stems for unit in _UNITS_PER_METRE]
    for column, stems in _STEMS.items()
}
_MIN_SPACING_M = 5e-4
_SURFACE_TOLERANCE = 0.05


def read_array_table(path: Path) -> FreeFieldArray:
    """One microphone a row, in free field, or on a rigid sphere if a row gives its radius."""
    table = read_table(path, _AXES, [_SPHERE], _ALIASES, comments=True)
    check_count(path, len(table.rows), MAX_CHANNELS, "microphones", "List fewer.")
    if len(table.rows) < 2:
        raise InputError(f"{path}: it lists one microphone. An array needs at least two.")
    positions_m = np.stack([table.numbers(axis) / _per_metre(table, axis) for axis in _AXES], -1)
    radii_m = np.hypot.reduce(positions_m, axis=-1)
    if radii_m.max() > MAX_ARRAY_RADIUS_M:
        raise table.rows[int(radii_m.argmax())].error(
            f"this microphone is {radii_m.max():.3g} m from the centre of the head, but the limit "
            f"is {MAX_ARRAY_RADIUS_M} m. If the positions are in centimetres or millimetres, "
            "head the columns x_cm, y_cm, z_cm or x_mm, y_mm, z_mm."
        )
    spacings_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=-1)
    for first, second in np.argwhere(np.triu(spacings_m < _MIN_SPACING_M, 1)):
        raise table.rows[second].error(
            f"this microphone is within {1000 * _MIN_SPACING_M:g} mm of the one on line "
            f"{table.rows[first].line}. Remove one, or correct the unit in the header."
        )
    radius_m = _sphere_radius_m(path, table)
    if radius_m is None:
        return FreeFieldArray(positions_m)
    for row, distance_m in zip(table, radii_m, strict=True):
        if not abs(distance_m - radius_m) < _SURFACE_TOLERANCE * radius_m:
            raise row.error(
                f"this microphone is {distance_m:.4g} m from the centre, so not on the sphere of "
                f"radius {radius_m:.4g} m. Correct the position, or the radius and its unit."
            )
    return RigidSphereArray(positions_m * radius_m / radii_m[:, None], radius_m)


def _per_metre(table: Table, column: str) -> int:
    return _UNITS_PER_METRE.get(table.headings[column].rpartition("_")[2], 1)


def _sphere_radius_m(path: Path, table: Table) -> float | None:
    radii = {row.number(_SPHERE) for row in table if row[_SPHERE]}
    if not radii:
        return None
    if not table.headings[_SPHERE].startswith("sphere"):
        raise InputError(
            f"{path}: the column '{table.headings[_SPHERE]}' is ambiguous. Name it "
            f"sphere_{table.headings[_SPHERE]} for a rigid sphere, or remove it for free field."
        )
    if len(radii) > 1:
        raise InputError(f"{path}: the rows give different sphere radii. Give one radius.")
    return radii.pop() / _per_metre(table, _SPHERE)
