"""A Flax module's arrays as a flat dictionary, each under its dotted path."""

from typing import Any, TypeVar

import jax
from flax import nnx
from jaxtyping import Array

Weights = dict[str, Array]
Network = TypeVar("Network", bound=nnx.Module)

STORED = nnx.Not(nnx.RngState)
"""What a model file holds: the parameters and any fixed arrays, but no random streams."""


def _name(path: tuple) -> str:
    return ".".join(map(str, path))


def weights_of(network: nnx.Module, which: Any = nnx.Param) -> Weights:
    """The parameters, or the arrays that the NNX filter `which` picks."""
    weights = {}
    for path, leaf in nnx.to_flat_state(nnx.state(network, which)):
        value = leaf.get_value() if isinstance(leaf, nnx.Variable) else leaf
        if value is not None:
            weights[_name(path)] = value if hasattr(value, "shape") else jax.numpy.asarray(value)
    return weights


def with_weights(network: Network, weights: Weights) -> Network:
    """A copy of the network in which the arrays that `weights` names are replaced."""
    graph, state = nnx.split(network)
    flat = dict(nnx.to_flat_state(state))
    for path, leaf in flat.items():
        if (value := weights.get(_name(path))) is not None:
            flat[path] = leaf.replace(value) if isinstance(leaf, nnx.Variable) else value
    return nnx.merge(graph, nnx.from_flat_state(flat), copy=True)


def in_mode(network: Network, training: bool) -> Network:
    """A copy with dropout and the like switched on for training, or off."""
    copy = with_weights(network, {})
    (copy.train if training else copy.eval)()
    return copy
