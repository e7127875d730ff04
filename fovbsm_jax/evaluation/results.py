"""An evaluation's results, in memory and as files."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fovbsm_jax.evaluation.reports.tables import (
    alignment_lines,
    data_line,
    distance_tables,
    legend,
    overview_table,
    prediction_tables,
)
from fovbsm_jax.io.paths import StrPath, local_path
from fovbsm_jax.io.stored import read_header

FORMAT = "fovbsm evaluation"
FORMAT_VERSION = 3
FILES = ("scenes.csv", "results.json", "report.html")
PAPER: dict[str, Any] = tomllib.loads(Path(__file__).with_name("paper.toml").read_text("utf-8"))
"""The paper's simulation results, under the names that ours have."""


class Evaluation(dict[str, Any]):
    """What `evaluate` returns: the content of `results.json`, as a dict that prints as a table.

    Attributes:
        rows: A dict for each scene and method, as in `scenes.csv`. `pandas.DataFrame` takes them.

    Example:
        >>> import fovbsm_jax as fb
        >>> issubclass(fb.Evaluation, dict)  # results["methods"][NAME]["statistics"], and so on.
        True
    """

    def __init__(self, results: Mapping[str, Any], rows: Sequence[dict[str, Any]] = ()) -> None:
        super().__init__(results)
        self.rows = list(rows)

    def __str__(self) -> str:
        tables = [overview_table(self), *prediction_tables(self), *distance_tables(self)]
        words = "\n".join([data_line(self["data"]), *alignment_lines(self), legend(self)])
        return "\n\n".join([words, *map(str, tables)])


def read_results(folder: StrPath) -> Evaluation:
    """The `results.json` of any version, with what later versions have added filled in."""
    path: Path = local_path(folder) / "results.json"
    results = read_header(
        path, "evaluation", FORMAT_VERSION, "Make one with `fovbsm eval`.", ("data", "methods")
    )
    results["data"].setdefault("kind", "scenes")
    for label, method in results["methods"].items():
        name = label.partition(":")[0]
        defaults = {"method": name, "yours": False, "causal": name.endswith("-stream")}
        method.update(defaults | {"told": name in ("srp-phat", "oracle")} | method)
    for recording in results.get("recordings", ()):
        recording.setdefault("reference_drift_ppm", 0.0)
    return Evaluation({"recordings": [], "skipped": []} | results)
