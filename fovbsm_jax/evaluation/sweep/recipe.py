"""A sweep's recipe, and the scenes of a data set that it picks."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.sweep.grid import LIMITS, Sweep, checked_axis, sweep
from fovbsm_jax.filters.rig import prepare_rig
from fovbsm_jax.filters.solve import Magls
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.recipes import find_recipe, load_recipe
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.scenes import Signals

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
        given = {name: x for name in LIMITS if (x := getattr(self, name)) is not None}
        return {name: np.unique(checked_axis(name, values)) for name, values in given.items()}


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
