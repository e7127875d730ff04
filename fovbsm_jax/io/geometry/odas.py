"""Microphone positions in a configuration of ODAS: `general.mics[].mu`, in metres."""

import warnings
from pathlib import Path
from typing import Any

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.geometry.libconfig import parse_libconfig
from fovbsm_jax.io.geometry.positions import free_field_array
from fovbsm_jax.io.limits import MAX_CHANNELS


def parse_odas(path: Path, text: str) -> FreeFieldArray:
    """The microphones' mean positions. Their variances and directivities are not used."""
    settings = parse_libconfig(path, text)
    mics = _lookup(settings, "general", "mics") or _lookup(settings, "mics")
    rows_m: list[Any] = [_lookup(mic, "mu") for mic in mics] if isinstance(mics, list) else [None]
    if not all(map(_is_numbers, rows_m)):
        raise InputError(
            f"{path}: general.mics must give every microphone as {{ mu = (x, y, z); }}. Correct it."
        )
    array = free_field_array(path, rows_m)
    _mention_channels(path, settings, array.count)
    return array


def _mention_channels(path: Path, settings: dict[str, Any], mics: int) -> None:
    """ODAS counts channels from 1, and its sound card often has more than there are microphones."""
    mapped = _lookup(settings, "mapping", "map")
    if not _is_numbers(mapped) or len(mapped) != mics:
        return
    channels = [int(number) - 1 for number in mapped if 1 <= number <= MAX_CHANNELS]
    others = _lookup(settings, "raw", "nChannels") not in (None, mics)
    if len(channels) == mics and (others or channels != list(range(mics))):
        listed = ",".join(map(str, channels))
        warnings.warn(
            f"{path}: its microphones are the sound card's channels {listed}, counted from 0. "
            f"For a raw recording, pick them with --channels {listed}.",
            InputWarning,
            stacklevel=3,
        )


def _lookup(value: Any, *names: str) -> Any:
    for name in names:
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, float) for item in value)
