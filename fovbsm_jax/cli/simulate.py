"""`fovbsm simulate`."""

import dataclasses
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fovbsm_jax.cli.progress import progress_bar
from fovbsm_jax.errors import InputError


@dataclass(frozen=True)
class Options:
    """Generate a data set of scenes. Run it again to finish one that was interrupted."""

    speech: Path
    """LibriSpeech, or any folder of audio files with a subfolder for each speaker."""
    out: Path = Path("data/generated/paper")
    """The data set's folder, or a gs:// or s3:// address."""
    recipe: Path | None = None
    """A TOML file, or a built-in name such as hard or devices. The default is paper."""
    scenes: int | None = None
    """Scale the recipe's splits to about this many scenes in all."""
    seed: int | None = None
    """Replace the recipe's seed."""
    array: str | None = None
    """A built-in name, a CSV of positions or a SOFA file of responses. The default is aria5."""
    hrtf: tuple[Path, ...] = ()
    """A SOFA file in place of the KU100. A pool of devices takes several, besides the KU100."""
    sounds: Path | None = None
    """A folder of music and everyday sounds, for a recipe with a sound_share."""
    leave_out: tuple[str, ...] = ()
    """Subfolders, files or patterns of --sounds not to use."""
    shard: str = "0/1"
    """i/N: make part i of N, counted from 0."""
    workers: int | None = None
    """Processes to use. The default is one for each core."""
    splits: tuple[Literal["train", "validation", "test"], ...] = ("train", "validation", "test")
    """Make only these for now. A later run can add the others."""


def run(options: Options) -> None:
    """Generate the scenes."""
    match = re.fullmatch(r"(\d+)/(\d+)", options.shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard {options.shard}: write i/N with i from 0 to N-1, such as 0/4.")
    for name in ("scenes", "workers"):
        if (value := getattr(options, name)) is not None and value < 1:
            raise InputError(f"--{name} {value}: it must be at least 1.")

    from fovbsm_jax.simulation.dataset import dataset_folder
    from fovbsm_jax.simulation.generate import generate_dataset
    from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe, load_dataset_recipe

    recipe = load_dataset_recipe(options.recipe) if options.recipe else DatasetRecipe()
    changes: dict = {} if options.seed is None else {"seed": options.seed}
    if options.scenes:
        sizes = {split: getattr(recipe, split) for split in SPLITS}
        scale = options.scenes / sum(sizes.values())
        changes |= {split: max(round(size * scale), 1) for split, size in sizes.items() if size}
    recipe = dataclasses.replace(recipe, **changes)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with progress_bar("simulating") as progress:
        generate_dataset(
            recipe,
            options.speech,
            options.out,
            options.array,
            options.hrtf,
            (int(match[1]), int(match[2])),
            options.workers or cores or 1,
            progress,
            options.sounds,
            options.leave_out,
            options.splits,
        )
    sizes_text = ", ".join(f"{getattr(recipe, split)} {split}" for split in options.splits)
    folder = dataset_folder(options.out)
    print(f"{folder}: shard {options.shard} of {sizes_text} scenes is complete")
