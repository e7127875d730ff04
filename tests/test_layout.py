import ast
import subprocess
import sys
from pathlib import Path

import pytest

import fovbsm_jax

PACKAGE = Path(fovbsm_jax.__file__).parent
LAYERS = [
    "errors",
    "acoustics",
    "filters",
    "metrics",
    "io",
    "simulation",
    "methods",
    "rendering",
    "training",
    "evaluation",
    "listening",
    "cli",
]
FILE_AND_SCREEN = {"soundfile", "sofar", "netCDF4", "pathlib", "matplotlib", "rich", "os"}


def imports(layer):
    for path in PACKAGE.glob(f"{layer}/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path.name, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS[1:])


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
assert all(getattr(fovbsm_jax, name).__doc__ for name in fovbsm_jax.__all__)
assert before.items() <= jax.config.values.items()
"""
    assert "--head-track" in subprocess.check_output(
        [sys.executable, "-c", script], encoding="utf-8"
    )
