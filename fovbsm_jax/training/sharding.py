"""Placing arrays on every device of every process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@functools.cache
def sharding(split: bool = False) -> NamedSharding:
    """A copy on each device, or with `split` a share of the first axis."""
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    return NamedSharding(mesh, PartitionSpec("batch") if split else PartitionSpec())


def summed_over_shares(function: Callable[[Any, Any], Any], common: Any, batch: Any) -> Any:
    """The sum of `function(common, share)` over each device's share of the batch.

    Only the results are exchanged. Left to itself, XLA would gather the batch for each FFT.
    """
    if jax.device_count() == 1:
        return function(common, batch)
    copied, split = sharding(), sharding(split=True)
    return jax.shard_map(
        lambda *arguments: jax.lax.psum(function(*arguments), "batch"),
        mesh=split.mesh,
        in_specs=(copied.spec, split.spec),
        out_specs=copied.spec,
        check_vma=False,  # Otherwise each scan, a user's too, must declare what varies by device.
    )(common, batch)


def distribute(tree: Any, split: bool = False) -> Any:
    """Global arrays from this process's copy, or with `split` from its share. It does not wait."""
    placed = sharding(split)
    if jax.process_count() == 1:
        return jax.device_put(tree, placed)
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(placed, np.asarray(x)), tree
    )
