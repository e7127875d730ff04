"""The optimiser that a recipe describes."""

from typing import Any

import optax

from fovbsm_jax.methods.module_weights import Weights
from fovbsm_jax.training.recipe import TrainingRecipe

_WARM_UP_SHARE = 1 / 50
_FIRST_RATE, _LAST_RATE = 1 / 20, 1 / 200
"""Of the peak, in the cosine schedule."""
_ADAM_UPDATE_RMS = 0.2
"""Muon's updates are scaled to the usual size of Adam's, so that one learning rate serves both."""
_LEAST_MUON_OUTPUTS = 4
"""Narrower layers are heads, whose few outputs gain nothing from being made orthogonal."""


def _phase(recipe: TrainingRecipe, rate: float, steps: int) -> optax.Schedule:
    if recipe.schedule == "constant":
        return optax.constant_schedule(rate)
    steps = max(steps, 1)
    return optax.warmup_cosine_decay_schedule(
        rate * _FIRST_RATE, rate, int(steps * _WARM_UP_SHARE), steps, rate * _LAST_RATE
    )


def learning_rate(recipe: TrainingRecipe, epoch_steps: int) -> optax.ScalarOrSchedule:
    """The rate by step. With `doa_learning_rate`, each phase runs through a schedule of its own."""
    steps, first_steps = recipe.epochs * epoch_steps, recipe.doa_only_epochs * epoch_steps
    if recipe.doa_learning_rate is not None and first_steps:
        first = _phase(recipe, recipe.doa_learning_rate, first_steps)
        second = _phase(recipe, recipe.learning_rate, steps - first_steps)
        return optax.join_schedules([first, second], [first_steps])
    if recipe.schedule == "constant":
        return recipe.learning_rate  # A schedule would add its count to the checkpoint.
    return _phase(recipe, recipe.learning_rate, steps)


def _as_matrices(weights: Weights) -> dict[str, Any]:
    """For Muon, each kernel as (all of its inputs, outputs). Adam takes the other weights."""
    return {
        name: optax.contrib.MuonDimensionNumbers(tuple(range(x.ndim - 1)), x.ndim - 1)
        if getattr(x, "ndim", 0) > 1 and x.shape[-1] >= _LEAST_MUON_OUTPUTS
        else None
        for name, x in weights.items()
    }


def recipe_optimiser(recipe: TrainingRecipe, epoch_steps: int) -> optax.GradientTransformation:
    """Clipping, then weight decay added to the gradient as in PyTorch's Adam, then the update."""
    rate = learning_rate(recipe, epoch_steps)
    update = optax.adam(rate)
    if recipe.optimiser == "muon":
        update = optax.contrib.muon(
            rate, muon_weight_dimension_numbers=_as_matrices, consistent_rms=_ADAM_UPDATE_RMS
        )
    return optax.chain(
        optax.clip_by_global_norm(recipe.clip_norm) if recipe.clip_norm else optax.identity(),
        optax.add_decayed_weights(recipe.weight_decay),
        update,
    )
