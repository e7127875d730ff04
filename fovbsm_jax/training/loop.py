"""The training loop: data-parallel over every device of every process, and resumable."""

import functools
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import prepare_rig
from fovbsm_jax.io.stored import signature
from fovbsm_jax.methods.focus.search import prepare_searcher
from fovbsm_jax.methods.model import Architecture, Model, Weights, with_weights
from fovbsm_jax.methods.model_files import save_model
from fovbsm_jax.simulation.dataset import RATE_HZ
from fovbsm_jax.training.batches import (
    Batch,
    Scenes,
    open_datasets,
    training_batches,
    validation_batches,
)
from fovbsm_jax.training.checkpoints import Checkpoints
from fovbsm_jax.training.progress import Progress
from fovbsm_jax.training.recipe import TrainingRecipe
from fovbsm_jax.training.run_folder import open_run, write_log
from fovbsm_jax.training.sharding import distribute, sharding
from fovbsm_jax.training.step import Trainer
from fovbsm_jax.training.summaries import OnStep, SummaryCache


class _Run:
    def __init__(
        self, recipe: TrainingRecipe, data: Sequence[Path], folder: Path, on_step: OnStep
    ) -> None:
        if recipe.batch_size % jax.device_count():
            raise InputError(
                f"batch_size {recipe.batch_size} cannot be shared among {jax.device_count()} "
                "devices. Set --batch-size to a multiple of that."
            )
        self.recipe, self.folder = recipe, folder
        self.train, self.validation = (
            open_datasets(data, "train"),
            open_datasets(data, "validation"),
        )
        self.config = open_run(folder, recipe, self.train)
        self.epoch_steps = math.ceil(sum(map(len, self.train)) / recipe.batch_size)
        self.hosts = jax.process_index(), jax.process_count()

        array, hrtf = self.train[0].array, self.train[0].hrtf
        rig = prepare_rig(array, hrtf, RATE_HZ)
        self.architecture, searcher = Architecture("net", array.count, recipe.size), None
        if recipe.method == "focus":
            self.architecture, searcher = (
                Architecture("focus"),
                jax.device_get(prepare_searcher(rig)),
            )
        self.trainer = Trainer(
            recipe, self.architecture, recipe.epochs * self.epoch_steps, searcher
        )
        self.rig, everywhere = distribute(rig), sharding()
        self.scenes = Scenes(self.train), Scenes(self.validation, recipe.validation_scenes)
        if recipe.summaries:
            summarise = functools.partial(jax.jit(self.trainer.summarise), rig)
            for scenes, name, copies in zip(
                self.scenes, ("train", "validation"), (recipe.summaries, 1), strict=True
            ):
                path = folder / "cache" / f"{name}-{self.hosts[0]}.npy"
                scenes.cache = SummaryCache(path, scenes, copies, summarise, recipe.seed, on_step)
        self.step = jax.jit(self.trainer.step, static_argnums=3, out_shardings=everywhere)
        self.losses = jax.jit(self.trainer.losses, static_argnums=3, out_shardings=everywhere)
        self.checkpoints = Checkpoints(folder / "checkpoints")
        restored = self.checkpoints.restore(jax.eval_shape(self.trainer.initial_state))
        if restored is None:
            fresh = jax.jit(self.trainer.initial_state, out_shardings=everywhere)()
            restored = fresh, fresh.weights, Progress()
        self.state, self.best, self.progress = restored

    def take_step(self, batch: Batch) -> None:
        batch, doa_only = distribute(batch, split=True), self.progress.doa_only(self.recipe)
        self.state, terms, finite = self.step(self.state, self.rig, batch, doa_only)
        self.progress.add_step({name: float(x) for name, x in terms.items()} if finite else None)

    def end_epoch(self) -> dict[str, float]:
        if "steps" not in self.progress.sums:
            raise InputError(
                f"{self.folder}: no step of this epoch was finite. Check the scenes for NaN, or "
                "lower learning_rate. The last checkpoint is intact."
            )
        sums: Counter = Counter()
        scenes, doa_only = self.scenes[1], self.progress.doa_only(self.recipe)
        for batch in validation_batches(scenes, self.recipe.batch_size, *self.hosts):
            terms = self.losses(
                self.state.weights, self.rig, distribute(batch, split=True), doa_only
            )
            sums.update({name: float(x) for name, x in terms.items()})
        means = {name: total / len(scenes) for name, total in sums.items()}
        if self.progress.add_epoch(means, self.recipe):
            self.best = self.state.weights
        return self.progress.history[-1]

    def publish(self) -> None:
        """Write the log and the best model so far."""
        if self.hosts[0] == 0 and self.progress.history:
            write_log(self.folder, self.progress.history)
            save_model(self.folder / "model", self.model(self.best))

    def model(self, weights: Weights) -> Model:
        record = {name: self.config[name] for name in ("recipe", "data")}
        record |= {
            "seconds": round(self.progress.seconds),
            "best": self.progress.history[self.progress.best_epoch - 1],
        }
        network = with_weights(self.trainer.outline, jax.device_get(weights))
        first = self.train[0]
        return Model(
            self.architecture, network, first.header["array"], signature(first.array), record
        )


def train(
    recipe: TrainingRecipe,
    data: Sequence[Path],
    folder: Path,
    checkpoint_every: int = 200,
    stop_after: int | None = None,
    on_step: OnStep = lambda done, total: None,
    on_epoch: Callable[[dict[str, float]], None] = lambda row: None,
) -> Progress:
    """Train, or resume the run in `folder`, until the recipe ends or step `stop_after` is done."""
    run = _Run(recipe, data, folder, on_step)
    progress, last_step = run.progress, recipe.epochs * run.epoch_steps
    run.publish()
    batches = training_batches(run.scenes[0], recipe, progress.step, *run.hosts)
    start = time.monotonic() - progress.seconds
    while not progress.finished(recipe) and progress.step < (stop_after or last_step):
        run.take_step(next(batches))
        progress.seconds = time.monotonic() - start
        on_step(progress.step, last_step)
        if epoch_ends := progress.step % run.epoch_steps == 0:
            on_epoch(run.end_epoch())
        if epoch_ends or progress.step % checkpoint_every == 0 or progress.step == stop_after:
            run.checkpoints.save(run.state, run.best, progress)
        if epoch_ends:
            run.publish()
    return progress
