"""One optimiser step, as a pure function of the state and a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array

from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.focus.losses import focus_losses
from fovbsm_jax.methods.focus.search import Searcher
from fovbsm_jax.methods.focus.summary import summarise_clip
from fovbsm_jax.methods.model import Architecture, Weights, weights_of, with_weights
from fovbsm_jax.methods.net.losses import Terms, net_losses, total_loss
from fovbsm_jax.training.batches import Batch
from fovbsm_jax.training.recipe import TrainingRecipe


class TrainState(NamedTuple):
    """What a step changes."""

    weights: Weights
    optimiser: Any


class Trainer:
    """The pure functions of one recipe. Under `jit`, a sharded batch makes them data-parallel."""

    def __init__(
        self,
        recipe: TrainingRecipe,
        architecture: Architecture,
        total_steps: int,
        searcher: Searcher | None = None,
    ) -> None:
        """`focus` needs the `searcher` of the rig that it will be trained with."""
        self.recipe, self._searcher = recipe, searcher
        dtype = jnp.bfloat16 if recipe.bfloat16 else None
        self._build: Callable[[], Any] = lambda: architecture.build(recipe.seed, dtype)
        self.outline: Any = nnx.eval_shape(self._build)
        rate: Any = recipe.learning_rate
        if recipe.schedule == "cosine":
            rate = optax.warmup_cosine_decay_schedule(
                rate / 20, rate, total_steps // 50, total_steps, rate / 200
            )
        # The decay is added to the gradient, as in PyTorch's Adam.
        self._optimiser = optax.chain(
            optax.clip_by_global_norm(recipe.clip_norm) if recipe.clip_norm else optax.identity(),
            optax.add_decayed_weights(recipe.weight_decay),
            optax.adam(rate),
        )

    def initial_state(self) -> TrainState:
        """Seeded weights and an empty optimiser."""
        weights = weights_of(self._build())
        return TrainState(weights, self._optimiser.init(weights))

    def summarise(self, rig: Rig, microphones: Array) -> Any:
        """What the network reads of one recording. No parameter enters, so it can be cached."""
        spectra = stft(microphones, rig.hop)
        if self._searcher is not None:
            return summarise_clip(rig, self._searcher, spectra)
        return self.outline.summarise(spectra)

    def losses(self, weights: Weights, rig: Rig, batch: Batch, doa_only: bool = False) -> Terms:
        """Each term and the total, "loss", summed over the scenes that count."""
        network = with_weights(self.outline, weights)
        if batch.summary is None:
            batch = batch._replace(
                summary=jax.vmap(self.summarise, (None, 0))(rig, batch.microphones)
            )
        if self._searcher is not None:
            terms = focus_losses(network, rig, self._searcher, batch)
        else:
            terms = net_losses(network, rig, batch, doa_only)
        terms["loss"] = total_loss(terms, self.recipe.loss)
        return {name: jnp.sum(values * batch.counts) for name, values in terms.items()}

    def step(
        self, state: TrainState, rig: Rig, batch: Batch, doa_only: bool = False
    ) -> tuple[TrainState, Terms, Array]:
        """The next state, the mean terms, and whether the step was finite and therefore taken."""

        def mean_loss(weights: Weights) -> tuple[Array, Terms]:
            sums = self.losses(weights, rig, batch, doa_only)
            means = {name: value / jnp.sum(batch.counts) for name, value in sums.items()}
            return means["loss"], means

        gradients, terms = jax.grad(mean_loss, has_aux=True)(state.weights)
        updates, optimiser = self._optimiser.update(gradients, state.optimiser, state.weights)
        proposed = TrainState(optax.apply_updates(state.weights, updates), optimiser)
        finite = jnp.array(
            [jnp.isfinite(x).all() for x in jax.tree.leaves((proposed, terms))]
        ).all()
        return (
            jax.tree.map(lambda new, old: jnp.where(finite, new, old), proposed, state),
            terms,
            finite,
        )
