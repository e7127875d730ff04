"""Which column of a table is which, by its heading."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Protocol

from fovbsm_jax.errors import InputError


class Layout(Protocol):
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
