"""A trained network, and its weights as a flat dictionary."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from flax import nnx
from jaxtyping import Array

from fovbsm_jax.methods.focus.refiner import Refiner
from fovbsm_jax.methods.net.crnn import FovNet, NetworkSize

Weights = dict[str, Array]
Network = TypeVar("Network", bound=nnx.Module)
LearnedMethod = Literal["net", "focus"]


@dataclass(frozen=True)
class Architecture:
    """What it takes to build a network. `mics` and `size` concern `net` alone."""

    method: LearnedMethod
    mics: int = 0
    size: NetworkSize | None = None

    def build(self, seed: int = 0, dtype: Any = None) -> nnx.Module:
        """A freshly initialised network."""
        if self.size is None:
            return Refiner(nnx.Rngs(seed))
        return FovNet(self.mics, self.size, nnx.Rngs(seed), dtype)


@dataclass(frozen=True)
class Model:
    """A network with the record of what it was trained for."""

    architecture: Architecture
    network: Any
    array_name: str = ""
    array_signature: list[float] = field(default_factory=list)
    training: dict[str, Any] = field(default_factory=dict)


def _name(path: tuple) -> str:
    return ".".join(map(str, path))


def weights_of(network: nnx.Module) -> Weights:
    """Each parameter under its dotted path."""
    return {_name(path): leaf.get_value() for path, leaf in nnx.to_flat_state(nnx.state(network))}


def with_weights(network: Network, weights: Weights) -> Network:
    """A copy of the network with these parameters."""
    graph, state = nnx.split(network)
    flat = {path: leaf.replace(weights[_name(path)]) for path, leaf in nnx.to_flat_state(state)}
    return nnx.merge(graph, nnx.from_flat_state(flat))
