"""Microphone positions as a matrix in a file of NumPy, or of MATLAB with -v6 or -v7.

SciPy's reader of MAT files is not used: one wrong type code crashes the process, and it unpacks a
compressed variable whatever its size. Only the first few kilobytes of each variable are looked at.
"""

import math
import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.geometry.positions import check_microphone_count, free_field_array
from fovbsm_jax.io.limits import MAX_CHANNELS, MAX_MAT_VARIABLES, check_count

_MOST_LISTED = 10
_HEADER_BYTES, _TAG_BYTES = 128, 8
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # The header's end: version and order.
_HDF5_ENDINGS = (b"\x00\x02IM", b"\x02\x00MI")
_MATRIX, _COMPRESSED = 14, 15
# How values are stored. MATLAB stores doubles that are whole numbers as integers.
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DOUBLE, _SINGLE, _OPAQUE = 6, 7, 17
_CLASS_BITS, _COMPLEX_BIT = 0xFF, 0x800
_MOST_VARIABLE_BYTES = 2**13  # The positions of 64 microphones take 1.5 kB.


def read_npy(path: Path) -> FreeFieldArray:
    """The one matrix of the file. Pickled objects are refused."""
    try:
        # Mapped, so that a shape that the file cannot fill is never allocated.
        with warnings.catch_warnings(action="ignore"):
            matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # The header is parsed as Python, which fails in a dozen ways.
        raise InputError(
            f"{path}: this is not a .npy file of plain numbers, or it is damaged. "
            "Save the positions again, as an array of floats."
        ) from error
    return _from_matrix(path, matrix)


def read_mat(path: Path) -> FreeFieldArray:
    """The one variable of the file that has the shape of positions."""
    variables = read_variables(path)
    fitting = {
        name: values
        for name, shape, values in variables
        if values is not None and len(shape) == 2 and min(shape) in (2, 3)
    }
    if len(fitting) > 1:
        raise InputError(
            f"{path}: it is ambiguous which of {', '.join(fitting)} holds the positions. "
            "Save that variable alone."
        )
    if not fitting:
        listed = ", ".join(f"{name} {shape}" for name, shape, _ in variables[:_MOST_LISTED])
        raise InputError(
            f"{path}: this MAT file holds {listed or 'nothing'}. Give positions as one real N × 3 "
            f"or 3 × N matrix, with N from 2 to {MAX_CHANNELS}, or convert measured responses to "
            "SOFA."
        )
    name, values = fitting.popitem()
    try:
        return _from_matrix(f"{path}, variable {name}", values)
    except InputError as error:
        if all(len(variable.shape) < 3 for variable in variables):
            raise
        # Beside a stack of responses, such a matrix is probably their directions.
        raise InputError(
            f"{error} If the file holds measured responses, convert them to SOFA with "
            "`fb.save_array_sofa`."
        ) from error


def _from_matrix(origin: object, matrix: np.ndarray) -> FreeFieldArray:
    """Positions in metres as N × 3 or 3 × N, or in the horizontal plane as N × 2 or 2 × N."""
    shape = " × ".join(map(str, matrix.shape))
    if matrix.dtype.kind not in "fiu" or matrix.ndim != 2 or not {2, 3} & set(matrix.shape):
        raise InputError(
            f"{origin}: it holds {shape or 1} of {matrix.dtype.name}, which are no positions. "
            "Give real numbers as N × 3 or 3 × N, or measured responses as SOFA."
        )
    if matrix.shape[0] == matrix.shape[1]:
        raise InputError(
            f"{origin}: a {shape} matrix is ambiguous, since its microphones could be the rows or "
            "the columns. Save it as a table headed x,y,z."
        )
    coordinates = 3 if 3 in matrix.shape else 2
    rows = matrix if matrix.shape[1] == coordinates else matrix.T
    check_microphone_count(origin, len(rows))
    with np.errstate(all="ignore"):  # What is not finite is refused next.
        rows_m = np.array(rows, float)
    return free_field_array(origin, rows_m)


class Variable(NamedTuple):
    """`values` is None unless they are real floating-point numbers, and few."""

    name: str
    shape: tuple[int, ...]
    values: np.ndarray | None


def read_variables(path: Path) -> list[Variable]:
    """The file's variables, but for objects."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header.endswith(_HDF5_ENDINGS):
            raise InputError(f"{path}: this is a MAT file of version 7.3. Save it with -v7.")
        try:
            order = _BYTE_ORDERS[header[-4:]]
            variables = (_variable(start, order) for start in _starts(path, file, order))
            return [variable for variable in variables if variable]
        except InputError:
            raise
        except (KeyError, ValueError, struct.error, zlib.error) as error:
            raise InputError(f"{path}: this MAT file is damaged. Save it again.") from error


def _starts(path: Path, file: BinaryIO, order: str) -> Iterator[bytes]:
    """The first bytes of each variable, unpacked and without its tag."""
    count = 0
    while tag := file.read(_TAG_BYTES):
        count += 1
        check_count(path, count, MAX_MAT_VARIABLES, "variables", "Save the positions alone.")
        kind, size = struct.unpack(f"{order}II", tag)
        start = file.read(min(size, _MOST_VARIABLE_BYTES))
        file.seek(size - len(start), os.SEEK_CUR)
        if kind == _COMPRESSED:
            yield zlib.decompressobj().decompress(start, _MOST_VARIABLE_BYTES)[_TAG_BYTES:]
        elif kind == _MATRIX:
            yield start
        else:
            raise ValueError("an unknown element")


def _variable(data: bytes, order: str) -> Variable | None:
    """A variable is a row of elements: flags, shape, name and values."""
    elements = _elements(data, order)
    (flags,) = struct.unpack_from(f"{order}I", next(elements)[1])
    if flags & _CLASS_BITS == _OPAQUE:
        return None
    shape = tuple(np.frombuffer(next(elements)[1], f"{order}u4").tolist())
    name = next(elements)[1].decode("ascii")
    real = flags & (_CLASS_BITS | _COMPLEX_BIT) in (_DOUBLE, _SINGLE)
    if not real or 8 * math.prod(shape) > _MOST_VARIABLE_BYTES // 2:
        return Variable(name, shape, None)
    kind, stored = next(elements)
    values = np.frombuffer(stored, order + _DTYPES[kind]).reshape(shape, order="F")
    return Variable(name, shape, values)


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """Each element's type and content. Up to four bytes of content are packed into the tag."""
    place = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if packed_size := kind >> 16:
            yield kind & 0xFFFF, data[place + 4 : place + 4 + packed_size]
            place += _TAG_BYTES
        else:
            yield kind, data[place + _TAG_BYTES : place + _TAG_BYTES + size]
            place += _TAG_BYTES + size + -size % 8
