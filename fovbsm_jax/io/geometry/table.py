"""Microphone positions from a table, with a header or without."""

import warnings
from pathlib import Path

import numpy as np

from fovbsm_jax.acoustics.arrays import FreeFieldArray, RigidSphereArray
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.geometry.positions import (
    UNITS_PER_METRE,
    check_microphone_count,
    free_field_array,
)
from fovbsm_jax.io.tables import Table
from fovbsm_jax.io.tables.reader import (
    NamedColumns,
    NoHeaderError,
    parse_headless_table,
    parse_table,
)
from fovbsm_jax.io.tables.rows import canonical_unit

_AXES = ("x_m", "y_m", "z_m")
_SPHERE = "sphere_radius_m"
_STEMS = {"x_m": ["x"], "y_m": ["y"], "z_m": ["z"], _SPHERE: ["sphere_radius", "radius"]}
_ALIASES = {
    column: stems + [f"{stem}_{unit}" for stem in stems for unit in UNITS_PER_METRE]
    for column, stems in _STEMS.items()
}
_SURFACE_TOLERANCE = 0.05


def parse_array_table(path: Path, text: str) -> FreeFieldArray:
    """One microphone a row, in free field, or on a rigid sphere if a row gives its radius."""
    table = _find_table(path, text)
    check_microphone_count(path, len(table.rows))
    axes = [axis for axis in _AXES if axis in table.headings]
    rows_m = np.stack([table.numbers(axis) / _per_metre(table, axis) for axis in axes], -1)
    array = free_field_array(path, rows_m, [f"line {row.line}" for row in table])
    radius_m = _sphere_radius_m(path, table)
    if radius_m is None:
        return array
    radii_m = np.linalg.norm(array.positions_m, axis=-1)
    for row, distance_m in zip(table, radii_m, strict=True):
        if not abs(distance_m - radius_m) < _SURFACE_TOLERANCE * radius_m:
            raise row.error(
                f"this microphone is {distance_m:.4g} m from the centre, so not on the sphere of "
                f"radius {radius_m:.4g} m. Correct the position, or the radius and its unit."
            )
    return RigidSphereArray(array.positions_m * radius_m / radii_m[:, None], radius_m)


def _find_table(path: Path, text: str) -> Table:
    """The columns headed x, y and z; else those headed x and y; else bare numbers."""
    try:
        return parse_table(path, text, NamedColumns(_AXES, [_SPHERE], _ALIASES), comments=True)
    except NoHeaderError as error:
        no_header = error
    try:
        flat = NamedColumns(_AXES[:2], [_AXES[2], _SPHERE], _ALIASES)
        table = parse_table(path, text, flat, comments=True)
    except NoHeaderError:
        if headless := parse_headless_table(path, text, _AXES, fewest=2):
            return headless
        raise no_header from None
    warnings.warn(
        f"{path}: no column is headed z, so all microphones are put at z = 0.",
        InputWarning,
        stacklevel=2,
    )
    return table


def _per_metre(table: Table, column: str) -> int:
    in_heading = canonical_unit(table.headings[column].rpartition("_")[2]) or None
    return UNITS_PER_METRE[table.unit(column, in_heading, ("m", "cm", "mm")) or "m"]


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
