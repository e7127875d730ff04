"""Checks at the public door of the metrics. They read shapes alone, so they work under `jit`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from fovbsm_jax.errors import InputError

LOWEST_RATE_HZ = 8000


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
    if np.ndim(rate_hz) or not LOWEST_RATE_HZ <= rate_hz < np.inf or rate_hz != int(rate_hz):
        raise InputError(
            f"rate_hz must be a whole number of Hz from {LOWEST_RATE_HZ} up, not {rate_hz}."
        )


def check_alike(**arrays: Any) -> None:
    """Raise unless the two arrays have one shape."""
    (first, one), (second, other) = arrays.items()
    if np.shape(one) != np.shape(other):
        raise InputError(
            f"{first} is shaped {np.shape(one)} and {second} {np.shape(other)}. "
            "Give both the same shape."
        )


def check_bins(name: str, bins: int, frequencies_hz: Any) -> None:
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
        check_bins(name, shape[0], frequencies_hz)


def check_spectra(name: str, spectra: Any, frequencies_hz: Any) -> None:
    """Raise unless this is an STFT, shaped (ear, frame, bin)."""
    shape = np.shape(spectra)
    if len(shape) != 3:
        raise InputError(
            f"{name} must be shaped (ear, frame, bin), not {shape}. For a signal, give its stft."
        )
    check_bins(name, shape[-1], frequencies_hz)
