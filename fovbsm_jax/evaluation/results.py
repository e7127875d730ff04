"""An evaluation's results: means, gains and confidence intervals, in memory and as files."""

import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.stats

from fovbsm_jax.acoustics.stft import bin_frequencies
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.reports.tables import (
    alignment_lines,
    data_line,
    distance_tables,
    legend,
    overview_table,
    prediction_tables,
)
from fovbsm_jax.evaluation.scoring.entries import TOLD, Entry
from fovbsm_jax.evaluation.scoring.folders import Outputs
from fovbsm_jax.evaluation.scoring.localisation import APERTURES
from fovbsm_jax.evaluation.scoring.measures import DOMAINS, Scores
from fovbsm_jax.io.paths import StrPath, local_path
from fovbsm_jax.io.stored import read_header
from fovbsm_jax.methods.registry import BASELINE, TUNED_BASELINE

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


# From the scores of each scene or recording to means, gains and confidence intervals.

CLIP_S = 5.0
"""The longest excerpt that a report plays."""
REFERENCE = "reference"
ScoreRow = dict[str, Any]
_FIRST_MEASURES = (
    *("itd_error_us", "ild_error_db"),
    *("azimuth_error_deg", "elevation_error_deg", "direction_error_deg", *APERTURES),
    *("tracking_error_deg", "tracked_share"),
)
_LATER_MEASURES = (
    *("nmse_low_db", "colouration_db", "treble_db", "band_ild_error_db", "coherence_error"),
    *("nmse_high_db", "high_colouration_db", "high_level_db", "bamq", "gpsmq"),
    *("direct_colouration_db", "direct_ild_error_db", "direct_ipd_error_deg", "pesq", "zimtohrli"),
)
_MEASURES = (*_FIRST_MEASURES, *_LATER_MEASURES)
_VERSION_1_COLUMNS = (
    *("scene", "method", "talkers", "drr_db", "distance_m", "yaw_deg"),
    *(f"{kind}_{domain}_db" for kind in ("nmse", "gain") for domain in DOMAINS),
    "sources",
    *_FIRST_MEASURES,
)
_QUICK_S = 0.3
HARM_DB = 0.5
"""A scene counts as harmed if its NMSE is this much above the baseline's."""
_SINCE = ("from_sound", "from_turn")
_GAINS = {"gain": BASELINE, "gain_tuned": TUNED_BASELINE}
_NAMED_PROBLEMS = 10


class Problem(NamedTuple):
    """Why a recording, or one method on it, has no scores."""

    name: str
    method: str | None
    message: str


@dataclass
class ItemScores:
    """All methods on one scene or recording."""

    index: int
    rate_hz: int = 0
    conditions: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Scores] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    delays_s: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """For each method, the times to find each turn's talker."""
    track: dict[str, Any] | None = None


class Clip(NamedTuple):
    """An excerpt of the reference and of each method's output."""

    rate_hz: int
    signals: dict[str, np.ndarray]


class Corpus(Protocol):
    """A data set or a folder of recordings, with what is to be scored on it."""

    entries: list[Entry]
    outputs: dict[str, Outputs]
    notes: list[str]
    count: int

    def describe(self) -> dict[str, Any]:
        """The `data` of the results."""

    def scores(self) -> Iterator[ItemScores]:
        """Every method on one scene or recording after another, in the order that is cheapest."""

    def clip(self, index: int, labels: list[str]) -> Clip:
        """These methods' outputs once more, to listen to."""


def csv_columns(rows: Sequence[ScoreRow]) -> list[str]:
    """The header of `scenes.csv`: version 1's columns in their places, then those in use."""
    used = dict.fromkeys(name for row in rows for name in row)
    later = [name for name in _LATER_MEASURES if name in used]
    return list(dict.fromkeys([*_VERSION_1_COLUMNS, *later, *used]))


def _column(rows: Sequence[ScoreRow], name: str) -> np.ndarray:
    return np.array([row.get(name, np.nan) for row in rows], float)


def _groups(rows: Sequence[ScoreRow]) -> dict[str, np.ndarray]:
    """Which rows each group holds. The two distances are there even when they are empty."""
    drr_db, distance_m = _column(rows, "drr_db"), _column(rows, "distance_m")
    groups = {
        "DRR ≤ 3 dB": drr_db <= 3,
        "DRR 3 to 5 dB": (drr_db > 3) & (drr_db <= 5),
        "DRR 5 to 8 dB": (drr_db > 5) & (drr_db <= 8),
        "DRR > 8 dB": drr_db > 8,
        "< 0.5 m": distance_m < 0.5,
        "0.5 to 1 m": (distance_m >= 0.5) & (distance_m < 1),
        "1 to 2 m": (distance_m >= 1) & (distance_m < 2),
        "≥ 2 m": distance_m >= 2,
    }
    labels = {"talkers": "talkers {:g}", "yaw_deg": "yaw {:g}°", "microphones": "{:g} microphones"}
    for name, label in labels.items():
        values = _column(rows, name)
        groups |= {label.format(value): values == value for value in np.unique(values)}
    groups["with the wearer"] = _column(rows, "wearer") == 1
    for kind in ("positions", "responses"):
        groups[f"known by {kind}"] = np.array([row.get("known_by") == kind for row in rows])
    folders = np.array([str(PurePosixPath(row.get("recording", "")).parent) for row in rows])
    groups |= {f"{folder}/": folders == folder for folder in np.unique(folders) if folder != "."}
    always = {"all": np.ones(len(rows), bool), "< 1 m": distance_m < 1, "≥ 1 m": distance_m >= 1}
    return always | {name: chosen for name, chosen in groups.items() if chosen.any()}


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan


def _half_interval(values: np.ndarray) -> float:
    """Half of Student's 95 % confidence interval of the mean. NaN for fewer than two values."""
    if len(values) < 2:
        return np.nan
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return float(scipy.stats.t.ppf(0.975, len(values) - 1) * error)


def _statistics(values: np.ndarray) -> dict[str, float]:
    names = ("mean", "std", "min", "median", "max")
    return {"scenes": len(values)} | {name: float(getattr(np, name)(values)) for name in names}


def _group(rows: Sequence[ScoreRow], measures: Sequence[str]) -> dict[str, Any]:
    group: dict[str, Any] = {"scenes": len(rows)}
    for domain in DOMAINS:
        nmse_db, gains_db, tuned_gains_db = (
            _column(rows, f"{kind}_{domain}_db") for kind in ("nmse", "gain", "gain_tuned")
        )
        group[domain] = {
            "nmse_db": _mean(nmse_db),
            "gain_db": _mean(gains_db),
            "ci95_db": _half_interval(gains_db),
            "gain_tuned_db": _mean(tuned_gains_db),
            "ci95_tuned_db": _half_interval(tuned_gains_db),
        }
    return group | {"means": {name: _mean(_column(rows, name)) for name in measures}}


def _summarise(rows: Sequence[ScoreRow]) -> dict[str, Any]:
    """The groups, the worst scene, the statistics, and how often the talkers are counted right."""
    measures = {name: (x := _column(rows, name))[~np.isnan(x)] for name in _MEASURES}
    statistics = {name: _statistics(values) for name, values in measures.items() if len(values)}
    groups = {
        name: _group([rows[k] for k in np.flatnonzero(chosen).tolist()], list(statistics))
        for name, chosen in _groups(rows).items()
    }
    gains_db = _column(rows, "gain_waveform_db")
    worst = rows[int(np.argmin(gains_db))]
    counted = [row["sources"] == row["talkers"] for row in rows if {"sources", "talkers"} <= {*row}]
    return {
        "groups": groups,
        "worst_scene": {"scene": worst["scene"], "gain_db": worst["gain_waveform_db"]},
        "harmed_scenes": int(np.sum(gains_db < -HARM_DB)),
        "statistics": statistics,
        "counted_right_share": _mean(np.array(counted, float)),
    }


def summarise_delays(delays_s: Sequence[float]) -> dict[str, float]:
    """The times to find new talkers. One never found counts as infinitely late."""
    median, late = np.quantile(delays_s, [0.5, 0.9], method="inverted_cdf").tolist()
    return {
        "turns": len(delays_s),
        "never": int(np.isinf(delays_s).sum()),
        "median_s": median,
        "p90_s": late,
        "within_300_ms_share": float(np.mean(np.less_equal(delays_s, _QUICK_S))),
    }


@dataclass
class _MethodScores:
    """What is kept of one method."""

    rows: list[ScoreRow] = field(default_factory=list)
    delays_s: list[tuple[float, float]] = field(default_factory=list)
    totals_db: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(DOMAINS, 0.0))
    counts: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(DOMAINS, 0))

    def add(self, item: ItemScores, label: str, frequencies_hz: np.ndarray) -> None:
        measures, by_bin_db = item.scores[label]
        row: ScoreRow = {"scene": item.index, "method": label} | item.conditions | measures
        for domain, nmse_db in by_bin_db.items():
            for kind, baseline in _GAINS.items():
                baseline_db = item.scores[baseline].measures[f"nmse_{domain}_db"]
                row[f"{kind}_{domain}_db"] = baseline_db - row[f"nmse_{domain}_db"]
            # Recordings may differ in rate, and then in their bins.
            curve = np.interp(frequencies_hz, bin_frequencies(item.rate_hz), nmse_db, right=np.nan)
            self.totals_db[domain] += np.nan_to_num(curve)
            self.counts[domain] += ~np.isnan(curve)
        self.rows.append(row)
        self.delays_s += item.delays_s.get(label, [])

    def summary(self) -> dict[str, Any]:
        self.rows.sort(key=lambda row: row["scene"])
        delays = zip(_SINCE, zip(*self.delays_s, strict=True), strict=False)
        curves = {
            domain: (self.totals_db[domain] / count).tolist() if np.any(count) else None
            for domain, count in self.counts.items()
        }
        return _summarise(self.rows) | {
            "nmse_by_bin_db": curves,
            "time_to_find": {since: summarise_delays(values) for since, values in delays},
        }


def _headings(corpus: Corpus) -> dict[str, dict[str, Any]]:
    """What the results say of each listed method, apart from its scores."""
    methods = {
        entry.label: {
            "description": entry.description,
            "method": entry.name,
            "yours": entry.yours,
            "causal": entry.stream,
            "told": entry.name in TOLD,
        }
        for entry in corpus.entries
        if entry.listed
    }
    outside = {"method": None, "yours": True, "causal": False, "told": False}
    return methods | {
        label: {"description": outputs.description} | outside
        for label, outputs in corpus.outputs.items()
    }


def _nothing_scored(problems: list[Problem]) -> InputError:
    lines = [problem.message for problem in problems[:_NAMED_PROBLEMS]]
    if more := len(problems) - len(lines):
        lines.append(f"So it is with {more} more.")
    return InputError("\n".join([*["no recording could be scored."] * (len(lines) > 1), *lines]))


def compare(corpus: Corpus, progress: Callable[[int, int], None]) -> Evaluation:
    """Score everything. What could not be scored is listed in the results."""
    headings, kept = _headings(corpus), defaultdict[str, _MethodScores](_MethodScores)
    problems: list[Problem] = []
    notes, tracks, recordings, frequencies_hz = [], [], [], None
    for done, item in enumerate(corpus.scores(), 1):
        problems += item.problems
        notes += item.notes
        tracks += [item.track] if item.track else []
        if "recording" in item.conditions:
            recordings.append({"scene": item.index} | item.conditions)
        for label in item.scores.keys() & headings.keys():
            if frequencies_hz is None:
                frequencies_hz = bin_frequencies(item.rate_hz)
            kept[label].add(item, label, frequencies_hz)
        progress(done, corpus.count)
    if frequencies_hz is None:
        raise _nothing_scored(problems)
    methods = {
        label: heading | kept[label].summary()
        for label, heading in headings.items()
        if label in kept
    }
    results = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "data": corpus.describe() | {"scenes": len(kept[BASELINE].rows)},
        "methods": methods,
        "frequencies_hz": frequencies_hz.tolist(),
        "tracks": sorted(tracks, key=lambda track: track["scene"]),
        "paper": PAPER,
        "notes": corpus.notes + notes,
        "recordings": recordings,
        "skipped": [problem._asdict() for problem in problems],
        "cue_sweep": None,
    }
    rows = [row for label in methods for row in kept[label].rows]
    return Evaluation(results, sorted(rows, key=lambda row: row["scene"]))
