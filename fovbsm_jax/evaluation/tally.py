"""Gathering trials into results. Of each trial only a row of numbers for each method is kept."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.stft import bin_frequencies
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation import paper
from fovbsm_jax.evaluation.entries import TOLD
from fovbsm_jax.evaluation.results import FORMAT, FORMAT_VERSION, Evaluation
from fovbsm_jax.evaluation.scores import DOMAINS
from fovbsm_jax.evaluation.sharding import over_devices
from fovbsm_jax.evaluation.summary import Row, summarise, summarise_delays
from fovbsm_jax.evaluation.trial import Material, Problem, Trial
from fovbsm_jax.methods.registry import BASELINE, TUNED_BASELINE

_SINCE = ("from_sound", "from_turn")
_GAINS = {"gain": BASELINE, "gain_tuned": TUNED_BASELINE}
_NAMED_PROBLEMS = 10


@dataclass
class _Tally:
    """What is kept of one method."""

    rows: list[Row] = field(default_factory=list)
    delays_s: list[tuple[float, float]] = field(default_factory=list)
    totals_db: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(DOMAINS, 0.0))
    counts: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(DOMAINS, 0))

    def add(self, trial: Trial, label: str, frequencies_hz: np.ndarray) -> None:
        measures, by_bin_db = trial.scores[label]
        row: Row = {"scene": trial.index, "method": label} | trial.conditions | measures
        for domain, nmse_db in by_bin_db.items():
            for kind, baseline in _GAINS.items():
                baseline_db = trial.scores[baseline].measures[f"nmse_{domain}_db"]
                row[f"{kind}_{domain}_db"] = baseline_db - row[f"nmse_{domain}_db"]
            # Recordings may differ in rate, and then in their bins.
            curve = np.interp(frequencies_hz, bin_frequencies(trial.rate_hz), nmse_db, right=np.nan)
            self.totals_db[domain] += np.nan_to_num(curve)
            self.counts[domain] += ~np.isnan(curve)
        self.rows.append(row)
        self.delays_s += trial.delays_s.get(label, [])

    def summary(self) -> dict[str, Any]:
        self.rows.sort(key=lambda row: row["scene"])
        delays = zip(_SINCE, zip(*self.delays_s, strict=True), strict=False)
        curves = {
            domain: (self.totals_db[domain] / count).tolist() if np.any(count) else None
            for domain, count in self.counts.items()
        }
        return summarise(self.rows) | {
            "nmse_by_bin_db": curves,
            "time_to_find": {since: summarise_delays(values) for since, values in delays},
        }


def _headings(material: Material) -> dict[str, dict[str, Any]]:
    """What the results say of each listed method, apart from its scores."""
    methods = {
        entry.label: {
            "description": entry.description,
            "method": entry.name,
            "yours": entry.yours,
            "causal": entry.stream,
            "told": entry.name in TOLD,
        }
        for entry in material.entries
        if entry.listed
    }
    outside = {"method": None, "yours": True, "causal": False, "told": False}
    return methods | {
        label: {"description": outputs.description} | outside
        for label, outputs in material.outputs.items()
    }


def _nothing_scored(problems: list[Problem]) -> InputError:
    lines = [problem.message for problem in problems[:_NAMED_PROBLEMS]]
    if more := len(problems) - len(lines):
        lines.append(f"So it is with {more} more.")
    return InputError("\n".join([*["no recording could be scored."] * (len(lines) > 1), *lines]))


def compare(material: Material, progress: Callable[[int, int], None]) -> Evaluation:
    """Score everything. What could not be scored is listed in the results."""
    headings, tallies = _headings(material), defaultdict[str, _Tally](_Tally)
    problems: list[Problem] = []
    notes, tracks, recordings, frequencies_hz = [], [], [], None
    for done, trial in enumerate(over_devices(material.score, material.order), 1):
        problems += trial.problems
        notes += trial.notes
        tracks += [trial.track] if trial.track else []
        if "recording" in trial.conditions:
            recordings.append({"scene": trial.index} | trial.conditions)
        for label in trial.scores.keys() & headings.keys():
            if frequencies_hz is None:
                frequencies_hz = bin_frequencies(trial.rate_hz)
            tallies[label].add(trial, label, frequencies_hz)
        progress(done, len(material.order))
    if frequencies_hz is None:
        raise _nothing_scored(problems)
    methods = {
        label: heading | tallies[label].summary()
        for label, heading in headings.items()
        if label in tallies
    }
    results = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "data": material.describe() | {"scenes": len(tallies[BASELINE].rows)},
        "methods": methods,
        "frequencies_hz": frequencies_hz.tolist(),
        "tracks": sorted(tracks, key=lambda track: track["scene"]),
        "paper": paper.RESULTS,
        "notes": material.notes + notes,
        "recordings": recordings,
        "skipped": [problem._asdict() for problem in problems],
        "cue_sweep": None,
    }
    rows = [row for label in methods for row in tallies[label].rows]
    return Evaluation(results, sorted(rows, key=lambda row: row["scene"]))
