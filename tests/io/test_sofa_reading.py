"""Every way of storing one analytic head must read back as that head."""

import re

import netCDF4
import numpy as np
import pytest
import scipy.signal
from synthetic_sofa import (
    AZIMUTH,
    CARTESIAN,
    ELEVATION,
    SPHERICAL,
    error_db,
    head_responses,
    head_spectra,
    sources,
    vectors,
    write_sofa,
)

from fovbsm_jax.errors import InputError
from fovbsm_jax.io import arrays
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.sofa import open_sofa, read_measurements

FREQUENCIES = np.arange(330.0, 12000, 410)
HEAD = head_responses()


def read(path, notes=None):
    with open_sofa(path) as file:
        return read_measurements(file, [] if notes is None else notes)


def spectra_of(measurements):
    times = np.arange(measurements.impulse_responses.shape[-1]) / measurements.rate_hz
    spectra = measurements.impulse_responses @ np.exp(-2j * np.pi * np.outer(times, FREQUENCIES))
    return spectra * np.exp(-2j * np.pi * measurements.delays_s[..., None] * FREQUENCIES)


def transfer_functions(frequencies, delay_s=1.2e-3):
    spectra = head_spectra(frequencies, vectors(), delay_s)
    return {
        "attributes": {"SOFAConventions": "SimpleFreeFieldHRTF", "DataType": "TF"},
        "Data_IR": None,
        "Data_SamplingRate": None,
        "Data_Real": ("MRN", spectra.real),
        "Data_Imag": ("MRN", spectra.imag),
        "N": ("N", frequencies),
    }


def at_rate(rate):
    return {
        "Data_IR": ("MRN", head_responses(rate=rate, taps=401)),
        "Data_SamplingRate": ("I", [rate]),
    }


FORMS = {
    "version 0.6": {
        "attributes": {"Version": "0.6", "SOFAConventionsVersion": "0.4", "Author": b"Sch\xfctz"},
        "SourcePosition": (
            "MC",
            sources(),
            {"Type": "Spherical", "Units": "degree, degree, meter"},
        ),
        "ListenerView": ("IC", [[1, 0, 0]], SPHERICAL),
    },
    "cartesian": {"SourcePosition": ("MC", 2 * vectors(), CARTESIAN)},
    "units only": {"SourcePosition": ("MC", 2 * vectors(), {"Units": "meter"})},
    "radians": {
        "SourcePosition": (
            "MC",
            sources(*np.radians([AZIMUTH, ELEVATION])),
            {"Units": "rad, rad, m"},
        )
    },
    "no distance": {"SourcePosition": ("MC", sources(radius=0), SPHERICAL)},
    "uneven distances": {
        "SourcePosition": ("MC", sources(radius=1.5 + ELEVATION / 500), SPHERICAL)
    },
    "listener off the origin": {
        "SourcePosition": ("MC", vectors() + np.array([3, 2, 1]), CARTESIAN),
        "ListenerPosition": ("IC", [[3, 2, 1]], CARTESIAN),
    },
    "listener on a turntable": {
        "SourcePosition": ("MC", sources(0), SPHERICAL),
        "ListenerView": ("MC", sources(-AZIMUTH, 0, 1), SPHERICAL),
        "ListenerUp": ("IC", [[0, 0, 1]]),
    },
    "emitters": {
        "attributes": {"SOFAConventions": "GeneralFIR-E", "DataType": "FIR-E"},
        "Data_IR": ("MRNE", HEAD.transpose(1, 2, 0)[None]),
        "SourcePosition": ("IC", [[0, 0, 0]], SPHERICAL),
        "EmitterPosition": ("ECI", sources()[..., None], SPHERICAL),
    },
    "three radii": {
        "Data_IR": ("MRN", np.concatenate([5 * HEAD, HEAD, 3 * HEAD])),
        "SourcePosition": ("MC", np.vstack([sources(radius=r) for r in (0.2, 1, 0.9)]), SPHERICAL),
    },
    "repeated directions": {
        "Data_IR": ("MRN", np.concatenate([HEAD, HEAD[:9]])),
        "SourcePosition": ("MC", np.vstack([sources(), sources(AZIMUTH - 360)[:9]]), SPHERICAL),
    },
    "44.1 kHz": at_rate(44100),
    "96 kHz": at_rate(96000),
    "odd rate": at_rate(48828.125),
    "delay per ear": {
        "Data_IR": ("MRN", np.stack([np.roll(HEAD[:, 0], -9, -1), np.roll(HEAD[:, 1], 4, -1)], 1)),
        "Data_Delay": ("IR", [[9, -4]]),
    },
    "spectra": transfer_functions(np.fft.rfftfreq(256, 1 / 48000)),
    "spectra of odd length": transfer_functions(np.fft.rfftfreq(255, 1 / 44100)),
    "spectra without 0 Hz": transfer_functions(np.arange(100.0, 20001, 100)),
    "spectra on a log axis": transfer_functions(np.geomspace(50, 20000, 90)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_same_head(tmp_path, form):
    measurements = read(write_sofa(tmp_path / "tête à moi.SOFA", **FORMS[form]))
    np.testing.assert_allclose(measurements.directions, vectors(), atol=1e-9)
    assert error_db(spectra_of(measurements), head_spectra(FREQUENCIES, vectors())) < -45


def test_spectra_referred_to_the_centre_of_the_head_start_before_time_zero(tmp_path):
    form = transfer_functions(np.arange(0.0, 20001, 100), delay_s=0)
    measurements = read(write_sofa(tmp_path / "a.sofa", **form))
    assert error_db(spectra_of(measurements), head_spectra(FREQUENCIES, vectors(), 0)) < -60


def test_filter_sections_match_scipy(tmp_path):
    sections = scipy.signal.butter(4, 0.3, output="sos")
    data = ("MRN", np.tile(sections.ravel(), (len(HEAD), 2, 1)))
    path = write_sofa(tmp_path / "a.sofa", {"DataType": "SOS"}, Data_IR=None, Data_SOS=data)
    expected = scipy.signal.sosfilt(sections, np.eye(100)[0])
    np.testing.assert_allclose(read(path).impulse_responses[7, 1, :100], expected, atol=1e-9)


def test_failed_measurements_are_left_out_with_a_note(tmp_path):
    responses, notes = HEAD.copy(), []
    responses[3, 0, 5], responses[8] = np.nan, 0
    measurements = read(write_sofa(tmp_path / "a.sofa", Data_IR=("MRN", responses)), notes)
    np.testing.assert_allclose(measurements.directions, np.delete(vectors(), [3, 8], 0), atol=1e-9)
    assert "2 of 120 directions" in notes[0]


REFUSED = {
    "headphone responses": {"attributes": {"SOFAConventions": "SimpleHeadphoneIR"}},
    "directivity": {"attributes": {"SOFAConventions": "FreeFieldDirectivityTF"}},
    "but not a SOFA file": {"attributes": {"SOFAConventions": "", "DataType": ""}},
    "type 'Audio'": {"attributes": {"DataType": "Audio"}},
    "Data.IR is missing": {"Data_IR": None},
    "4 receiver.*--array": {"Data_IR": ("MRN", np.tile(HEAD, (1, 2, 1)))},
    "1 direction": {"SourcePosition": ("IC", [[0, 0, 1]], SPHERICAL)},
    "no direction": {"SourcePosition": ("MC", 0 * vectors(), CARTESIAN)},
    "spherical harmonics": {"SourcePosition": ("MC", sources(), {"Type": "spherical harmonics"})},
    "median plane only": {"SourcePosition": ("MC", sources(0), SPHERICAL)},
    "not the ears of a head": {"Data_IR": ("MRN", HEAD[:, [0, 0]])},
    "channel 1 is silent": {"Data_IR": ("MRN", HEAD * [[1], [0]])},
    "room responses": {"Data_IR": ("MRN", np.tile(HEAD, 12))},
    "rate is 48 Hz": {"Data_SamplingRate": ("I", [48])},
    "Data.Delay": {"Data_Delay": ("IR", [[0, np.nan]])},
    "ascending frequencies": transfer_functions(np.zeros(9)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_is_no_hrtf_set_is_named_for_what_it_is(tmp_path, cause):
    with pytest.raises(InputError, match=rf"odd\.sofa: .*{cause}"):
        load_hrtf(write_sofa(tmp_path / "odd.sofa", **REFUSED[cause]))


def test_other_and_damaged_files_are_refused(tmp_path):
    path = write_sofa(tmp_path / "a.sofa")
    contents = {"truncated": path.read_bytes()[:9000], "a WAV": b"RIFF1234", "empty": b""}
    for cause, content in contents.items():
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            load_hrtf(path)


def test_a_huge_grid_is_refused_before_it_is_read(tmp_path):
    path = write_sofa(tmp_path / "a.sofa", Data_IR=None, SourcePosition=None)
    with netCDF4.Dataset(path, "a") as file:
        for axis, size in {"M": 10**8, "R": 2, "N": 512}.items():
            file.createDimension(axis, size)
        file.createVariable("Data.IR", "f8", tuple("MRN"), zlib=True)
    with pytest.raises(InputError, match="100,000,000 directions, but the limit is 100,000"):
        load_hrtf(path)


def test_a_listener_at_nan_is_at_the_origin_unless_it_is_elsewhere_too(tmp_path):
    nowhere = np.full((120, 3), np.nan)
    path = write_sofa(
        tmp_path / "a.sofa",
        ListenerPosition=("MC", nowhere, CARTESIAN),
        ListenerView=("MC", nowhere),
    )
    np.testing.assert_allclose(read(path).directions, vectors(), atol=1e-9)
    nowhere[0] = 1
    with pytest.raises(InputError, match="ListenerPosition is missing in places"):
        read(write_sofa(tmp_path / "a.sofa", ListenerPosition=("MC", nowhere, CARTESIAN)))


@pytest.mark.parametrize(
    ("azimuth", "elevation", "note"),
    [
        (AZIMUTH / 6 - 30, ELEVATION / 3, "cover little of the sphere: 58% of the horizon"),
        (AZIMUTH / 2, ELEVATION, "cover little of the sphere"),
        (np.radians(AZIMUTH), np.radians(90 - ELEVATION), "look like radians .*colatitude"),
        (AZIMUTH, 0, "^$"),
        (AZIMUTH, np.abs(ELEVATION), "^$"),
    ],
    ids=["front", "left", "colatitude", "horizon", "upper half"],
)
def test_a_grid_that_misses_much_of_the_horizon_is_named(tmp_path, azimuth, elevation, note):
    positions, notes = ("MC", sources(azimuth, elevation), SPHERICAL), []
    read(write_sofa(tmp_path / "a.sofa", SourcePosition=positions), notes)
    assert re.search(note, " ".join(notes))


def test_angles_under_the_wrong_unit_are_named(tmp_path):
    radians, notes = sources(np.radians(AZIMUTH), np.radians(ELEVATION)), []
    found = read(write_sofa(tmp_path / "a.sofa", SourcePosition=("MC", radians, SPHERICAL)), notes)
    np.testing.assert_allclose(found.directions, vectors(), atol=1e-9)
    assert len(notes) == 1 and "are read as radians" in notes[0]
    labels = SPHERICAL | {"Units": "radian, radian, metre"}
    with pytest.raises(InputError, match="labelled as radians, but has degrees"):
        read(write_sofa(tmp_path / "a.sofa", SourcePosition=("MC", sources(), labels)))


@pytest.mark.parametrize("axes", ["NMR", "RMN"])
def test_easycoms_hdf5_gives_what_sofa_does(tmp_path, axes):
    def write(**variables):
        nothing = dict.fromkeys(["Data_IR", "Data_SamplingRate", "SourcePosition"])
        with netCDF4.Dataset(write_sofa(tmp_path / "a.h5", **nothing, **variables), "a") as file:
            file.delncattr("SOFAConventions")
            file.delncattr("DataType")
            file.createVariable("SamplingFreq_Hz", "u4")[...] = 48000
        return tmp_path / "a.h5"

    responses, azimuth = (axes, np.einsum(f"MRN->{axes}", HEAD)), ("IM", np.radians([AZIMUTH]))
    colatitude = "IM", np.radians([90 - ELEVATION])
    found = arrays._read_easycom(write(IR=responses, Phi=azimuth, Theta=colatitude))
    np.testing.assert_array_equal(found.impulse_responses, HEAD)
    np.testing.assert_allclose(found.directions, vectors(), atol=1e-9)
    assert found.rate_hz == 48000
    with pytest.raises(InputError, match="Theta must be the angle from above"):
        arrays.load_array(write(IR=responses, Phi=azimuth, Theta=("IM", np.radians([ELEVATION]))))
    with pytest.raises(InputError, match=r"data sets \[IR, SamplingFreq_Hz\].*save_array_sofa"):
        arrays.load_array(write(IR=responses))
