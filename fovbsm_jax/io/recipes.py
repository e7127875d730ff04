"""Recipes: TOML files, or their JSON copies, read into nested frozen dataclasses."""

import dataclasses
import math
import os
import tomllib
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.text import read_text, suggestion

T = TypeVar("T")

_MOST_BITS = 128  # As many as a seed from NumPy's SeedSequence has.
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Path: "a path in quotes",
}


class _WrongType(InputError):
    """A value that does not fit an annotation, though it may fit another member of a union."""


def find_recipe(name_or_path: StrPath, folder: Path) -> StrPath:
    """The user's own file if there is one, else the built-in recipe of this name in `folder`."""
    name = os.fspath(name_or_path)
    if os.path.isfile(name):
        return name_or_path
    built_in = {path.stem: path for path in sorted(folder.glob("*.toml"))}
    key = name.strip().lower().replace("-", "_")
    if key in built_in:
        return built_in[key]
    if (stem := Path(key).stem) in built_in:
        raise InputError(f"{name}: no such file. For the built-in recipe, give just '{stem}'.")
    if name == Path(name).stem:
        raise InputError(f"{name}: no such recipe or file. {suggestion(name, built_in)}")
    return name_or_path


def load_recipe(path: StrPath, cls: type[T]) -> T:
    """Read a TOML file into the dataclass `cls`. Keys that it leaves out keep their defaults."""
    text = read_text(path)
    try:
        mapping = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # Besides bad syntax, a number of 5,000 digits.
        raise InputError(
            f"{path}: not valid TOML: {error}. Write `key = value`, with decimal points in "
            "numbers, and text and Windows paths in straight single quotes."
        ) from error
    return recipe_from_dict(mapping, cls, path)


def recipe_from_dict(mapping: Mapping[str, Any], cls: type[T], origin: StrPath) -> T:
    """Build the dataclass `cls` from plain values. Messages start with `origin`."""
    try:
        return _convert(mapping, cls, "")
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error


def _convert(value: Any, hint: Any, key: str, default: Any = None) -> Any:
    form, members = typing.get_origin(hint), typing.get_args(hint)
    if type(value) is int and value.bit_length() > _MOST_BITS:
        raise InputError(f"{key} is far too large. Correct it.")
    if form in (typing.Union, types.UnionType):
        for member in members:
            try:
                return _convert(value, member, key, default)
            except _WrongType:
                continue
    elif form is Literal:
        for choice in members:
            if type(choice) is type(value) and str(choice).lower() == str(value).lower():
                return choice
    elif form is tuple and isinstance(value, list | tuple):
        hints = members[:1] * len(value) if members[-1] is Ellipsis else members
        if len(hints) == len(value):
            return tuple(_convert(item, hints[i], f"{key}[{i}]") for i, item in enumerate(value))
    elif dataclasses.is_dataclass(hint) and isinstance(value, Mapping):
        return _build(value, hint, key, default)
    elif hint is float and type(value) in (int, float) and not math.isnan(value):
        return float(value)
    elif hint is int and isinstance(value, float) and value.is_integer():
        return int(value)
    elif hint is Path and isinstance(value, str | Path):
        return Path(value)
    elif hint is type(value) and hint is not float:
        return value
    raise _WrongType(f"{key or 'the recipe'} must be {_describe(hint)}, not {value!r:.60}.")


def _build(mapping: Mapping[str, Any], cls: Any, key: str, default: Any) -> Any:
    """One dataclass. A table that is given in part takes the rest from its field's `default`."""
    fields = {field.name.lower(): field for field in dataclasses.fields(cls) if field.init}
    hints = typing.get_type_hints(cls)
    prefix = f"{key}." if key else ""
    values = {}
    if isinstance(default, cls):
        defaults = {field.name: getattr(default, field.name) for field in fields.values()}
    else:
        defaults = {field.name: _default(field) for field in fields.values()}
    for given, value in mapping.items():
        field = fields.get(given.lower().replace("-", "_"))
        if field is None:
            raise InputError(f"unknown key '{prefix}{given}'. {suggestion(given, fields)}")
        name = field.name
        if name in values:
            raise InputError(f"the key '{prefix}{name}' is given twice. Remove one.")
        values[name] = _convert(value, hints[name], prefix + name, defaults[name])
    values = defaults | values
    for name, value in values.items():
        if value is dataclasses.MISSING:
            raise InputError(f"the key '{prefix}{name}' is missing. Add {_describe(hints[name])}.")
    return cls(**values)


def _default(field: dataclasses.Field) -> Any:
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def _describe(hint: Any) -> str:
    form, members = typing.get_origin(hint), typing.get_args(hint)
    if form is Literal:
        return "one of " + ", ".join(map(repr, members))
    if form is tuple:
        count = "" if members[-1] is Ellipsis else f" of {len(members)} values"
        return f"a list{count}, each {_describe(members[0])}"
    if members:
        return " or ".join(_describe(member) for member in members if member is not type(None))
    return _KINDS.get(hint, "a table of keys")


# The limits of a recipe's numbers.

Range = tuple[float, float]


def check_limits(recipe: object, limits: Mapping[str, Range], table: str = "") -> None:
    """Raise unless each named number, or [least, most] pair, is None or within its limits."""
    for name, (least, most) in limits.items():
        value = getattr(recipe, name)
        if value is not None and not np.all(np.diff([least, *np.atleast_1d(value), most]) >= 0):
            raise InputError(
                f"{table}{name} is {value}; it must lie within {least} to {most}, the least first"
            )
