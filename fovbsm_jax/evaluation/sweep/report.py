"""A sweep as lines and planes through the grid point nearest to the paper's baseline."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from fovbsm_jax.evaluation.reports.figures import heat_maps
from fovbsm_jax.evaluation.reports.pages import (
    ReportTable,
    definitions,
    image,
    marked,
    number,
    page,
    section,
    tag,
)
from fovbsm_jax.evaluation.reports.tables import NMSE, SETTING_NAMES
from fovbsm_jax.evaluation.sweep.grid import PAPER_SETTINGS, Sweep

EAR_COLUMNS = ("nmse_left_db", "nmse_right_db", "change_left_db", "change_right_db")
_PAPER_BSM_EARS_DB = (-6.13, -5.46)
_PAPER_SENSITIVITY_DB: dict[str, dict[float, tuple[float, float]]] = {
    "beta": {
        0.1: (-1.42, -0.29),
        0.2: (-1.36, -0.32),
        0.4: (-0.80, -0.03),
        0.6: (-0.52, 0.05),
        0.8: (-0.41, 0.12),
    },
    "azimuth_aperture_deg": {
        20: (1.21, 0.52),
        45: (-1.32, -0.09),
        60: (-1.36, -0.32),
        90: (-1.02, -0.27),
        120: (-0.51, 0.29),
    },
    "elevation_aperture_deg": {
        10: (-1.00, -0.25),
        20: (-1.36, -0.32),
        45: (-1.27, -0.73),
        60: (-1.03, -0.66),
        90: (-0.84, -0.28),
    },
}
"""NMSE less that of BSM, for the left and the right ear, with one setting varied."""
_IN_A_SENTENCE = {
    "beta": "β = {:g}",
    "regularisation": "λ = {:g}",
    "azimuth_deg": "an azimuth of {:g}°",
    "elevation_deg": "an elevation of {:g}°",
    "azimuth_aperture_deg": "±{:g}° in azimuth",
    "elevation_aperture_deg": "±{:g}° in elevation",
}


def point_rows(result: Sweep) -> Iterator[list[float]]:
    """Each point's settings, then `EAR_COLUMNS`."""
    points = itertools.product(*(axis.tolist() for axis in result.axes.values()))
    for point, nmse_db in zip(points, result.nmse_db.reshape(-1, 2), strict=True):
        yield [*point, *nmse_db.tolist(), *(nmse_db - result.bsm_db).tolist()]


def _anchor(result: Sweep) -> dict[str, int]:
    return {
        name: int(np.argmin(np.abs(x - PAPER_SETTINGS[name]))) for name, x in result.axes.items()
    }


def _changes_db(result: Sweep, *free: str) -> np.ndarray:
    index = tuple(slice(None) if name in free else k for name, k in _anchor(result).items())
    return result.nmse_db[index] - result.bsm_db


def _settings(point: Mapping[str, float], names: Mapping[str, str]) -> str:
    return ", ".join(names.get(name, name + " = {:g}").format(x) for name, x in point.items())


def _varied(result: Sweep) -> list[str]:
    return [name for name, values in result.axes.items() if len(values) > 1]


def sensitivity_table(result: Sweep, names: Mapping[str, str] | None = None) -> ReportTable:
    """One setting at a time, with the paper's values where the other settings are the paper's."""
    unlike = {n for n, k in _anchor(result).items() if result.axes[n][k] != PAPER_SETTINGS[n]}
    rows = []
    for name in _varied(result) or result.axes:
        theirs = {} if unlike - {name} else _PAPER_SENSITIVITY_DB.get(name, {})
        changes_db = _changes_db(result, name)
        means = marked([number(x) for x in changes_db.mean(1)], changes_db.mean(1).tolist())
        for value, ours, mean in zip(result.axes[name], changes_db, means, strict=True):
            cells = map(number, (*ours, *theirs.get(value, (None, None))))
            rows.append([(names or {}).get(name, name), f"{value:g}", *cells, mean])
    header = ["Setting", "Value", "Left", "Right", "Paper, left", "Paper, right", "Both ears"]
    filled = [k for k in range(len(header)) if any(row[k] != "–" for row in rows)]
    return ReportTable([header[k] for k in filled], [[row[k] for k in filled] for row in rows])


def summary_lines(
    result: Sweep, as_paper: bool, names: Mapping[str, str] | None = None
) -> list[str]:
    """The best point, BSM, and what the table shows."""
    ours, theirs = (" and ".join(map(number, x)) for x in (result.bsm_db, _PAPER_BSM_EARS_DB))
    change_db = np.nanmin(result.nmse_db.mean(-1)) - result.bsm_db.mean()
    anchor = {name: result.axes[name][k] for name, k in _anchor(result).items()}
    return [
        f"The best point's NMSE is {change_db:+.2f} dB against BSM's. "
        f"It has {_settings(result.best(), names or {})}.",
        f"BSM's NMSE is {ours} dB at the left and the right ear. The paper has {theirs}"
        + ("." if as_paper else ", and all its values are for other scenes."),
        "The table gives the NMSE less BSM's in dB, so lower is better, and marks each setting's "
        f"best value. It varies one setting at a time, from {_settings(anchor, names or {})}.",
    ]


def sweep_page(result: Sweep, data_line: str, as_paper: bool) -> str:
    """The best point, a heat map for each pair of varied settings, and the table."""
    best, bsm, explanation = summary_lines(result, as_paper, _IN_A_SENTENCE)
    parts = [tag("p", tag("strong", best)), tag("p", f"{data_line} {bsm}")]
    pairs = itertools.combinations(_varied(result), 2)
    if maps := {pair: _changes_db(result, *pair).mean(-1) for pair in pairs}:
        figure = image(heat_maps(maps, result.axes), "Heat maps of the NMSE less BSM's")
        text = "The mean of both ears. Blue is better than BSM, and a star marks each map's best."
        parts.append(section("Two settings at a time", text, figure))
    table = sensitivity_table(result, SETTING_NAMES).html()
    meanings = {
        "Field of view": "A rectangle of directions, given by its centre and its half-widths, "
        "that count fully in the design of the filters. All others have the weight β. BSM weighs "
        "all directions alike.",
        NMSE.title: NMSE.meaning.partition(" Silence")[0] + " Here it is of the filtered STFT.",
    }
    parts += [section("One setting at a time", explanation, table), definitions(meanings)]
    return page("Field-of-view sweep", parts)
