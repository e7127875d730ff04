"""Which reader a file of positions needs, judged by its content, and the example files."""

import re
from pathlib import Path

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio.vrs import VRS_SIGNATURE, calibrated_positions_m
from fovbsm_jax.io.geometry.acoular import parse_acoular
from fovbsm_jax.io.geometry.json_list import parse_json_list
from fovbsm_jax.io.geometry.matrices import read_mat, read_npy
from fovbsm_jax.io.geometry.odas import parse_odas
from fovbsm_jax.io.geometry.positions import free_field_array
from fovbsm_jax.io.geometry.table import parse_array_table
from fovbsm_jax.io.limits import MAX_GEOMETRY_BYTES, check_count
from fovbsm_jax.io.text import NotTextError, read_text

_XML = re.compile(r"\s*<")
_JSON = re.compile(r"\s*(\{|\[\s*[\[\]{\d-])")  # But not a title such as "[draft]".
_ODAS = re.compile(r"\bmics\s*[=:]")
_FOLDER = Path(__file__).with_name("arrays")
EXAMPLE_ARRAYS = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}


def read_geometry(path: Path) -> FreeFieldArray:
    """The microphones in a table, `.npy`, `.mat`, JSON, Acoular's XML, ODAS's `.cfg` or `.vrs`."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"MATLAB"):
        return read_mat(path)
    if start == VRS_SIGNATURE:
        return free_field_array(path, calibrated_positions_m(path))
    size = path.stat().st_size
    check_count(path, size, MAX_GEOMETRY_BYTES, "bytes", "Does it hold the positions alone?")
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path)
    try:
        text = read_text(path)
    except NotTextError as error:
        raise InputError(
            f"{path}: this is a workbook, an archive or damaged text. Save the positions as "
            "CSV, .npy, .mat or JSON, or measured responses as SOFA."
        ) from error
    if _XML.match(text):
        return parse_acoular(path, text)
    if _JSON.match(text) or path.suffix.lower() == ".json":
        return parse_json_list(path, text)
    if path.suffix.lower() != ".csv" and _ODAS.search(re.sub("#.*", "", text)):
        return parse_odas(path, text)
    return parse_array_table(path, text)
