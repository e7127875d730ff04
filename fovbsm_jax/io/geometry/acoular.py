"""Microphone positions in Acoular's XML: `<pos x="…" y="…" z="…"/>` in metres."""

import warnings
from pathlib import Path
from xml.parsers import expat

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.geometry.positions import free_field_array
from fovbsm_jax.io.limits import MAX_NESTING, check_count
from fovbsm_jax.io.tables import Row


def parse_acoular(path: Path, text: str) -> FreeFieldArray:
    """The `pos` elements in their order."""
    rows = _pos_elements(path, text)
    if not rows:
        raise InputError(
            f"{path}: this XML has no <pos> element, so it is not one of Acoular's geometries. "
            "Save the positions as a table headed x,y,z."
        )
    rows_m = [[row.number(axis) for axis in "xyz"] for row in rows]
    array = free_field_array(path, rows_m, [f"line {row.line}" for row in rows])
    if len({z for _, _, z in rows_m}) == 1:
        warnings.warn(
            f"{path}: the array is read as lying flat, with x to the front, y to the left and z "
            "up. If it stands upright and faces the sources along z, as is usual in Acoular, give "
            "a table with the axes exchanged.",
            InputWarning,
            stacklevel=2,
        )
    return array


def _pos_elements(path: Path, text: str) -> list[Row]:
    parser, rows, open_tags = expat.ParserCreate(), [], []

    def start(tag: str, attributes: dict[str, str]) -> None:
        open_tags.append(tag)
        check_count(path, len(open_tags), MAX_NESTING, "levels of nesting", "Flatten it.")
        if tag == "pos":
            cells = {name.lower(): value for name, value in attributes.items()}
            rows.append(Row(path, parser.CurrentLineNumber, cells, {}, grouping_marks=""))

    def refuse_doctype(*_: object) -> None:
        """Only a DOCTYPE can declare entities, which may expand hugely or name other files."""
        raise InputError(f"{path}: XML with a DOCTYPE or entities is not read. Remove them.")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_tags.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{path}, line {error.lineno}: {cause}. Correct the XML.") from error
    return rows
