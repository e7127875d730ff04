"""CSV files as people and spreadsheets save them."""

import csv
import difflib
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_text
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.text import read_text

_DELIMITERS = ",;\t| "
_MAX_TITLE_ROWS = 100
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMULA = re.compile(r"'*[=+\-@\s]")

_Record = tuple[int, list[str]]


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a table: `row[column]` is a cell's text, empty if the column is absent."""

    path: StrPath
    line: int
    cells: Mapping[str, str]
    headings: Mapping[str, str]
    grouping_marks: str

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str) -> float:
        """The cell as a finite number, written with a decimal point or a decimal comma."""
        text = self[column].strip().replace("−", "-")
        name = self.headings.get(column, column)
        if not text:
            raise self.error(f"{name} is empty. Fill it in or remove the row.")
        if not _NUMBER.fullmatch(text) or math.isinf(value := float(text.replace(",", "."))):
            raise self.error(f"{name} is '{text[:40]}', which is not a number. Correct it.")
        if _GROUPED.fullmatch(text) and text[-4] in self.grouping_marks:
            raise self.error(
                f"{name} is '{text}', which could be {value:g} or {1000 * value:g}. "
                "Write every number with a decimal point and no thousands separator."
            )
        return value

    def error(self, message: str) -> InputError:
        """An error to raise, with the file and the line in front of `message`."""
        return InputError(f"{self.path}, line {self.line}: {message}")


@dataclass(frozen=True)
class Table:
    """At least one row, and for each column found, the name or alias that heads it."""

    rows: Sequence[Row]
    headings: Mapping[str, str]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def numbers(self, column: str) -> np.ndarray:
        """A whole column as finite numbers."""
        return np.array([row.number(column) for row in self.rows])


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
    names = {
        name: column
        for column in (*columns, *optional)
        for name in (column, *(aliases or {}).get(column, ()))
    }
    text, delimiters = read_text(path), _DELIMITERS
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        text, delimiters = text[declared.end() :], declared[1]
    delimiter, header_line, header = _find_header(path, text, delimiters, names, columns)
    if delimiter == " " and header[0] == "#":
        header = header[1:]
    places = _place_columns(f"{path}, line {header_line}", header, names)
    if comments:
        text = re.sub(r'(?m)^[ \t]*"?#+( .*)?$', "", text)  # "#1" and "#DIV/0!" are cells.
    records = [
        (line, cells)
        for line, cells in _records(path, text, delimiter)
        if line > header_line and cells != header
    ]
    if not records:
        raise InputError(f"{path}: there are no rows below the header. Add the data.")
    marks = _grouping_marks(records, places.values(), delimiter)
    rows, headings = [], {column: _snake_case(header[i]) for column, i in places.items()}
    for line, cells in records:
        found = {name: _unguard(cells[i]) for name, i in places.items() if i < len(cells)}
        rows.append(Row(path, line, found, headings, marks))
        if len(cells) > len(header):
            raise rows[-1].error(
                f"{len(cells)} cells under {len(header)} headings. Name every column; "
                "with decimal commas, separate the cells by semicolons."
            )
    if records[-1][1][0].casefold() in ("total", "totals", "sum"):
        raise rows[-1].error("this looks like a row of totals. Remove it.")
    return Table(rows, headings)


def write_csv(path: StrPath, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV in which text that a spreadsheet would evaluate has an apostrophe in front.

    `read_table` takes the apostrophe off again.
    """
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(_guard, row) for row in itertools.chain([header], rows))
    text = buffer.getvalue()
    # Without the mark, Excel reads UTF-8 in the local code page.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _guard(cell: object) -> object:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _snake_case(heading: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", heading.casefold().replace("°", " deg")))


def _records(path: StrPath, text: str, delimiter: str) -> Iterator[_Record]:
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


def _find_header(
    path: StrPath, text: str, delimiters: str, names: Mapping[str, str], columns: Sequence[str]
) -> tuple[str, int, list[str]]:
    """The delimiter, line number and cells of the first row that names all `columns`."""
    fewest = list(columns)
    for delimiter in delimiters:
        complete = []
        for line, cells in itertools.islice(_records(path, text, delimiter), _MAX_TITLE_ROWS):
            found = {names.get(_snake_case(cell)) for cell in cells}
            missing = [column for column in columns if column not in found]
            fewest = min(fewest, missing, key=len)
            if not missing:
                complete.append((delimiter, line, cells))
        if complete:
            # A comment may mention the columns, but NumPy's savetxt also puts "#" on the header.
            return min(complete, key=lambda header: header[2][0].startswith("#"))
    raise InputError(
        f"{path}: no column is headed {' or '.join(fewest)}. "
        f"The table needs a header row such as: {','.join(columns)}"
    )


def _place_columns(origin: str, header: list[str], names: Mapping[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, heading in enumerate(header):
        if column := names.get(_snake_case(heading)):
            if column in places:
                raise InputError(f"{origin}: two columns give {column}. Remove one of them.")
            places[column] = place
    absent = [name for name, column in names.items() if column not in places]
    for heading in header:
        near = difflib.get_close_matches(_snake_case(heading), absent, n=1, cutoff=0.75)
        if near and _snake_case(heading) not in names:
            raise InputError(f"{origin}: unknown column '{heading}'. Did you mean '{near[0]}'?")
    return places


def _grouping_marks(records: list[_Record], places: Iterable[int], delimiter: str) -> str:
    """The marks that may separate thousands in this table, judging by its other numbers."""
    cells = (row[i] for i in places for _, row in records if i < len(row))
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    plain = "".join(number for number in numbers if not _GROUPED.fullmatch(number))
    if "," in plain:
        return ".," if "." in plain else "."
    return "," if delimiter == "," or "." in "".join(numbers) else ""
