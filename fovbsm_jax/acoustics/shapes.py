"""Checking shapes at the public door. Shapes are static, so this costs nothing under `jit`."""

from typing import Any

import numpy as np

from fovbsm_jax.errors import InputError


def check_shape(name: str, value: Any, *layouts: str, **sizes: int) -> tuple[int, ...]:
    """The shape of the argument `name`, which must fit one of the `layouts`.

    A layout names its axes as jaxtyping does: "bin #mic 3" has a length of 3 on its last axis, and
    may have 1 in place of `mic`. "" is a scalar, and a leading "..." is any further axes. An axis
    may have any length unless `sizes` gives it one.
    """
    shape = _shape(value)
    if any(_fits(shape, layout.split(), sizes) for layout in layouts):
        return shape
    wanted = " or ".join(_describe(layout.split(), sizes) for layout in layouts)
    batched = any(_fits(shape[1:], layout.split(), sizes) for layout in layouts)
    advice = " For a batch, use jax.vmap." if batched else ""
    raise InputError(f"`{name}` has the shape {shape}, but must be {wanted}.{advice}")


def _shape(value: Any) -> tuple[int, ...]:
    """As `np.shape`, which fails on a list of traced values."""
    if isinstance(value, list | tuple) and value:
        return (len(value), *_shape(value[0]))
    return tuple(np.shape(value))


def _fits(shape: tuple[int, ...], axes: list[str], sizes: dict[str, int]) -> bool:
    if axes[:1] == ["..."]:
        axes = axes[1:]
        shape = shape[max(len(shape) - len(axes), 0) :]
    return len(shape) == len(axes) and all(
        length == (int(axis) if axis.isdigit() else sizes.get(axis.lstrip("#"), length))
        or (length == 1 and axis.startswith("#"))
        for length, axis in zip(shape, axes, strict=True)
    )


def _describe(axes: list[str], sizes: dict[str, int]) -> str:
    names = [axis.lstrip("#") for axis in axes]
    parts = [f"{name}={sizes[name]}" if name in sizes else name for name in names]
    return f"({', '.join(parts)})" if parts else "one number"
