"""Sweeping a grid of fixed fields of view: its scores, its recipe and its report."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.compiling import running_ahead
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.reports.figures import heat_maps
from fovbsm_jax.evaluation.reports.pages import (
    ReportTable,
    definitions,
    image,
    marked,
    number,
    page,
    section,
    tag,
)
from fovbsm_jax.evaluation.reports.tables import NMSE, SETTING_NAMES
from fovbsm_jax.evaluation.scoring.measures import without_bulk_delay
from fovbsm_jax.filters.masks import BETA, FieldOfView, hard_mask, soft_mask
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters, prepare_rig
from fovbsm_jax.filters.solve import REGULARISATION, Magls
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.recipes import find_recipe, load_recipe
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.metrics.nmse import filtered_nmse_db
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.scenes import Signals
from fovbsm_jax.training.sharding import local_mesh, sharded_map

# Scoring a grid of fixed fields of view, in chunks of one shape that are compiled once.

_LIMITS = {
    "beta": (0, 1),
    "regularisation": (1e-9, 1e9),
    "azimuth_deg": (-360, 360),
    "elevation_deg": (-90, 90),
    "azimuth_aperture_deg": (0, 180),
    "elevation_aperture_deg": (0, 180),
}
PAPER_SETTINGS: dict = {"beta": BETA, "regularisation": REGULARISATION} | FieldOfView()._asdict()
_MOST_POINTS = 10**7


class Sweep(NamedTuple):
    """What `sweep` returns: the NMSE of the filtered STFT, averaged over all bins and scenes.

    Attributes:
        axes: Each swept setting's values, in the order of the axes of `nmse_db`.
        nmse_db: The NMSE in dB at each point of the grid, with the ear last.
        bsm_db: That of BSM on the same scenes, with the rig's λ, for each ear.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> result = fb.Sweep({"beta": np.array([0.1, 0.2])}, -np.ones((2, 2)), np.zeros(2))
        >>> (result.nmse_db - result.bsm_db).shape
        (2, 2)
    """

    axes: dict[str, np.ndarray]
    nmse_db: Float[np.ndarray, "*grid ear"]
    bsm_db: Float[np.ndarray, " ear"]

    def best(self) -> dict[str, float]:
        """The point with the lowest NMSE over both ears.

        Returns:
            The value of each swept setting there.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> nmse_db = np.array([[-5.0, -5.0], [-7.0, -4.0]])
            >>> fb.Sweep({"beta": np.array([0.1, 0.2])}, nmse_db, np.zeros(2)).best()
            {'beta': 0.2}
        """
        index = np.unravel_index(np.nanargmin(self.nmse_db.mean(-1)), self.nmse_db.shape[:-1])
        return {name: float(x[k]) for (name, x), k in zip(self.axes.items(), index, strict=True)}


def _checked_axis(name: str, values: ArrayLike) -> np.ndarray:
    """One setting's values as a vector."""
    if name not in _LIMITS:
        raise InputError(f"there is no setting '{name}' to sweep. {suggestion(name, _LIMITS)}")
    axis, (least, most) = np.atleast_1d(np.asarray(values, float)), _LIMITS[name]
    if axis.ndim != 1 or not axis.size or not np.all((least <= axis) & (axis <= most)):
        raise InputError(
            f"{name} is {values!s}; give one or more numbers from {least:g} to {most:g}."
        )
    return axis


@functools.partial(jax.jit, static_argnames=("soft", "mesh"))
def _solve_chunk(rig: Rig, points: dict[str, Array], soft: bool, mesh: Mesh) -> Array:
    def one(point: dict[str, Array], rig: Rig) -> Array:
        view = FieldOfView(*(point[name] for name in FieldOfView._fields))
        weights = (soft_mask if soft else hard_mask)(view, rig.grid, point["beta"])
        return design_filters(rig, Estimate(weights, regularisation=point["regularisation"]))

    return sharded_map(one, mesh, points, rig)


@functools.partial(jax.jit, static_argnames="mesh")
def _add_scene(
    totals_db: Float[Array, "point ear"],
    rig: Rig,
    filters: Complex[Array, "point bin ear mic"],
    microphones: Array,
    ears: Array,
    mesh: Mesh,
) -> Float[Array, "point ear"]:
    spectra, reference = (stft(x, rig.hop) for x in without_bulk_delay(rig, microphones, ears))

    def one(point: Array, spectra: Array, reference: Array) -> Array:
        return filtered_nmse_db(point, spectra, reference, rig.frequencies_hz).mean(1)

    return totals_db + sharded_map(one, mesh, filters, spectra, reference)


def _checked_scene(rig: Rig, scene: Sequence[Any]) -> tuple[Any, Any]:
    microphones, ears = getattr(scene, "signals", scene)[:2]
    length = np.shape(ears)[-1]
    if (np.shape(microphones), np.shape(ears)) != ((rig.array.count, length), (2, length)):
        raise InputError(
            f"a scene has microphones {np.shape(microphones)} and ears {np.shape(ears)}; they must "
            f"be ({rig.array.count}, samples) and (2, samples)."
        )
    return microphones, ears


def sweep(
    rig: Rig,
    scenes: Sequence[Sequence[Any]],
    *,
    soft: bool = False,
    chunk: int = 64,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **settings: ArrayLike,
) -> Sweep:
    """Score FoV-BSM at every combination of the `settings`' values.

    The points are solved and scored in batches, which are split among all local devices. The
    sums stay there, and a batch is read only once the next has been started. Each length of scene
    compiles once.

    Args:
        rig: The array and the HRTFs, at the scenes' rate. Its `magls` is the sweep's.
        scenes: Each is (microphones, ears), as `Simulator.simulate` gives them, or a scene of a
            `Dataset`. They are read once for each batch.
        soft: Use `soft_mask` in the place of `hard_mask`.
        chunk: The points in a batch. It is rounded up to a multiple of the number of devices.
        progress: Called with the points done and the points in all.
        **settings: Values for `beta`, `regularisation` (λ) and the four fields of `FieldOfView`.
            Those left out are the paper's baseline and the rig's λ.

    Returns:
        The NMSE at each point, and BSM's.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
        >>> noise = np.random.default_rng(0).normal(size=(7, 4000))
        >>> fb.sweep(rig, [(noise[:5], noise[5:])], beta=[0.1, 0.2, 0.4], chunk=4).nmse_db.shape
        (3, 2)
    """
    axes = {name: _checked_axis(name, values) for name, values in settings.items()}
    shape = tuple(map(len, axes.values()))
    count = int(np.prod(shape, dtype=float))
    if not len(scenes) or chunk < 1:
        raise InputError("a sweep needs at least one scene, and a chunk of at least one point.")
    if count > _MOST_POINTS:
        raise InputError(f"the grid has {count:,} points. Keep it to {_MOST_POINTS:,}.")
    if getattr(scenes, "rate_hz", rig.rate_hz) != rig.rate_hz:
        raise InputError(f"the rig is for {rig.rate_hz} Hz. Prepare it at the scenes' rate.")
    mesh = local_mesh()
    chunk = -(-chunk // mesh.size) * mesh.size
    rig = jax.device_put(rig, NamedSharding(mesh, PartitionSpec()))
    fixed = PAPER_SETTINGS | {"regularisation": rig.design.regularisation}
    zeros = np.zeros((chunk, 2), rig.grid.dtype)
    zeros = jax.device_put(zeros, NamedSharding(mesh, PartitionSpec("batch")))

    def start_chunk(start: int) -> Array:
        """Points beyond the grid are BSM: one is the reference, and others fill the last chunk."""
        flat = start + np.arange(chunk)
        places = np.unravel_index(flat % count, shape or (1,))
        swept = {name: x[k] for (name, x), k in zip(axes.items(), places, strict=False)}
        points = {
            name: np.where(flat < count, (fixed | swept)[name], bsm).astype(rig.grid.dtype)
            for name, bsm in (fixed | {"beta": 1.0}).items()
        }
        filters, totals_db = _solve_chunk(rig, points, soft, mesh), zeros
        for scene in scenes:
            totals_db = _add_scene(totals_db, rig, filters, *_checked_scene(rig, scene), mesh)
        return totals_db

    chunks = []
    for totals_db in running_ahead(map(start_chunk, range(0, count + 1, chunk))):
        chunks.append(np.asarray(totals_db, float))
        progress(min(len(chunks) * chunk, count), count)
    means = np.concatenate(chunks) / len(scenes)
    return Sweep(axes, means[:count].reshape(*shape, 2), means[count])


# A sweep's recipe, and the scenes of a data set that it picks.

Values = float | tuple[float, ...] | None


@dataclass(frozen=True)
class SweepRecipe:
    """A number or a list for each setting. One that is left out keeps the paper's value."""

    scenes: int = 50
    least_drr_db: float | None = None
    soft: bool = False
    magls: Magls = "chain"
    beta: Values = None
    regularisation: Values = None
    azimuth_deg: Values = None
    elevation_deg: Values = None
    azimuth_aperture_deg: Values = None
    elevation_aperture_deg: Values = None

    def __post_init__(self) -> None:
        if self.scenes < 1:
            raise InputError(f"scenes is {self.scenes}; it must be at least 1.")
        self.axes()

    def axes(self) -> dict[str, np.ndarray]:
        """The given settings' values, rising and without repeats."""
        given = {name: x for name in _LIMITS if (x := getattr(self, name)) is not None}
        return {name: np.unique(_checked_axis(name, values)) for name, values in given.items()}


def load_sweep_recipe(name_or_path: StrPath) -> SweepRecipe:
    """The recipe in a TOML file, or the built-in one of this name."""
    return load_recipe(find_recipe(name_or_path, Path(__file__).parent / "recipes"), SweepRecipe)


def chosen_scenes(dataset: Dataset, recipe: SweepRecipe) -> list[int]:
    """The first scenes above the recipe's DRR with the head facing front."""

    def suits(index: int) -> bool:
        scene, signals, _ = dataset[index]
        least = recipe.least_drr_db
        return not scene.yaw_deg and (least is None or any(x > least for x in signals.drr_db))

    suitable = filter(suits, range(len(dataset)))
    if not (indices := list(itertools.islice(suitable, min(recipe.scenes, len(dataset))))):
        raise InputError(
            f"{dataset.folder}: no {dataset.split} scene has a head that faces the front and a "
            f"DRR above least_drr_db ({recipe.least_drr_db}). Lower it, or use other data."
        )
    return indices


class _Subset(Sequence):
    """Some scenes of a data set, read when they are needed."""

    def __init__(self, dataset: Dataset, indices: list[int]) -> None:
        self._dataset, self._indices = dataset, indices

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, place: int) -> Signals:  # type: ignore[override]
        return self._dataset[self._indices[place]].signals


def sweep_dataset(
    dataset: Dataset, indices: list[int], recipe: SweepRecipe, progress: Callable[[int, int], None]
) -> Sweep:
    """The recipe's sweep over these scenes, each with the device that recorded it."""
    devices = sorted(set(map(dataset.device_index, indices)))
    parts: list[Sweep] = []
    counts = []
    settings: Any = recipe.axes()

    def advance(done: int, points: int) -> None:
        progress(len(parts) * points + done, len(devices) * points)

    for device in devices:
        scenes = _Subset(dataset, [k for k in indices if dataset.device_index(k) == device])
        rig = prepare_rig(*dataset.devices[device], dataset.rate_hz, magls=recipe.magls)
        parts.append(sweep(rig, scenes, soft=recipe.soft, progress=advance, **settings))
        counts.append(len(scenes))
    axes, nmse_db, bsm_db = zip(*parts, strict=True)
    return Sweep(axes[0], np.average(nmse_db, 0, counts), np.average(bsm_db, 0, counts))


# A sweep as lines and planes through the grid point nearest to the paper's baseline.

EAR_COLUMNS = ("nmse_left_db", "nmse_right_db", "change_left_db", "change_right_db")
_PAPER_BSM_EARS_DB = (-6.13, -5.46)
_PAPER_SENSITIVITY_DB: dict[str, dict[float, tuple[float, float]]] = {
    "beta": {
        0.1: (-1.42, -0.29),
        0.2: (-1.36, -0.32),
        0.4: (-0.80, -0.03),
        0.6: (-0.52, 0.05),
        0.8: (-0.41, 0.12),
    },
    "azimuth_aperture_deg": {
        20: (1.21, 0.52),
        45: (-1.32, -0.09),
        60: (-1.36, -0.32),
        90: (-1.02, -0.27),
        120: (-0.51, 0.29),
    },
    "elevation_aperture_deg": {
        10: (-1.00, -0.25),
        20: (-1.36, -0.32),
        45: (-1.27, -0.73),
        60: (-1.03, -0.66),
        90: (-0.84, -0.28),
    },
}
"""NMSE less that of BSM, for the left and the right ear, with one setting varied."""
_IN_A_SENTENCE = {
    "beta": "β = {:g}",
    "regularisation": "λ = {:g}",
    "azimuth_deg": "an azimuth of {:g}°",
    "elevation_deg": "an elevation of {:g}°",
    "azimuth_aperture_deg": "±{:g}° in azimuth",
    "elevation_aperture_deg": "±{:g}° in elevation",
}


def point_rows(result: Sweep) -> Iterator[list[float]]:
    """Each point's settings, then `EAR_COLUMNS`."""
    points = itertools.product(*(axis.tolist() for axis in result.axes.values()))
    for point, nmse_db in zip(points, result.nmse_db.reshape(-1, 2), strict=True):
        yield [*point, *nmse_db.tolist(), *(nmse_db - result.bsm_db).tolist()]


def _anchor(result: Sweep) -> dict[str, int]:
    return {
        name: int(np.argmin(np.abs(x - PAPER_SETTINGS[name]))) for name, x in result.axes.items()
    }


def _changes_db(result: Sweep, *free: str) -> np.ndarray:
    index = tuple(slice(None) if name in free else k for name, k in _anchor(result).items())
    return result.nmse_db[index] - result.bsm_db


def _settings(point: Mapping[str, float], names: Mapping[str, str]) -> str:
    return ", ".join(names.get(name, name + " = {:g}").format(x) for name, x in point.items())


def _varied(result: Sweep) -> list[str]:
    return [name for name, values in result.axes.items() if len(values) > 1]


def sensitivity_table(result: Sweep, names: Mapping[str, str] | None = None) -> ReportTable:
    """One setting at a time, with the paper's values where the other settings are the paper's."""
    unlike = {n for n, k in _anchor(result).items() if result.axes[n][k] != PAPER_SETTINGS[n]}
    rows = []
    for name in _varied(result) or result.axes:
        theirs = {} if unlike - {name} else _PAPER_SENSITIVITY_DB.get(name, {})
        changes_db = _changes_db(result, name)
        means = marked([number(x) for x in changes_db.mean(1)], changes_db.mean(1).tolist())
        for value, ours, mean in zip(result.axes[name], changes_db, means, strict=True):
            cells = map(number, (*ours, *theirs.get(value, (None, None))))
            rows.append([(names or {}).get(name, name), f"{value:g}", *cells, mean])
    header = ["Setting", "Value", "Left", "Right", "Paper, left", "Paper, right", "Both ears"]
    filled = [k for k in range(len(header)) if any(row[k] != "–" for row in rows)]
    return ReportTable([header[k] for k in filled], [[row[k] for k in filled] for row in rows])


def summary_lines(
    result: Sweep, as_paper: bool, names: Mapping[str, str] | None = None
) -> list[str]:
    """The best point, BSM, and what the table shows."""
    ours, theirs = (" and ".join(map(number, x)) for x in (result.bsm_db, _PAPER_BSM_EARS_DB))
    change_db = np.nanmin(result.nmse_db.mean(-1)) - result.bsm_db.mean()
    anchor = {name: result.axes[name][k] for name, k in _anchor(result).items()}
    return [
        f"The best point's NMSE is {change_db:+.2f} dB against BSM's. "
        f"It has {_settings(result.best(), names or {})}.",
        f"BSM's NMSE is {ours} dB at the left and the right ear. The paper has {theirs}"
        + ("." if as_paper else ", and all its values are for other scenes."),
        "The table gives the NMSE less BSM's in dB, so lower is better, and marks each setting's "
        f"best value. It varies one setting at a time, from {_settings(anchor, names or {})}.",
    ]


def sweep_page(result: Sweep, data_line: str, as_paper: bool) -> str:
    """The best point, a heat map for each pair of varied settings, and the table."""
    best, bsm, explanation = summary_lines(result, as_paper, _IN_A_SENTENCE)
    parts = [tag("p", tag("strong", best)), tag("p", f"{data_line} {bsm}")]
    pairs = itertools.combinations(_varied(result), 2)
    if maps := {pair: _changes_db(result, *pair).mean(-1) for pair in pairs}:
        figure = image(heat_maps(maps, result.axes), "Heat maps of the NMSE less BSM's")
        text = "The mean of both ears. Blue is better than BSM, and a star marks each map's best."
        parts.append(section("Two settings at a time", text, figure))
    table = sensitivity_table(result, SETTING_NAMES).html()
    meanings = {
        "Field of view": "A rectangle of directions, given by its centre and its half-widths, "
        "that count fully in the design of the filters. All others have the weight β. BSM weighs "
        "all directions alike.",
        NMSE.title: NMSE.meaning.partition(" Silence")[0] + " Here it is of the filtered STFT.",
    }
    parts += [section("One setting at a time", explanation, table), definitions(meanings)]
    return page("Field-of-view sweep", parts)
