"""Files of positions: tables, JSON and XML, and which reader a file needs, by its content."""

import json
import re
import warnings
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from fovbsm_jax.acoustics.arrays import FreeFieldArray, RigidSphereArray
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio.decoders import VRS_SIGNATURE, calibrated_positions_m
from fovbsm_jax.io.geometry.matrices import read_mat, read_npy
from fovbsm_jax.io.geometry.odas import parse_odas
from fovbsm_jax.io.geometry.positions import (
    UNITS_PER_METRE,
    check_microphone_count,
    free_field_array,
)
from fovbsm_jax.io.limits import MAX_GEOMETRY_BYTES, MAX_NESTING, check_count
from fovbsm_jax.io.tables import (
    NamedColumns,
    NoHeaderError,
    Row,
    Table,
    canonical_unit,
    parse_headless_table,
    parse_table,
    snake_case,
)
from fovbsm_jax.io.text import NotTextError, read_text

# Microphone positions from a table, with a header or without.

_AXES = ("x_m", "y_m", "z_m")
_SPHERE = "sphere_radius_m"
_STEMS = {"x_m": ["x"], "y_m": ["y"], "z_m": ["z"], _SPHERE: ["sphere_radius", "radius"]}
_ALIASES = {
    column: stems + [f"{stem}_{unit}" for stem in stems for unit in UNITS_PER_METRE]
    for column, stems in _STEMS.items()
}
_SURFACE_TOLERANCE = 0.05


def _parse_array_table(path: Path, text: str) -> FreeFieldArray:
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


# Microphone positions in Acoular's XML: `<pos x="…" y="…" z="…"/>` in metres.


def _parse_acoular(path: Path, text: str) -> FreeFieldArray:
    """The `pos` elements in their order."""
    rows = _pos_elements(path, text)
    if not rows:
        raise InputError(
            f"{path}: this XML has no <pos> element, so it is not one of Acoular's geometries. "
            "Save the positions as a table headed x,y,z."
        )
    rows_m = [[row.number(axis) for axis in "xyz"] for row in rows]
    array = free_field_array(path, rows_m, [f"line {row.line}" for row in rows])
    if len({z for _, _, z in rows_m}) == 1:
        warnings.warn(
            f"{path}: the array is read as lying flat, with x to the front, y to the left and z "
            "up. If it stands upright and faces the sources along z, as is usual in Acoular, give "
            "a table with the axes exchanged.",
            InputWarning,
            stacklevel=2,
        )
    return array


def _pos_elements(path: Path, text: str) -> list[Row]:
    parser, rows, open_tags = expat.ParserCreate(), [], []

    def start(tag: str, attributes: dict[str, str]) -> None:
        open_tags.append(tag)
        check_count(path, len(open_tags), MAX_NESTING, "levels of nesting", "Flatten it.")
        if tag == "pos":
            cells = {name.lower(): value for name, value in attributes.items()}
            rows.append(Row(path, parser.CurrentLineNumber, cells, {}, grouping_marks=""))

    def refuse_doctype(*_: object) -> None:
        """Only a DOCTYPE can declare entities, which may expand hugely or name other files."""
        raise InputError(f"{path}: XML with a DOCTYPE or entities is not read. Remove them.")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_tags.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{path}, line {error.lineno}: {cause}. Correct the XML.") from error
    return rows


# Microphone positions as a JSON list.

_EXAMPLE = "Give a list such as [[0.1, 0.05, 0], [0.1, -0.05, 0]], in metres."


def _parse_json_list(path: Path, text: str) -> FreeFieldArray:
    """A list of [x, y, z] or of {"x", "y", "z"}, or three lists; alone, or in an object."""
    try:
        value = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}. Correct the JSON.") from error
    except RecursionError as error:
        raise InputError(f"{path}: it is nested too deeply. {_EXAMPLE}") from error
    per_metre = 1
    if not isinstance(value, list | dict):
        raise InputError(f"{path}: there is no list of positions in it. {_EXAMPLE}")
    if isinstance(value, dict):
        per_metre = _stated_unit(path, value)
        value = _only_list(path, value)
    if _is_list_of(value, list) and len(value) in (2, 3):
        lengths = {len(row) for row in value}
        if len(lengths) == 1 and lengths.pop() > 3:
            value = [list(position) for position in zip(*value, strict=True)]
    check_microphone_count(path, len(value))
    rows_m = [
        _coordinates_m(f"{path}, position {number}", item, per_metre)
        for number, item in enumerate(value, 1)
    ]
    return free_field_array(path, rows_m)


def _is_list_of(value: Any, kind: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, kind) for x in value)


def _only_list(path: Path, entries: dict[str, Any]) -> list[Any]:
    names = [name for name, value in entries.items() if _is_list_of(value, list | dict)]
    if len(names) > 1:
        raise InputError(
            f"{path}: it is ambiguous which of {', '.join(names)} holds the positions. Keep one."
        )
    if not names:
        raise InputError(f"{path}: there is no list of positions in it. {_EXAMPLE}")
    return entries[names[0]]


def _stated_unit(path: Path, entries: dict[str, Any]) -> int:
    unit = entries.get("unit", entries.get("units", "m"))
    if not isinstance(unit, str) or unit.lower() not in UNITS_PER_METRE:
        raise InputError(f'{path}: its unit is unknown. Give "m", "cm" or "mm".')
    return UNITS_PER_METRE[unit.lower()]


def _coordinates_m(origin: str, item: Any, per_metre: int) -> list[float]:
    """An object's keys may give their own unit, as a table's headings do."""
    values, scales = item, [per_metre] * 3
    if isinstance(item, dict):
        found, axes = {}, "xy"
        for key, value in item.items():
            axis, _, unit = snake_case(key).partition("_")
            if axis == "z":
                axes = "xyz"
            if axis in ("x", "y", "z") and (not unit or unit in UNITS_PER_METRE):
                found[axis] = value, UNITS_PER_METRE.get(unit, per_metre)
        pairs = [found.get(axis, (None, 1)) for axis in axes]
        values, scales = [value for value, _ in pairs], [scale for _, scale in pairs]
    if not _is_list_of(values, float) or len(values) > 3:
        raise InputError(f"{origin}: this is not x, y and z as numbers. {_EXAMPLE}")
    return [value / scale for value, scale in zip(values, scales, strict=False)]


# Which reader a file needs, judged by its content, and the example files.

_XML = re.compile(r"\s*<")
_JSON = re.compile(r"\s*(\{|\[\s*[\[\]{\d-])")  # But not a title such as "[draft]".
_ODAS = re.compile(r"\bmics\s*[=:]")
_FOLDER = Path(__file__).with_name("arrays")
EXAMPLE_ARRAYS = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}


def read_geometry(path: Path) -> FreeFieldArray:
    """The microphones in a table, `.npy`, `.mat`, JSON, Acoular's XML, ODAS's `.cfg` or `.vrs`."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"MATLAB"):
        return read_mat(path)
    if start == VRS_SIGNATURE:
        return free_field_array(path, calibrated_positions_m(path))
    size = path.stat().st_size
    check_count(path, size, MAX_GEOMETRY_BYTES, "bytes", "Does it hold the positions alone?")
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path)
    try:
        text = read_text(path)
    except NotTextError as error:
        raise InputError(
            f"{path}: this is a workbook, an archive or damaged text. Save the positions as "
            "CSV, .npy, .mat or JSON, or measured responses as SOFA."
        ) from error
    if _XML.match(text):
        return _parse_acoular(path, text)
    if _JSON.match(text) or path.suffix.lower() == ".json":
        return _parse_json_list(path, text)
    if path.suffix.lower() != ".csv" and _ODAS.search(re.sub("#.*", "", text)):
        return parse_odas(path, text)
    return _parse_array_table(path, text)
