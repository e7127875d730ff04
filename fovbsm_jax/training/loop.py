"""The training loop: data-parallel over every device of every process, and resumable."""

import functools
import hashlib
import os
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from fovbsm_jax.compiling import compiler_options
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.paths import Location, StrPath
from fovbsm_jax.io.stored import signature
from fovbsm_jax.methods.learning import Batch, Loss, needs_dry
from fovbsm_jax.methods.model import (
    STORED,
    Architecture,
    Model,
    fits,
    read_model,
    save_model,
    weights_of,
    with_weights,
)
from fovbsm_jax.training.batches import (
    BatchRow,
    Devices,
    Scenes,
    TrainingBatches,
    epoch_steps,
    load_batch,
    open_datasets,
    prefetched,
    validation_rows,
)
from fovbsm_jax.training.cluster import Terminated, Termination
from fovbsm_jax.training.progress import Board, Progress, write_log
from fovbsm_jax.training.recipe import TrainingRecipe
from fovbsm_jax.training.run_folder import Checkpoints, open_run
from fovbsm_jax.training.sharding import distribute, sharding
from fovbsm_jax.training.step import Setting, Trainer, TrainState
from fovbsm_jax.training.summaries import SummaryCache

# Starting a run from the weights of a model.


class WarmStart(NamedTuple):
    """A model to start from: its name for messages, its record, and its arrays."""

    name: str
    model: Model
    arrays: dict[str, np.ndarray]

    def record(self) -> dict[str, Any]:
        """What a run notes of it."""
        digest = hashlib.sha256()
        for name in sorted(self.arrays):
            digest.update(name.encode() + self.arrays[name].tobytes())
        return {"name": self.name, "digest": digest.hexdigest()[:16]}

    def weights_for(self, architecture: Architecture, outline: Any) -> dict[str, np.ndarray]:
        """Its arrays that have a place in the network. Warnings name what is left over of each."""
        if (kind := self.model.architecture.method) != architecture.method:
            raise InputError(
                f"init {self.name}: this model is for the method {kind}, but the run trains "
                f"{architecture.method}. Choose a model, or a recipe, of the other method."
            )
        wanted = weights_of(outline, STORED)
        taken = {
            name: self.arrays[name].astype(x.dtype)
            for name, x in wanted.items()
            if fits(self.arrays.get(name), x)
        }
        if not taken:
            raise InputError(
                f"init {self.name}: none of its weights fits this network. Give the network the "
                "sizes that the model has."
            )
        if fresh := [name for name in wanted if name not in taken]:
            warnings.warn(
                f"init {self.name}: it has nothing that fits {len(fresh)} of the network's "
                f"{len(wanted)} weights ({_some(fresh)}). Those start afresh.",
                InputWarning,
                stacklevel=2,
            )
        if dropped := [name for name in self.arrays if name not in wanted]:
            warnings.warn(
                f"init {self.name}: the recipe's network has no place for {len(dropped)} of its "
                f"{len(self.arrays)} weights ({_some(dropped)}). To keep them, give no recipe, or "
                "one with the model's sizes and revision.",
                InputWarning,
                stacklevel=2,
            )
        return taken


def _some(names: list[str]) -> str:
    return ", ".join(names[:4]) + (", …" if len(names) > 4 else "")


def open_warm_start(init: Model | StrPath) -> WarmStart:
    """From a model, a model's or a run's folder, or a shipped model's name."""
    if isinstance(init, Model):
        arrays = jax.device_get(weights_of(init.network, STORED))
        return WarmStart(init.architecture.class_name or init.architecture.method, init, arrays)
    folder, model, arrays = read_model(init)
    return WarmStart((folder.parent if folder.name == "model" else folder).name, model, arrays)


# The loop.


_STEPS_AHEAD = 3
"""A step's losses are fetched this many steps late, so that the devices never wait for Python."""


@dataclass(frozen=True)
class Job:
    """What decides a run's result. `module`, `loss` and `optimiser` are the user's own."""

    recipe: TrainingRecipe
    data: Sequence[StrPath]
    folder: Location
    module: Any = None
    loss: Loss | None = None
    optimiser: optax.GradientTransformation | None = None
    init: WarmStart | None = None


@dataclass(frozen=True)
class RunControls:
    """What may differ each time that a run is resumed."""

    checkpoint_every: int = 200
    stop_after: int | None = None
    workers: int | None = None
    cache: "Location | None" = None
    on_progress: Callable[[str, int, int], None] = lambda task, done, total: None
    on_epoch: Callable[[dict[str, float]], None] = lambda row: None


def _shapes_digest(tree: Any) -> str:
    shapes = [(x.shape, x.dtype.name) for x in jax.tree.leaves(tree)]
    return hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]


def _compiled(function: Callable, **options: Any) -> Callable:
    """With a copy of its results on every device."""
    options |= {"out_shardings": sharding(), "compiler_options": compiler_options()}
    return jax.jit(function, **options)


def _uploaded(loaded: tuple[int, Batch]) -> tuple[int, Batch]:
    return loaded[0], distribute(loaded[1], split=True)


class Run:
    """A run, new or resumed from the latest checkpoint in its folder."""

    def __init__(self, job: Job, controls: RunControls | None = None) -> None:
        self.job, self.controls, recipe = job, controls or RunControls(), job.recipe
        if recipe.batch_size % jax.device_count():
            raise InputError(
                f"batch_size {recipe.batch_size} cannot be shared among {jax.device_count()} "
                "devices. Make the batch size a multiple of that."
            )
        self._hosts = jax.process_index(), jax.process_count()
        spare_cores = max((os.cpu_count() or 1) // 2, 2)
        self._workers = self.controls.workers or min(2 * jax.local_device_count(), spare_cores)

        self._datasets, self._devices = open_datasets(job.data, "train"), Devices()
        self._train = Scenes(self._datasets, self._devices, recipe.scene_limits(len(job.data)))
        self._validation = Scenes(
            open_datasets(job.data, "validation"), self._devices, most=recipe.validation_scenes
        )
        self.epoch_steps = epoch_steps(self._train, recipe.batch_size)
        self._prepare_trainer()

        shapes = jax.eval_shape(self.trainer.initial_state)
        if job.module is not None or job.loss is not None:
            self._try_out(shapes)
        self._config = open_run(job.folder, recipe, self._datasets, self._own_parts(shapes))
        self._checkpoints = Checkpoints(job.folder / "checkpoints")
        if restored := self._checkpoints.restore(shapes):
            (self.state, self.best), self.progress = distribute(restored[:2]), restored[2]
        else:
            start = _compiled(self.trainer.initial_state)
            self.state = start(distribute(self._given))
            self.best, self.progress = self.state.weights, Progress()
        self._caches: dict[Scenes, SummaryCache] = {}
        self._board: Board | None = None

    def _prepare_trainer(self) -> None:
        job, module = self.job, self.job.module
        self._architecture = job.recipe.architecture(self._devices[0].array.count, module)
        learning = self._architecture.learning(module)
        if learning.one_array and len(self._devices) > 1:
            raise InputError(
                f"the data has {len(self._devices)} different devices, and this method fits one "
                "only. Give data sets that share one array and one HRTF set."
            )
        self._given: dict[str, Any] = {}
        if job.init is not None:
            self._given = job.init.weights_for(self._architecture, learning.outline())
            if module is not None:  # Its arrays that are not trained come from the model too.
                learning = self._architecture.learning(
                    with_weights(module, jax.device_put(self._given))
                )
        self.trainer = Trainer(job.recipe, learning, self.epoch_steps, job.loss, job.optimiser)
        self._step = _compiled(self.trainer.step, static_argnums=3)
        self._losses = _compiled(self.trainer.losses, static_argnums=3)
        # A few settings stay on this host while the cache is built, and all on the devices after.
        self._setting = functools.lru_cache(2)(self._prepare_setting)
        self._step_setting = functools.cache(self._distribute_setting)

    def _prepare_setting(self, device: int) -> Setting:
        rig = self._devices[device].rig(self.job.recipe.magls)
        return Setting(rig, self.trainer.learning.context(rig))

    def _distribute_setting(self, device: int) -> Setting:
        setting = self._setting(device)
        if self.job.recipe.summaries and self.job.loss is None:  # A user's loss may read it all.
            setting = Setting(*self.trainer.learning.reduce(*setting))
        return distribute(setting)

    def _try_out(self, shapes: TrainState) -> None:
        """Trace the user's code on a scene for each device, so that a mistake shows at once."""
        device, batch = load_batch(self._train, [BatchRow(0)], self._train.length, None)
        batch = jax.eval_shape(
            lambda one: jax.tree.map(lambda x: x.repeat(jax.device_count(), 0), one), batch
        )
        jax.eval_shape(self.trainer.losses, shapes.weights, self._setting(device), batch)

    def _own_parts(self, shapes: TrainState) -> dict[str, Any]:
        """Enough of the user's objects to notice that a run is resumed with others."""
        job, name = self.job, self._architecture.class_name
        return {
            "module": f"{name} {_shapes_digest(shapes.weights)}" if name else None,
            "loss": job.loss and getattr(job.loss, "__name__", type(job.loss).__name__),
            "optimiser": job.optimiser and _shapes_digest(shapes.optimiser),
            "init": job.init and job.init.record(),
        }

    def train(self) -> None:
        """Go on until the recipe ends or the step `stop_after` is done. SIGTERM ends it early."""
        self._publish()
        if self._is_over():
            return
        with Termination() as self._termination:
            self._build_caches()
            if self._hosts[0] == 0:
                self._board = Board(self.job.folder / "tensorboard", self.progress.step)
            try:
                self._train_epochs()
            finally:
                if self._board:
                    self._board.close()

    def _epoch_end(self) -> int:
        return (len(self.progress.history) + 1) * self.epoch_steps

    def _is_over(self) -> bool:
        progress, stop_after = self.progress, self.controls.stop_after
        stopped = stop_after is not None and stop_after <= progress.step < self._epoch_end()
        return stopped or progress.finished(self.job.recipe)

    def _build_caches(self) -> None:
        recipe, version = self.job.recipe, self.trainer.learning.summary_version
        if not recipe.summaries or version is None:
            return
        folder = self.controls.cache or self.job.folder / "cache"
        # A pool has many shapes of device, and compiling for each takes most of the time.
        summarise = jax.jit(self.trainer.summarise, compiler_options=compiler_options())
        for scenes, copies in ((self._train, recipe.summaries), (self._validation, 1)):
            self._caches[scenes] = SummaryCache(
                folder, scenes, summarise, self._setting, version, copies, recipe.seed
            )
        # First each host builds its share. Then it builds whatever it cannot see of the others'.
        for share in (self._hosts, (0, 1)):
            for done, total in (x for cache in self._caches.values() for x in cache.build(*share)):
                self.controls.on_progress("caching", done, total)
                if self._termination.requested:
                    break
            if self._termination.vote():
                raise Terminated(self.progress.step)

    def _train_epochs(self) -> None:
        recipe, progress, controls = self.job.recipe, self.progress, self.controls
        batch_of = TrainingBatches(self._train, recipe, self._caches.get(self._train), *self._hosts)
        steps = range(recipe.epochs * self.epoch_steps)[progress.step : controls.stop_after]
        self._started = time.monotonic() - progress.seconds
        with prefetched(lambda k: _uploaded(batch_of(k)), steps, self._workers) as batches:
            while not self._is_over():
                every = controls.checkpoint_every
                pause = min((progress.step // every + 1) * every, self._epoch_end(), steps.stop)
                terminated = self._take_steps(batches, pause - progress.step)
                if validates := progress.step == self._epoch_end() and not terminated:
                    terminated = self._validate()
                self._checkpoints.save(self.state, self.best, progress)
                if self._board:
                    self._board.flush()
                if validates and not terminated:
                    self._publish()
                    controls.on_epoch(progress.history[-1])
                if terminated:
                    raise Terminated(progress.step)

    def _take_steps(self, batches: Iterator[tuple[int, Batch]], count: int) -> bool:
        """Take so many steps, or fewer after SIGTERM, and say whether it came.

        Every process reads the same vote at the same step, so all of them stop together.
        """
        doa_only = self.progress.doa_only(self.job.recipe)
        pending: deque = deque()
        terminated = False
        for _ in range(count):
            asked = time.monotonic()
            device, batch = next(batches)
            self.progress.waited_s += time.monotonic() - asked
            setting = self._step_setting(device)
            self.state, terms, finite = self._step(self.state, setting, batch, doa_only)
            pending.append((terms, finite, self._termination.vote()))
            if len(pending) > _STEPS_AHEAD and (terminated := self._count(*pending.popleft())):
                break
        while pending:
            terminated |= self._count(*pending.popleft())
        return terminated

    def _count(self, terms: Any, finite: Any, vote: Any) -> bool:
        """Wait for a step, and note its losses. Returns its vote."""
        terms, finite, vote = jax.device_get((terms, finite, vote))
        means, progress = {name: float(x) for name, x in terms.items()}, self.progress
        progress.add_step(means if finite else None)
        progress.seconds = time.monotonic() - self._started
        if self._board and finite:
            self._board.add("train", means, progress.step)
        last_step = self.job.recipe.epochs * self.epoch_steps
        self.controls.on_progress("training", progress.step, last_step)
        return bool(vote)

    def _validate(self) -> bool:
        """Close the epoch. After SIGTERM, leave that to the resumed run, and return True."""
        recipe, progress, scenes = self.job.recipe, self.progress, self._validation
        if "steps" not in progress.sums:
            raise InputError(
                f"{self.job.folder}: no step of this epoch had a finite loss and gradient. Check "
                "the scenes for NaN, guard the divisions and logarithms of your own method or "
                "loss, or lower learning_rate. The last checkpoint is intact."
            )

        def load(rows: list[BatchRow]) -> tuple[int, Batch]:
            cache, with_dry = self._caches.get(scenes), needs_dry(recipe.loss)
            return _uploaded(load_batch(scenes, rows, scenes.length, cache, with_dry))

        sums: Counter = Counter()
        doa_only = progress.doa_only(recipe)
        rows = validation_rows(scenes, recipe.batch_size, *self._hosts)
        with prefetched(load, rows, self._workers) as batches:
            for device, batch in batches:
                if self._termination.vote():
                    return True
                setting = self._step_setting(device)
                terms = self._losses(self.state.weights, setting, batch, doa_only)
                sums.update({name: float(x) for name, x in jax.device_get(terms).items()})
        means = {name: total / len(scenes) for name, total in sums.items()}
        if progress.add_epoch(means, recipe):
            self.best = self.state.weights
        if self._board:
            self._board.add("validation", means, progress.step)
            waited = progress.history[-1]["data_wait_share"]
            self._board.add("input", {"data_wait_share": waited}, progress.step)
        return False

    def _publish(self) -> None:
        """Write the log and the best model so far."""
        if self._hosts[0] == 0 and self.progress.history:
            write_log(self.job.folder, self.progress.history)
            save_model(self.job.folder / "model", self.model())

    def model(self) -> Model:
        """The best epoch's model, or before the first epoch's end the latest weights."""
        progress, first = self.progress, self._datasets[0]
        record = {name: self._config[name] for name in ("recipe", "data", "init")}
        record["seconds"] = round(progress.seconds)
        record["best"] = progress.history[progress.best_epoch - 1] if progress.history else None
        weights = jax.device_get(self.best if progress.history else self.state.weights)
        network = with_weights(self.trainer.outline, jax.device_put(weights))
        array = first.header["array"], signature(first.array)
        return Model(self._architecture, network, *array, record)
