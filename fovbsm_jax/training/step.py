"""A recipe's optimiser, and one step of it as a pure function of the state and a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.learning import Batch, Learning, Loss, Terms, total_loss
from fovbsm_jax.methods.model import Weights, in_mode, weights_of, with_weights
from fovbsm_jax.training.recipe import TrainingRecipe
from fovbsm_jax.training.sharding import summed_over_shares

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


class TrainState(NamedTuple):
    """What a step changes."""

    weights: Weights
    optimiser: Any


class Setting(NamedTuple):
    """A device as a method needs it. It is an argument of the step, so that devices share one."""

    rig: Rig
    context: Any = None


class Trainer:
    """The pure functions of one run. Each device that JAX sees takes a share of a batch."""

    def __init__(
        self,
        recipe: TrainingRecipe,
        learning: Learning,
        epoch_steps: int,
        loss: Loss | None = None,
        optimiser: optax.GradientTransformation | None = None,
    ) -> None:
        """`loss` replaces the method's own, and `optimiser` the recipe's."""
        self.recipe, self.learning, self._loss = recipe, learning, loss
        self._dtype = jnp.bfloat16 if recipe.bfloat16 else None
        self.outline = in_mode(learning.outline(self._dtype), training=False)
        self._training_outline = in_mode(self.outline, training=True)
        self._optimiser = optax.with_extra_args_support(
            optimiser or recipe_optimiser(recipe, epoch_steps)
        )

    def initial_state(self, given: Weights | None = None) -> TrainState:
        """An empty optimiser, and seeded weights but for those that are `given`."""
        weights = weights_of(self.learning.build(self.recipe.seed, self._dtype))
        weights = {
            name: jnp.asarray((given or {}).get(name, x), x.dtype) for name, x in weights.items()
        }
        return TrainState(weights, self._optimiser.init(weights))

    def summarise(self, setting: Setting, microphones: Array) -> Any:
        """What the module reads of one recording."""
        return self.learning.summarise(*setting, stft(microphones, setting.rig.hop))

    def _sums(self, module: Any, setting: Setting, batch: Batch, doa_only: bool) -> Terms:
        if batch.summary is None:
            summary = jax.vmap(self.summarise, (None, 0))(setting, batch.microphones)
            batch = batch._replace(summary=summary)
        if doa_only:
            terms = self.learning.doa_losses(module, batch)
        elif self._loss is None:
            terms = self.learning.losses(module, *setting, batch)
        else:
            terms = self.learning.losses_by(self._loss, module, *setting, batch)
        if "loss" not in terms:
            terms["loss"] = total_loss(terms, self.recipe.loss)
        return {name: jnp.sum(values * batch.counts) for name, values in terms.items()}

    def losses(
        self, weights: Weights, setting: Setting, batch: Batch, doa_only: bool = False
    ) -> Terms:
        """For validation: each term and the total, "loss", summed over the scenes that count."""

        def sums(common: tuple[Weights, Setting], share: Batch) -> Terms:
            return self._sums(with_weights(self.outline, common[0]), common[1], share, doa_only)

        return summed_over_shares(sums, (weights, setting), batch)

    def step(
        self, state: TrainState, setting: Setting, batch: Batch, doa_only: bool = False
    ) -> tuple[TrainState, Terms, Array]:
        """The next state, the mean terms, and whether the step was finite and therefore taken."""

        def loss(weights: Weights, setting: Setting, share: Batch) -> tuple[Array, Terms]:
            module = with_weights(self._training_outline, weights)
            sums = self._sums(module, setting, share, doa_only)
            return sums["loss"], sums

        def sums(common: tuple[Weights, Setting], share: Batch) -> tuple[Any, Array]:
            return jax.grad(loss, has_aux=True)(*common, share), jnp.sum(share.counts)

        totals, count = summed_over_shares(sums, (state.weights, setting), batch)
        gradients, terms = jax.tree.map(lambda total: total / count.astype(total.dtype), totals)
        # For a complex weight, the steepest ascent is the conjugate of what JAX returns.
        gradients = jax.tree.map(jnp.conj, gradients)
        updates, optimiser = self._optimiser.update(
            gradients, state.optimiser, state.weights, value=terms["loss"]
        )
        proposed = TrainState(optax.apply_updates(state.weights, updates), optimiser)
        # Some optimisers start with an infinite best loss, so their state is only checked for NaN.
        checks = [jnp.isfinite(x).all() for x in jax.tree.leaves((proposed.weights, terms))]
        checks += [jnp.isfinite(x).all() for x in jax.tree.leaves(gradients)]
        checks += [~jnp.isnan(x).any() for x in jax.tree.leaves(optimiser)]
        finite = jnp.array(checks).all()
        kept = jax.tree.map(lambda new, old: jnp.where(finite, new, old), proposed, state)
        return kept, terms, finite
