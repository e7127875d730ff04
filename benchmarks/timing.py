"""Timing with compilation kept apart."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """The median time of a call, what the first call took beyond that, and its result."""

    seconds: float
    compile_s: float
    result: Any


def side_by_side(
    calls: dict[Any, Callable[[], Any]], rounds: int, in_a_row: int = 1
) -> dict[Any, Timing]:
    """Time the calls in turn, round after round, so that all meet the same machine.

    In its turn each is called `in_a_row` times, as a loop over it would: the first of these finds
    the caches full of the others' data.
    """
    times: dict[Any, list[float]] = {name: [] for name in calls}
    results = {}
    for repeats in [1] + [in_a_row] * rounds:
        for name, call in calls.items():
            for _ in range(repeats):
                start = time.perf_counter()
                results[name] = jax.block_until_ready(call())
                times[name].append(time.perf_counter() - start)
    medians = {name: float(np.median(seconds[1:])) for name, seconds in times.items()}
    return {
        name: Timing(median, max(times[name][0] - median, 0), results[name])
        for name, median in medians.items()
    }


def timed(call: Callable[[], Any], rounds: int = 5) -> Timing:
    """Time one call."""
    return side_by_side({"": call}, rounds)[""]


def require(condition: Any, what: str) -> None:
    """A benchmark whose output is wrong has measured nothing."""
    if not condition:
        raise SystemExit(f"benchmark output is wrong: {what}")
