"""Spectra in which a delay is exp(+iωτ) are conjugated, and no others."""

import numpy as np
import pytest
from synthetic_sofa import CARTESIAN, error_db, head_spectra, vectors, write_sofa

from fovbsm_jax.io.sofa import open_sofa, read_measurements, runs_backwards

FREQUENCIES = np.arange(1, 161) * 100.0
MICS = np.array([[0.02, 0.078, 0.03], [0.09, 0.0, 0.035], [-0.05, -0.065, 0.0]])
FREE_FIELD = np.exp(2j * np.pi * FREQUENCIES * (vectors() @ MICS.T)[..., None] / 343)
SETS = {
    "a head, from its centre": (head_spectra(FREQUENCIES, vectors(), 0), {}),
    "a head, with the travel time": (head_spectra(FREQUENCIES, vectors(), 2e-3), {}),
    "the right ear first": (head_spectra(FREQUENCIES, vectors(), 0)[:, ::-1], {}),
    "an array with no shadow": (FREE_FIELD, {"ReceiverPosition": ("RC", MICS, CARTESIAN)}),
}


def read(path, spectra, **variables):
    """The spectra of the responses that are read, and the notes."""
    parts = {"Data_Real": ("MRN", spectra.real), "Data_Imag": ("MRN", spectra.imag)}
    absent = {"Data_IR": None, "Data_SamplingRate": None}
    write_sofa(path, {"DataType": "TF"}, N=("N", FREQUENCIES), **parts, **absent, **variables)
    notes = []
    with open_sofa(path) as file:
        found = read_measurements(file, notes)
    times_s = np.arange(found.impulse_responses.shape[-1]) / found.rate_hz
    heard = found.impulse_responses @ np.exp(-2j * np.pi * np.outer(times_s, FREQUENCIES))
    return heard * np.exp(-2j * np.pi * found.delays_s[..., None] * FREQUENCIES), notes


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("opposite", [False, True])
def test_either_convention_gives_the_true_responses(tmp_path, name, opposite):
    spectra, variables = SETS[name]
    heard, notes = read(tmp_path / "a.sofa", spectra.conj() if opposite else spectra, **variables)
    assert error_db(heard, spectra) < -60
    assert ["were conjugated" in note for note in notes] == [True] * opposite


def test_a_pair_without_a_shadow_is_not_judged_by_its_listed_positions(tmp_path):
    wrong_order = ("RC", MICS[[2, 0]], CARTESIAN)
    heard, notes = read(tmp_path / "a.sofa", FREE_FIELD[:, [0, 2]], ReceiverPosition=wrong_order)
    assert error_db(heard, FREE_FIELD[:, [0, 2]]) < -60 and not notes


@pytest.mark.parametrize("name", ["cipic_124", "FABIAN_pyfar_hrirs", "mit_kemar_large_pinna"])
def test_real_heads_are_told_apart_in_either_convention(test_data, name):
    with open_sofa(test_data / f"sofa/{name}.sofa") as file:
        real = read_measurements(file, [])
        responses, directions = real.impulse_responses, real.directions
        assert not runs_backwards(file, responses, real.rate_hz, directions)
        assert runs_backwards(file, responses[..., ::-1], real.rate_hz, directions)
