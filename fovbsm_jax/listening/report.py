"""The results as a page to read, with the paper's figure: a box for each method and scene."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from fovbsm_jax.evaluation.reports.pages import (
    Html,
    ReportTable,
    image,
    joined,
    number,
    page,
    section,
    tag,
)
from fovbsm_jax.listening.analysis import LOWEST_REFERENCE, MOST_MISSES
from fovbsm_jax.listening.ratings import Ratings

_FAMILIES = {
    "reference": "Against the hidden reference, corrected within each scene",
    "planned": "Planned pairs, corrected over those pairs in all scenes",
    "exploratory": "Other pairs, corrected over all pairs of methods in all scenes",
}


def effect_line(effect: dict[str, float]) -> str:
    """An effect as papers state it, with corrected degrees of freedom."""
    if math.isnan(effect["F"]):
        return "not defined"
    p = _p(effect["p"])
    return (
        f"F({_degrees(effect)}) = {effect['F']:.2f}, p {p if '<' in p else '= ' + p}, "
        f"partial eta squared = {effect['partial_eta_squared']:.2f}"
    )


def build_report(results: dict[str, Any], figure: Figure, title: str) -> str:
    """The page, with the figure inside it."""
    design = (f"{x.capitalize()}: {len(results[x])}" for x in ("listeners", "scenes", "methods"))
    parts = [
        tag("p", " · ".join(design)),
        *(tag("p", note, 'class="note"') for note in results["notes"]),
        image(figure, "Box plots of the scores; their values are in the last table"),
        tag(
            "p",
            "Boxes span the quartiles, with a line at the median. Whiskers reach the last score "
            "within 1.5 interquartile ranges, and circles mark the rest.",
        ),
        _screening(results),
        section(
            "Repeated-measures ANOVA",
            "Degrees of freedom and p carry the Greenhouse–Geisser correction ε. Mauchly's test "
            "applies to effects with more than one degree of freedom.",
            _anova(results["anova"]),
        ),
        section(
            "Paired t-tests",
            "Two-sided and Bonferroni-corrected. Where every listener gave the same difference, t "
            "is not defined. A large p does not show that two methods sound alike.",
            *(_pairwise(results["pairwise"], family) for family in _FAMILIES),
        ),
        tag("h2", "Scores"),
        _descriptives(results["descriptives"]),
    ]
    return page(title, parts)


def _screening(results: dict[str, Any]) -> Html:
    kept = tag("p", f"Analysed: {', '.join(results['listeners'])}.")
    if not results["screening"]["applied"]:
        return section("Listeners", "Listeners were not screened.", kept)
    rule = (
        f"A listener who rates the hidden reference below {LOWEST_REFERENCE}, or any 7 kHz anchor "
        f"above it, in over {MOST_MISSES:.0%} of the scenes is dropped."
    )
    rows = [(drop["listener"], drop["reason"]) for drop in results["screening"]["dropped"]]
    dropped = ReportTable(("Dropped", "Reason"), rows, 2).html()
    return section("Listeners", rule, dropped if rows else tag("p", "Nobody was dropped."), kept)


def _anova(effects: dict[str, dict[str, float]]) -> Html:
    header = ("Effect", "df", "F", "p", "Partial η²", "ε", "Mauchly's W", "Mauchly's p")
    rows = [
        (
            name.capitalize(),
            _degrees(effect),
            number(effect["F"], 2),
            _p(effect["p"]),
            *(number(effect[key], 3) for key in ("partial_eta_squared", "epsilon", "mauchly_W")),
            _p(effect["mauchly_p"]),
        )
        for name, effect in effects.items()
    ]
    return ReportTable(header, rows).html()


def _pairwise(tests: Iterable[dict[str, Any]], family: str) -> Html:
    header = ("Scene", "Pair", "Mean difference", "t", "df", "Comparisons", "Corrected p")
    rows = [
        (
            test["scene"],
            f"{test['first']} − {test['second']}",
            number(test["mean_difference"], 1),
            number(test["t"], 2),
            str(test["df"]),
            str(test["comparisons"]),
            _p(test["p"]),
        )
        for test in tests
        if test["family"] == family
    ]
    return joined(
        [tag("h3", _FAMILIES[family]), ReportTable(header, rows, 2).html()] if rows else []
    )


def _descriptives(cells: Iterable[dict[str, Any]]) -> Html:
    header = ("Scene", "Method", "Mean", "± 95 % CI", "SD", "Q1", "Median", "Q3")
    keys = ("mean", "ci95", "sd", "q1", "median", "q3")
    rows = [(c["scene"], c["method"], *(number(c[key], 1) for key in keys)) for c in cells]
    return ReportTable(header, rows, 2).html()


def _degrees(effect: dict[str, float]) -> str:
    if math.isnan(effect["epsilon"]):
        return "–"
    return ", ".join(f"{round(effect['epsilon'] * effect[df], 2):g}" for df in ("df1", "df2"))


def _p(value: float) -> str:
    return "< 0.001" if value < 0.001 else number(value, 3)


def boxplots(ratings: Ratings) -> Figure:
    """Boxes span the quartiles, whiskers reach 1.5 times their height, and circles are outliers."""
    count, boxes = len(ratings.scenes), len(ratings.methods)
    columns = min(count, 2 if boxes <= 6 else 1)
    rows = math.ceil(count / columns)
    labels = [textwrap.fill(method, 12) for method in ratings.methods]
    figure = Figure((max(4.5, 0.95 * boxes) * columns, 3.3 * rows), layout="constrained")
    for s, scene in enumerate(ratings.scenes):
        rated = ratings.rated_in(scene)
        axes = figure.add_subplot(rows, columns, s + 1)
        axes.boxplot(
            [rated.get(method, []) for method in ratings.methods],
            tick_labels=labels,
            patch_artist=True,
            boxprops={"facecolor": "#cfe0f5"},
            medianprops={"color": "#1a5fb4", "linewidth": 2},
        )
        axes.set(title=textwrap.fill(scene, 45), ylabel="Score", ylim=(-4, 104))
        axes.grid(axis="y", color="0.9")
        for name in (axes.title, *axes.get_xticklabels()):
            name.set(parse_math=False, usetex=False)  # A dollar sign starts no formula.
    return figure
