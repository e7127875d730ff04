"""Tests whose scenes have different methods. All ratings are synthetic."""

import numpy as np
import pytest
import scipy.stats

SCORES = np.random.default_rng(0).integers(0, 90, (5, 3, 4)).astype(float)
SCORES[..., 0] = np.arange(95, 100)[:, None]


@pytest.fixture
def ratings_with(ratings_file):
    """A file with only these methods in each scene."""

    def write(*kept, scores=SCORES):
        path = ratings_file(scores[:, : len(kept)])
        header, *rows = path.read_text().splitlines()
        rows = [row for row in rows if row.split(",")[2] in kept[int(row.split(",")[1][1])]]
        path.write_text("\n".join([header, *rows]))
        return path

    return write


def test_the_anova_takes_the_shared_methods_and_the_t_tests_take_all(
    analyze, ratings_with, tmp_path, capsys
):
    results = analyze(ratings_with("fov net", "bsm fov net"))
    assert not results["screening"]["applied"] and "not screened" in capsys.readouterr().err
    # With two methods, F is the square of t between the listeners' means.
    t = scipy.stats.ttest_rel(*SCORES[:, :2, 2:].mean(1).T).statistic
    assert results["anova"]["method"]["F"] == pytest.approx(t**2)
    tests = {(x["scene"], x["first"], x["second"]): x for x in results["pairwise"]}
    assert {key: test["comparisons"] for key, test in tests.items()} == {
        ("s0", "net", "fov"): 2,
        ("s1", "net", "fov"): 2,
        ("s1", "bsm", "fov"): 4,
        ("s1", "bsm", "net"): 4,
    }
    expected = scipy.stats.ttest_rel(SCORES[:, 1, 1], SCORES[:, 1, 3]).statistic
    assert tests["s1", "bsm", "net"]["t"] == pytest.approx(expected)
    means = [cell["mean"] for cell in results["descriptives"]]
    assert means == pytest.approx([*SCORES[:, 0, 2:].mean(0), *SCORES[:, 1, 1:].mean(0)])
    assert "It leaves out bsm in 's1'." in results["notes"][0]
    assert "leaves out bsm" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert len((tmp_path / "out/unblinded.csv").read_text().splitlines()) == 1 + 5 * 5


def test_scenes_that_share_no_pair_give_the_largest_complete_part(analyze, ratings_with):
    scores = SCORES.copy()
    scores[4, 1, 0] = 50
    path = ratings_with("bsm fov", "reference net", "reference net", scores=scores)
    results = analyze(path)
    assert results["screening"]["dropped"][0]["reason"].endswith("in 1 of 2 scenes")
    t = scipy.stats.ttest_rel(*SCORES[:4, 1:, [0, 3]].mean(1).T).statistic
    assert results["anova"]["method"]["F"] == pytest.approx(t**2)
    assert "It leaves out all of 's0'." in results["notes"][0]
    assert "No scene has both net and fov" in results["notes"][1]


def test_scenes_of_one_method_each_leave_nothing_to_compare(refusal, ratings_with):
    assert "no scene has two methods" in refusal("analyze", ratings_with("fov", "net"))
