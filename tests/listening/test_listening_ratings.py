"""Reading ratings. All of them are synthetic."""

import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest

from fovbsm_jax.listening.ratings import find_tables, read_ratings

FIXTURE = Path(__file__).with_name("synthetic_ratings_v1.csv")
TEXT = FIXTURE.read_text()
SCORES = [[[40, 100], [55.5, 95]], [[50, 100], [60, 100]]]


def test_version_1_ratings_give_version_1_results(analyze):
    expected = json.loads(FIXTURE.with_name("synthetic_results_v1.json").read_text())
    results = analyze(FIXTURE)
    assert results.keys() == expected.keys() and results["version"] == expected["version"]
    # The listeners' mean gaps are 49.75 and 45, and with two methods F is t squared.
    assert expected["anova"]["method"]["F"] == pytest.approx((94.75 / 4.75) ** 2)
    assert results["anova"]["method"] == pytest.approx(expected["anova"]["method"])
    for name in ("pairwise", "descriptives"):
        assert results[name] == [pytest.approx(row) for row in expected[name]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spreadsheet_copy_reads_like_the_clean_file(tmp_path, encoding):
    text = TEXT.replace(",", ";").replace(".", ",").replace("listener", "Listener ")
    (tmp_path / "a.csv").write_text(f"Ratings;;;\n{text};;;\n", encoding, newline="\r\n")
    assert read_ratings([tmp_path / "a.csv"]).scores.tolist() == SCORES


def test_a_folder_of_files_is_pooled(tmp_path):
    header, *rows = TEXT.splitlines(keepends=True)
    (tmp_path / "a.csv").write_text("".join([header, *rows[4:]]))
    (tmp_path / "b.CSV").write_text("".join([header, *rows[:4]]))
    assert read_ratings(find_tables([tmp_path])).scores.tolist() == SCORES


@pytest.mark.parametrize(
    ("headings", "cells", "option", "last"),
    [
        ("name,age,session_uuid", "same,30,id{}", None, "id2"),
        ("email,age", "e{},30", None, "e2"),
        ("age,gender", "30,other", None, "mushra.csv #2"),
        ("Seat No,session_uuid", "seat{0},id{0}", "Seat No", "seat2"),
    ],
)
def test_webmushra_results_of_every_layout(tmp_path, headings, cells, option, last):
    lines = [
        f"session_test_id,{headings},trial_id,rating_stimulus,rating_score,rating_time,"
        "rating_comment"
    ]
    for row in TEXT.splitlines()[1:]:
        listener, rating = row.split(",", 1)
        lines.append(f'synthetic,{cells.format(listener[-1])},{rating},5120,"dull,\nfar"')
    (tmp_path / "mushra.csv").write_text("\n".join(lines))
    ratings = read_ratings([tmp_path / "mushra.csv"], listener_column=option)
    assert ratings.scores.tolist() == SCORES and ratings.listeners[-1].endswith(last)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",40", ",", "line 3: score is empty"),
        (",40", ",NaN", "line 3: score is 'NaN', which is not a number"),
        (",40", ",101", "line 3: score 101 is outside 0 to 100"),
        (",40", ",-1", "line 3: score -1 is outside 0 to 100"),
        ("synthetic-1,hall,bsm", ",hall,bsm", "line 3: listener is empty"),
        (
            "hall,bsm,40",
            "hall,reference,40",
            "line 3: a duplicate rating by listener 'synthetic-1'",
        ),
        ("hall,bsm,40", "hall,bms,40", "line 3: no other row has the method 'bms'"),
        (
            "synthetic-2,hall,bsm,50\n",
            "",
            "line 6: the rating by listener 'synthetic-2' of method 'bsm' in scene 'hall' is miss",
        ),
        ("blind1-", "blind1-00", "line 9: the method's code is damaged"),
        ("blind1-", "blind2-", "line 9: the method's code has version 2. Upgrade"),
        ("score", "points", "no column is headed score"),
    ],
)
def test_a_bad_rating_is_named_by_its_row(tmp_path, refusal, old, new, message):
    (tmp_path / "bad.csv").write_text(TEXT.replace(old, new))
    error = refusal("analyze", tmp_path / "bad.csv")
    assert "bad.csv" in error and message in error


def test_an_unfinished_listener_can_be_excluded(tmp_path, refusal):
    (tmp_path / "a.csv").write_text(TEXT + "synthetic-3,hall,bsm,\n")
    assert read_ratings([tmp_path / "a.csv"], ["synthetic-3"]).scores.tolist() == SCORES
    assert "Did you mean 'hall'?" in refusal("analyze", FIXTURE, "--exclude", "hal")


def test_a_missing_extra_is_named(refusal, monkeypatch):
    find = importlib.util.find_spec
    hidden = {"pingouin", "pyloudnorm"}
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n in hidden else find(n, *a)
    )
    for arguments in (["analyze", FIXTURE], ["prepare"]):
        assert 'pip install ".[listening]"' in refusal(*arguments)


def test_screening_by_the_mid_anchor_counts_only_scenes_in_which_most_hear_it(
    analyze, ratings_file
):
    scores = np.random.default_rng(0).integers(20, 80, (4, 2, 3))
    scores[..., 0] = 100
    scores[:2, 0, 2] = scores[3, 1, 2] = 95
    results = analyze(ratings_file(scores, ("reference", "bsm", "anchor70")))
    reason = "rated the 7 kHz anchor above 90 in 1 of 2 scenes"
    assert results["screening"]["dropped"] == [{"listener": "synthetic-3", "reason": reason}]
