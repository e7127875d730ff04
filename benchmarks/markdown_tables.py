"""The manual's tables, written and read."""

import re
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are set to the left, and the figures after them to the right."""
    first, *others = (f"| {' | '.join(cells)} |" for cells in (header, *rows))
    rule = "|" + "---|" * labels + "---:|" * (len(header) - labels)
    return re.sub(r"(?<=[ (])-(?=\d)", "−", "\n".join([first, rule, *others]))


def read_tables(text: str) -> list[list[list[str]]]:
    """The cells of each table in the text, row by row from its header on."""
    return [
        [[cell.strip() for cell in line.split("|")[1:-1]] for line in (header, *rows)]
        for header, _, *rows in map(str.splitlines, re.findall(r"(?m)(?:^\|.*\n?)+", text))
    ]


def method_cell(label: str) -> str:
    """How the manual names a method of `fovbsm eval`."""
    name = label.removesuffix("-stream")
    return f"`{name}`" + ", streamed" * (name != label)
