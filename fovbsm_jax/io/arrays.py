"""Microphone arrays by name, from files, or from measured responses in memory."""

import os
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import BUILT_IN, MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.fitting import Measurements, fit_array
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.cache import Fit, cached_fit
from fovbsm_jax.io.geometry import EXAMPLE_ARRAYS, read_geometry
from fovbsm_jax.io.limits import MAX_RESPONSE_VALUES, check_count, check_response_size
from fovbsm_jax.io.measurements import from_angles, usable_measurements
from fovbsm_jax.io.paths import StrPath, local_path, readable_file
from fovbsm_jax.io.sofa import (
    open_sofa,
    read_measurements,
    response_shape,
    write_general_fir,
)
from fovbsm_jax.io.text import suggestion

_MEASURED_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_EASYCOM = ("IR", "Phi", "Theta", "SamplingFreq_Hz")


def array_names() -> list[str]:
    """The built-in arrays and the examples, which `load_array` finds by name."""
    return [*BUILT_IN, *EXAMPLE_ARRAYS]


def load_array(name_or_path: StrPath) -> MicrophoneArray:
    """An array by its name, from a file of positions, or from measured responses.

    Args:
        name_or_path: "aria5", "aria7", "aria7-meta", "semicircle6", "glasses4" or "sphere6";
            positions in a table, `.npy`, `.mat`, JSON, Acoular's XML, ODAS's `.cfg` or Aria's
            `.vrs`; or responses in SOFA, a receiver for each microphone, or in EasyCom's HDF5.

    Returns:
        The array, with its microphones in the file's order.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.load_array("glasses4").positions_m.shape
        (4, 3)
    """
    name = os.fspath(name_or_path)
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]
    if name.lower() in EXAMPLE_ARRAYS and not os.path.isfile(name):
        return read_geometry(EXAMPLE_ARRAYS[name.lower()])
    if name == Path(name).stem and not os.path.exists(name):
        raise InputError(f"{name}: no such array or file. {suggestion(name, array_names())}")
    if (stem := Path(name).stem.lower()) in EXAMPLE_ARRAYS and not local_path(name).exists():
        raise InputError(f"{name}: no such file. For the example array, give just '{stem}'.")
    path = readable_file(name)
    with path.open("rb") as file:
        measured = file.read(8).startswith(_MEASURED_SIGNATURES)
    if measured or path.suffix.lower() == ".sofa":
        return MeasuredArray(*cached_fit(path, "array", _fit))
    return read_geometry(path)


def measured_array(
    impulse_responses: ArrayLike, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, rate_hz: float
) -> MeasuredArray:
    """An array from its anechoic responses.

    Args:
        impulse_responses: (direction, microphone, tap), at any gain and bulk delay.
        azimuth_deg: Each direction's angle to the left of the front. One value stands for all.
        elevation_deg: Each direction's angle above the horizon. One value stands for all.
        rate_hz: The responses' sample rate.

    Returns:
        An array that interpolates between the directions.

    Example:
        >>> import fovbsm_jax as fb
        >>> import numpy as np
        >>> pulses = np.eye(32)[[[10, 10], [8, 12], [10, 10], [12, 8]]]
        >>> fb.measured_array(pulses, [0, 90, 180, 270], 0, 16000).count
        2
    """
    given, _ = _from_arrays(impulse_responses, azimuth_deg, elevation_deg, rate_hz)
    notes: list[str] = []
    array = fit_array(usable_measurements("impulse_responses", given, notes))
    for note in notes:
        warnings.warn(f"impulse_responses: {note}", InputWarning, stacklevel=2)
    return array


def save_array_sofa(
    path: StrPath,
    impulse_responses: ArrayLike,
    azimuth_deg: ArrayLike,
    elevation_deg: ArrayLike,
    rate_hz: float,
) -> None:
    """Save an array's responses unchanged, as a SOFA file for `load_array` and `--array`.

    Args:
        path: The file to write. Its name ends in `.sofa`.
        impulse_responses: (direction, microphone, tap), as for `measured_array`.
        azimuth_deg: Each direction's azimuth, or one for all.
        elevation_deg: Each direction's elevation, or one for all.
        rate_hz: The responses' sample rate.

    Example:
        >>> import fovbsm_jax as fb
        >>> import numpy as np, os, tempfile
        >>> pulses = np.eye(32)[[[10, 10], [8, 12], [10, 10], [12, 8]]]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fb.save_array_sofa(f"{folder}/pair.sofa", pulses, [0, 90, 180, 270], 0, 16000)
        ...     os.listdir(folder)
        ['pair.sofa']
    """
    given, sources = _from_arrays(impulse_responses, azimuth_deg, elevation_deg, rate_hz)
    usable_measurements("impulse_responses", given, [])
    attributes = {"Title": "Responses of a microphone array", "RoomType": "free field"}
    write_general_fir(path, given.impulse_responses, given.rate_hz, sources, attributes)


def _fit(path: Path, notes: list[str]) -> Fit:
    with open_sofa(path) as file:
        if not file.text("GLOBAL_SOFAConventions") and not file.text("GLOBAL_DataType"):
            measurements = usable_measurements(path, _read_easycom(path), notes)
        elif response_shape(file)[1] < 2:
            raise file.error("it has one receiver. Store each microphone as a receiver (R).")
        else:
            measurements = read_measurements(file, notes)
    return fit_array(measurements).responses, measurements.directions


def _read_easycom(path: Path) -> Measurements:
    """HDF5 as EasyCom and SPEAR publish it. Phi is the azimuth and Theta the colatitude."""
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        if not file.variables.keys() >= set(_EASYCOM):
            raise InputError(
                f"{path}: this is a netCDF or HDF5 file, but not a SOFA file, and it has the data "
                f"sets [{', '.join(list(file.variables)[:20])}] in place of {', '.join(_EASYCOM)}. "
                "Convert it with `fb.save_array_sofa`."
            )
        for name in _EASYCOM:
            check_count(path, file[name].size, MAX_RESPONSE_VALUES, "values", "Keep fewer.")
        try:
            arrays = [np.ma.filled(file[name][...].astype(float), np.nan) for name in _EASYCOM]
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"{path}: its data sets are not real numbers. Export them again."
            ) from error
    responses, (azimuth, colatitude, rate_hz) = arrays[0], map(np.ravel, arrays[1:])
    shaped = responses.ndim == 3 and min(responses.shape) > 1 and rate_hz.size == 1
    if not shaped or not responses.shape[1] == azimuth.size == colatitude.size:
        raise InputError(
            f"{path}: IR has the shape {responses.shape}, with {azimuth.size} Phi and "
            f"{colatitude.size} Theta. Give (tap, direction, microphone), and one sample rate."
        )
    if not (np.isfinite(azimuth).all() and (np.abs(colatitude - np.pi / 2) < 1.58).all()):
        raise InputError(
            f"{path}: Theta must be the angle from above, from 0 to π, and Phi radians."
        )
    # Taps outnumber microphones, whichever way round a column-major program saved them.
    responses = np.moveaxis(
        responses if responses.shape[0] > responses.shape[2] else responses.T, 0, -1
    )
    check_response_size(path, *responses.shape)
    directions = from_angles(np.degrees(azimuth), 90 - np.degrees(colatitude))
    return Measurements(responses, directions, rate_hz.item())


def _from_arrays(
    impulse_responses: ArrayLike, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, rate_hz: float
) -> tuple[Measurements, np.ndarray]:
    """The measurements, and their sources as (azimuth, elevation, a nominal distance)."""
    responses = np.asarray(impulse_responses)
    azimuth, elevation = (np.asarray(a, float).ravel() for a in (azimuth_deg, elevation_deg))
    if np.iscomplexobj(responses):
        raise InputError("impulse_responses: these are complex. Apply numpy.fft.irfft to spectra.")
    sizes = {azimuth.size, elevation.size}
    if responses.ndim != 3 or responses.shape[1] < 2 or not sizes <= {1, len(responses)}:
        raise InputError(
            f"impulse_responses: the shape is {responses.shape}, with {azimuth.size} azimuths and "
            f"{elevation.size} elevations. Order the axes as (direction, microphone, tap), "
            "with at least two microphones."
        )
    check_response_size("impulse_responses", *responses.shape)
    if not (np.isfinite(azimuth).all() and (np.abs(elevation) <= 90).all()):
        raise InputError(
            "azimuth_deg, elevation_deg: angles must be finite, and elevations from -90 to 90, "
            "up from the horizon. Convert a colatitude with 90 - colatitude."
        )
    sources = np.stack(np.broadcast_arrays(azimuth, elevation, np.ones(len(responses))), -1)
    directions = from_angles(sources[:, 0], sources[:, 1])
    rate_hz = np.asarray(rate_hz, float).item()
    return Measurements(responses.astype(float), directions, rate_hz), sources
