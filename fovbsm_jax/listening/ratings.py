"""Ratings from our CSV files and webMUSHRA's, checked to be the same set from everyone."""

import itertools
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import MAX_RATING_CELLS, check_count
from fovbsm_jax.io.tables import Row, read_table
from fovbsm_jax.io.text import read_text, suggestion
from fovbsm_jax.listening.page import decode

COLUMNS = ("listener", "scene", "method", "score")
_WEBMUSHRA = {"scene": ["trial_id"], "method": ["rating_stimulus"], "score": ["rating_score"]}
_WEBMUSHRA_LISTENERS = ("session_uuid", "listener", "listener_id", "name", "email")

_Cell = tuple[str, str, str]


@dataclass(frozen=True)
class Ratings:
    """Scores with the names along each axis. They are NaN where a scene lacks a method."""

    listeners: list[str]
    scenes: list[str]
    methods: list[str]
    scores: Float[np.ndarray, "listener scene method"]

    def rows(self) -> Iterator[tuple[str, str, str, float]]:
        """The values of `COLUMNS` for each rating."""
        cells = itertools.product(self.listeners, self.scenes, self.methods)
        for cell, score in zip(cells, self.scores.flat, strict=True):
            if not np.isnan(score):
                yield *cell, float(score)

    def rated_in(self, scene: str) -> dict[str, Float[np.ndarray, " listener"]]:
        """The scores of each method that this scene has."""
        scores = self.scores[:, self.scenes.index(scene)].T
        return {self.methods[m]: scores[m] for m in np.flatnonzero(~np.isnan(scores[:, 0]))}


def find_tables(paths: Sequence[Path]) -> list[Path]:
    """`paths`, with each folder replaced by the CSV files in it."""
    found = []
    for path in paths:
        inside = sorted(path.glob("[!.]*.[cC][sS][vV]")) if path.is_dir() else [path]
        if not inside:
            raise InputError(f"{path}: there are no CSV files in this folder. Check the path.")
        found += inside
    return found


def read_ratings(
    paths: Sequence[Path], exclude: Sequence[str] = (), listener_column: str | None = None
) -> Ratings:
    """Pool the files, without the listeners, scenes and methods that `exclude` names."""
    rows: dict[_Cell, Row] = {}
    scores, names = {}, set[str]()
    for path in paths:
        for cell, row in _read_cells(path, listener_column):
            names.update(cell)
            if any(name in exclude for name in cell):
                continue
            if first := rows.get(cell):
                raise row.error(
                    f"a duplicate rating {_describe(cell)}; the first is in {first.path}, "
                    f"line {first.line}. Remove one, or give each listener a name of their own."
                )
            rows[cell], scores[cell] = row, row.number("score")
            if not 0 <= scores[cell] <= 100:
                raise row.error(f"score {row['score']} is outside 0 to 100. Correct it.")
    for name in exclude:
        if name not in names:
            advice = suggestion(name, sorted(names))
            raise InputError(
                f"--exclude {name}: no listener, scene or method has that name. {advice}"
            )
    axes = [sorted({cell[axis] for cell in rows}, key=_natural) for axis in range(3)]
    if len(axes[2]) < 2:
        raise InputError(f"{paths[0]}: there are fewer than two methods, so nothing to compare.")
    shape = [len(names) for names in axes]
    what = "combinations of listener, scene and method"
    check_count(paths[0], math.prod(shape), MAX_RATING_CELLS, what, "Are the columns right?")
    values = np.full(shape, np.nan)
    places = [{name: place for place, name in enumerate(names)} for names in axes]
    for cell, score in scores.items():
        values[tuple(place[name] for place, name in zip(places, cell, strict=True))] = score
    rated = ~np.isnan(values)
    for listener, scene, method in np.argwhere(rated.any(0) & ~rated):
        raise _missing((axes[0][listener], axes[1][scene], axes[2][method]), rows, shape[0])
    if rated[0].sum(1).max() < 2:
        raise InputError(f"{paths[0]}: no scene has two methods, so there is nothing to compare.")
    return Ratings(axes[0], axes[1], axes[2], values)


def _read_cells(path: Path, listener_column: str | None) -> Iterator[tuple[_Cell, Row]]:
    heading = "_".join(
        re.findall(r"[^\W_]+", listener_column or _listener_heading(path))
    ).casefold()
    columns = (heading, *COLUMNS[1:]) if heading else COLUMNS[1:]
    session, seen = 1, set[tuple[str, str]]()
    for row in read_table(path, columns, aliases=_WEBMUSHRA):
        for column in columns[:-1]:
            if not row[column]:
                raise row.error(f"{column} is empty. Fill it in or remove the row.")
        try:
            item = _tidy(row["scene"]), _tidy(decode(row["method"]))
        except ValueError as error:
            raise row.error(str(error)) from error
        if item in seen:
            session, seen = session + 1, set()
        seen.add(item)
        yield (_tidy(row[heading]) if heading else f"{path} #{session}", *item), row


def _listener_heading(path: Path) -> str:
    """The column that tells listeners apart. Older webMUSHRA files may have none."""
    with warnings.catch_warnings(action="ignore"):  # `read_table` gives the same warnings.
        header = re.search(r"(?im)^.*\brating_stimulus\b.*$", read_text(path))
    if not header:
        return "listener"
    headings = re.split(r'\s*["\t,;|]\s*', header[0].strip().lower())
    return next((name for name in _WEBMUSHRA_LISTENERS if name in headings), "")


def _missing(cell: _Cell, rows: dict[_Cell, Row], listeners: int) -> InputError:
    """Blame the row that is most likely at fault: a stray name, or the neighbour of the gap."""
    for axis, column in enumerate(COLUMNS[:3]):
        counts = Counter(other[axis] for other in rows)
        for other, row in rows.items():
            if listeners > 1 and counts[other[axis]] == 1 < max(counts.values()):
                return row.error(
                    f"no other row has the {column} '{other[axis]}', so ratings are missing. "
                    "Correct the name, or leave it out with --exclude."
                )
    nearest = max(rows, key=lambda other: (other[0] == cell[0], other[1] == cell[1]))
    return rows[nearest].error(
        f"the rating {_describe(cell)} is missing from the rows that start here. "
        "Add it, or leave out the listener, the scene or the method with --exclude."
    )


def _describe(cell: _Cell) -> str:
    return f"by listener '{cell[0]}' of method '{cell[2]}' in scene '{cell[1]}'"


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def _natural(name: str) -> tuple[str, str]:
    """A sort key that puts "L2" before "L10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name
