"""The page in headless Chromium. A script gives the ratings, so they are synthetic."""

import csv
import json
import shutil

import numpy as np
import pytest

from fovbsm_jax.cli.main import main

SCORES = {"reference": 100, "our_method": 71, "their_rival": 50, "anchor35": 0, "anchor70": 50}
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if not path:
        pytest.skip("needs Chromium on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def page(browser, stimuli, tmp_path):
    shutil.copytree(stimuli / "hall", stimuli / "training")
    arguments = ["--stimuli", str(stimuli), "--anchor", "--out", str(tmp_path / "test")]
    assert main(["listen", "prepare", *arguments]) == 0
    with browser.new_context(offline=True) as context:
        page, errors = context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "test" / "index.html").as_uri())
        yield page
        assert not errors


def start(page, listener):
    page.fill("#listener", listener)
    page.press("#listener", "Enter")
    page.wait_for_selector("#reference:enabled")


def rate_screen(page, methods):
    """Give each method its score, with the keyboard and the mouse. Returns their order."""
    page.wait_for_selector("#reference:enabled")
    order = [methods[code] for code in page.evaluate("() => step().codes")]
    keys = {"reference": "End", "anchor35": "Home", "our_method": "Shift+ArrowUp " * 2 + "ArrowUp"}
    for number, method in enumerate(order, 1):
        assert page.is_disabled("#next")
        if method in keys:
            for key in (str(number), *keys[method].split()):
                page.keyboard.press(key)
        else:
            page.get_by_label(f"Rating of sound {number}").click()
        assert page.inner_text("[aria-pressed=true]") == str(number)
    return order


def test_from_training_to_download_to_analysis(page, analyze, tmp_path):
    key = json.loads((tmp_path / "test-key.json").read_text())
    methods = {code: name for scene in key["scenes"] for code, name in scene["codes"].items()}
    listener = '=1+1,"<b>ü</b>"'
    start(page, listener)
    assert (page.inner_text("#who"), page.inner_text("#heading")) == (listener, "Training")
    for heading in ("Training", "Screen 1 of 2", "Screen 2 of 2"):
        order = rate_screen(page, methods)
        if heading == "Screen 1 of 2":
            page.reload()
            page.wait_for_selector("#reference:enabled")
        assert page.inner_text("#heading") == heading
        assert page.locator("#sounds output").all_inner_texts() == [str(SCORES[m]) for m in order]
        page.keyboard.press("Enter")
    page.click("#finish")
    page.click("#leave")
    start(page, "synthetic-2")
    assert page.locator("#sounds output").all_inner_texts() == ["–"] * 5
    page.click("#leave")
    page.fill("#listener", listener)
    page.press("#listener", "Enter")
    with page.expect_download() as download:
        page.click("#download")
    path = tmp_path / download.value.suggested_filename
    download.value.save_as(path)

    text = path.read_text(encoding="utf-8-sig")
    assert not any(method in text + path.name for method in SCORES)
    rows = list(csv.DictReader(text.splitlines()))
    assert {row["listener"] for row in rows} == {"'" + listener}
    assert {row["scene"] for row in rows} == {"hall", "'=office"}
    results = analyze(path)
    assert (results["listeners"], results["scenes"]) == ([listener], ["=office", "hall"])
    assert {(c["method"], c["mean"]) for c in results["descriptives"]} == set(SCORES.items())


def test_listeners_get_their_own_orders(page):
    script = "() => JSON.stringify(Array.from({length: 6000}, () => newSession('').steps))"
    sessions = json.loads(page.evaluate(script))
    assert {steps[0]["screen"] for steps in sessions} == {2}
    assert len({(steps[1]["screen"], *steps[1]["codes"]) for steps in sessions}) == 2 * 120


def test_a_loop_cannot_be_shortened_below_half_a_second(page):
    start(page, "synthetic")
    page.keyboard.press("r")
    page.fill("#from", "0.9")
    assert (page.input_value("#from"), page.input_value("#to")) == ("0.5", "1")
    assert page.evaluate("() => player.voices[0].source.buffer.duration") == pytest.approx(
        0.5, 0.01
    )
    page.keyboard.press("Space")
    assert page.inner_text("#pause") == "Play"


def test_switching_keeps_the_place_in_the_loop_and_fades_out_before_it_fades_in(page):
    # Both sounds are a one-second ramp, one in each ear, so a sample tells its own place.
    left, right = np.array(
        page.evaluate("""async () => {
          const context = new OfflineAudioContext(2, 16000, 8000);
          const offline = Object.assign(new Player(), { context });
          offline.load([0, 1].map((ear) => {
            const buffer = context.createBuffer(2, 8000, 8000);
            buffer.copyToChannel(Float32Array.from({ length: 8000 }, (_, i) => i / 8000), ear);
            return buffer;
          }));
          context.suspend(0).then(() => offline.play(0));
          context.suspend(0.5).then(() => offline.play(1));
          const output = await context.startRendering();
          return [0, 1].map((ear) => [...output.getChannelData(ear)]);
        }""")
    )
    place = (np.arange(16000) - 400) % 8000 / 8000
    out = np.flatnonzero(left > 1e-6)[-1] + 1 - 40  # 5 ms are 40 samples.
    inside = (place > 0.03) & (place < 0.99) & (np.arange(16000) > 400)
    inside[out : out + 80] = False
    np.testing.assert_allclose((left + right)[inside], place[inside], atol=2e-3)
    assert 4000 <= out < 4400 and not right[: out + 39].any()
    fade_in = np.sin(np.pi / 2 * np.arange(40) / 40) ** 2
    np.testing.assert_allclose((left / place.clip(0.01))[out : out + 40], 1 - fade_in, atol=0.01)
    np.testing.assert_allclose((right / place.clip(0.01))[out + 40 : out + 80], fade_in, atol=0.01)
