"""Microphone positions as a JSON list."""

import json
from pathlib import Path
from typing import Any

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.geometry.positions import (
    UNITS_PER_METRE,
    check_microphone_count,
    free_field_array,
)
from fovbsm_jax.io.tables.reader import snake_case

_EXAMPLE = "Give a list such as [[0.1, 0.05, 0], [0.1, -0.05, 0]], in metres."


def parse_json_list(path: Path, text: str) -> FreeFieldArray:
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
