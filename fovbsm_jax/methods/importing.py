"""Finding a user's method from the text `module:Class`. Only a user's own words lead here."""

import importlib
import inspect
import os
import sys
from pathlib import Path
from typing import Any

from flax import nnx

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.text import suggestion


def _import(spec: str, module: str) -> Any:
    """A module on the path or in the working folder, or a `.py` file."""
    folder = os.getcwd()
    if module.endswith(".py"):
        if not Path(module).is_file():
            raise InputError(f"{spec}: there is no file {module}.")
        folder, module = str(Path(module).resolve().parent), Path(module).stem
    elif not all(part.isidentifier() for part in module.split(".")):
        raise InputError(f"{spec}: write a method as module:Class or file.py:Class.")
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        return importlib.import_module(module)
    except Exception as error:  # The user's module can raise anything.
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(
                f"{spec}: the module {module} cannot be found. Run from its folder, put that on "
                "PYTHONPATH, or give its file as path/to/file.py:Class."
            ) from error
        raise InputError(f"{spec}: importing it failed: {type(error).__name__}: {error}") from error


def as_method(name: str, given: Any, seed: int = 0) -> Any:
    """The object if it is a method. A class is built, with seeded `rngs` if it takes them."""
    if not callable(getattr(given, "estimate", None)):
        raise InputError(f"{name} is not a method: it has no function `estimate(rig, spectra)`.")
    if not inspect.isclass(given):
        return given
    signature = inspect.signature(given.__init__)
    arguments = {"rngs": nnx.Rngs(seed)} if "rngs" in signature.parameters else {}
    try:
        signature.bind(None, **arguments)
    except TypeError as error:
        raise InputError(
            f"{name}: it cannot be built ({error}). Give its arguments defaults, or name an "
            "instance of it."
        ) from error
    return given(**arguments)


def import_method(spec: str, seed: int = 0) -> Any:
    """The method that `module:Class`, `module:instance` or `file.py:Class` names."""
    module_name, _, attribute = spec.rpartition(":")
    module = _import(spec, module_name)
    if not hasattr(module, attribute):
        methods = [name for name, value in vars(module).items() if hasattr(value, "estimate")]
        hint = suggestion(attribute, methods) if methods else "It has no method at all."
        raise InputError(f"{spec}: {attribute!r} cannot be found in {module_name}. {hint}")
    return as_method(spec, getattr(module, attribute), seed)
