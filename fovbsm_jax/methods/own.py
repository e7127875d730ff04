"""A user's own method: finding it from `module:Class`, and how it learns through the solve."""

import importlib
import inspect
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from flax import nnx
from jaxtyping import Array

from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.methods.engine import adapt
from fovbsm_jax.methods.interface import Plan, check_shapes
from fovbsm_jax.methods.learning import Batch, Learning, Outcome, Terms
from fovbsm_jax.metrics.nmse import nmse_db

# Finding a user's method from the text `module:Class`. Only a user's own words lead here.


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


def require_module(method: Any) -> nnx.Module:
    """The method, if it is a Flax NNX module with weights that we can train and store."""
    name, linen = type(method).__name__, sys.modules.get("flax.linen")
    if linen is not None and isinstance(method, linen.Module):
        raise InputError(
            f"{name} is a Flax Linen module, which does not hold its weights. Write it with "
            "flax.nnx, or keep it in an nnx.Module through flax.nnx.bridge.ToNNX."
        )
    if not isinstance(method, nnx.Module) or not jax.tree.leaves(nnx.state(method, nnx.Param)):
        raise InputError(
            f"{name} has no weights to train or load. Make it a flax.nnx.Module, with layers or "
            "nnx.Param attributes."
        )
    return method


def _nmse(outcome: Outcome) -> Terms:
    return {"nmse": nmse_db(outcome.output, outcome.reference, outcome.rig.frequencies_hz).mean()}


def _reseeded(module: nnx.Module, seed: Array | None) -> Any:
    """A copy that one scene may change, with random streams of its own."""
    graph, keys, *rest = nnx.split(module, nnx.RngKey, ...)
    if seed is not None:
        keys = jax.tree.map(lambda key: jax.random.fold_in(key, seed), keys)
    return nnx.merge(graph, keys, *rest, copy=True)


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _ConcreteRig:
    """A rig that `jit` does not trace. Each gets a compiled step of its own."""

    rig: Rig


@dataclass(frozen=True)
class OwnLearning(Learning):
    """Training starts from the weights that the module has, and leaves the module as it is."""

    module: nnx.Module

    def __post_init__(self) -> None:
        if jax.tree.leaves(nnx.state(require_module(self.module), nnx.BatchStat)):
            raise InputError(
                f"{type(self.module).__name__} keeps batch statistics, but `estimate` sees one "
                "scene at a time. Use nnx.LayerNorm or nnx.GroupNorm in the place of nnx.BatchNorm."
            )

    @property
    def one_array(self) -> bool:  # type: ignore[override]
        return bool(adapt(type(self.module).__name__, self.module).one_array)

    def build(self, seed: int, dtype: Any = None) -> nnx.Module:
        return self.outline()

    def outline(self, dtype: Any = None) -> nnx.Module:
        return nnx.clone(self.module)

    def context(self, rig: Rig) -> _ConcreteRig | None:
        """`prepare` sees the rig's values, as it does in rendering."""
        method = adapt(type(self.module).__name__, self.module)
        return _ConcreteRig(rig) if "prepare" in method.parts else None

    def losses(
        self, module: nnx.Module, rig: Rig, context: _ConcreteRig | None, batch: Batch
    ) -> Terms:
        return self.losses_by(_nmse, module, rig, context, batch)

    def attempt(
        self, module: nnx.Module, rig: Rig, context: _ConcreteRig | None, scene: Batch
    ) -> tuple[Estimate, Plan]:
        name = type(module).__name__
        method = adapt(name, _reseeded(module, scene.seeds))
        if context is not None:
            with jax.ensure_compile_time_eval():  # Only what depends on the weights is traced.
                method = adapt(name, method.prepare(context.rig))
        estimate = check_shapes(name, rig, method.estimate(rig, stft(scene.microphones, rig.hop)))
        return estimate, method.plan(rig, estimate)
