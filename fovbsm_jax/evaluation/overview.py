"""The table that an evaluation leads with, on its page and on the terminal.

Every table shows errors, so lower is better throughout. The files hold the differences from the
baselines as gains, with the other sign.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fovbsm_jax.evaluation.pages import Table, marked, number
from fovbsm_jax.evaluation.terms import LEADING, NMSE, TERMS, Term
from fovbsm_jax.methods.registry import BASELINE, TUNED_BASELINE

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


def method_table(results: Results, corner: str, columns: Mapping[str, Sequence[str]]) -> Table:
    """A row for each method."""
    names = [shown_name(*item) for item in results["methods"].items()]
    return Table([corner, *columns], list(zip(names, *columns.values(), strict=True)))


def _against(scores: Mapping[str, Any], gain: str, interval: str) -> str:
    if scores.get(gain) is None:
        return "–"
    return f"{-scores[gain]:+z.2f} ± {number(scores[interval])}".removesuffix(" ± –")


def overview_table(results: Results, group: str = "all") -> Table:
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


def distance_tables(results: Results) -> list[Table]:
    """The overview within and beyond 1 m, if there are scenes of both kinds."""
    groups = results["methods"][BASELINE]["groups"]
    both = all(groups[name]["scenes"] for name in DISTANCES)
    return [overview_table(results, name) for name in DISTANCES if both]


def legend(results: Results) -> str:
    """How to read the tables."""
    scored = results["methods"][BASELINE]["statistics"]
    predicted = ", ".join(x.title for name, x in TERMS.items() if name in scored and x.rank(1) < 0)
    told = any(method["told"] for method in results["methods"].values())
    return (
        "Lower is better, and treble is best at zero."
        + f" Higher is better for the models' predictions of quality: {predicted}."
        * bool(predicted)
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
    return [
        f"The references' fitted delay is {spread('reference_delay_ms', 2)} ms and their gain "
        f"{spread('reference_gain_db', 1)} dB" + f"; {inverted} inverted" * bool(inverted) + "."
    ]
