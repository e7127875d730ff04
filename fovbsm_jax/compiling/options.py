"""How rendering and the search are compiled. These options concern XLA's CPU backend alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_USUAL = {"xla_cpu_use_fusion_emitters": False}
"""For our many small operations on complex numbers, XLA's older emitters compile in half the
time, and their code is no slower. JAX 0.12 no longer has them."""
_HASTY = _USUAL | {"xla_backend_optimization_level": 0}
"""Compiles 2.5 times faster again, and runs about three times slower."""


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this is a CPU, and this version of XLA has the option."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compiler_options(hasty: bool = False) -> dict[str, Any]:
    """`hasty` is for a program that will run for less time than optimising it would take."""
    return {name: x for name, x in (_HASTY if hasty else _USUAL).items() if _is_known(name, x)}


with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def tracing() -> bool:
    """Whether the caller is inside `jit`, `grad` or the like, where options cannot be given."""
    return get_opaque_trace_state() != _NOT_TRACING


def tuned_jit(function: Callable, hasty: bool = False, **jit_options: Any) -> Callable:
    """`jax.jit` with `compiler_options`. Inside another trace it is the plain function."""

    @functools.cache
    def jitted() -> Callable:
        return jax.jit(function, compiler_options=compiler_options(hasty), **jit_options)

    return lambda *arguments: (function if tracing() else jitted())(*arguments)
