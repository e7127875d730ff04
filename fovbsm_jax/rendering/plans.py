"""A method's plan, checked, and wired to the microphones as they were recorded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.apply import mix
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.checks import check_shapes
from fovbsm_jax.methods.engine import Engine
from fovbsm_jax.methods.interface import HISTORY, Plan, Spectra

Routing = Float[Array, "used mic"]
"""From the recorded signals to those that an engine works on."""


def checked_plan(engine: Engine, rig: Rig, estimate: Any) -> Plan:
    """`engine.plan`, with a message for a wrong shape."""
    if isinstance(estimate, Estimate) and not hasattr(engine.estimator, "plan"):
        estimate = check_shapes(engine.method, rig, estimate)
    plan = engine.plan(rig, estimate)
    if not isinstance(plan, Plan):
        raise InputError(
            f"{engine.method}: `plan` returned {type(plan).__name__}. Return fb.Plan(filters)."
        )
    if jnp.shape(plan.filters) != (wanted := (rig.hop + 1, 2, rig.array.count)):
        raise InputError(
            f"{engine.method}: the plan's filters have the shape {jnp.shape(plan.filters)}; they "
            f"must be (bin, ear, mic) = {wanted}."
        )
    return plan._replace(filters=jnp.asarray(plan.filters, rig.design.whitener.dtype))


def checked_variation(
    variation: Callable[[Spectra], Any], spectra: Spectra
) -> tuple[Array, Array | None]:
    """What frame-by-frame control adds, and any share of the filters' output that it keeps."""
    added, wanted = variation(spectra), (2, spectra.shape[1] - HISTORY, spectra.shape[2])
    added, kept = added if isinstance(added, tuple) else (added, None)
    if jnp.shape(added) != wanted:
        raise InputError(
            f"the method's plan: its variation returned the shape {jnp.shape(added)} for spectra "
            f"of {spectra.shape}; it must be (ear, frame, bin) = {wanted}."
        )
    if kept is not None and jnp.shape(kept) != wanted[1:2]:
        raise InputError(
            f"the method's plan: its variation returned shares of the shape {jnp.shape(kept)}; "
            f"there must be one for each of the {wanted[1]} frames."
        )
    return added, kept


def route(routing: Routing, spectra: Spectra) -> Spectra:
    """The spectra that the engine works on."""
    weights = routing[:, :, None, None]
    return jax.lax.complex(mix(weights, spectra.real), mix(weights, spectra.imag))


class _Routed(NamedTuple):
    variation: Callable[[Spectra], Array]
    routing: Routing

    def __call__(self, spectra: Spectra) -> Array:
        return self.variation(route(self.routing, spectra))


def routed_plan(plan: Plan, routing: Routing | None) -> Plan:
    """The plan for the recorded signals. A microphone that is left out gets zeros."""
    if routing is None:
        return plan
    parts = (einsum("feu,um->fem", x, routing) for x in (plan.filters.real, plan.filters.imag))
    variation: Any = None if plan.variation is None else _Routed(plan.variation, routing)
    return Plan(jax.lax.complex(*parts), variation)
