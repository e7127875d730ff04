"""Put the figures that `results.sh` left in out/ into the manual: python benchmarks/publish.py

A page holds figures between `<!-- NAME -->` and `<!-- end -->`. They are what a script printed to
`out/NAME.md`, or else the function `BLOCKS[NAME]` makes them from the reports of `fovbsm eval` or
`fovbsm sweep`. Figures whose study is not in out/ stay as they are.
"""

import argparse
import functools
import json
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import picture
from markdown_tables import method_cell, read_tables, table

from fovbsm_jax import Sweep
from fovbsm_jax.evaluation.sweep import sensitivity_table

CHECKOUT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(?ms)^<!-- (\w+) -->\n(.*?)^<!-- end -->$")
Results = Mapping[str, Any]

OURS = ("focus", "beam", "beam-stream")
RECIPES = {
    "near_ears": "near-field ears",
    "off_grid": "other directions and decay times",
    "two_talkers": "two at once",
    "anywhere": "any direction and room",
    "noisy": "noise and a slightly wrong array",
    "hard": "all of these, up to three talkers",
    "sounds": "music and everyday sounds",
    "full_band": "those at 48 kHz",
    "rotation": "a turned head",
    "turns": "three talkers in turn",
    "walk": "a talker who walks",
    "aria7": "seven microphones",
    "semicircle6": "six on a semicircle",
    "devices": "imperfect devices, noise and wind",
    "dry_devices": "imperfect devices, almost no room",
}
ABLATION = {
    "ablation/doa": "The DOA loss alone, with the paper's mean of 36°×80°",
    "ablation/doa-20": "The DOA loss alone, with 20°×20°",
    "ablation/full": "The full loss, with 36°×80°",
    "ablation/predicted": "The full loss, with the predicted apertures",
}
MEANS = {
    "colouration_db": "Colouration",
    "coherence_error": "Coherence",
    "direct_colouration_db": "Direct: colouration",
    "direct_ild_error_db": "ILD",
    "direct_ipd_error_deg": "IPD, °",
}
VIEW = {
    "azimuth_error_deg": "Azimuth error",
    "elevation_error_deg": "Elevation error",
    "azimuth_aperture_deg": "Azimuth aperture",
    "elevation_aperture_deg": "Elevation aperture",
}
HEADLINE = {
    "NMSE": "Real glasses: NMSE",
    "Colouration": "Colouration",
    "Direct: colouration": "Direct sound: colouration",
    "ILD": "ILD error",
    "IPD, °": "IPD error, °",
}


def _gain(scores: Results) -> str:
    return f"{scores['gain_db']:z.2f} ± {scores['ci95_db']:.2f}" if scores["ci95_db"] else "0"


def _beside(ours: float, theirs: float | None) -> str:
    return f"{ours:z.1f}" + ("" if theirs is None else f" ({theirs:.1f})")


def _network(results: Results) -> Results:
    """The one method of the results that is a form of `net`."""
    (found,) = (x for x in results["methods"].values() if x["method"].startswith("net"))
    return found


def simulation(results: Results) -> str:
    """Every method on the paper's scenes."""
    rows = []
    for label, method in results["methods"].items():
        whole, near, far = (method["groups"][name] for name in ("all", "< 1 m", "≥ 1 m"))
        waveform = whole["waveform"]
        gains = (f"{group['waveform']['gain_db']:z.2f}" for group in (near, far))
        means = (f"{whole['means'][key]:.2f}" for key in MEANS)
        nmse = f"{waveform['nmse_db']:.2f}"
        rows.append([method_cell(label), nmse, _gain(waveform), *gains, *means])
    gains = "Gain over `bsm`", "Within 1 m", "Beyond 1 m"
    return table(["Method", "NMSE", *gains, *MEANS.values()], rows)


def _view_table(results: Results, name: str) -> str:
    ours, theirs = _network(results)["statistics"], results["paper"]["statistics"]["net"]
    rows = [
        [title, *(_beside(ours[key][x], theirs[key][x]) for x in ("mean", "std", "min", "max"))]
        for key, title in VIEW.items()
    ]
    return table([f"`{name}`, in degrees", "Mean", "Standard deviation", "Least", "Most"], rows)


def paper(results: Results) -> str:
    """The paper's three tables, with its values in brackets."""
    theirs, methods = results["paper"], results["methods"]
    counts = (f"{methods['bsm']['groups'][x]['scenes']} ({n})" for x, n in theirs["scenes"].items())
    rows = [["Scenes", *counts, "", "", "", ""]]
    for label in ("bsm", "fov", "net", "srp-phat", "oracle"):
        groups, cues = methods[label]["groups"], results["cue_sweep"]["methods"][label]["plane"]
        nmse_db, cue_errors = (theirs[part].get(label, {}) for part in ("nmse_db", "cues"))
        rows.append(
            [
                method_cell(label),
                *(_beside(groups[x]["stft"]["nmse_db"], nmse_db.get(x)) for x in theirs["scenes"]),
                *(_gain(groups["all"][measure]) for measure in ("stft", "waveform")),
                *(_beside(cues[x]["mean"], cue_errors.get(x)) for x in ("icld_db", "ipd_deg")),
            ]
        )
    groups = (name.replace("all", "All") for name in theirs["scenes"])
    header = ["Method", *groups, "Gain over `bsm`", "On the waveform", "ICLD", "IPD, °"]
    return f"{table(header, rows)}\n\n{_view_table(results, 'net')}"


def narrow(results: Results) -> str:
    """The network with the paper's own features and loss."""
    gain = _gain(_network(results)["groups"]["all"]["stft"])
    return f"On the STFT it gains {gain} dB over `bsm`.\n\n{_view_table(results, 'paper-narrow')}"


def sensitivity(sweep: Results) -> str:
    """The lines of the sweep's own table, with its three settings side by side."""
    axes = {name: np.array(values) for name, values in sweep["axes"].items()}
    lines = sensitivity_table(Sweep(axes, np.array(sweep["nmse_db"]), np.array(sweep["bsm_db"])))
    settings: dict[str, list[list[str]]] = {}
    for name, value, *ears, _ in lines.rows:
        settings.setdefault(name, []).append([value, ", ".join(ears[:2]), ", ".join(ears[2:])])
    titles = "β", "Azimuth aperture, °", "Elevation aperture, °"
    header = [cell for title in titles for cell in (title, "Ours", "Paper")]
    rows = zip(*settings.values(), strict=True)
    return table(header, ([cell for part in row for cell in part] for row in rows))


def _recipe_row(results: Results) -> list[str]:
    methods, cells = results["methods"], [str(results["data"]["scenes"])]
    for label in OURS:
        group = label in methods and methods[label]["groups"]["all"]
        scores = group and (group["waveform"]["gain_tuned_db"], group["means"]["colouration_db"])
        cells.append("{:z.2f}, {:.2f}".format(*scores) if scores else "")
    direction = methods["beam"]["statistics"].get("direction_error_deg")
    return [*cells, f"{direction['mean']:.0f}" if direction else ""]


def _ablation_row(results: Results) -> list[str]:
    groups = _network(results)["groups"]
    return [
        _gain(groups["all"]["waveform"]),
        f"{groups['DRR > 8 dB']['waveform']['gain_db']:.2f}",
        f"{groups['all']['means']['direction_error_deg']:.1f}",
    ]


def _read(path: Path) -> Results | None:
    return json.loads(path.read_text("utf-8")) if path.exists() else None


def from_one(path: str, make: Callable[[Results], str], out: Path, earlier: str) -> str:
    """A block that one report fills."""
    results = _read(out / path)
    return make(results) if results else earlier


def row_by_row(
    header: Sequence[str],
    labels: Mapping[str, str],
    make: Callable[[Results], list[str]],
    out: Path,
    earlier: str,
) -> str:
    """A table with a row for each folder of `labels` that has a report, or had one earlier."""
    rows = {label: cells for found in read_tables(earlier) for label, *cells in found}
    for folder, label in labels.items():
        if results := _read(out / folder / "results.json"):
            rows[label] = make(results)
    return table(header, ([label, *rows[label]] for label in labels.values() if label in rows))


BLOCKS: dict[str, Callable[[Path, str], str]] = {
    "still_stream": functools.partial(from_one, "still_stream/results.json", simulation),
    "paper": functools.partial(from_one, "paper/results.json", paper),
    "narrow": functools.partial(from_one, "narrow/results.json", narrow),
    "sensitivity": functools.partial(from_one, "sensitivity/sweep.json", sensitivity),
    "recipes": functools.partial(
        row_by_row,
        ["Study", "Scenes", *map(method_cell, OURS), "Direction error of `beam`, °"],
        {name: f"`{name}`: {what}" for name, what in RECIPES.items()},
        _recipe_row,
    ),
    "ablation": functools.partial(
        row_by_row,
        ["Training and apertures", "Gain over `bsm`", "DRR > 8 dB", "Direction error, °"],
        ABLATION,
        _ablation_row,
    ),
}
"""Each makes its block from the folder of outputs and from what the block holds now."""


def _by_method(rows: list[list[str]]) -> dict[str, dict[str, str]]:
    return {row[0]: dict(zip(rows[0], row, strict=True)) for row in rows[1:]}


def headline(results_page: str) -> str:
    """The README's table, from those of `docs/results.md`, so that the two cannot disagree."""
    blocks = dict(BLOCK.findall(results_page))
    devices = read_tables(blocks["real_devices"])
    glasses = [_by_method(rows) for rows in devices if rows[0][0].startswith("Glasses")]

    def mean(method: str, column: str) -> str:
        cells = [device[method][column] for device in glasses if method in device]
        return f"{np.mean([float(x.replace('−', '-')) for x in cells]):.1f}" if cells else ""

    rows = [
        [method, row["Gain over `bsm`"].split()[0], *(mean(method, x) for x in HEADLINE)]
        for method, row in _by_method(read_tables(blocks["still_stream"])[0]).items()
    ]
    return table(["Method", "Simulated: gain over `bsm`", *HEADLINE.values()], rows)


def rewrite(page: Path, figures: Callable[[str, str], str]) -> None:
    """Replace each block by the `figures` for its name and its text, and name those that change."""

    def replace(block: re.Match[str]) -> str:
        name, earlier = block[1], block[2].strip("\n")
        text = figures(name, earlier).strip("\n")
        if text != earlier:
            print(f"{page.name}: {name}")
        return f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"

    page.write_text(BLOCK.sub(replace, page.read_text("utf-8")), "utf-8")


def publish(out: Path, checkout: Path) -> None:
    """Rewrite the pages, the README's table and its picture."""

    def figures(name: str, earlier: str) -> str:
        if name in BLOCKS:
            return BLOCKS[name](out, earlier)
        printed = out / f"{name}.md"
        return printed.read_text("utf-8") if printed.exists() else earlier

    docs = checkout / "docs"
    for page in sorted(docs.glob("*.md")):
        rewrite(page, figures)
    rewrite(checkout / "README.md", lambda *_: headline((docs / "results.md").read_text("utf-8")))
    if (out / "still_stream/scenes.csv").exists():
        picture.draw(out / "still_stream").savefig(docs / "results.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, nargs="?", default=CHECKOUT / "out")
    folder = parser.parse_args().out
    if not folder.is_dir():
        parser.error(f"there is no folder {folder}. Run benchmarks/results.sh first.")
    publish(folder, CHECKOUT)
