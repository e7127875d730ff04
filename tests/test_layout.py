import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fovbsm_jax
from fovbsm_jax.methods.registry import BUILT_IN

PACKAGE = Path(fovbsm_jax.__file__).parent
LAYERS = [
    "errors",
    "acoustics",
    "filters",
    "metrics",
    "io",
    "compiling",
    "locating",
    "simulation",
    "microphones",
    "methods",
    "rendering",
    "live",
    "training",
    "evaluation",
    "listening",
    "checking",
    "cli",
]
FILE_AND_SCREEN = {"soundfile", "sofar", "netCDF4", "pathlib", "matplotlib", "rich", "os"}


def nodes(layer):
    for path in sorted([*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(PACKAGE).as_posix(), node


def imports(layer):
    """Each file with the dotted parts of each thing that it imports, at any depth in the file."""
    for name, node in nodes(layer):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            names = (alias.name for alias in node.names if not alias.name.startswith("__"))
            yield from ((name, [*node.module.split("."), last]) for last in names)
        elif isinstance(node, ast.Import):
            yield from ((name, alias.name.split(".")) for alias in node.names)


def test_every_folder_and_module_is_a_layer():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders | {path.stem for path in PACKAGE.glob("[!_]*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_down(layer):
    used = {
        (name, parts[1]) for name, parts in imports(layer) if parts[0] == "fovbsm_jax" and parts[1:]
    }
    assert used
    assert not {pair for pair in used if LAYERS.index(pair[1]) > LAYERS.index(layer)}


@pytest.mark.parametrize("layer", ["acoustics", "filters", "metrics"])
def test_the_pure_layers_touch_no_files(layer):
    assert not {(name, parts[0]) for name, parts in imports(layer) if parts[0] in FILE_AND_SCREEN}


@pytest.mark.parametrize("layer", ["io", "rendering", "training", "evaluation"])
def test_the_layers_around_the_methods_name_no_built_in_one(layer):
    """They import no method's own module, and no text in their code is a method's name."""
    own_modules = {"fixed", *(path.parent.name for path in PACKAGE.glob("methods/*/__init__.py"))}
    assert {"net", "focus"} <= own_modules
    named = {
        (name, ".".join(parts))
        for name, parts in imports(layer)
        if parts[:2] == ["fovbsm_jax", "methods"] and own_modules & set(parts[2:3])
    }
    a_name = re.compile(f"({'|'.join(BUILT_IN)})(-[a-z-]*)?")
    named |= {
        (name, node.value)
        for name, node in nodes(layer)
        if isinstance(node, ast.Constant) and a_name.fullmatch(str(node.value))
    }
    assert not named


def test_help_loads_no_jax_and_the_public_names_change_no_jax_setting():
    script = """
import contextlib, sys
import fovbsm_jax
from fovbsm_jax.cli.main import COMMANDS, main
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
assert all(getattr(fovbsm_jax, name) for name in fovbsm_jax.__all__)
assert before.items() <= jax.config.values.items()
"""
    assert "--head-track" in subprocess.check_output(
        [sys.executable, "-c", script], encoding="utf-8"
    )
