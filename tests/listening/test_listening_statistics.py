"""The statistics, on synthetic ratings, against statsmodels and the textbook's formulas."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from statsmodels.stats.anova import AnovaRM

from fovbsm_jax.cli.main import main


def synthetic(listeners=12, scenes=3):
    random = np.random.default_rng(1)
    means = np.array([100, 45, 60, 70]) + np.arange(scenes)[:, None] * [0, 3, 8, 1]
    return (means + random.normal(size=(listeners, scenes, 4)) * [0, 12, 8, 3]).clip(0, 100).round()


def textbook(scores, effect):
    count, scenes, methods = scores.shape

    def basis(levels, varies):
        return scipy.linalg.helmert(levels) if varies else np.full((1, levels), levels**-0.5)

    contrasts = np.kron(basis(scenes, effect != "method"), basis(methods, effect != "scene"))
    values, d = scores.reshape(count, -1) @ contrasts.T, len(contrasts)
    covariance = np.atleast_2d(np.cov(values.T))
    explained, error = count * np.sum(values.mean(0) ** 2), (count - 1) * np.trace(covariance)
    f = explained / error * (count - 1)
    epsilon = np.trace(covariance) ** 2 / (d * np.sum(covariance**2))
    w = np.linalg.det(covariance) / (np.trace(covariance) / d) ** d
    chi_square = -(count - 1 - (2 * d**2 + d + 2) / (6 * d)) * np.log(max(w, 1e-300))
    return {
        "F": f,
        "p": scipy.stats.f.sf(f, epsilon * d, epsilon * d * (count - 1)),
        "epsilon": epsilon,
        "partial_eta_squared": explained / (explained + error),
        "mauchly_W": w,
    }, scipy.stats.chi2.sf(chi_square, d * (d + 1) / 2 - 1)


@pytest.mark.parametrize("scenes", [1, 2, 3])
def test_anova_matches_the_textbook_with_the_reference_always_at_100(analyze, ratings_file, scenes):
    scores = synthetic(scenes=scenes)
    results = analyze(ratings_file(scores))
    for effect, found in results["anova"].items():
        if scenes == 1 and effect != "method":
            assert set(found.values()) == {None}
            continue
        expected, mauchly_p = textbook(scores, effect)
        if found["df1"] == 1:
            assert found["mauchly_W"] is found["mauchly_p"] is None
            del expected["mauchly_W"]
        assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-6, abs=0)
        if found["df1"] > 1:  # pingouin adds a second-order term to this approximation.
            assert found["mauchly_p"] == pytest.approx(mauchly_p, rel=0.1, abs=0.002)


@pytest.mark.parametrize("listeners", [2, 12])
def test_f_matches_the_two_way_anova_of_statsmodels(analyze, ratings_file, listeners):
    path = ratings_file(synthetic(listeners))
    table = AnovaRM(pd.read_csv(path), "score", "listener", ["method", "scene"]).fit().anova_table
    effects = analyze(path)["anova"].values()
    found = [[effect[key] for key in ("F", "df1", "df2", "p_uncorrected")] for effect in effects]
    np.testing.assert_allclose(found, table, rtol=1e-6)


@pytest.mark.parametrize("shape", [(2, 1, 2), (2, 1, 3), (3, 1, 2)])
def test_the_smallest_designs(analyze, ratings_file, shape):
    scores = synthetic(*shape[:2])[..., : shape[2]]
    found, expected = analyze(ratings_file(scores))["anova"]["method"], textbook(scores, "method")
    assert (found["F"], found["p"]) == pytest.approx((expected[0]["F"], expected[0]["p"]))


def test_two_constant_methods_leave_the_anova_defined(analyze, ratings_file):
    scores = synthetic(scenes=2)
    scores[..., 1] = 0
    found = analyze(ratings_file(scores))["anova"]["method"]
    assert found["F"] == pytest.approx(textbook(scores, "method")[0]["F"])
    assert found["mauchly_p"] < 1e-6


def test_pairs_are_corrected_as_in_the_paper(analyze, ratings_file):
    scores, methods = synthetic(scenes=2), ["reference", "bsm", "fov", "net"]
    tests = analyze(ratings_file(scores))["pairwise"]
    assert len(tests) == 12
    for test in tests:
        scene = scores[:, int(test["scene"][1])]
        gap = scene[:, methods.index(test["first"])] - scene[:, methods.index(test["second"])]
        t = gap.mean() / gap.std(ddof=1) * 12**0.5
        factor = {"reference": 3, "net": 2}.get(test["first"], 6)
        p = min(factor * 2 * scipy.stats.t.sf(abs(t), 11), 1)
        assert (test["t"], test["p"]) == pytest.approx((t, p), rel=1e-6, abs=0)


def test_screening_names_who_misses_the_reference_in_over_15_percent(analyze, ratings_file, capsys):
    scores = synthetic(4, 7)
    scores[0, :, 0], scores[1, :1, 0], scores[2, :2, 0] = 90, 20, 89
    results = analyze(ratings_file(scores))
    assert results["listeners"] == ["synthetic-0", "synthetic-1", "synthetic-3"]
    assert results["anova"]["method"]["F"] == pytest.approx(
        textbook(scores[[0, 1, 3]], "method")[0]["F"]
    )
    assert "dropped synthetic-2: rated the hidden reference below 90 in 2 of 7" in (
        capsys.readouterr().out
    )
    assert results["anova"]["interaction"]["mauchly_p"] is None
    assert len(analyze(ratings_file(scores[:, :1]), "--no-screening")["listeners"]) == 4


@pytest.mark.parametrize("listeners", [1, 3])
def test_listeners_who_agree_exactly_give_nulls_and_a_reason(analyze, ratings_file, listeners):
    results = analyze(ratings_file(synthetic(1, 2).repeat(listeners, 0)))
    assert {effect["F"] for effect in results["anova"].values()} == {None}
    assert {test["p"] for test in results["pairwise"]} == {None}
    assert ("one listener" if listeners == 1 else "same for every listener") in results["notes"][0]


def test_names_stay_text_in_every_output(analyze, ratings_file, tmp_path):
    methods = ("Hidden Ref", "<b>x</b>", "=1+1", r"$\oops$")
    assert set(analyze(ratings_file(synthetic(3, 1), methods))["methods"]) == set(methods)
    for name in ("report.html", "boxplots.svg"):
        text = (tmp_path / "out" / name).read_text(encoding="utf-8")
        assert "<b>" not in text and "&lt;b&gt;x" in text and r"$\oops$" in text
    assert ",'=1+1," in (tmp_path / "out" / "unblinded.csv").read_text()


def test_impossible_requests_say_what_to_do(refusal, ratings_file):
    path = ratings_file(np.full((2, 1, 2), 50), ("ref", "a"))
    assert "drops every listener (synthetic-0, synthetic-1)" in refusal("analyze", path)
    assert "list pairs" in refusal("analyze", path, "--no-screening", "--compare", "a")
    assert "Did you mean 'ref'?" in refusal("analyze", path, "--reference", "reff")
    two_references = ratings_file([[[1, 2]]], ("ref", "reference"))
    assert "Name it with --reference" in refusal("analyze", two_references)


def test_a_terminal_without_a_names_letters_gets_them_escaped(ratings_file, tmp_path, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", terminal)
    assert (
        main(["listen", "analyze", str(ratings_file(synthetic())), "--out", f"{tmp_path}/é"]) == 0
    )
    assert rb"\xe9" in terminal.buffer.getvalue()
