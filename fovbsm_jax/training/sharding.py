"""Splitting batches among JAX's devices, for training and for scoring."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# Training: every device of every process.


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


# Scoring: the devices of this process alone.


def local_mesh() -> Mesh:
    """This process's devices, along the axis of a batch."""
    return Mesh(np.array(jax.local_devices()), ("batch",))


def sharded_map(function: Callable, mesh: Mesh, batch: Any, *shared: Any) -> Any:
    """`function(item, *shared)` over the batch's first axis, of which each device takes a share."""
    split, whole = PartitionSpec("batch"), PartitionSpec()
    return jax.shard_map(
        jax.vmap(function, (0, *[None] * len(shared))),
        mesh=mesh,
        in_specs=(split, *[whole] * len(shared)),
        out_specs=split,
        check_vma=False,
    )(batch, *shared)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _measure_batch(measure: Callable, rate_hz: int, mesh: Mesh, batch: Any, *shared: Any) -> Any:
    return sharded_map(functools.partial(measure, rate_hz=rate_hz), mesh, batch, *shared)


def start_measuring(
    measure: Callable, items: Mapping[str, np.ndarray], *shared: np.ndarray, rate_hz: int
) -> Callable[[], dict[str, Any]]:
    """Start `measure(item, *shared, rate_hz)` for each item, and give what waits for the results.

    A batch has one item for each device, so one compiled program serves any number of items.
    """
    mesh, arrays, batches = local_mesh(), list(items.values()), []
    for start in range(0, len(arrays), mesh.size):
        filled = (arrays[start:] + arrays[-1:] * mesh.size)[: mesh.size]
        batch = np.stack(np.broadcast_arrays(*filled))
        batches.append(_measure_batch(measure, rate_hz, mesh, batch, *shared))

    def results() -> dict[str, Any]:
        found = jax.device_get(batches)
        return {
            label: jax.tree.map(lambda x, k=k: x[k % mesh.size], found[k // mesh.size])
            for k, label in enumerate(items)
        }

    return results
