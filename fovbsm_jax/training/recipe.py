"""A training run's settings, and the recipes that ship. The defaults are the paper's."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.filters.solve import Magls
from fovbsm_jax.io.paths import StrPath, local_path
from fovbsm_jax.io.recipes import load_recipe, recipe_from_dict
from fovbsm_jax.methods.learning import LossWeights
from fovbsm_jax.methods.model import NetworkChoice

_NAMED = {path.stem: path for path in Path(__file__).parents[1].glob("methods/*/recipes/*.toml")}
_POSITIVE = (
    "batch_size epochs patience learning_rate doa_learning_rate clip_norm crop_s doa_crop_s "
    "validation_scenes"
)
_NOT_NEGATIVE = "seed weight_decay summaries doa_only_epochs"


@dataclass(frozen=True)
class TrainingRecipe(NetworkChoice):
    """`docs/training.md` explains each key."""

    seed: int = 0
    batch_size: int = 32
    epochs: int = 60
    patience: int = 10
    optimiser: Literal["adam", "muon"] = "adam"
    learning_rate: float = 1e-3
    doa_learning_rate: float | None = None
    schedule: Literal["constant", "cosine"] = "constant"
    weight_decay: float = 1e-6
    clip_norm: float | None = None
    bfloat16: bool = False
    magls: Magls = "chain"
    crop_s: float | None = None
    doa_crop_s: float | None = None
    train_scenes: int | tuple[int, ...] | None = None
    validation_scenes: int | None = None
    loss: LossWeights = dataclasses.field(default_factory=LossWeights)

    def __post_init__(self) -> None:
        for name in _POSITIVE.split():
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value}; it must be above 0, and finite")
        others = {name: getattr(self, name) for name in _NOT_NEGATIVE.split()}
        for name, value in (others | vars(self.loss)).items():
            if not 0 <= value < math.inf:
                raise InputError(f"{name} is {value}; it must be finite and not negative")
        limits = self.train_scenes
        if limits is not None and min(limits or [0] if isinstance(limits, tuple) else [limits]) < 1:
            raise InputError(f"train_scenes is {limits}; it must be above 0")
        if self.seed >= 2**32:
            raise InputError(f"seed is {self.seed}; it must be below 2^32")
        super().__post_init__()

    def scene_limits(self, sets: int) -> list[int | None]:
        """How many training scenes to take of each of so many data sets, or None for all."""
        if not isinstance(self.train_scenes, tuple):
            return [self.train_scenes] * sets
        if len(self.train_scenes) != sets:
            raise InputError(
                f"train_scenes has {len(self.train_scenes)} values for {sets} data sets. Give one "
                "for each, or a single number."
            )
        return list(self.train_scenes)


def load_training_recipe(
    name_or_path: StrPath, begun_with: TrainingRecipe | None = None
) -> TrainingRecipe:
    """A named recipe, or a TOML file.

    When a name moves on to a later revision, NAME-REVISION keeps what it was. A run that has
    `begun_with` that revision gets the earlier recipe, so that its command still resumes it.
    """
    name = str(name_or_path).strip().lower().replace("_", "-")
    is_named = isinstance(name_or_path, str) and name_or_path in _NAMED
    if not is_named and local_path(name_or_path).exists():
        return load_recipe(name_or_path, TrainingRecipe)
    if name not in _NAMED:
        raise InputError(
            f"{name_or_path}: no such recipe. Give a file or one of {', '.join(sorted(_NAMED))}."
        )
    earlier = begun_with and _NAMED.get(f"{name}-{begun_with.revision}")
    return load_recipe(earlier or _NAMED[name], TrainingRecipe)


def with_keys(recipe: TrainingRecipe, keys: Mapping[str, Any]) -> TrainingRecipe:
    """The recipe with these keys replaced, checked as a file's are. Tables may be given in part."""
    values = dataclasses.asdict(recipe)
    for name, value in keys.items():
        in_part = isinstance(value, Mapping) and isinstance(values.get(name), dict)
        plain = value.item() if getattr(value, "shape", None) == () else value
        values[name] = values[name] | dict(value) if in_part else plain
    return recipe_from_dict(values, TrainingRecipe, "recipe")


def with_epochs(
    recipe: TrainingRecipe, epochs: int, begun_with: TrainingRecipe | None = None
) -> TrainingRecipe:
    """The recipe with another length. A first phase that would fill it shrinks in proportion.

    A run that has `begun_with` a recipe keeps that one's first phase, however far it is extended.
    """
    changed = with_keys(recipe, {"epochs": epochs})
    first_phase = recipe.doa_only_epochs
    if begun_with is not None:
        first_phase = min(first_phase, begun_with.doa_only_epochs)
    elif epochs <= first_phase < recipe.epochs:
        first_phase = first_phase * epochs // recipe.epochs
        warnings.warn(
            f"the recipe spends its first {recipe.doa_only_epochs} of {recipe.epochs} epochs on "
            f"the DOA loss alone. This run spends {first_phase} of {epochs}, so that it reaches "
            "the solve.",
            InputWarning,
            stacklevel=2,
        )
    return dataclasses.replace(changed, doa_only_epochs=first_phase)
