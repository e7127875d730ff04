"""A table's rows, and the numbers in their cells."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath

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


def is_number(cell: str) -> bool:
    """Whether a cell is written as a number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(cell.replace("−", "-")))


def grouping_marks(cells: Iterable[str], delimiter: str) -> str:
    """The marks that may separate thousands in a table, judging by its other numbers."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    plain = "".join(number for number in numbers if not _GROUPED.fullmatch(number))
    if "," in plain:
        return ".," if "." in plain else "."
    return "," if delimiter == "," or "." in "".join(numbers) else ""
