"""The examples in the package's docstrings run, and print what they say."""

import doctest
import importlib
from pathlib import Path

import pytest

import fovbsm_jax

PACKAGE = Path(fovbsm_jax.__file__).parent
OPTIONS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.filterwarnings("ignore::fovbsm_jax.errors.InputWarning")
@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module(name, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])  # Some read the tiny data sets in tests/fixtures.
    module = importlib.import_module(name)
    docstrings = doctest.DocTestFinder().find(module)
    # doctest does not look inside every kind of wrapper, and would pass over its examples.
    written = Path(module.__file__).read_text(encoding="utf-8").count(">>> ")
    assert sum(len(docstring.examples) for docstring in docstrings) >= written
    runner = doctest.DocTestRunner(verbose=False, optionflags=OPTIONS)
    assert not [docstring.name for docstring in docstrings if runner.run(docstring).failed]
