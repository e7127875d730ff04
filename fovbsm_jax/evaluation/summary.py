"""From one method's score rows to means, gains with confidence intervals, and statistics."""

from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import scipy.stats

from fovbsm_jax.evaluation.scores import DOMAINS
from fovbsm_jax.evaluation.tracks import APERTURES

Row = dict[str, Any]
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
MEASURES = (*_FIRST_MEASURES, *_LATER_MEASURES)
_VERSION_1_COLUMNS = (
    *("scene", "method", "talkers", "drr_db", "distance_m", "yaw_deg"),
    *(f"{kind}_{domain}_db" for kind in ("nmse", "gain") for domain in DOMAINS),
    "sources",
    *_FIRST_MEASURES,
)
QUICK_S = 0.3
HARM_DB = 0.5
"""A scene counts as harmed if its NMSE is this much above the baseline's."""


def columns(rows: Sequence[Row]) -> list[str]:
    """The header of `scenes.csv`: version 1's columns in their places, then those in use."""
    used = dict.fromkeys(name for row in rows for name in row)
    later = [name for name in _LATER_MEASURES if name in used]
    return list(dict.fromkeys([*_VERSION_1_COLUMNS, *later, *used]))


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row.get(name, np.nan) for row in rows], float)


def _groups(rows: Sequence[Row]) -> dict[str, np.ndarray]:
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


def half_interval(values: np.ndarray) -> float:
    """Half of Student's 95 % confidence interval of the mean. NaN for fewer than two values."""
    if len(values) < 2:
        return np.nan
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return float(scipy.stats.t.ppf(0.975, len(values) - 1) * error)


def _statistics(values: np.ndarray) -> dict[str, float]:
    names = ("mean", "std", "min", "median", "max")
    return {"scenes": len(values)} | {name: float(getattr(np, name)(values)) for name in names}


def _group(rows: Sequence[Row], measures: Sequence[str]) -> dict[str, Any]:
    group: dict[str, Any] = {"scenes": len(rows)}
    for domain in DOMAINS:
        nmse_db, gains_db, tuned_gains_db = (
            _column(rows, f"{kind}_{domain}_db") for kind in ("nmse", "gain", "gain_tuned")
        )
        group[domain] = {
            "nmse_db": _mean(nmse_db),
            "gain_db": _mean(gains_db),
            "ci95_db": half_interval(gains_db),
            "gain_tuned_db": _mean(tuned_gains_db),
            "ci95_tuned_db": half_interval(tuned_gains_db),
        }
    return group | {"means": {name: _mean(_column(rows, name)) for name in measures}}


def summarise(rows: Sequence[Row]) -> dict[str, Any]:
    """The groups, the worst scene, the statistics, and how often the talkers are counted right."""
    measures = {name: (x := _column(rows, name))[~np.isnan(x)] for name in MEASURES}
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
        "within_300_ms_share": float(np.mean(np.less_equal(delays_s, QUICK_S))),
    }
