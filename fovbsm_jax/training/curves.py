"""A run's curves: each epoch in `log.csv` and `curves.png`, and each step for TensorBoard."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.locations import Location, in_bucket, upload
from fovbsm_jax.io.tables import write_csv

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


def write_log(folder: Location, history: Sequence[dict[str, float]]) -> None:
    """Write `log.csv` and `curves.png`, with one row and one point for each epoch."""
    from matplotlib.figure import Figure

    columns = list(dict.fromkeys(name for row in history for name in row))
    table = [[row.get(name, "") for name in columns] for row in history]
    write_csv(folder / "log.csv", columns, table)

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
