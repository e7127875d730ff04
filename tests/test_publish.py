import importlib
import json
import re
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
RESULTS = """Prose stays.

<!-- real_devices -->
| Glasses, six | NMSE | Colouration | Direct: colouration | ILD | IPD, ° |
|---|---|---|---|---|---|
| `beam` | −5.00 | 1 | 2 | 3 | 4 |

| Glasses, four | NMSE | Colouration | Direct: colouration | ILD | IPD, ° |
|---|---|---|---|---|---|
| `beam` | −4.00 | 3 | 4 | 5 | 6 |

| Hearing aids | NMSE | Colouration | Direct: colouration | ILD | IPD, ° |
|---|---|---|---|---|---|
| `beam` | −9.00 | 9 | 9 | 9 | 9 |
<!-- end -->

<!-- still_stream -->
| Method | Gain over `bsm` |
|---|---|
| `net` | 1.50 ± 0.20 |
| `beam` | 4.50 ± 0.50 |
<!-- end -->

<!-- recipes -->
| Study | Scenes | `focus` | `beam` | `beam`, streamed | Direction |
|---|---|---|---|---|---|
| `two_talkers`: two at once | 1 | old | old | old | old |
| `walk`: a talker who walks | 2 | kept | kept | kept | |
<!-- end -->

<!-- head -->
Earlier figures.
<!-- end -->
"""


@pytest.fixture
def publish(monkeypatch):
    monkeypatch.syspath_prepend(CHECKOUT / "benchmarks")
    return importlib.import_module("publish")


@pytest.fixture
def published(publish, tmp_path):
    """Publishes these outputs, and gives the page of results and the README."""
    pages = tmp_path / "docs/results.md", tmp_path / "README.md"
    pages[0].parent.mkdir()
    pages[0].write_text(RESULTS, "utf-8")
    pages[1].write_text("<!-- headline -->\n<!-- end -->\n", "utf-8")

    def run(outputs):
        for name, text in outputs.items():
            path = tmp_path / "out" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
        publish.publish(tmp_path / "out", tmp_path)
        return [page.read_text("utf-8") for page in pages]

    return run


def test_a_report_replaces_its_own_row_and_no_other(published):
    group = {"waveform": {"gain_tuned_db": -0.256}, "means": {"colouration_db": 1.5}}
    beam = {"groups": {"all": group}, "statistics": {"direction_error_deg": {"mean": 7.2}}}
    report = json.dumps({"data": {"scenes": 30}, "methods": {"beam": beam}})
    page, _ = published({"two_talkers/results.json": report})
    assert re.findall(r"(?m)^\| `\w+`: .*", page) == [
        "| `two_talkers`: two at once | 30 |  | −0.26, 1.50 |  | 7 |",
        "| `walk`: a talker who walks | 2 | kept | kept | kept |  |",
    ]


def test_what_a_script_printed_replaces_its_block_and_then_stays(published, tmp_path):
    before, _ = published({})
    assert before.startswith("Prose stays.") and "Earlier figures." in before
    page, _ = published({"head.md": "| a \\1 |\n|---|\n\n"})
    assert page == before.replace("Earlier figures.", "| a \\1 |\n|---|")
    (tmp_path / "out/head.md").unlink()
    assert published({})[0] == page


def test_the_headline_has_the_means_of_the_glasses_alone(published):
    assert published({})[1].splitlines()[4:6] == [
        "| `net` | 1.50 |  |  |  |  |  |",
        "| `beam` | 4.50 | −4.5 | 2.0 | 3.0 | 4.0 | 5.0 |",
    ]


def test_the_manual_shows_each_study_once(publish):
    script = (CHECKOUT / "benchmarks/results.sh").read_text("utf-8")
    studies = re.search(r"all=\((.*?)\)", script, re.DOTALL)[1].split()
    pages = (page.read_text("utf-8") for page in (CHECKOUT / "docs").glob("*.md"))
    blocks = [name for page in pages for name, _ in publish.BLOCK.findall(page)]
    assert sorted([*blocks, *publish.RECIPES]) == sorted([*studies, "recipes"])


def test_the_readme_agrees_with_the_results(publish):
    readme, page = ((CHECKOUT / x).read_text("utf-8") for x in ("README.md", "docs/results.md"))
    assert publish.headline(page) in readme
