"""Checking arguments at the public door. Shapes are static, so this costs nothing under `jit`."""

from typing import Any

import jax.numpy as jnp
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


def check_waves(frequencies_hz: Any, directions: Any, nearness: Any = 0.0) -> None:
    """The arguments that every steering function shares."""
    check_shape("frequencies_hz", frequencies_hz, "bin")
    count, _ = check_shape("directions", directions, "direction 3")
    # One direction may come at several distances.
    sizes = {"direction": count} if count > 1 else {}
    check_shape("nearness", nearness, "", "#direction", **sizes)


def check_broadcast(**shapes: tuple[int, ...]) -> None:
    """Raise unless the arguments, given as their shapes, broadcast against each other."""
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"`{name}` {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"The shapes of {listed} do not broadcast. For a batch, use jax.vmap."
        ) from None


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless the argument is an integer of at least `least`."""
    whole = np.ndim(value) == 0 and np.issubdtype(np.asarray(value).dtype, np.integer)
    if not whole or value < least:
        raise InputError(f"`{name}` is {value!r}, but must be an integer of at least {least}.")


def check_not_negative(name: str, value: Any) -> None:
    """Raise if the argument is negative or NaN. Values on a device are not waited for."""
    if isinstance(value, int | float | np.ndarray | np.number) and not np.all(value >= 0):
        raise InputError(f"`{name}` must be 0 or more, but has {np.min(value)}.")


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


# The arguments of the metrics.

_LOWEST_RATE_HZ = 8000


def check_waveforms(output: Any, reference: Any, rate_hz: int) -> None:
    """Raise unless both are real signals of one shape, (..., 2, sample), at a usable rate."""
    for name, signal in (("output", output), ("reference", reference)):
        shape = np.shape(signal)
        if jnp.iscomplexobj(signal):
            raise InputError(f"{name} is complex. Give waveforms, not their spectra.")
        if len(shape) < 2 or shape[-2] != 2 or shape[-1] == 0:
            hint = " Transpose it." if shape[-1:] == (2,) and len(shape) > 1 else ""
            raise InputError(f"{name} must be shaped (..., 2 ears, sample), not {shape}.{hint}")
    check_alike(output=output, reference=reference)
    if np.ndim(rate_hz) or not _LOWEST_RATE_HZ <= rate_hz < np.inf or rate_hz != int(rate_hz):
        raise InputError(
            f"rate_hz must be a whole number of Hz from {_LOWEST_RATE_HZ} up, not {rate_hz}."
        )


def check_alike(**arrays: Any) -> None:
    """Raise unless the two arrays have one shape."""
    (first, one), (second, other) = arrays.items()
    if np.shape(one) != np.shape(other):
        raise InputError(
            f"{first} is shaped {np.shape(one)} and {second} {np.shape(other)}. "
            "Give both the same shape."
        )


def _check_bins(name: str, bins: int, frequencies_hz: Any) -> None:
    """Raise unless there is one frequency for each bin."""
    if np.shape(frequencies_hz) != (bins,):
        raise InputError(
            f"{name} has {bins} bins, but frequencies_hz is shaped {np.shape(frequencies_hz)}. "
            "Give the frequency of each bin."
        )


def check_pair(name: str, pair: Any, frequencies_hz: Any = None) -> None:
    """Raise unless this is one spectrum for each ear, shaped (bin, 2)."""
    shape = np.shape(pair)
    if len(shape) != 2 or shape[1] != 2:
        raise InputError(
            f"{name} must be shaped (bin, 2 ears), not {shape}. For a signal shaped (2, sample), "
            "give jnp.fft.rfft(signal).T."
        )
    if frequencies_hz is not None:
        _check_bins(name, shape[0], frequencies_hz)


def check_spectra(name: str, spectra: Any, frequencies_hz: Any) -> None:
    """Raise unless this is an STFT, shaped (ear, frame, bin)."""
    shape = np.shape(spectra)
    if len(shape) != 3:
        raise InputError(
            f"{name} must be shaped (ear, frame, bin), not {shape}. For a signal, give its stft."
        )
    _check_bins(name, shape[-1], frequencies_hz)
