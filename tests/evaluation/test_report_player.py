"""The report's player, in a browser."""

import shutil

import numpy as np
import pytest
import soundfile

from fovbsm_jax.evaluation.reports.pages import page, player


def test_switching_keeps_the_place_and_plays_one_signal(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    soundfile.write(tmp_path / "a.flac", np.zeros((160000, 2)), 8000)
    parts = [player("A scene", {"reference": "a.flac", "<mine>": "a.flac"}, {})]
    (tmp_path / "index.html").write_text(page("Player", parts), encoding="utf-8")
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium).new_page()
        tab.goto((tmp_path / "index.html").as_uri())
        tab.wait_for_function("[...document.querySelectorAll('audio')].every(a => a.readyState)")
        tab.evaluate("document.querySelector('audio').currentTime = 7")
        tab.get_by_role("button", name="<mine>").click()
        states = "all => all.map(a => [a.paused, a.hidden, a.currentTime >= 7])"
        assert tab.eval_on_selector_all("audio", states) == [
            [True, True, True],
            [False, False, True],
        ]
