"""Each public name is typed and documented, and so is what it takes and returns."""

import ast
import inspect
import itertools
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import listing
import pytest

import fovbsm_jax as fb

PACKAGE = Path(fb.__file__).parent
PUBLIC = {name: getattr(fb, name) for name in fb.__all__}
# Users pass these on whole. Their fields are working parts, which are free to change.
OPAQUE = {"Searcher", "StreamState"}
WORKING_PARTS = {"Architecture", "Placement"}


def callables(name):
    """The function, or the class's constructor and public methods, each with its docstring."""
    value = PUBLIC[name]
    if listing.is_alias(value):
        return
    if not inspect.isclass(value):
        yield name, value, inspect.getdoc(value)
        return
    for member, arguments in listing.members(value).items():
        if arguments is not None and not member.startswith("_"):
            method = inspect.unwrap(getattr(value, member))
            if method.__module__.startswith("fovbsm_jax"):
                yield f"{name}.{member}", method, inspect.getdoc(getattr(value, member))
    if listing.has_arguments(value) and name not in OPAQUE and not issubclass(value, dict):
        yield name, value, inspect.getdoc(value)


def syntax(value):
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def described(value, docstring):
    """The names under Args or Attributes, and the fields that have a docstring of their own."""
    labels = re.findall(r"(?m)^ +\**([\w, ]+):", docstring)
    names = {name.strip() for label in labels for name in label.split(",")}
    for cls in listing.own_classes(value) if inspect.isclass(value) else ():
        body = syntax(cls).body
        for field, after in itertools.pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                names.add(field.target.id)
        if cls is value and "__init__" in vars(cls):
            names |= described(None, inspect.getdoc(cls.__init__) or "")
    return names


def test_each_name_documents_its_arguments_and_result_and_has_an_example():
    problems = []
    for name, value in PUBLIC.items():
        if ">>> " not in (value.__doc__ or "") and not listing.is_alias(value):
            problems.append(f"{name} has no example")
        for label, function, docstring in callables(name):
            signature = inspect.signature(function)
            arguments = {p for p in signature.parameters if p != "self" and p[0] != "_"}
            if getattr(function, "_is_protocol", False):
                continue
            if missing := arguments - described(function, docstring or ""):
                problems.append(f"{label} does not describe {', '.join(sorted(missing))}")
            returns = function is value and not inspect.isclass(value)
            if returns and signature.return_annotation and "Returns:" not in docstring:
                problems.append(f"{label} does not say what it returns")
    assert not problems, "\n".join(problems)


def annotations(value):
    """The annotations in a function's signature, or those of a class's fields and constructor."""
    if not inspect.isclass(value):
        node = syntax(inspect.unwrap(value))
        parts = [x.annotation for x in ast.walk(node.args) if isinstance(x, ast.arg)]
        yield from ((inspect.getmodule(value), part) for part in [*parts, node.returns] if part)
        return
    for cls in listing.own_classes(value):
        for node in syntax(cls).body:
            if isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_"):
                yield inspect.getmodule(cls), node.annotation
            elif isinstance(node, ast.FunctionDef) and node.name == "__init__":
                yield from annotations(cls.__init__)


def classes_in(module, annotation, ours):
    """The names of our classes in an annotation, even behind quotes or an alias."""
    for word in re.findall(r"\b[A-Z]\w+", ast.unparse(annotation)):
        value = vars(module).get(word)
        if value is None:  # Imported for type checkers only.
            yield from {word} & ours
        else:
            yield from set(re.findall(r"fovbsm_jax[\w.]*\.(\w+)", repr(value))) & ours


def test_every_class_that_is_taken_or_returned_is_exported():
    sources = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    ours = {name for source in sources for name in re.findall(r"(?m)^class (\w+)", source)}
    used = {
        (found, label)
        for name in PUBLIC
        for label, function, _ in callables(name)
        for module, annotation in annotations(function)
        for found in classes_in(module, annotation, ours - WORKING_PARTS)
    }
    assert ("Rig", "design_filters") in used
    problems = [f"{label} uses {found}" for found, label in sorted(used) if found not in PUBLIC]
    assert not problems, "\n".join(problems)


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, fovbsm_jax; print(fovbsm_jax.__version__, *sys.modules)"
    version, *modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert re.fullmatch(r"\d+\.\d+\.\d+", version)
    assert not {"jax", "numpy", "scipy", "flax", "matplotlib"} & set(modules)


def test_a_misspelt_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Rendrer"):
        fb.Rendrer  # noqa: B018
