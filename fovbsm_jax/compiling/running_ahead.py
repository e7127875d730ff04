"""Keeping a device busy while Python reads its earlier results."""

import collections
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def running_ahead(items: Iterable[Item], count: int = 1) -> Iterator[Item]:
    """The same items, each given only once `count` later ones have been made.

    JAX starts a program and returns at once. So if making an item starts one, it runs while the
    caller works on the item before.
    """
    waiting: collections.deque[Item] = collections.deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting
