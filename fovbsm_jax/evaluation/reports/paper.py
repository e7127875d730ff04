"""The part of an evaluation's page that sets the paper's own measures beside its values."""

from collections.abc import Iterator, Mapping
from typing import Any

from fovbsm_jax.evaluation.reports.figures import cue_figure
from fovbsm_jax.evaluation.reports.pages import Html, ReportTable, folded, image, number, section
from fovbsm_jax.evaluation.reports.tables import (
    NMSE,
    STATISTIC_NAMES,
    Results,
    Term,
    compared,
    groups_of,
    method_table,
    shown_name,
)
from fovbsm_jax.evaluation.scoring.cue_sweep import WAVES
from fovbsm_jax.methods.registry import BASELINE

_CUES = {"icld_db": "ICLD, dB", "ipd_deg": "IPD, °", "itd_us": "ITD, µs", "ild_db": "ILD, dB"}
_STATISTICS = ("mean", "std", "min", "median", "max")


def _theirs(results: Results, table: str, method: Mapping[str, Any]) -> dict[str, Any]:
    """The paper has no values for a user's model, or for a stream."""
    as_published = not (method["yours"] or method["causal"])
    return results["paper"][table].get(method["method"], {}) if as_published else {}


def _beside(cell: str, theirs: float | None) -> str:
    return cell if theirs is None else type(cell)(f"{cell} ({theirs:.1f})")


def _column(
    results: Results, term: Term, values: list[float | None], table: str | None, key: str
) -> list[str]:
    """Each method's value, with the paper's from under this key of this table."""
    cells = zip(compared(results, term, values), results["methods"].values(), strict=True)
    return [_beside(x, _theirs(results, table, y).get(key) if table else None) for x, y in cells]


def _nmse_table(results: Results) -> ReportTable:
    counts = {name: x["scenes"] for name, x in results["methods"][BASELINE]["groups"].items()}
    parts = [name for name in results["paper"]["scenes"] if 0 < counts.get(name, 0) < counts["all"]]
    columns = {}
    for group in ("all", *parts):
        values = [x.get("stft", {}).get("nmse_db") for x in groups_of(results, group)]
        columns[f"{group}, n = {counts[group]}"] = _column(results, NMSE, values, "nmse_db", group)
    return method_table(results, "NMSE of the filtered STFT, dB", columns)


def _statistics_table(results: Results) -> ReportTable:
    rows = [
        [
            shown_name(label, method),
            title,
            str(ours["scenes"]),
            *(
                _beside(
                    number(ours[key]), _theirs(results, "statistics", method).get(name, {}).get(key)
                )
                for key in _STATISTICS
            ),
        ]
        for label, method in results["methods"].items()
        for name, title in STATISTIC_NAMES.items()
        if (ours := method["statistics"].get(name))
    ]
    return ReportTable(["Method", "Measure", "Scenes", *map(str.capitalize, _STATISTICS)], rows, 2)


def _cue_table(results: Results, wave: str) -> ReportTable:
    swept = [results["cue_sweep"]["methods"].get(label) for label in results["methods"]]
    columns = {
        title: _column(
            results,
            Term(title, ""),
            [waves and waves[wave][cue]["mean"] for waves in swept],
            "cues" if wave == "plane" else None,
            cue,
        )
        for cue, title in _CUES.items()
    }
    return method_table(results, f"{wave.capitalize()} wave", columns)


def paper_sections(results: Results) -> Iterator[Html]:
    """The NMSE as the paper takes it, the directions found, and the sweep over azimuth."""
    statistics = _statistics_table(results)
    yield section(
        "Beside the paper",
        "The paper applies each segment's steady filters to the STFT, and renders no waveform. A "
        "method that makes its own audio is scored on the STFT of that. The paper's values "
        "are in brackets" + ("." if results["data"]["as_paper"] else ", for other scenes."),
        _nmse_table(results).html(),
        *[folded("Directions and fields of view", statistics.html())] * bool(statistics.rows),
    )
    if sweep := results["cue_sweep"]:
        yield section(
            "Cue errors of the direct sound",
            f"A talker at 0.62 m in the medium room, at {len(sweep['azimuths_deg'])} azimuths, "
            f"voiced by {sweep['speech']}. The paper passes a plane wave through each method's "
            "steady filters. The spherical wave is the one that reaches the microphones. ICLD is "
            "the ears' level difference in each bin above 1.5 kHz, and IPD their phase difference "
            "below.",
            *(_cue_table(results, wave).html() for wave in WAVES),
            image(cue_figure(sweep["azimuths_deg"], sweep["methods"]), "Cue errors over azimuth"),
        )
