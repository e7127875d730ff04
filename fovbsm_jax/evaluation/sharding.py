"""Work on all of this process's JAX devices at once."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


def over_devices(work: Callable[[int, Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`work(slot, item)` for each item, in order, in batches of one item for each device.

    A method decides in Python where to cut a scene, so a batch cannot be one compiled program.
    Each device gets a thread instead. `slot` is the device's number, for what it keeps.
    """
    devices = jax.local_devices()
    if len(devices) == 1:
        yield from (work(0, item) for item in items)
        return

    def on_its_device(slot: int, item: Item) -> Result:
        with jax.default_device(devices[slot]):
            return work(slot, item)

    with ThreadPoolExecutor(len(devices)) as pool:
        for start in range(0, len(items), len(devices)):
            batch = items[start : start + len(devices)]
            yield from pool.map(on_its_device, range(len(batch)), batch)
