"""Microphone positions in other programs' files."""

import json
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from geometry_samples import POSITIONS, SAMPLES, acoular, mat, npy, odas, saved

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.arrays import load_array

pytestmark = pytest.mark.filterwarnings("error")
FLAT = POSITIONS[:, :2]


@pytest.fixture
def load(tmp_path):
    def run(content, name="array"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_array(tmp_path / name).positions_m

    return run


@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_gives_the_same_positions(load, name):
    np.testing.assert_allclose(load(SAMPLES[name], name), POSITIONS, 1e-6)


@pytest.mark.parametrize("name", ["commas.csv", "rows.json", "acoular.xml", "odas.cfg"])
def test_text_may_come_from_windows(load, name):
    text = SAMPLES[name].decode().replace("\n", "\r\n")
    np.testing.assert_allclose(load(text.encode("utf-16"), name), POSITIONS, 1e-6)


def test_a_comma_after_a_whole_number_is_no_decimal_mark(load):
    np.testing.assert_allclose(load("0, 0, 0\n0.1, 0, 0"), [[0, 0, 0], [0.1, 0, 0]])


def test_two_coordinates_lie_in_the_horizontal_plane(load):
    for content in (saved(np.savetxt, FLAT), npy(FLAT.T), mat(a=FLAT), json.dumps(FLAT.tolist())):
        np.testing.assert_allclose(load(content), POSITIONS * [1, 1, 0], 1e-6)
    with pytest.warns(InputWarning, match="no column is headed z"):
        np.testing.assert_allclose(load("y_cm,x_cm\n1,2\n3,4"), [[0.02, 0.01, 0], [0.04, 0.03, 0]])


def test_a_big_endian_mat_file_is_read(load):
    flags, shape = struct.pack(">4I", 6, 8, 6, 0), struct.pack(">4I", 5, 8, 4, 3)
    name, values = struct.pack(">HH4s", 1, 1, b"a"), struct.pack(">II12d", 9, 96, *POSITIONS.T.flat)
    body = flags + shape + name + values
    header = b"MATLAB 5.0".ljust(124) + b"\x01\x00MI" + struct.pack(">II", 14, len(body))
    np.testing.assert_allclose(load(header + body), POSITIONS, 1e-6)


def test_other_programs_conventions_are_pointed_out(load):
    with pytest.warns(InputWarning, match="--channels 1,2,4,3"):
        load(odas(channels=6, mapped="2, 3, 5, 4"))
    with pytest.warns(InputWarning, match="read as lying flat"):
        load(acoular(POSITIONS * [1, 1, 0]))


ENTITIES = '<!DOCTYPE a [<!ENTITY b "0.1"><!ENTITY c "&b;&b;">]><a><pos x="&c;"/></a>'
REFUSALS = [
    (npy(POSITIONS[:3]), "3 × 3 matrix is ambiguous"),
    (mat(a=POSITIONS, b=POSITIONS), "ambiguous which of a, b"),
    ('{"a": [[0, 0, 0]], "b": [[0, 0, 0]]}', "ambiguous which of a, b"),
    (saved(np.savetxt, POSITIONS.T), "4 columns without a header are ambiguous"),
    ("azimuth,elevation\n0.1,0\n0,0.1", "no column is headed x_m"),
    ("NaN,0.1,0\n0,0.1,0", "line 1: x_m is 'NaN'"),
    ('[{"x": 0, "y": 0, "z_in": 1}, {"x": 0.1, "y": 0, "z_in": 1}]', "not x, y and z"),
    ("0.1,0,0\n0,0.1", "line 2: 2 cell"),
    ("0.1,0\n0,0.1,0", "line 2: 3 cell"),
    (npy(1000 * POSITIONS), "position 2: .*millimetres"),
    (npy(POSITIONS * [1, np.nan, 1]), "finite numbers"),
    (npy(POSITIONS + 0j), "4 × 3 of complex128"),
    (npy(POSITIONS.astype(object)), "not a .npy file of plain numbers"),
    (npy(POSITIONS).replace(b"(4, 3), }" + b" " * 11, b"(999999999999, 3), }"), "damaged"),
    (npy(np.zeros((65, 3))), "65 microphones, but the limit is 64"),
    (npy(np.zeros((50_000, 3))), "bytes, but the limit is 1,048,576"),
    (mat(ir=np.zeros((8, 4, 6)), c=POSITIONS + 1j), r"holds ir \(8, 4, 6\), c \(4, 3\)"),
    (mat(a=POSITIONS).replace(b"\x09\0\0\0\x60", b"\xc8\0\0\0\x60"), "MAT file is damaged"),
    (mat(a=POSITIONS)[:-8], "MAT file is damaged"),
    (mat(a=1.0) + 1000 * mat(a=1.0)[128:], "1,001 variables"),
    (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "Save it with -v7"),
    (mat(ir=np.zeros((8, 4, 3)), grid=[[0.0, 0], [90, 0], [180, 0]]), "convert them to SOFA"),
    (saved(np.savez, a=POSITIONS), "an archive"),
    ("[[0.1, 0, true], [0, 0.1, 0]]", "position 1: this is not x, y and z"),
    ("[" * 100_000, "nested too deeply"),
    (ENTITIES, "DOCTYPE or entities"),
    ('<!DOCTYPE a SYSTEM "other.dtd"><a/>', "DOCTYPE or entities"),
    ("<a>" * 100_000, "33 levels of nesting"),
    ('<a>\n<pos x="0" y="0"/></a>', "line 2: z is empty"),
    ("<a><b/></a>", "no <pos> element"),
    ("mics = " + "(" * 100_000, "more than 32 levels of nesting"),
    ('@include "other.cfg"\nmics = ();', "line 1, at '@'"),
    ("general: { mics = ( { sigma2 = 1; } ); }", "must give every microphone"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_what_is_ambiguous_damaged_or_too_large_is_refused_by_name(load, content, cause):
    with pytest.raises(InputError, match=f"array.*{cause}"):
        load(content)


def test_a_large_compressed_variable_is_never_unpacked(load):
    packed = zlib.compress(mat(zeros=np.zeros((2**20, 3)))[128:], 1)
    content = mat(a=POSITIONS) + struct.pack("<II", 15, len(packed)) + packed
    tracemalloc.start()
    positions = load(content)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_allclose(positions, POSITIONS, 1e-6)
    assert peak_bytes < 2**20
