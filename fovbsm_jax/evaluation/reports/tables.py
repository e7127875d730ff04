"""What each measure is called, and the tables of an evaluation, for its page and the terminal.

Every table shows errors, so lower is better throughout. The files hold the differences from the
baselines as gains, with the other sign.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fovbsm_jax.evaluation.reports.pages import ReportTable, marked, number
from fovbsm_jax.methods.registry import BASELINE, TUNED_BASELINE


class Term(NamedTuple):
    """A measure as a table's column."""

    title: str
    meaning: str
    decimals: int = 1
    rank: Callable[[float], float] = float
    """The lowest rank is the best."""


def _negated(value: float) -> float:
    return -value


NMSE = Term(
    "NMSE, dB",
    "The error's power over the reference's, averaged over frequency and both ears. It counts "
    "phase below 1.5 kHz and magnitude alone above. Silence scores 0 dB, so it rewards an output "
    "that is too quiet; the measures of timbre do not.",
    2,
)
AGAINST = (
    "The method's NMSE less that baseline's on the same scene, with the 95 % confidence interval "
    "of the mean. Below zero, the method is the better one."
)
TERMS = {
    "colouration_db": Term(
        "Colouration, dB",
        "The RMS error of level, over both ears and the third-octave bands from 157 Hz to 6.3 kHz.",
        2,
    ),
    "treble_db": Term(
        "Treble, dB",
        "The mean error of level in those bands above 2 kHz. Negative is dull, and zero is best.",
        2,
        abs,
    ),
    "band_ild_error_db": Term(
        "Band ILD, dB", "The error of the level difference between the ears, in those bands.", 2
    ),
    "coherence_error": Term(
        "Coherence error",
        "How far off the ears' coherence is in those bands. It sets how wide a room sounds.",
        3,
    ),
    "direct_colouration_db": Term(
        "Direct colouration, dB",
        "The colouration from 500 Hz to 6.3 kHz of a source's first arrival, by which a listener "
        "localises. It is cut from the response to the dry source, up to 3 ms after its onset.",
        2,
    ),
    "direct_ild_error_db": Term(
        "Direct ILD, dB", "The error of that arrival's level difference between the ears.", 2
    ),
    "direct_ipd_error_deg": Term(
        "Direct IPD, °", "The error of its phase difference, from 300 Hz to 1.5 kHz."
    ),
    "nmse_high_db": Term("NMSE 8–16 kHz, dB", "The NMSE of the octave above the others' band.", 2),
    "bamq": Term(
        "BAM-Q",
        "An auditory model's prediction of binaural quality, and no listener's rating. Unlike the "
        "errors, it is higher when better, up to 100.",
        0,
        _negated,
    ),
    "gpsmq": Term(
        "GPSMq",
        "An auditory model's prediction of monaural quality. It too is higher when better.",
        0,
        _negated,
    ),
    "pesq": Term(
        "PESQ",
        "Wide-band PESQ: predicted speech quality from 1 to 4.6, as the mean of the two ears. It "
        "does not hear space.",
        2,
        _negated,
    ),
    "zimtohrli": Term(
        "Zimtohrli",
        "An auditory model's predicted opinion score from 1 to 5, as the mean of the two ears. It "
        "does not hear space either.",
        2,
        _negated,
    ),
    "nmse_low_db": Term("NMSE below 1.5 kHz, dB", "The NMSE of the band where phase counts.", 2),
    "itd_error_us": Term(
        "ITD, µs", "The error of the time difference between the ears, below 1.5 kHz.", 0
    ),
    "ild_error_db": Term(
        "ILD, dB", "The error of their level difference in auditory bands from 1.5 to 8 kHz.", 2
    ),
    "high_colouration_db": Term("Colouration 8–16 kHz, dB", "The same in that octave.", 2),
    "high_level_db": Term("Level 8–16 kHz, dB", "The mean error of level there.", 2, abs),
    "direction_error_deg": Term(
        "Direction, °", "The angle between a reported source and its talker."
    ),
    "tracking_error_deg": Term(
        "Tracking, °", "The same for the strongest source and talkers who move, over time."
    ),
}
PREDICTIONS = ("bamq", "gpsmq", "pesq", "zimtohrli")
LEADING = tuple(TERMS)[: list(TERMS).index(PREDICTIONS[0])]
"""The measures of the first table."""

STATISTIC_NAMES = {
    "azimuth_error_deg": "Azimuth error, °",
    "elevation_error_deg": "Elevation error, °",
    "azimuth_aperture_deg": "Half-width in azimuth, °",
    "elevation_aperture_deg": "Half-width in elevation, °",
}
SETTING_NAMES = {
    "beta": "Weight outside, β",
    "regularisation": "Regularisation, λ",
    "azimuth_deg": "Azimuth of the centre, °",
    "elevation_deg": "Elevation of the centre, °",
    "azimuth_aperture_deg": STATISTIC_NAMES["azimuth_aperture_deg"],
    "elevation_aperture_deg": STATISTIC_NAMES["elevation_aperture_deg"],
}


Results = Mapping[str, Any]
DISTANCES = {"< 1 m": "Talker within 1 m", "≥ 1 m": "Talker beyond 1 m"}
_AGAINST = {BASELINE: ("gain_db", "ci95_db"), TUNED_BASELINE: ("gain_tuned_db", "ci95_tuned_db")}


def data_line(data: Mapping[str, Any]) -> str:
    """What was scored, in a sentence or two."""
    count, plural = data["scenes"], "s" * (data["scenes"] != 1)
    device = "array {array}, HRTF {hrtf}".format(**data)
    if data.get("kind") == "recordings":
        line = f"{count} recording{plural} in {data['name']}; {device}."
        return line + " Those two stand in for the ears." * bool(data["hold_out"])
    if data.get("devices", 1) > 1:
        device = f"{data['devices']} devices"
    line = f"{count} simulated {data['split']} scene{plural} of {data['name']}; {device}."
    if data.get("near_field"):
        line += " The reference has near-field ears."
    if data.get("gain_db"):
        line += f" The input is scaled by {data['gain_db']:+g} dB."
    return line


def shown_name(label: str, method: Mapping[str, Any]) -> str:
    """A method's label, which says if it is the user's or is told the truth."""
    own_name = label != method["method"] and not label.startswith(f"{method['method']}-")
    return label + " (yours)" * (method["yours"] and not own_name) + " †" * method["told"]


def compared(results: Results, term: Term, values: Sequence[float | None]) -> list[str]:
    """One value for each method as cells, with the best of those that are told nothing marked."""
    ranks = [
        None if value is None or method["told"] else term.rank(value)
        for value, method in zip(values, results["methods"].values(), strict=True)
    ]
    return marked([number(value, term.decimals) for value in values], ranks)


def groups_of(results: Results, group: str) -> list[Mapping[str, Any]]:
    """Each method's scores in a group. They are empty for a method that has no scene in it."""
    return [method["groups"].get(group, {}) for method in results["methods"].values()]


def _means(results: Results, group: str, measure: str) -> list[float | None]:
    if group == "all":
        statistics = (method["statistics"] for method in results["methods"].values())
        return [found.get(measure, {}).get("mean") for found in statistics]
    return [scores.get("means", {}).get(measure) for scores in groups_of(results, group)]


def measure_columns(
    results: Results, measures: Iterable[str], group: str = "all"
) -> dict[str, list[str]]:
    """The cells under each measure's title, for the measures that any method has."""
    values = {measure: _means(results, group, measure) for measure in measures}
    return {
        TERMS[measure].title: compared(results, TERMS[measure], means)
        for measure, means in values.items()
        if any(mean is not None for mean in means)
    }


def method_table(
    results: Results, corner: str, columns: Mapping[str, Sequence[str]]
) -> ReportTable:
    """A row for each method."""
    names = [shown_name(*item) for item in results["methods"].items()]
    return ReportTable([corner, *columns], list(zip(names, *columns.values(), strict=True)))


def _against(scores: Mapping[str, Any], gain: str, interval: str) -> str:
    if scores.get(gain) is None:
        return "–"
    return f"{-scores[gain]:+z.2f} ± {number(scores[interval])}".removesuffix(" ± –")


def overview_table(results: Results, group: str = "all") -> ReportTable:
    """Each method's NMSE, how it stands against both baselines, and its errors of timbre."""
    groups = groups_of(results, group)
    waveforms = [scores.get("waveform", {}) for scores in groups]
    columns = {NMSE.title: compared(results, NMSE, [x.get("nmse_db") for x in waveforms])}
    for baseline, keys in _AGAINST.items():
        if keys[0] in waveforms[0]:
            columns[f"Against {baseline}"] = [
                "" if label == baseline else _against(scores, *keys)
                for label, scores in zip(results["methods"], waveforms, strict=True)
            ]
    columns |= measure_columns(results, LEADING, group)
    counts = [scores.get("scenes", 0) for scores in groups]
    if len(set(counts)) > 1:
        columns["Scored"] = [f"{count} of {max(counts)}" for count in counts]
    corner = "Method" if group == "all" else f"{DISTANCES.get(group, group)} ({max(counts)})"
    return method_table(results, corner, columns)


def prediction_tables(results: Results) -> list[ReportTable]:
    """The models' predictions of quality, if there are any."""
    columns = measure_columns(results, PREDICTIONS)
    return [method_table(results, "Predicted quality (higher is better)", columns)] * bool(columns)


def distance_tables(results: Results) -> list[ReportTable]:
    """The overview within and beyond 1 m, if there are scenes of both kinds."""
    groups = results["methods"][BASELINE]["groups"]
    both = all(groups[name]["scenes"] for name in DISTANCES)
    return [overview_table(results, name) for name in DISTANCES if both]


def legend(results: Results) -> str:
    """How to read the tables."""
    told = any(method["told"] for method in results["methods"].values())
    return (
        "Lower is better, and treble is best at zero."
        + " The best in each column is marked."
        + " Methods with † are told of the true scene, and do not compete." * told
    )


def alignment_lines(results: Results) -> list[str]:
    """The range of the delays and the gains that were fitted to the references."""
    if not results["data"].get("aligned"):
        return []

    def spread(key: str, decimals: int) -> str:
        values = [recording[key] for recording in results["recordings"]]
        return " to ".join(dict.fromkeys(number(x(values), decimals) for x in (min, max)))

    inverted = sum(recording["reference_inverted"] for recording in results["recordings"])
    drifts = any(recording["reference_drift_ppm"] for recording in results["recordings"])
    return [
        f"The references' fitted delay is {spread('reference_delay_ms', 2)} ms and their gain "
        f"{spread('reference_gain_db', 1)} dB"
        + f"; {inverted} inverted" * bool(inverted)
        + f"; their clocks drift by {spread('reference_drift_ppm', 1)} ppm" * drifts
        + "."
    ]
