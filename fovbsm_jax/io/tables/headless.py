"""Tables of bare numbers, as NumPy's `savetxt` and MATLAB's `writematrix` save them."""

import itertools
from collections.abc import Sequence

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tables.reader import build_table
from fovbsm_jax.io.tables.records import (
    Record,
    possible_delimiters,
    split_records,
    without_comments,
)
from fovbsm_jax.io.tables.rows import Table, is_number


def parse_headless_table(
    path: StrPath, text: str, columns: Sequence[str], fewest: int
) -> Table | None:
    """The first `fewest` or more of `columns`, in that order; None if there is no such table.

    Titles of one cell may stand above the numbers. A row of several words is a header that was
    not understood, and its columns could be in any order.
    """
    text, delimiters = possible_delimiters(without_comments(text))
    # A comma is a decimal mark if anything else separates the numbers.
    for delimiter in sorted(delimiters, key=lambda delimiter: delimiter == ","):
        aligned = text.replace("\t", " ") if delimiter == " " else text
        records = list(split_records(path, aligned, delimiter))
        records = _without_margin(list(itertools.dropwhile(_is_title, records)))
        if not records or not _is_numbers(first := records[0][1]):
            continue
        if not fewest <= len(first) <= len(columns):
            raise InputError(
                f"{path}: {len(first)} columns without a header are ambiguous. Give one row for "
                f"each item, below a header such as: {','.join(columns)}"
            )
        for line, cells in records:
            if len(cells) != len(first):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cell(s), but the first row has "
                    f"{len(first)}. Give every row as many."
                )
        header = columns[: len(first)]
        places = {column: place for place, column in enumerate(header)}
        return build_table(path, records, header, places, delimiter)
    return None


def _is_numbers(cells: Sequence[str]) -> bool:
    """Two numbers or more. Another cell among them is then refused with its line."""
    return sum(is_number(cell) and not cell.endswith(",") for cell in cells) >= 2


def _is_title(record: Record) -> bool:
    """One cell that starts with a letter."""
    cells = [cell for cell in record[1] if cell]
    return len(cells) == 1 and cells[0][0].isalpha()


def _without_margin(records: list[Record]) -> list[Record]:
    """Drop a spreadsheet's empty columns on the left."""
    margin = min((cells.index(next(filter(None, cells))) for _, cells in records), default=0)
    return [(line, cells[margin:]) for line, cells in records]
