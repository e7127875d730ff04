"""The free-field responses in a SOFA file, whatever form it stores them in."""

import numpy as np

from fovbsm_jax.acoustics.fitting import Measurements
from fovbsm_jax.io.limits import MAX_RESPONSE_RATE_HZ, check_rate, check_response_size
from fovbsm_jax.io.measurements import usable_measurements
from fovbsm_jax.io.sofa.file import SofaFile
from fovbsm_jax.io.sofa.geometry import outer_shell, source_positions
from fovbsm_jax.io.sofa.spectra import from_sections, from_spectra, runs_backwards, tap_count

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
    positions = source_positions(file, count, emitters)
    radii = np.linalg.norm(positions, axis=-1)
    if not (np.isfinite(radii) & (radii > 0)).all():
        raise file.error(
            "a source has no direction: its position is missing, or is the listener's. "
            "Correct SourcePosition."
        )
    keep = outer_shell(positions)
    directions = (positions / radii[:, None])[keep]

    def read(name: str, default: float | None = None) -> np.ndarray:
        values = file.values(name, "MERN", default)
        values = np.broadcast_to(values, (count, emitters, receivers, values.shape[-1]))
        return values.reshape(count * emitters, receivers, -1)[keep]

    data_type = _data_type(file)
    if data_type == "TF":
        frequencies_hz = _frequencies_hz(file)
        check_response_size(file.path, keep.sum(), receivers, tap_count(frequencies_hz))
        spectra = read("Data_Real") + 1j * read("Data_Imag")
        responses, rate_hz, start_s = from_spectra(spectra, frequencies_hz)
        if runs_backwards(file, responses, rate_hz, directions):
            responses, rate_hz, start_s = from_spectra(spectra.conj(), frequencies_hz)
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
        responses = from_sections(responses, taps)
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
