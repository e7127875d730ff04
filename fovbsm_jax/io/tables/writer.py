"""CSV files that open safely in a spreadsheet."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Sequence

from fovbsm_jax.io.atomic import write_text
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.tables.rows import is_number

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
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell)
    return f"'{cell}" if risky else cell


def unguard(cell: str) -> str:
    """A cell without the apostrophe that `write_csv` put in front of it."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
