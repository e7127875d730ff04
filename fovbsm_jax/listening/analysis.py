"""The paper's analysis of a set of ratings, as the content of `results.json`."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pingouin
import scipy.stats
from jaxtyping import Float
from scipy.linalg import helmert

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.listening.ratings import Ratings
from fovbsm_jax.listening.stimuli import MID_ANCHOR

# The tests, by pingouin and SciPy. What the data leave undefined is NaN.

# Each effect's axes in the scores [listener, scene, method].
_EFFECTS = {"method": (2,), "scene": (1,), "interaction": (1, 2)}
_FIELDS = ("F", "df1", "df2", "p", "p_uncorrected", "epsilon", "partial_eta_squared")
_TINY = 1e-9


def anova(scores: Float[np.ndarray, "listener scene method"]) -> dict[str, dict[str, float]]:
    """Repeated-measures ANOVA with Mauchly's test. `p` is Greenhouse–Geisser corrected.

    Each effect goes to pingouin alone, as a one-way design with the same contrasts, which gives
    the two-way F and ε and lets one effect be undefined without the others.
    """
    results = {}
    for effect, axes in _EFFECTS.items():
        results[effect] = dict.fromkeys((*_FIELDS, "mauchly_W", "mauchly_p"), math.nan)
        contrasts = _contrasts(scores, axes)
        # If listeners do not differ in the effect, F is rounding error.
        if np.ptp(contrasts, 0).max(initial=0) > _TINY:
            # pingouin warns of divisions by zero, and of its own use of pandas.
            with warnings.catch_warnings(action="ignore"):
                results[effect] |= _effect(contrasts)
    return results


def paired_test(first: np.ndarray, second: np.ndarray, comparisons: int) -> dict[str, float]:
    """A two-sided t-test of `first - second`, as one of so many Bonferroni `comparisons`."""
    t = p = math.nan
    if np.ptp(first - second) > _TINY:
        t, p = map(float, scipy.stats.ttest_rel(first, second))
    return {
        "mean_difference": float(np.mean(first - second)),
        "t": t,
        "df": len(first) - 1,
        "p_uncorrected": p,
        "comparisons": comparisons,
        "p": float(np.minimum(p * comparisons, 1)),
    }


def describe(scores: np.ndarray) -> dict[str, float]:
    """The mean with the half-width of its 95 % confidence interval, and the quartiles."""
    count = len(scores)
    sd = float(np.std(scores, ddof=1)) if count > 1 else math.nan
    ci95 = float(scipy.stats.t.ppf(0.975, count - 1)) * sd / math.sqrt(count)
    q1, median, q3 = np.percentile(scores, [25, 50, 75]).tolist()
    return {"mean": scores.mean(), "sd": sd, "ci95": ci95, "q1": q1, "median": median, "q3": q3}


def _contrasts(scores: np.ndarray, axes: tuple[int, ...]) -> Float[np.ndarray, "listener df"]:
    """Each listener's orthonormal contrasts along `axes`, averaged over the other factor."""
    values = scores.mean(tuple({1, 2} - set(axes)), keepdims=True)
    for axis in axes:
        values = np.tensordot(values, helmert(scores.shape[axis]), (axis, 1))
        values = np.moveaxis(values, -1, axis)
    return values.reshape(len(scores), -1)


def _effect(contrasts: Float[np.ndarray, "listener df"]) -> dict[str, float]:
    listeners, df1 = contrasts.shape
    df2 = df1 * (listeners - 1)
    levels = pd.DataFrame(contrasts @ helmert(df1 + 1))
    if listeners > 2:
        f = float(pingouin.rm_anova(levels, correction=False)["F"].iloc[0])
    else:  # pingouin refuses two listeners, or divides by zero.
        f = float(np.sum(contrasts.sum(0) ** 2) / np.sum(np.diff(contrasts, axis=0) ** 2))
    epsilon = pingouin.epsilon(levels, correction="gg")
    p, p_uncorrected = (scipy.stats.f.sf(f, k * df1, k * df2) for k in (epsilon, 1))
    values = (f, df1, df2, p, p_uncorrected, epsilon, f * df1 / (f * df1 + df2))
    result = dict(zip(_FIELDS, values, strict=True))
    # One contrast is always spherical, and too few listeners make the covariance singular.
    if 1 < df1 < listeners:
        mauchly = pingouin.sphericity(levels)
        result |= {"mauchly_W": mauchly.W, "mauchly_p": mauchly.pval}
    return result


RESULTS_VERSION = 1
LOWEST_REFERENCE, MOST_MISSES = 90, 0.15
_MOST_FOOLED = 0.25
_REFERENCE_NAME = re.compile(r"(hidden[\W_]?)?ref(erence)?", re.IGNORECASE)
_PAPER_PAIRS = (("net", "fov"), ("FoV-BSM-Net", "FoV-BSM"))

_Pair = tuple[str, str]
_Test = tuple[str, _Pair]  # A scene, and two of its methods.


def analyze(
    ratings: Ratings, reference: str | None, screening: bool, compare: Sequence[str] = ()
) -> tuple[Ratings, dict[str, Any]]:
    """The ratings that screening keeps, and the results. `compare` lists methods in pairs."""
    reference = _find_reference(ratings.methods, reference)
    if screening and reference is None:
        screening = False
        warnings.warn(
            f"none of {', '.join(ratings.methods)} is called reference, so the listeners are not "
            "screened. Name the hidden reference with --reference, or add --no-screening.",
            InputWarning,
            stacklevel=2,
        )
    order = sorted(range(len(ratings.methods)), key=lambda k: ratings.methods[k] != reference)
    methods = [ratings.methods[k] for k in order]
    ratings = replace(ratings, methods=methods, scores=ratings.scores[..., order])
    ratings, dropped = _screen(ratings) if screening else (ratings, [])
    part, planned = _complete_part(ratings), _planned_pairs(methods, compare)
    effects, pairwise = anova(part.scores), list(_pairwise(ratings, reference, planned))
    return ratings, {
        "format": "fovbsm listening results",
        "version": RESULTS_VERSION,
        "listeners": ratings.listeners,
        "scenes": ratings.scenes,
        "methods": methods,
        "reference": reference,
        "screening": {"applied": screening, "dropped": dropped},
        "anova": effects,
        "pairwise": pairwise,
        "descriptives": [
            {"scene": scene, "method": method} | describe(scores)
            for scene in ratings.scenes
            for method, scores in ratings.rated_in(scene).items()
        ],
        "notes": [*_left_out(ratings, part), *_untested(planned, pairwise), *_notes(part, effects)],
    }


def _find_reference(methods: Sequence[str], name: str | None) -> str | None:
    if name is not None:
        _check_method("--reference", name, methods)
        return name
    found = [method for method in methods if _REFERENCE_NAME.fullmatch(method)]
    if len(found) > 1:
        raise InputError(
            f"cannot tell which of {', '.join(methods)} is the hidden reference. "
            "Name it with --reference."
        )
    return found[0] if found else None


def _check_method(option: str, name: str, methods: Sequence[str]) -> None:
    if name not in methods:
        raise InputError(f"{option} {name}: no such method was rated. {suggestion(name, methods)}")


def _screen(ratings: Ratings) -> tuple[Ratings, list[dict[str, Any]]]:
    """The two rules of ITU-R BS.1534-3. The reference is method 0."""
    misses = {"the hidden reference below": _rated(ratings, 0) < LOWEST_REFERENCE}
    if MID_ANCHOR in ratings.methods[1:]:
        high = _rated(ratings, ratings.methods.index(MID_ANCHOR)) > LOWEST_REFERENCE
        # Where many listeners rate the anchor high, the scene has too little treble to show it.
        misses["the 7 kHz anchor above"] = high & (high.mean(0) <= _MOST_FOOLED)
    reasons: dict[str, str] = {}
    for rule, missed in misses.items():
        for listener, row in zip(ratings.listeners, missed, strict=True):
            if row.mean() > MOST_MISSES:
                reason = f"rated {rule} {LOWEST_REFERENCE} in {row.sum()} of {len(row)} scenes"
                reasons.setdefault(listener, reason)
    keep = np.array([listener not in reasons for listener in ratings.listeners])
    dropped = [{"listener": x, "reason": reasons[x]} for x in ratings.listeners if x in reasons]
    if not keep.any():
        raise InputError(
            f"screening drops every listener ({', '.join(ratings.listeners)}): the first "
            f"{dropped[0]['reason']}. Add --no-screening to keep them."
        )
    listeners = list(itertools.compress(ratings.listeners, keep))
    return replace(ratings, listeners=listeners, scores=ratings.scores[keep]), dropped


def _rated(ratings: Ratings, method: int) -> np.ndarray:
    """A method's scores as (listener, scene), in the scenes that have it."""
    scores = ratings.scores[..., method]
    return scores[:, ~np.isnan(scores[0])]


def _planned_pairs(methods: Sequence[str], compare: Sequence[str]) -> list[_Pair]:
    for name in compare:
        _check_method("--compare", name, methods)
    pairs = list(zip(compare[::2], compare[1::2], strict=False))
    if 2 * len({frozenset(pair) for pair in pairs if pair[0] != pair[1]}) != len(compare):
        raise InputError(
            f"--compare {' '.join(compare)}: list pairs of different methods, each pair once, "
            "such as --compare net fov focus net."
        )
    return pairs or [pair for pair in _PAPER_PAIRS if set(pair) <= set(methods)]


def _pairwise(ratings: Ratings, reference: str | None, planned: list[_Pair]) -> Iterator[dict]:
    """As in the paper, the reference's family is one scene; planned pairs span all scenes."""
    rated = {scene: ratings.rated_in(scene) for scene in ratings.scenes}
    against_reference, chosen, every = list[_Test](), list[_Test](), list[_Test]()
    for scene, scores in rated.items():
        others = [method for method in scores if method != reference]
        if reference in scores:
            against_reference += [(scene, (reference, other)) for other in others]
        chosen += [(scene, pair) for pair in planned if set(pair) <= set(scores)]
        every += [(scene, pair) for pair in itertools.combinations(others, 2)]

    def test(family: str, scene: str, pair: _Pair, comparisons: int) -> dict:
        labels = {"family": family, "scene": scene, "first": pair[0], "second": pair[1]}
        return labels | paired_test(rated[scene][pair[0]], rated[scene][pair[1]], comparisons)

    for scene, pair in against_reference:
        yield test("reference", scene, pair, len(rated[scene]) - 1)
    for scene, pair in chosen:
        yield test("planned", scene, pair, len(chosen))
    for scene, pair in every:
        if pair not in planned and pair[::-1] not in planned:
            yield test("exploratory", scene, pair, len(every))


def _untested(planned: Sequence[_Pair], pairwise: Sequence[dict]) -> Iterator[str]:
    tested = {(test["first"], test["second"]) for test in pairwise}
    for first, second in planned:
        if (first, second) not in tested:
            yield f"No scene has both {first} and {second}, so that planned pair is not tested."


def _notes(ratings: Ratings, effects: dict[str, dict[str, float]]) -> Iterator[str]:
    """Why results are undefined."""
    if len(ratings.listeners) < 2:
        yield "There is one listener. The tests need at least two."
        return
    if len(ratings.scenes) < 2:
        yield "The ANOVA has one scene, so it tests the method only."
        effects = {"method": effects["method"]}
    for name, effect in effects.items():
        if math.isnan(effect["F"]):
            yield f"The {name} effect is the same for every listener, so it has no F."
        elif effect["df1"] >= len(ratings.listeners):
            yield f"Mauchly's test of the {name} effect needs {effect['df1'] + 1} listeners."


def _complete_part(ratings: Ratings) -> Ratings:
    """Scenes and methods in which every scene has every method.

    That is all scenes, if they share two methods or more. Otherwise it is the methods of one scene
    with all scenes that have them, whichever keeps the most ratings.
    """
    rated = ~np.isnan(ratings.scores[0])

    def scenes_with(methods: np.ndarray) -> np.ndarray:
        return rated[:, methods].all(1)

    methods = rated.all(0)
    if methods.sum() < 2:
        candidates = (row for row in rated if row.sum() >= 2)
        methods = max(candidates, key=lambda row: row.sum() * scenes_with(row).sum())
    scenes = scenes_with(methods)
    return replace(
        ratings,
        scenes=list(itertools.compress(ratings.scenes, scenes)),
        methods=list(itertools.compress(ratings.methods, methods)),
        scores=ratings.scores[:, scenes][:, :, methods],
    )


def _left_out(ratings: Ratings, part: Ratings) -> Iterator[str]:
    """Sentences on what `part` lacks of `ratings`, if anything."""
    if part.scores.shape == ratings.scores.shape:
        return
    omissions = []
    for scene in ratings.scenes:
        others = [method for method in ratings.rated_in(scene) if method not in part.methods]
        if scene not in part.scenes:
            omissions.append(f"all of '{scene}'")
        elif others:
            omissions.append(f"{', '.join(others)} in '{scene}'")
    yield (
        f"The scenes have different methods, so the ANOVA covers only {', '.join(part.methods)} "
        f"in {len(part.scenes)} of {len(ratings.scenes)} scenes. It leaves out "
        f"{'; '.join(omissions)}. The t-tests, scores and plots use every rating."
    )
