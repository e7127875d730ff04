"""The scales on which the learned stage reads its inputs and sets its controls."""

import jax.numpy as jnp
from jaxtyping import Array


def log_scale(power: Array, floor: float) -> Array:
    """A power as the logarithm of an amplitude, which levels off at `floor`.

    Callers shift and scale it so that typical values lie within about ±2. Those constants carry
    no physics, but trained weights depend on them.
    """
    return jnp.log(jnp.maximum(power, 0) + floor) / 2


def bounded(x: Array, bound: float) -> Array:
    """About x near zero, and never beyond ±`bound`."""
    return bound * jnp.tanh(x / bound)
