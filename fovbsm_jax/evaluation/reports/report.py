"""An evaluation as one page: a table and a plot, scenes to hear, and then the details."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import soundfile

from fovbsm_jax.evaluation.reports.figures import cue_figure, nmse_figure, track_figure
from fovbsm_jax.evaluation.reports.pages import (
    Html,
    ReportTable,
    definitions,
    folded,
    image,
    number,
    page,
    player,
    section,
    tag,
)
from fovbsm_jax.evaluation.reports.tables import (
    AGAINST,
    DISTANCES,
    LEADING,
    NMSE,
    PREDICTIONS,
    STATISTIC_NAMES,
    TERMS,
    Results,
    Term,
    alignment_lines,
    compared,
    data_line,
    distance_tables,
    groups_of,
    legend,
    measure_columns,
    method_table,
    overview_table,
    prediction_tables,
    shown_name,
)
from fovbsm_jax.evaluation.results import HARM_DB, REFERENCE, Corpus, Evaluation
from fovbsm_jax.evaluation.scoring.cue_sweep import WAVES
from fovbsm_jax.evaluation.scoring.localisation import APERTURES, FOUND_DEG
from fovbsm_jax.methods.registry import BASELINE, DEFAULT

# The part of the page that sets the paper's own measures beside its values.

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


def _paper_sections(results: Results) -> Iterator[Html]:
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


# The whole page.


_LEVEL, _CEILING = 10 ** (-26 / 20), 10 ** (-3 / 20)
_OPEN_NOTES = 3
"""More notes than this are folded away, so that the table stays on the first screen."""


class Excerpt(NamedTuple):
    """The arguments of `player`."""

    title: str
    sources: dict[str, str]
    captions: dict[str, str]


def levelled(signals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """All signals with one gain: the reference at -26 dBFS RMS, or lower to peak at -3 dBFS."""
    peak = max(float(np.abs(signal).max()) for signal in signals.values())
    gain = min(_LEVEL / (float(signals[REFERENCE].std()) or 1), _CEILING / (peak or 1))
    return {name: gain * signal for name, signal in signals.items()}


def _as_address(signal: np.ndarray, rate_hz: int) -> str:
    """The audio as text in the page. FLAC is lossless, so the coding colours no method."""
    encoded = io.BytesIO()
    soundfile.write(encoded, signal.T, rate_hz, "PCM_16", format="FLAC")
    return f"data:audio/flac;base64,{base64.b64encode(encoded.getvalue()).decode()}"


def _featured(methods: Mapping[str, Any]) -> str:
    """Whose worst scene matters most: the user's own method, or else ours, or else the last."""
    own = [label for label, method in methods.items() if method["yours"]]
    blind = [label for label, method in methods.items() if not method["told"]]
    return own[0] if own else DEFAULT if DEFAULT in methods else blind[-1]


def _title(row: Mapping[str, Any], place: str) -> str:
    title = f"{place}: {row.get('recording') or 'scene ' + str(row['scene'])}"
    if "distance_m" in row:
        title += f", a talker at {row['distance_m']:.2f} m with a DRR of {row['drr_db']:z.0f} dB"
    return title


def choose_excerpts(results: Evaluation, corpus: Corpus, count: int) -> list[Excerpt]:
    """Up to `count` scenes, spread from the featured method's worst against BSM to its best."""
    label = _featured(results["methods"])
    rows = [row for row in results.rows if row["method"] == label]
    rows.sort(key=lambda row: (row["gain_waveform_db"], -row["nmse_waveform_db"]))
    against = f" against {BASELINE}" * (label != BASELINE)
    places = {len(rows) - 1: f"The best for {label}", 0: f"The worst for {label}{against}"}
    excerpts = []
    for rank in np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int).tolist():
        scene = rows[rank]["scene"]
        captions = {
            row["method"]: f"{number(row['nmse_waveform_db'], 1)} dB"
            for row in results.rows
            if row["scene"] == scene
        }
        rate_hz, signals = corpus.clip(scene, list(captions))
        sources = {name: _as_address(x, rate_hz) for name, x in levelled(signals).items()}
        captions[REFERENCE] = "the ears"
        excerpts.append(
            Excerpt(_title(rows[rank], places.get(rank, "In between")), sources, captions)
        )
    return excerpts


def _percent(share: float | None) -> str:
    return "–" if number(share) == "–" else f"{share:.0%}".replace("%", " %")


def _notes(results: Results) -> list[Html]:
    lines = [f"Not scored: {problem['message']}" for problem in results["skipped"]]
    notes = [tag("p", line, 'class="note"') for line in (*lines, *results["notes"])]
    summary = f"{len(lines)} files were not scored, and there are {len(results['notes'])} notes"
    return notes if len(notes) <= _OPEN_NOTES else [folded(summary, *notes)]


def _terms(results: Results) -> Html:
    methods = results["methods"]
    known = {measure for method in methods.values() for measure in method["statistics"]}
    meanings = {NMSE.title: NMSE.meaning, "Against …": AGAINST}
    meanings |= {term.title: term.meaning for name, term in TERMS.items() if name in known}
    if results["data"]["kind"] == "scenes":
        meanings["DRR"] = "A talker's direct sound over its reverberation, at the microphones."
    return section(
        "Methods and terms",
        "Each measure compares the rendered waveform with the reference: what the ears would hear.",
        definitions({shown_name(*item): item[1]["description"] for item in methods.items()}),
        definitions(meanings),
    )


def _condition_section(results: Results) -> Iterator[Html]:
    """Groups that are empty, or hold every scene, say nothing."""
    counts = {name: x["scenes"] for name, x in results["methods"][BASELINE]["groups"].items()}
    rows = [
        [
            name,
            str(count),
            *compared(
                results,
                NMSE,
                [x.get("waveform", {}).get("nmse_db") for x in groups_of(results, name)],
            ),
        ]
        for name, count in counts.items()
        if 0 < count < counts["all"] and name not in DISTANCES
    ]
    names = [shown_name(*item) for item in results["methods"].items()]
    tables = distance_tables(results) + [ReportTable([NMSE.title, "Scenes", *names], rows)] * bool(
        rows
    )
    if tables:
        text = "The same scores for parts of the data. With several talkers, the nearest counts."
        simulated = results["data"]["kind"] == "scenes"
        yield section(
            "By condition",
            text if simulated else "For each folder.",
            *map(ReportTable.html, tables),
        )


def _detail_section(results: Results) -> Html:
    methods = results["methods"]
    names = {recording["scene"]: recording["recording"] for recording in results["recordings"]}
    columns = measure_columns(
        results, [name for name in TERMS if name not in LEADING + PREDICTIONS]
    )
    # A field of view is always one source, and a method that is told the count has not counted.
    counted = [
        None if x["told"] or APERTURES[0] in x["statistics"] else x["counted_right_share"]
        for x in methods.values()
    ]
    if set(shares := list(map(_percent, counted))) != {"–"}:
        columns["Talkers counted right"] = shares

    def worst(label: str) -> str:
        scene, gain_db = (methods[label]["worst_scene"][key] for key in ("scene", "gain_db"))
        return f"{-gain_db:+z.2f} in {names.get(scene, f'scene {scene}')}"

    columns[f"Worst against {BASELINE}"] = ["" if x == BASELINE else worst(x) for x in methods]
    columns[f"Over {HARM_DB:g} dB worse"] = [
        "" if label == BASELINE else f"{x['harmed_scenes']} of {x['groups']['all']['scenes']}"
        for label, x in methods.items()
    ]
    text = "Means over the scenes, and the single scenes in which a method does worst."
    return section("Further measures", text, method_table(results, "Method", columns).html())


def _reference_section(results: Results) -> Html:
    rows = [
        [
            recording["recording"],
            number(recording["scored_s"], 1),
            number(recording["reference_delay_ms"]),
            number(recording["reference_drift_ppm"], 1),
            number(recording["reference_gain_db"]) + ", inverted" * recording["reference_inverted"],
            number(recording["reference_match"]),
        ]
        for recording in results["recordings"]
    ]
    table = ReportTable(
        ["Recording", "Scored, s", "Delay, ms", "Drift, ppm", "Gain, dB", "Match"], rows
    )
    return section(
        "The references",
        f"{alignment_lines(results)[0]} Each reference gets one delay, drift and gain, for both "
        "ears and all methods. They are fitted in the bass, against whichever of three "
        "built-in renderings is most like the reference. The match, from 0 to 1, says how like it "
        "is.",
        folded("Each recording's fit", table.html()),
    )


def _track_section(results: Results) -> Html:
    rows = [
        [
            shown_name(label, method),
            since.replace("from_", "its "),
            *(str(delays[key]) for key in ("turns", "never")),
            *(number(delays[key] and 1000 * delays[key], 0) for key in ("median_s", "p90_s")),
            _percent(delays["within_300_ms_share"]),
        ]
        for label, method in results["methods"].items()
        for since, delays in method["time_to_find"].items()
    ]
    header = ["Method", "From the start of", "Turns", "Never found", "Median, ms", "90 %, ms"]
    return section(
        "Following the talkers",
        f"A talker is found when the strongest source is within {FOUND_DEG:g}°. Methods that are "
        "not run causally look ahead. Grey bands are the true tracks.",
        ReportTable([*header, "Within 300 ms"], rows, 2).html(),
        image(track_figure(results["tracks"]), "Estimated and true azimuths over time"),
    )


def _sections(results: Results, excerpts: Sequence[Excerpt]) -> Iterator[Html]:
    yield tag("p", f"{data_line(results['data'])} {legend(results)}")
    yield from _notes(results)
    yield from (table.html() for table in (overview_table(results), *prediction_tables(results)))
    curves = {label: x["nmse_by_bin_db"]["waveform"] for label, x in results["methods"].items()}
    yield image(nmse_figure(results["frequencies_hz"], curves), "NMSE over frequency")
    if excerpts:
        yield section(
            "Listen",
            "Use headphones. A button switches the method and keeps the place. Each shows its "
            "NMSE, and all of a scene's signals have the same gain.",
            *(player(*excerpt) for excerpt in excerpts),
        )
    yield _terms(results)
    yield from _condition_section(results)
    yield _detail_section(results)
    if results["data"].get("aligned"):
        yield _reference_section(results)
    if results["tracks"] and results["tracks"][0]["estimates"]:
        yield _track_section(results)
    if results["data"]["kind"] == "scenes":
        yield from _paper_sections(results)


def report_page(results: Results, excerpts: Sequence[Excerpt] = ()) -> str:
    """The page, with its figures and its audio inside it."""
    return page(f"Evaluation on {results['data']['name']}", _sections(results, excerpts))
