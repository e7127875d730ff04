"""A run's progress: its losses, its best epoch and when it ends, and their log and curves."""

import math
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.paths import Location, in_bucket, upload
from fovbsm_jax.io.tables import write_csv
from fovbsm_jax.training.recipe import TrainingRecipe

_TITLES = {
    "loss": "Total",
    "doa": "DOA (degrees²)",
    "ild": "ILD (dB)",
    "itd": "ITD (samples)",
    "nmse": "NMSE (dB)",
    "steady": "NMSE of the steady filters (dB)",
    "output_ild": "ILD of the output (dB)",
}
_PANELS_IN_A_ROW = 5


@dataclass
class Progress:
    """What the loop knows besides the arrays. It is stored as JSON in each checkpoint."""

    step: int = 0
    seconds: float = 0.0
    sums: dict[str, float] = field(default_factory=dict)
    """The current epoch's loss terms so far, with "steps" taken and "skipped"."""
    history: list[dict[str, float]] = field(default_factory=list)
    best_epoch: int = 0
    best_loss: float | None = None
    waited_s: float = 0.0
    """How long the current epoch has waited for its batches."""

    def add_step(self, terms: dict[str, float] | None) -> None:
        """Count a step with its loss terms, or with None if it was skipped."""
        sums = Counter(self.sums)
        sums.update({"skipped": 1} if terms is None else terms | {"steps": 1})
        self.sums = dict(sums)
        self.step += 1

    def add_epoch(self, validation: dict[str, float], recipe: TrainingRecipe) -> bool:
        """Close an epoch that took at least one step, and say whether it is the best so far."""
        sums, self.sums, epoch = self.sums, {}, len(self.history) + 1
        steps, skipped = sums.pop("steps"), sums.pop("skipped", 0)
        row = {"epoch": epoch, "seconds": round(self.seconds, 1), "skipped_steps": skipped}
        epoch_s = self.seconds - (self.history[-1]["seconds"] if self.history else 0)
        row["data_wait_share"] = round(self.waited_s / max(epoch_s, self.waited_s, 1e-3), 3)
        self.waited_s = 0.0
        row |= {f"train_{name}": total / steps for name, total in sorted(sums.items())}
        self.history.append(row | {f"validation_{name}": x for name, x in validation.items()})
        loss = validation["loss"] if math.isfinite(validation["loss"]) else math.inf
        # The full loss is not comparable with the DOA loss that came before it.
        if self.best_loss is None or loss < self.best_loss or epoch == recipe.doa_only_epochs + 1:
            self.best_epoch, self.best_loss = epoch, loss
        return self.best_epoch == epoch

    def doa_only(self, recipe: TrainingRecipe) -> bool:
        """Whether the current epoch leaves out the solve."""
        return len(self.history) < recipe.doa_only_epochs

    def finished(self, recipe: TrainingRecipe) -> bool:
        """Whether the epochs or the patience are used up."""
        stale = len(self.history) - max(self.best_epoch, recipe.doa_only_epochs)
        return len(self.history) >= recipe.epochs or stale >= recipe.patience


def write_log(folder: Location, history: Sequence[dict[str, float]]) -> None:
    """Write `log.csv` and `curves.png`, with one row and one point for each epoch."""
    columns = list(dict.fromkeys(name for row in history for name in row))
    table = [[row.get(name, "") for name in columns] for row in history]
    write_csv(folder / "log.csv", columns, table)
    _draw_curves(folder, history, columns)


def _draw_curves(folder: Location, history: Sequence[dict[str, float]], columns: list[str]) -> None:
    from matplotlib.figure import Figure

    terms = [name.removeprefix("validation_") for name in columns if name.startswith("validation_")]
    terms.sort(key=lambda term: term != "loss")
    across, down = min(len(terms), _PANELS_IN_A_ROW), math.ceil(len(terms) / _PANELS_IN_A_ROW)
    figure = Figure(figsize=(3.2 * across, 3 * down), layout="constrained")
    for panel, term in enumerate(terms, 1):
        axes = figure.add_subplot(down, across, panel)
        for split in ("train", "validation"):
            values = [row.get(f"{split}_{term}", math.nan) for row in history]
            axes.plot([row["epoch"] for row in history], values, ".-", label=split)
        axes.set_title(_TITLES.get(term, term), parse_math=False)
        axes.set(xlabel="Epoch", yscale="log" if term == "doa" else "linear")
        axes.locator_params("x", integer=True)
    figure.axes[0].legend()
    with atomic_path(folder / "curves.png") as temporary:
        figure.savefig(temporary, dpi=100)


class Board:
    """TensorBoard's event files. A bucket gets a copy of the local one at each `flush`."""

    def __init__(self, folder: Location, steps_done: int) -> None:
        """What a killed run logged beyond `steps_done` is marked as void."""
        from tensorboardX import SummaryWriter

        self._folder = folder
        self._staging = tempfile.TemporaryDirectory(prefix="fovbsm-") if in_bucket(folder) else None
        self._writer = SummaryWriter(
            self._staging.name if self._staging else str(folder),
            purge_step=steps_done + 1,
            flush_secs=10,
            filename_suffix=f".{steps_done}",  # Otherwise a restart within a second overwrites.
        )

    def add(self, group: str, values: Mapping[str, float], step: int) -> None:
        """One point on each of the curves `group/name`."""
        for name, value in values.items():
            self._writer.add_scalar(f"{group}/{name}", value, step)

    def flush(self) -> None:
        """Make what has been added visible."""
        self._writer.flush()
        if self._staging:
            upload(Path(self._staging.name), self._folder)

    def close(self) -> None:
        """Write the rest, and end the writer's thread."""
        self._writer.close()
        if self._staging:
            upload(Path(self._staging.name), self._folder)
            self._staging.cleanup()
