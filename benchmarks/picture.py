"""The README's picture, which `publish.py` draws from the study `still_stream`."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from fovbsm_jax.evaluation.reports.figures import method_styles
from fovbsm_jax.evaluation.results import read_results

METHODS = ("bsm", "bsm-tuned", "fov", "net", "focus", "beam")


def draw(folder: Path) -> Figure:
    """The rendered waveform's error over frequency, and against BSM's over the distance."""
    results = read_results(folder)
    with (folder / "scenes.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    figure = Figure((9, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2)
    for method, style in method_styles(x for x in METHODS if x in results["methods"]).items():
        nmse_db = results["methods"][method]["nmse_by_bin_db"]["waveform"]
        left.semilogx(results["frequencies_hz"][8:], nmse_db[8:], **style)
        own = [row for row in rows if row["method"] == method]
        scenes = sorted((float(row["distance_m"]), -float(row["gain_waveform_db"])) for row in own)
        right.semilogx(
            *np.transpose([x.mean(0) for x in np.array_split(scenes, min(12, len(scenes)))]),
            **style,
        )
    left.set(xlabel="Frequency, Hz", ylabel="Error (NMSE), dB", xticks=[300, 1000, 3000, 8000])
    right.set(
        xlabel="Talker's distance, m", ylabel="Error against bsm's, dB", xticks=[0.25, 0.5, 1, 2, 4]
    )
    for axes in (left, right):
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        axes.grid(color="0.9")
    right.legend()
    return figure
