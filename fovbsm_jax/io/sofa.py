"""SOFA files: reading free-field responses in any convention, and writing them as GeneralFIR."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from fovbsm_jax.acoustics.fitting import Measurements
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.limits import (
    MAX_RESPONSE_RATE_HZ,
    MAX_RESPONSE_VALUES,
    MAX_TAPS,
    check_count,
    check_rate,
    check_response_size,
)
from fovbsm_jax.io.measurements import from_angles, usable_measurements
from fovbsm_jax.io.paths import StrPath

# Tolerant access to the attributes and variables of a SOFA file.
#
# `sofar.read_sofa` loads all data before a size can be checked, drops axes of length one and
# refuses conventions it does not know, so files are opened as sofar's lazy stream of netCDF
# variables.

_OTHER_FORMATS = {b"RIFF": "a WAV file", b"fLaC": "a FLAC file", b"MATLAB": "a MAT file"}


class SofaFile:
    """An open SOFA file. Entries go by sofar's names, such as `Data_IR` and `GLOBAL_DataType`."""

    def __init__(self, path: Path, stream: Any) -> None:
        self.path, self._stream = path, stream

    def error(self, message: str) -> InputError:
        """An error to raise, with the file in front of `message`."""
        return InputError(f"{self.path}: {message}")

    def text(self, name: str) -> str:
        """An attribute, or "" if it is absent."""
        return str(getattr(self._stream, name, "")).strip()

    def sizes(self, name: str) -> dict[str, int]:
        """The length of each axis of a variable, by its letter, without reading the data."""
        variable = self._variable(name)
        return dict(zip(variable.dimensions, variable.shape, strict=True))

    def values(self, name: str, axes: str, default: Any = None) -> np.ndarray:
        """A variable with its axes in the order `axes`; one that it lacks has length one.

        Missing values are NaN. An absent variable is an error unless there is a `default`.
        """
        if default is not None and not hasattr(self._stream, name):
            return np.array(default, float, ndmin=len(axes))
        variable, sizes = self._variable(name), self.sizes(name)
        if any(size != 1 for axis, size in sizes.items() if axis not in axes):
            raise self.error(
                f"{variable.name} has the axes {sizes}, where SOFA expects some of "
                f"{', '.join(axes)}. Export the set again."
            )
        check_count(self.path, variable.size, MAX_RESPONSE_VALUES, "values", "Keep fewer.")
        try:
            values = np.ma.filled(variable[:].astype(float), np.nan)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise self.error(f"{variable.name} is damaged. Download the file again.") from error
        order = sorted(range(len(sizes)), key=lambda i: axes.find(variable.dimensions[i]))
        return values.transpose(order).reshape([sizes.get(axis, 1) for axis in axes])

    def _variable(self, name: str) -> Any:
        if not hasattr(self._stream, name):
            raise self.error(f"the variable {name.replace('_', '.')} is missing. Export it too.")
        return getattr(self._stream, name)


@contextmanager
def open_sofa(path: Path) -> Iterator[SofaFile]:
    """Open `path`, or say what it is if it is not SOFA."""
    import sofar

    with path.open("rb") as file:
        start = file.read(8)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path}: this is {kind}, not a SOFA file. Convert it to SOFA.")
    try:
        with sofar.SofaStream(str(path.resolve())) as stream:
            yield SofaFile(path, stream)
    except UnicodeError as error:
        raise InputError(f"{path}: a name in or of this file is not UTF-8. Rename it.") from error
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: this is not a SOFA file, or it is truncated or damaged. "
            "Download or export it again."
        ) from error


# Writing impulse responses as SOFA GeneralFIR.


def write_general_fir(
    path: StrPath,
    responses: np.ndarray,
    rate_hz: float,
    sources: np.ndarray,
    attributes: Mapping[str, str],
) -> None:
    """Write [measurement, receiver, tap], with sources as (azimuth, elevation, distance)."""
    import sofar

    if Path(path).suffix.lower() != ".sofa":
        raise InputError(f"{path}: the name of a SOFA file must end in .sofa. Change the suffix.")
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR = np.asarray(responses, float)
    sofa.Data_SamplingRate = float(rate_hz)
    sofa.Data_Delay = np.zeros((1, responses.shape[1]))
    sofa.ReceiverPosition = np.zeros((responses.shape[1], 3))
    sofa.SourcePosition = sources
    for name, value in attributes.items():
        assign = sofa.__setattr__ if hasattr(sofa, f"GLOBAL_{name}") else sofa.add_attribute
        assign(f"GLOBAL_{name}", value)
    with atomic_path(path) as temporary:
        try:
            sofar.write_sofa(str(temporary), sofa)
        except (RuntimeError, UnicodeError) as error:
            raise InputError(f"{path}: writing failed ({error}). Try another path.") from error


# Where the sources of a SOFA file are, as its listener sees them.

_FRONT, _UP = np.array([1.0, 0, 0]), np.array([0.0, 0, 1])


def _source_positions(file: SofaFile, measurements: int, emitters: int) -> np.ndarray:
    """[measurement × emitter, 3] in the listener's frame, whichever of the two was moved."""
    sources = _positions(file, "SourcePosition", "M", far=emitters == 1)[:, None]
    if emitters > 1:
        sources = sources + _positions(file, "EmitterPosition", "ME")
    offsets = sources - _listener_positions(file)[:, None]
    front = _orientation(file, "ListenerView", _FRONT)
    left = np.cross(_orientation(file, "ListenerUp", _UP), front)
    left = _unit(left, _unit(np.cross(_UP, front), np.cross(_UP, _FRONT)))
    axes = np.stack(np.broadcast_arrays(front, left, np.cross(front, left)), -1)
    return np.broadcast_to(offsets @ axes, (measurements, emitters, 3)).reshape(-1, 3)


def _receiver_positions(file: SofaFile) -> np.ndarray:
    """[receiver, 3] as the file states them; one row of zeros if it does not."""
    return _positions(file, "ReceiverPosition", "MR", default=np.zeros(3))[0]


def first_receiver_is_right(file: SofaFile) -> bool:
    """Whether `ReceiverPosition` lists the right ear first."""
    y = _receiver_positions(file)[:, 1]
    return bool(y[0] < y[-1])


def _outer_shell(positions: np.ndarray) -> np.ndarray:
    """Which positions to use: of several radii, the largest that is well covered."""
    radii = np.linalg.norm(positions, axis=-1)
    distinct = len(np.unique(np.round(positions / radii[:, None], 3), axis=0))
    # One rig's loudspeakers may stand at somewhat different distances.
    if radii.max() < (1.5 if distinct > 0.75 * len(radii) else 1.03) * radii.min():
        return np.full(len(radii), True)
    ordered = np.sort(radii)
    counts = np.searchsorted(ordered, ordered, "right") - np.searchsorted(ordered, 0.97 * ordered)
    outer = ordered[counts >= counts.max() / 2][-1]
    return (radii <= outer) & (radii >= 0.97 * outer)


def _listener_positions(file: SofaFile) -> np.ndarray:
    """A listener who is nowhere else is at the origin, even if the file has NaN for that."""
    positions = _positions(file, "ListenerPosition", "M", np.zeros(3))
    known = np.where(np.isfinite(positions), positions, 0)
    if known.any() and not np.isfinite(positions).all():
        raise file.error("ListenerPosition is missing in places. Fill it in.")
    return known


def _positions(
    file: SofaFile, name: str, axes: str, default: object = None, far: bool = False
) -> np.ndarray:
    """Cartesian coordinates. `far` sources may give their distance as 0 or infinity."""
    values = file.values(name, axes + "C", default)
    if values.shape[-1] != 3:
        raise file.error(f"{name} does not have three coordinates. Export the set again.")
    units = file.text(f"{name}_Units").lower()
    angular = "deg" in units or "rad" in units or (far and not units)
    kind = file.text(f"{name}_Type").lower() or ("spherical" if angular else "cartesian")
    if kind == "cartesian":
        return values
    if kind != "spherical":
        raise file.error(
            f"{name} is given as {kind}, not as positions. "
            "Sample the set on a grid of directions and export that."
        )
    azimuth, elevation, radius = np.moveaxis(values, -1, 0)
    if "rad" in units:
        if (np.abs(elevation) > 2 * np.pi).any():
            raise file.error(f"{name} is labelled as radians, but has degrees. Correct its Units.")
        azimuth, elevation = np.degrees(azimuth), np.degrees(elevation)
    if far:
        radius = np.where(np.isfinite(radius) & (radius > 0), radius, 1)
    return radius[..., None] * from_angles(azimuth, elevation)


def _orientation(file: SofaFile, name: str, default: np.ndarray) -> np.ndarray:
    values = file.values(name, "MC", default)
    if values.shape[-1] != 3 or np.isnan(values).all():
        return default[None]
    # Both vectors have the type of the view. A radius of 0 gives away a mislabelled [1, 0, 0].
    if file.text("ListenerView_Type").lower() == "spherical" and values[:, 2].all():
        if name == "ListenerUp" and (values == _UP).all():  # The Cartesian default, left in.
            return _UP[None]
        return from_angles(values[:, 0], values[:, 1])
    return _unit(values, default)


def _unit(vectors: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(norms > 1e-9, vectors / np.maximum(norms, 1e-9), fallback)


# Impulse responses from the other two forms that SOFA stores: spectra and filter sections.
#
# SOFA does not record the spectra's sign convention. Acoustic solvers write a delay as exp(+iωτ).
# Read with ours, such responses run backwards, so the receiver that faces a source hears it last.

# Differences between receivers that are smaller than these, as RMS values, say nothing.
_CLEAR_LEVEL_DB, _CLEAR_TIME_S, _CLEAR_DISTANCE_M = 0.5, 5e-6, 1e-3
_CLEAR_CORRELATION = 0.5


def _tap_count(frequencies_hz: np.ndarray) -> int:
    """The even length of responses that resolves these ascending frequencies."""
    steps = np.diff(frequencies_hz)
    # On a logarithmic axis, 25 Hz resolves anything that a head or an array does.
    step = steps.mean() if np.ptp(steps) < 0.01 * steps.mean() else max(steps.min(), 25)
    return int(np.clip(2 * np.round(frequencies_hz[-1] / step), 2, 2 * MAX_TAPS))


def _from_spectra(
    spectra: np.ndarray, frequencies_hz: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Impulse responses, their rate, and the time of their first tap, which may be negative."""
    taps = _tap_count(frequencies_hz)
    step_hz = 2 * frequencies_hz[-1] / taps
    grid_hz = step_hz * np.arange(taps // 2 + 1)
    if len(grid_hz) != len(frequencies_hz) or not np.allclose(grid_hz, frequencies_hz, 0, 0.1):
        spectra = _interpolate(spectra, frequencies_hz, grid_hz)
    # Only a real last bin can be the Nyquist frequency of an even length.
    last = np.nan_to_num(spectra[..., -1])
    taps += bool(np.abs(last.imag).max() > 1e-6 * np.abs(last).max())
    responses = np.fft.irfft(spectra, taps)
    start = _start(np.nansum(responses**2, (0, 1)))
    return np.roll(responses, -start, -1), taps * step_hz, start / (taps * step_hz)


def _from_sections(sections: np.ndarray, taps: int) -> np.ndarray:
    """Impulse responses of cascades of second-order sections, each b0 b1 b2 a0 a1 a2."""
    spectra = np.ones((*sections.shape[:2], taps // 2 + 1), complex)
    with np.errstate(all="ignore"):
        for section in np.split(sections, sections.shape[-1] // 6, -1):
            spectra *= np.fft.rfft(section[..., :3], taps) / np.fft.rfft(section[..., 3:], taps)
    return np.fft.irfft(spectra, taps)


def _interpolate(spectra: np.ndarray, known_hz: np.ndarray, wanted_hz: np.ndarray) -> np.ndarray:
    """Linear in magnitude and phase. Below the first frequency, the phase runs to 0 at 0 Hz."""
    if known_hz[0] > 0:
        known_hz = np.concatenate([[0], known_hz])
        spectra = np.concatenate([np.abs(spectra[..., :1]), spectra], -1)
    phase = np.angle(spectra)
    # Each step is unwrapped around the mean delay so far, as steps may span many turns.
    for k in range(1, len(known_hz)):
        expected = phase[..., k - 1] * (known_hz[k] / known_hz[k - 1] if k > 1 else 1)
        phase[..., k] += 2 * np.pi * np.round((expected - phase[..., k]) / (2 * np.pi))
    place = np.interp(wanted_hz, known_hz, np.arange(len(known_hz)))
    below = np.minimum(place.astype(int), len(known_hz) - 2)
    magnitude, phase = (
        part[..., below] + (place - below) * np.diff(part)[..., below]
        for part in (np.abs(spectra), phase)
    )
    return magnitude * np.exp(1j * phase)


def _start(energy: np.ndarray) -> int:
    """Where periodic responses begin. Referred to the head's centre, they begin before time 0."""
    taps = len(energy)
    width = max(1, taps // 8)
    if energy[-width:].sum() <= 0.01 * energy.sum():
        return 0
    running = np.convolve(np.concatenate([energy, energy[: width - 1]]), np.ones(width), "valid")
    quietest = int(np.argmin(running)) + width // 2
    peak = (int(np.argmax(energy)) + taps // 4) % taps - taps // 4
    return peak - (peak - quietest) % taps


def runs_backwards(
    file: SofaFile,
    responses: Float[np.ndarray, "direction receiver tap"],
    rate_hz: float,
    directions: Float[np.ndarray, "direction 3"],
) -> bool:
    """Whether the nearer receivers are the later ones.

    On a head or a baffle, the nearer one is the louder one. An array without such a shadow is
    judged by `ReceiverPosition`, but never a pair: for ears it is often the wrong way round.
    """
    energy = np.cumsum(responses**2, -1)
    sounding = (np.isfinite(energy[..., -1]) & (energy[..., -1] > 0)).all(1)
    if not sounding.any():
        return False
    energy, receivers = energy[sounding], responses.shape[1]
    # Unlike an onset, the time of half the energy is the same point in a reversed response.
    lateness_s = _contrasts(np.sum(energy < energy[..., -1:] / 2, -1) / rate_hz)
    if lateness_s.std() < _CLEAR_TIME_S:
        return False
    levels_db = _contrasts(10 * np.log10(energy[..., -1]))
    if levels_db.std() > _CLEAR_LEVEL_DB:
        return _correlated(levels_db, lateness_s)
    with suppress(InputError):  # Nothing else needs an array's ReceiverPosition to be valid.
        if len(positions_m := _receiver_positions(file)) == receivers > 2:
            nearer_m = _contrasts(directions[sounding] @ positions_m.T)
            return nearer_m.std() > _CLEAR_DISTANCE_M and _correlated(nearer_m, lateness_s)
    return False


def _contrasts(values: Float[np.ndarray, "direction receiver"]) -> np.ndarray:
    """Without what belongs to one measurement, or to one receiver's gain and latency."""
    values = values - values.mean(1, keepdims=True)
    return values - values.mean(0)


def _correlated(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.mean(first * second) > _CLEAR_CORRELATION * first.std() * second.std())


# The free-field responses in a SOFA file, whatever form it stores them in.

_SECTION_RESPONSE_S = 0.02
_DATA = {"FIR": "Data_IR", "TF": "Data_Real", "SOS": "Data_SOS"}
_OTHER_CONTENT = {
    "Headphone": "headphone responses",
    "Directivity": "the directivity of a source",
    "BRIR": "binaural room responses",
    "Annotated": "annotated audio",
}


def response_shape(file: SofaFile) -> tuple[int, int, int]:
    """The numbers of measurements, receivers and emitters, checked without reading the data."""
    sizes = file.sizes(_DATA[_data_type(file)])
    if not set("MRN") <= sizes.keys():
        raise file.error(f"its data have the axes {sizes}, not M, R and N. Export the set again.")
    measurements, receivers, emitters, taps = (sizes.get(axis, 1) for axis in "MREN")
    check_response_size(file.path, measurements * emitters, receivers, taps)
    return measurements, receivers, emitters


def read_measurements(file: SofaFile, notes: list[str]) -> Measurements:
    """Impulse responses at one distance. What the user should be warned of is added to `notes`."""
    count, receivers, emitters = response_shape(file)
    positions = _source_positions(file, count, emitters)
    radii = np.linalg.norm(positions, axis=-1)
    if not (np.isfinite(radii) & (radii > 0)).all():
        raise file.error(
            "a source has no direction: its position is missing, or is the listener's. "
            "Correct SourcePosition."
        )
    keep = _outer_shell(positions)
    directions = (positions / radii[:, None])[keep]

    def read(name: str, default: float | None = None) -> np.ndarray:
        values = file.values(name, "MERN", default)
        values = np.broadcast_to(values, (count, emitters, receivers, values.shape[-1]))
        return values.reshape(count * emitters, receivers, -1)[keep]

    data_type = _data_type(file)
    if data_type == "TF":
        frequencies_hz = _frequencies_hz(file)
        check_response_size(file.path, keep.sum(), receivers, _tap_count(frequencies_hz))
        spectra = read("Data_Real") + 1j * read("Data_Imag")
        responses, rate_hz, start_s = _from_spectra(spectra, frequencies_hz)
        if runs_backwards(file, responses, rate_hz, directions):
            responses, rate_hz, start_s = _from_spectra(spectra.conj(), frequencies_hz)
            notes.append(
                "its spectra have the opposite sign convention, as Mesh2HRTF's have: nearer "
                "receivers hear a source later. They were conjugated."
            )
        delays_s = np.full(responses.shape[:2], start_s)
    else:
        rate_hz = _rate_hz(file)
        responses, delays_s = read(_DATA[data_type]), read("Data_Delay", 0)[..., 0] / rate_hz
    if data_type == "SOS":
        if responses.shape[-1] % 6:
            raise file.error("Data.SOS does not have six values a section. Export the set again.")
        taps = round(_SECTION_RESPONSE_S * rate_hz)
        check_response_size(file.path, len(responses), receivers, taps)
        responses = _from_sections(responses, taps)
    measurements = Measurements(responses, directions, rate_hz, delays_s)
    return usable_measurements(file.path, measurements, notes)


def _data_type(file: SofaFile) -> str:
    convention, stated = file.text("GLOBAL_SOFAConventions"), file.text("GLOBAL_DataType")
    remedy = "Give a set of free-field responses by direction."
    if not convention and not stated:
        raise file.error(f"this is a netCDF or HDF5 file, but not a SOFA file. {remedy}")
    if file.text("GLOBAL_FilterFormatVersion"):
        raise file.error(f"it holds filters written by `fovbsm export`. {remedy}")
    for word, content in _OTHER_CONTENT.items():
        if word in convention:
            raise file.error(f"it holds {content} ({convention}). {remedy}")
    for data_type in _DATA:
        if stated.upper().startswith(data_type):
            return data_type
    raise file.error(f"it holds data of the type '{stated}', not FIR, TF or SOS. {remedy}")


def _rate_hz(file: SofaFile) -> float:
    rates_hz = np.unique(file.values("Data_SamplingRate", "M"))
    if len(rates_hz) != 1:
        raise file.error("its measurements differ in sample rate. Resample them to one rate.")
    check_rate(file.path, rates_hz[0], MAX_RESPONSE_RATE_HZ)
    return float(rates_hz[0])


def _frequencies_hz(file: SofaFile) -> np.ndarray:
    values = file.values("N", "N")
    ascending = len(values) > 1 and values[0] >= 0 and (np.diff(values) > 0).all()
    if not ascending or not np.isfinite(values[-1]):
        raise file.error("N is not a list of ascending frequencies in hertz. Correct it.")
    return values
