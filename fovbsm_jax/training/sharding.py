"""Placing arrays on every device of every process."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@functools.cache
def sharding(split: bool = False) -> NamedSharding:
    """A copy on each device, or with `split` a share of the first axis."""
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    return NamedSharding(mesh, PartitionSpec("batch") if split else PartitionSpec())


def distribute(tree: Any, split: bool = False) -> Any:
    """Global arrays from this process's copy, or with `split` from its share. It does not wait."""
    placed = sharding(split)
    if jax.process_count() == 1:
        return jax.device_put(tree, placed)
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(placed, np.asarray(x)), tree
    )
