"""CSV files as people and spreadsheets save them, read and written."""

import csv
import difflib
import io
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_text
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.text import read_text

# A table's rows, and the numbers in their cells.

UNIT_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "us|μs|usecs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "deg": "degs?|degrees?",
    "rad": "rads?|radians?",
    "m": "m|metres?|meters?",
    "cm": "cm|centimetres?|centimeters?",
    "mm": "mm|millimetres?|millimeters?",
}
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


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
    units: Mapping[str, str] = field(default_factory=dict)
    """The row under the header, in snake case, if it gives units."""

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def numbers(self, column: str) -> np.ndarray:
        """A whole column as finite numbers."""
        return np.array([row.number(column) for row in self.rows])

    def unit(self, column: str, in_heading: str | None, choices: Collection[str]) -> str | None:
        """The column's unit by its heading or the row of units, which must not disagree."""
        if not (text := self.units.get(column)):
            return in_heading
        if (unit := canonical_unit(text)) not in choices or in_heading not in (None, unit):
            raise InputError(
                f"{self.rows[0].path}: the column {self.headings[column]} has the unit '{text}' "
                f"under its heading. Give it in {in_heading or ' or '.join(choices)}."
            )
        return unit


def canonical_unit(text: str) -> str:
    """The key of `UNIT_SPELLINGS` that this spells, or nothing."""
    return next((unit for unit, words in UNIT_SPELLINGS.items() if re.fullmatch(words, text)), "")


def _is_number(cell: str) -> bool:
    """Whether a cell is written as a number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(cell.replace("−", "-")))


def grouping_marks(cells: Iterable[str], delimiter: str) -> str:
    """The marks that may separate thousands in a table, judging by its other numbers."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    plain = "".join(number for number in numbers if not _GROUPED.fullmatch(number))
    if "," in plain:
        return ".," if "." in plain else "."
    return "," if delimiter == "," or "." in "".join(numbers) else ""


# CSV files that open safely in a spreadsheet.

_FORMULA = re.compile(r"'*[=+\-@\s]")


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
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _is_number(cell)
    return f"'{cell}" if risky else cell


def _unguard(cell: str) -> str:
    """A cell without the apostrophe that `write_csv` put in front of it."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


# From a table's text to its rows: the delimiter, the header, and which column is which.

_MAX_TITLE_ROWS = 100
_DELIMITERS = ",;\t| "

Record = tuple[int, list[str]]


class Header(Protocol):
    """The columns that a kind of table has. `required` make the example of a header."""

    required: Sequence[str]

    def missing(self, header: Sequence[str]) -> list[str]:
        """The required columns that these cells do not name; none if they are the header."""

    def place(self, origin: str, header: Sequence[str]) -> dict[str, int]:
        """The position of each column that is there. Errors start with `origin`."""


class NamedColumns:
    """Columns that go by a fixed list of names, all in snake case."""

    def __init__(
        self, required: Sequence[str], optional: Sequence[str], aliases: Mapping[str, Sequence[str]]
    ) -> None:
        self.required = required
        self._columns = {
            name: column
            for column in (*required, *optional)
            for name in (column, *aliases.get(column, ()))
        }

    def missing(self, header: Sequence[str]) -> list[str]:
        found = {self._columns.get(snake_case(cell)) for cell in header}
        return [column for column in self.required if column not in found]

    def place(self, origin: str, header: Sequence[str]) -> dict[str, int]:
        places: dict[str, int] = {}
        for place, heading in enumerate(header):
            if column := self._columns.get(snake_case(heading)):
                if column in places:
                    raise InputError(f"{origin}: two columns give {column}. Remove one of them.")
                places[column] = place
        absent = [name for name, column in self._columns.items() if column not in places]
        for heading in header:
            near = difflib.get_close_matches(snake_case(heading), absent, n=1, cutoff=0.75)
            if near and snake_case(heading) not in self._columns:
                raise InputError(f"{origin}: unknown column '{heading}'. Did you mean '{near[0]}'?")
        return places


def snake_case(heading: str) -> str:
    """A heading in any case and punctuation as a name: "Yaw (°)" is yaw_deg."""
    return "_".join(re.findall(r"[^\W_]+", heading.casefold().replace("°", " deg")))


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
    wanted = NamedColumns(columns, optional, aliases or {})
    return parse_table(path, read_text(path), wanted, comments)


def parse_table(path: StrPath, text: str, wanted: Header, comments: bool) -> Table:
    """The columns of `wanted` in the text of the file `path`."""
    text, delimiters = _possible_delimiters(text)
    delimiter, header_line, header = _find_header(path, text, delimiters, wanted)
    if delimiter == " " and header[0] == "#":
        header = header[1:]
    places = wanted.place(f"{path}, line {header_line}", header)
    records = [
        (line, cells)
        for line, cells in _split_records(
            path, _without_comments(text) if comments else text, delimiter
        )
        if line > header_line and cells != header
    ]
    units = _units(records[0][1], places) if records else {}
    if len(records) <= bool(units):
        raise InputError(f"{path}: there are no rows below the header. Add the data.")
    table = _build_table(path, records[bool(units) :], header, places, delimiter)
    return replace(table, units=units)


def _units(cells: Sequence[str], places: Mapping[str, int]) -> dict[str, str]:
    """Each column's unit if the row gives units, as one of known units and no number does."""
    used = {column: cells[i] for column, i in places.items() if i < len(cells)}
    units = {column: snake_case(cell) for column, cell in used.items()}
    names = [unit for unit in units.values() if unit not in ("", "1")]
    known = sum(bool(canonical_unit(name)) for name in names)
    # Beside known units, a 1 stands for none. So does a dash anywhere.
    numbers = any(_is_number(cell) and not (known and cell == "1") for cell in used.values())
    return units if any(used.values()) and 2 * known >= len(names) and not numbers else {}


def _build_table(
    path: StrPath,
    records: Sequence[Record],
    header: Sequence[str],
    places: Mapping[str, int],
    delimiter: str,
) -> Table:
    """The cells of `records` at the columns' `places`."""
    used = (cells[i] for i in places.values() for _, cells in records if i < len(cells))
    marks = grouping_marks(used, delimiter)
    rows, headings = [], {column: snake_case(header[i]) for column, i in places.items()}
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


def _find_header(
    path: StrPath, text: str, delimiters: str, wanted: Header
) -> tuple[str, int, list[str]]:
    """The delimiter, line number and cells of the first row that names all required columns."""
    fewest = list(wanted.required)
    for delimiter in delimiters:
        complete = []
        for line, cells in itertools.islice(_split_records(path, text, delimiter), _MAX_TITLE_ROWS):
            missing = wanted.missing(cells)
            fewest = min(fewest, missing, key=len)
            if not missing:
                complete.append((delimiter, line, cells))
        if complete:
            # A comment may mention the columns, but NumPy's savetxt also puts "#" on the header.
            return min(complete, key=lambda header: header[2][0].startswith("#"))
    raise NoHeaderError(
        f"{path}: no column is headed {' or '.join(fewest)}. "
        f"The table needs a header row such as: {','.join(wanted.required)}"
    )


def parse_headless_table(
    path: StrPath, text: str, columns: Sequence[str], fewest: int
) -> Table | None:
    """The first `fewest` or more of `columns`, in that order; None if there is no such table.

    Titles of one cell may stand above the numbers. A row of several words is a header that was
    not understood, and its columns could be in any order.
    """
    text, delimiters = _possible_delimiters(_without_comments(text))
    # A comma is a decimal mark if anything else separates the numbers.
    for delimiter in sorted(delimiters, key=lambda delimiter: delimiter == ","):
        aligned = text.replace("\t", " ") if delimiter == " " else text
        records = list(_split_records(path, aligned, delimiter))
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
        return _build_table(path, records, header, places, delimiter)
    return None


def _is_numbers(cells: Sequence[str]) -> bool:
    """Two numbers or more. Another cell among them is then refused with its line."""
    return sum(_is_number(cell) and not cell.endswith(",") for cell in cells) >= 2


def _is_title(record: Record) -> bool:
    """One cell that starts with a letter."""
    cells = [cell for cell in record[1] if cell]
    return len(cells) == 1 and cells[0][0].isalpha()


def _without_margin(records: list[Record]) -> list[Record]:
    """Drop a spreadsheet's empty columns on the left."""
    margin = min((cells.index(next(filter(None, cells))) for _, cells in records), default=0)
    return [(line, cells[margin:]) for line, cells in records]


def _possible_delimiters(text: str) -> tuple[str, str]:
    """The text without Excel's `sep=` line, and the delimiter that it names or else all."""
    if declared := re.match(r'"?sep=([^"\n])"?.*', text, re.IGNORECASE):
        return text[declared.end() :], declared[1]
    return text, _DELIMITERS


def _without_comments(text: str) -> str:
    """Blank the lines that start with "# ". "#1" and "#DIV/0!" are cells."""
    return re.sub(r'(?m)^[ \t]*"?#+( .*)?$', "", text)


def _split_records(path: StrPath, text: str, delimiter: str) -> Iterator[Record]:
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
