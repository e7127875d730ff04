"""`fovbsm sweep`."""

import dataclasses
import warnings
from pathlib import Path
from typing import Literal

from fovbsm_jax.cli.eval import ScoringOptions
from fovbsm_jax.cli.progress import progress_bar
from fovbsm_jax.errors import InputError, InputWarning

FORMAT_VERSION = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(ScoringOptions):
    """Score a fixed field of view at every combination of the settings, on 50 scenes by default."""

    recipe: Path | None = None
    """`sensitivity` for the paper's table, or a TOML file with the options below as keys, which
    the options override."""
    least_drr_db: float | None = None
    """Take only scenes with a DRR above this."""
    soft: bool | None = None
    """Use the soft mask of net in the place of the hard one."""
    magls: Literal["chain", "parallel"] | None = None
    """The form of MagLS. The default is the paper's chain; parallel is several times as fast."""
    beta: tuple[float, ...] = ()
    """Weights outside the field of view. The default is 0.2."""
    regularisation: tuple[float, ...] = ()
    """Values of λ. The default is 0.001."""
    azimuth_deg: tuple[float, ...] = ()
    """Azimuths of the centre. The default is 0."""
    elevation_deg: tuple[float, ...] = ()
    """Elevations of the centre. The default is 0."""
    azimuth_aperture_deg: tuple[float, ...] = ()
    """Half-widths in azimuth. The default is 60."""
    elevation_aperture_deg: tuple[float, ...] = ()
    """Half-widths in elevation. The default is 20."""


def run(options: Options) -> None:
    """Score, write the three files, and print the table."""
    from fovbsm_jax.cli.options import open_dataset
    from fovbsm_jax.evaluation.reports.pages import staged
    from fovbsm_jax.evaluation.reports.tables import data_line
    from fovbsm_jax.evaluation.scoring.scenes import describe_data
    from fovbsm_jax.evaluation.sweep import (
        EAR_COLUMNS,
        SweepRecipe,
        chosen_scenes,
        load_sweep_recipe,
        point_rows,
        sensitivity_table,
        summary_lines,
        sweep_dataset,
        sweep_page,
    )
    from fovbsm_jax.io.atomic import write_json, write_text
    from fovbsm_jax.io.tables import write_csv

    recipe = load_sweep_recipe(options.recipe) if options.recipe else SweepRecipe()
    given = {key.name: getattr(options, key.name) for key in dataclasses.fields(recipe)}
    recipe = dataclasses.replace(recipe, **{k: x for k, x in given.items() if x not in (None, ())})
    if not (axes := recipe.axes()):
        raise InputError("nothing to sweep. Give a --recipe, or values such as --beta 0.1 0.2 0.4.")
    dataset = open_dataset(options.data, options.split, options.array, options.hrtf)
    scenes = chosen_scenes(dataset, recipe)
    if len(scenes) < recipe.scenes:
        message = (
            f"{options.data}: only {len(scenes)} of the {recipe.scenes} scenes asked for suit."
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    data = describe_data(dataset, len(scenes)) | {"indices": scenes}
    line = data_line(data)
    if recipe.least_drr_db is not None:
        line += f" Each has a DRR above {recipe.least_drr_db:g} dB."
    line += " MagLS is the parallel one." * (recipe.magls == "parallel")
    with staged(options.out, "points.csv", "sweep.json", "sweep.html") as (table, record, page):
        with progress_bar("sweeping") as progress:
            result = sweep_dataset(dataset, scenes, recipe, progress)
        write_csv(table, [*axes, *EAR_COLUMNS], point_rows(result))
        header = {"format": "fovbsm sweep", "version": FORMAT_VERSION, "data": data}
        header |= {"soft": recipe.soft, "magls": recipe.magls, "best": result.best()}
        write_json(record, header | result._asdict())
        write_text(page, sweep_page(result, line, bool(data["as_paper"])))
    print(line, *summary_lines(result, bool(data["as_paper"])), sep="\n")
    print(
        sensitivity_table(result),
        f"The report is {options.out / 'sweep.html'}",
        sep="\n",
    )
