"""Finding a table's header and delimiter, and reading the rows below."""

import itertools
from collections.abc import Mapping, Sequence

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tables.headings import Layout, NamedColumns, snake_case
from fovbsm_jax.io.tables.records import (
    Record,
    possible_delimiters,
    split_records,
    without_comments,
)
from fovbsm_jax.io.tables.rows import Row, Table, grouping_marks
from fovbsm_jax.io.tables.writer import unguard
from fovbsm_jax.io.text import read_text

_MAX_TITLE_ROWS = 100


class NoHeaderError(InputError):
    """No row of a table names the columns that it needs."""


def read_table(
    path: StrPath,
    columns: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    comments: bool = False,
) -> Table:
    """Read the named columns, in any order, from below the first row that names them all.

    Names and `aliases` are in snake case, and match headings in any case and punctuation:
    `yaw_deg` matches "Yaw (deg)". Other columns are passed over, unless one looks like a misspelt
    `optional` column. With `comments`, so are lines that start with "# ".
    """
    layout = NamedColumns(columns, optional, aliases or {})
    return parse_table(path, read_text(path), layout, comments)


def parse_table(path: StrPath, text: str, layout: Layout, comments: bool) -> Table:
    """The columns of `layout` in the text of the file `path`."""
    text, delimiters = possible_delimiters(text)
    delimiter, header_line, header = _find_header(path, text, delimiters, layout)
    if delimiter == " " and header[0] == "#":
        header = header[1:]
    places = layout.place(f"{path}, line {header_line}", header)
    records = [
        (line, cells)
        for line, cells in split_records(
            path, without_comments(text) if comments else text, delimiter
        )
        if line > header_line and cells != header
    ]
    if not records:
        raise InputError(f"{path}: there are no rows below the header. Add the data.")
    return build_table(path, records, header, places, delimiter)


def build_table(
    path: StrPath,
    records: Sequence[Record],
    header: Sequence[str],
    places: Mapping[str, int],
    delimiter: str,
) -> Table:
    """The cells of `records` at the columns' `places`."""
    wanted = (cells[i] for i in places.values() for _, cells in records if i < len(cells))
    marks = grouping_marks(wanted, delimiter)
    rows, headings = [], {column: snake_case(header[i]) for column, i in places.items()}
    for line, cells in records:
        found = {name: unguard(cells[i]) for name, i in places.items() if i < len(cells)}
        rows.append(Row(path, line, found, headings, marks))
        if len(cells) > len(header):
            raise rows[-1].error(
                f"{len(cells)} cells under {len(header)} headings. Name every column; "
                "with decimal commas, separate the cells by semicolons."
            )
    if records[-1][1][0].casefold() in ("total", "totals", "sum"):
        raise rows[-1].error("this looks like a row of totals. Remove it.")
    return Table(rows, headings)


def _find_header(
    path: StrPath, text: str, delimiters: str, layout: Layout
) -> tuple[str, int, list[str]]:
    """The delimiter, line number and cells of the first row that names all required columns."""
    fewest = list(layout.required)
    for delimiter in delimiters:
        complete = []
        for line, cells in itertools.islice(split_records(path, text, delimiter), _MAX_TITLE_ROWS):
            missing = layout.missing(cells)
            fewest = min(fewest, missing, key=len)
            if not missing:
                complete.append((delimiter, line, cells))
        if complete:
            # A comment may mention the columns, but NumPy's savetxt also puts "#" on the header.
            return min(complete, key=lambda header: header[2][0].startswith("#"))
    raise NoHeaderError(
        f"{path}: no column is headed {' or '.join(fewest)}. "
        f"The table needs a header row such as: {','.join(layout.required)}"
    )
