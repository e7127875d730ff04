"""The public names, arguments, members and flags of whichever fovbsm_jax is importable.

Each `released_*.json` is what this script printed for that release. Never regenerate one: give a
later release a file of its own.
"""

import ast
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import textwrap
import typing
from pathlib import PurePath

import fovbsm_jax
from fovbsm_jax.cli.main import COMMANDS, main


def plain(value):
    """A default as JSON that is the same on every machine."""
    if value is inspect.Parameter.empty or value is dataclasses.MISSING:
        return "<required>"
    if inspect.isroutine(value):
        return "<function>"
    if dataclasses.is_dataclass(value):
        return {name: plain(item) for name, item in vars(value).items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, PurePath):
        return value.as_posix()
    if value is None or isinstance(value, bool | int | str):
        return value
    return value if isinstance(value, float) and abs(value) < float("inf") else repr(value)


def arguments(function):
    """Each argument's name, kind and default, in order."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, plain(p.default)] for p in parameters if p.name != "self"]


def own_classes(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("fovbsm_jax")]


def is_method(value):
    return callable(value) and inspect.isroutine(value)


def members(cls):
    """Methods with their arguments; fields, properties and attributes with None."""
    names = set()
    for base in own_classes(cls):
        names |= {*vars(base), *inspect.get_annotations(base)}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if stored and ast.unparse(node.value) == "self":
                names.add(node.attr)
    public = {name for name in names if not name.startswith("_")}
    public |= names & {"__call__", "__getitem__", "__iter__", "__len__"}
    found = {name: getattr(cls, name, None) for name in sorted(public)}
    return {name: arguments(x) if is_method(x) else None for name, x in found.items()}


def is_alias(value):
    """Whether a name stands for a union or a kind of array, which have no docstring of ours."""
    return not getattr(value, "__module__", "").startswith("fovbsm_jax")


def has_arguments(value):
    """Exceptions, typed dictionaries and aliases of types have none of their own."""
    is_error = inspect.isclass(value) and issubclass(value, BaseException)
    return not (is_error or typing.is_typeddict(value) or is_alias(value))


def public_names():
    """The arguments of each function, class and method. Other members have None."""
    listing = {}
    for name in fovbsm_jax.__all__:
        value = getattr(fovbsm_jax, name)
        listing[name] = arguments(value) if has_arguments(value) else None
        if inspect.isclass(value):
            listing |= {f"{name}.{member}": found for member, found in members(value).items()}
    return listing


def flags():
    """The default of each flag that a command's --help shows, and of its positional arguments."""
    listing = {}
    for command in COMMANDS:
        options = importlib.import_module(f"fovbsm_jax.cli.{command}").Options
        for choice in typing.get_args(options) or [options]:
            words = [command] if choice is options else [command, choice.__name__.lower()]
            with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
                main([*words, "--help"])
            shown = set(re.findall(r"--[a-z0-9-]+", text.getvalue()))
            for field in dataclasses.fields(choice):
                flag = "--" + field.name.replace("_", "-")
                key = flag if flag in shown else field.name.upper()
                listing[" ".join([*words, key])] = plain(field.default)
                if (negated := f"--no-{flag[2:]}") in shown:
                    listing[" ".join([*words, negated])] = plain(field.default)
    return listing


if __name__ == "__main__":
    sections = []
    for title, listing in {"names": public_names(), "flags": flags()}.items():
        rows = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in listing.items())
        sections.append(f'"{title}": {{\n' + ",\n".join(rows) + "\n}")
    print("{" + ",\n".join(sections) + "}")
