"""Splitting a table's text into cells."""

import csv
import io
import re
from collections.abc import Iterator

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath

_DELIMITERS = ",;\t| "

Record = tuple[int, list[str]]


def possible_delimiters(text: str) -> tuple[str, str]:
    """The text without Excel's `sep=` line, and the delimiter that it names or else all."""
    if declared := re.match(r'"?sep=([^"\n])"?.*', text, re.IGNORECASE):
        return text[declared.end() :], declared[1]
    return text, _DELIMITERS


def without_comments(text: str) -> str:
    """Blank the lines that start with "# ". "#1" and "#DIV/0!" are cells."""
    return re.sub(r'(?m)^[ \t]*"?#+( .*)?$', "", text)


def split_records(path: StrPath, text: str, delimiter: str) -> Iterator[Record]:
    """The first line number and trimmed cells of each row that is not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Is a quotation mark left open?") from error
