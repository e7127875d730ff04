"""The plots of the reports and of the demo."""

import itertools
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.directions import unit_vector
from fovbsm_jax.evaluation.reports.tables import SETTING_NAMES
from fovbsm_jax.evaluation.scoring.cue_sweep import WAVES
from fovbsm_jax.evaluation.scoring.entries import MICROPHONES, ORACLE, SRP_PHAT, STREAM
from fovbsm_jax.filters.masks import FieldOfView, hard_mask
from fovbsm_jax.filters.solve import CROSSOVER_HZ
from fovbsm_jax.methods.registry import BUILT_IN
from fovbsm_jax.simulation.scenes import Talker

_BASELINE_COLOURS = {MICROPHONES: "#999999", SRP_PHAT: "#e69f00", ORACLE: "#222222"}
_PALETTE = (
    *("#0072b2", "#56b4e9", "#009e73", "#d55e00", "#8c510a"),
    *("#6a3d9a", "#cc79a7", "#b2182b", "#7fbc41"),
)
_COLOURS = dict(zip(BUILT_IN, itertools.cycle(_PALETTE))) | _BASELINE_COLOURS
_OTHER_COLOURS = ("#e6194b", "#808000", "#000075", "#469990", "#f032e6")
_LOWEST_HZ = 100.0
_TICKS_HZ = (100, 200, 500, 1000, 2000, 4000, 8000, 16000)


def _panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((10.5, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def method_styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A built-in method keeps its colour everywhere. Its stream and its models differ in dashes."""
    others, styles = itertools.cycle(_OTHER_COLOURS), {}
    dashes: dict[str, Iterator[str]] = defaultdict(lambda: itertools.cycle(("-", "--", ":", "-.")))
    for label in labels:
        colour = _COLOURS.get(label.partition(":")[0].removesuffix(STREAM)) or next(others)
        styles[label] = {"color": colour, "linestyle": next(dashes[colour]), "label": label}
    return styles


def _legend(figure: Figure, axes: Axes) -> Figure:
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    labels = [textwrap.fill(str(line.get_label()), 28) for line in lines]
    for text in figure.legend(lines, labels, loc="outside right upper", frameon=False).texts:
        text.set_parse_math(False)
    for panel in figure.axes:
        panel.grid(color="0.9")
    return figure


def nmse_figure(frequencies_hz: ArrayLike, curves: Mapping[str, ArrayLike]) -> Figure:
    """Each method's NMSE, averaged over a sixth of an octave on either side of the crossover."""
    figure, ((axes,),) = _panels(1, 1, 3.9)
    bins_hz = np.asarray(frequencies_hz)
    shown = (bins_hz >= _LOWEST_HZ) & (bins_hz <= _TICKS_HZ[-1])
    octaves, low = np.log2(bins_hz[shown]), bins_hz[shown] < CROSSOVER_HZ
    near = (np.abs(octaves[:, None] - octaves) <= 1 / 12) & (low[:, None] == low)
    for name, style in method_styles(curves).items():
        smooth_db = near @ np.array(curves[name], float)[shown] / near.sum(1)
        axes.semilogx(bins_hz[shown], smooth_db, linewidth=1.6, **style)
    axes.axvline(CROSSOVER_HZ, color="0.5", linestyle="--", linewidth=0.8)
    axes.set_xticks([tick for tick in _TICKS_HZ if tick <= bins_hz[-1]])
    axes.set(xlabel="Frequency, Hz", ylabel="NMSE, dB (lower is better)")
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    return _legend(figure, axes)


def cue_figure(azimuths_deg: np.ndarray, methods: Mapping[str, Any]) -> Figure:
    """IPD and ICLD errors over azimuth, for each wave."""
    figure, grid = _panels(2, 2, 5.6, sharex=True, sharey="row")
    cues = {"ipd_deg": "IPD error, °", "icld_db": "ICLD error, dB"}
    for row, (cue, label) in zip(grid, cues.items(), strict=True):
        for axes, wave in zip(row, WAVES, strict=True):
            for name, style in method_styles(methods).items():
                axes.plot(azimuths_deg, methods[name][wave][cue]["by_azimuth"], **style)
        row[0].set(ylabel=label, ylim=(0, None))
    for top, bottom, wave in zip(*grid, WAVES, strict=True):
        top.set_title(f"{wave.capitalize()} wave")
        bottom.set_xlabel("Azimuth, °")
    return _legend(figure, grid[0, 0])


def track_figure(tracks: Sequence[Mapping[str, Any]]) -> Figure:
    """The strongest source's azimuth over the true one: a row per method, a column per scene."""
    styles = method_styles(tracks[0]["estimates"])
    figure, grid = _panels(len(styles), len(tracks), 0.7 + 1.5 * len(styles), sharex=True)
    for column, track in zip(grid.T, tracks, strict=True):
        true_deg = np.concatenate([turn["azimuth_deg"] for turn in track["truth"]])
        for axes, (name, style) in zip(column, styles.items(), strict=True):
            for turn in track["truth"]:
                azimuths = np.array(turn["azimuth_deg"])
                azimuths[1:][np.abs(np.diff(azimuths)) > 180] = np.nan
                axes.plot(turn["times_s"], azimuths, color="0.82", lw=7, solid_capstyle="butt")
            start_s, end_s, azimuth_deg = np.reshape(track["estimates"][name], (-1, 3)).T
            axes.hlines(azimuth_deg, start_s, end_s, style["color"], linewidth=2, zorder=3)
            axes.update_datalim([(0, true_deg.min() - 20), (0, true_deg.max() + 20)])
            axes.set_title(f"{name}, scene {track['scene']}", fontsize=10, parse_math=False)
    figure.supxlabel("Time, s", fontsize=10)
    figure.supylabel("Azimuth, °", fontsize=10)
    return figure


def view_figure(
    talker: Talker, views: Mapping[str, FieldOfView], sources: Mapping[str, Sequence[dict]]
) -> Figure:
    """The sphere as the listener faces it, with fields of view, found sources and the talker."""
    figure, ((axes,),) = _panels(1, 1, 4.6)
    azimuths, elevations = np.meshgrid(np.arange(-180.0, 181), np.arange(-90.0, 91))
    for name, style in method_styles(views).items():
        inside = hard_mask(views[name], unit_vector(azimuths, 0.999 * elevations), 0.0)
        axes.contourf(azimuths, elevations, inside, [0.5, 2], colors=[style["color"]], alpha=0.2)
        axes.plot(*views[name][:2], "s", color=style["color"], label=f"{name}: field of view")
    for name, style in method_styles(sources).items():
        found = np.array([(s["azimuth_deg"], s["elevation_deg"]) for s in sources[name]]).T
        axes.plot(*found, "o", color=style["color"], mfc="none", ms=14, label=f"{name}: sources")
    axes.plot(talker.azimuth_deg, talker.elevation_deg, "k+", ms=12, label="the talker")
    axes.set(xlim=(180, -180), ylim=(-90, 90), xticks=range(-180, 181, 45))
    axes.set(xlabel="Azimuth, ° (the listener's left is on the left)", ylabel="Elevation, °")
    return _legend(figure, axes)


def heat_maps(maps: Mapping[tuple[str, str], np.ndarray], axes: Mapping[str, Any]) -> Figure:
    """For pairs of settings, the NMSE less that of BSM, on one scale that is white at zero."""
    columns = min(len(maps), 3)
    rows = -(-len(maps) // columns)
    figure, grid = _panels(rows, columns, 3.3 * rows)
    limit = max(max(np.abs(values).max() for values in maps.values()), 1e-3)
    for panel, ((down, across), values) in zip(grid.flat, maps.items(), strict=False):
        mesh = panel.imshow(
            values, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", aspect="auto"
        )
        lowest = np.unravel_index(np.nanargmin(values), values.shape)
        panel.plot(*lowest[::-1], "*", color="white", markeredgecolor="black", markersize=14)
        for axis, name in ((panel.xaxis, across), (panel.yaxis, down)):
            ticks = range(0, len(axes[name]), -(-len(axes[name]) // 7))
            axis.set_ticks(ticks, [f"{axes[name][k]:.3g}" for k in ticks])
            axis.set_label_text(SETTING_NAMES[name])
    for panel in grid.flat[len(maps) :]:
        panel.set_axis_off()
    figure.colorbar(mesh, ax=grid, label="NMSE against BSM's, dB (lower is better)")
    return figure
