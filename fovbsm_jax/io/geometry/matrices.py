"""Microphone positions as a matrix, in NumPy's `.npy` or MATLAB's `.mat`."""

import warnings
from pathlib import Path

import numpy as np

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.geometry.matlab import read_variables
from fovbsm_jax.io.geometry.positions import check_microphone_count, free_field_array
from fovbsm_jax.io.limits import MAX_CHANNELS

_MOST_LISTED = 10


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
