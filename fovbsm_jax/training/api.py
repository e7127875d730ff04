"""`train`: from what a user gives to a run, and from the run to a model."""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import optax

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.paths import Location, StrPath, as_location
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.methods.learning import Loss
from fovbsm_jax.methods.model import DEFAULT_RECIPES, OWN, LearnedMethod, Model
from fovbsm_jax.methods.own import as_method, import_method, require_module
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.training.cluster import warn_of_idle_devices
from fovbsm_jax.training.loop import Job, Run, RunControls, WarmStart, open_warm_start
from fovbsm_jax.training.recipe import TrainingRecipe, load_training_recipe, with_epochs, with_keys
from fovbsm_jax.training.run_folder import begun_recipe


def _kind(method: Any) -> LearnedMethod | None:
    if isinstance(method, Model):
        return method.architecture.method
    if not isinstance(method, str) or ":" in method:
        return None if method is None else OWN
    for name in DEFAULT_RECIPES:
        if method == name:
            return name
    raise InputError(
        f"there is no method {method!r} that learns. Choose from {', '.join(DEFAULT_RECIPES)}, or "
        "give your own as module:Class."
    )


def _module(method: Any, seed: int) -> Any:
    """The user's module. A class gets its first weights from the seed."""
    if method is None:
        raise InputError("this run trains a method of your own. Give its class as the method.")
    if isinstance(method, Model):
        return method.network
    if isinstance(method, str):
        return require_module(import_method(method, seed))
    name = (method if inspect.isclass(method) else type(method)).__name__
    return require_module(as_method(name, method, seed))


def _base_recipe(
    kind: LearnedMethod | None,
    named: StrPath | None,
    start: WarmStart | None,
    begun_with: TrainingRecipe | None,
) -> TrainingRecipe:
    """The recipe that is named, else the one of the model to start from, else the method's."""
    if named is not None:
        return load_training_recipe(named, begun_with)
    if start and kind in (None, start.model.architecture.method):
        if recorded := start.model.training.get("recipe"):
            recipe = recipe_from_dict(recorded, TrainingRecipe, start.name)
            # The model knows its directions already, and the data sets may be others.
            epochs = recipe.epochs - recipe.doa_only_epochs or recipe.epochs
            return dataclasses.replace(recipe, epochs=epochs, doa_only_epochs=0, train_scenes=None)
        kind = start.model.architecture.method
    if kind == OWN:
        return TrainingRecipe(method=OWN)
    return load_training_recipe(DEFAULT_RECIPES[kind or next(iter(DEFAULT_RECIPES))], begun_with)


def _folders(data: Any) -> list[Location]:
    given = [data] if isinstance(data, str | os.PathLike | Dataset) else data
    if not isinstance(given, Sequence) or not given:
        raise InputError("data needs at least one folder that `fovbsm simulate` wrote.")
    if not all(isinstance(each, str | os.PathLike | Dataset) for each in given):
        raise InputError("data takes the folders that `fovbsm simulate` wrote, not arrays.")
    return [as_location(each.folder if isinstance(each, Dataset) else each) for each in given]


def make_job(
    method: Any,
    data: Any,
    out: StrPath,
    recipe: StrPath | None = None,
    keys: Mapping[str, Any] | None = None,
    init: Model | StrPath | None = None,
    loss: Loss | None = None,
    optimiser: optax.GradientTransformation | None = None,
) -> Job:
    """The job for `train`'s arguments. `keys` replace the recipe's. Nothing is written."""
    folder, folders, kind = as_location(out), _folders(data), _kind(method)
    if loss is not None and not callable(loss):
        raise InputError(
            "loss must be a function of an Outcome. To reweight the method's own terms, give "
            "recipe={'loss': {...}}."
        )
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise InputError("optimiser must be an Optax optimiser, such as optax.adam(1e-3).")
    init = method if init is None and isinstance(method, Model) else init
    start = None if init is None else open_warm_start(init)
    keys = dict(keys or {}) | ({"method": kind} if kind else {})
    epochs = None if "doa_only_epochs" in keys else keys.pop("epochs", None)
    begun_with = begun_recipe(folder)
    chosen = with_keys(_base_recipe(kind, recipe, start, begun_with), keys)
    if epochs is not None:
        chosen = with_epochs(chosen, epochs, begun_with)
    module = _module(method, chosen.seed) if chosen.method == OWN else None
    return Job(chosen, folders, folder, module, loss, optimiser, start)


def run_job(job: Job, controls: RunControls) -> Run:
    """Train, and warn if the result is not what a finished run leads one to expect."""
    for name in ("checkpoint_every", "stop_after", "workers"):
        if (value := getattr(controls, name)) is not None and value < 1:
            raise InputError(f"{name} is {value}; it must be at least 1.")
    warn_of_idle_devices()
    run, recipe = Run(job, controls), job.recipe
    if run.progress.finished(recipe):
        more = "epochs" if len(run.progress.history) >= recipe.epochs else "patience"
        warnings.warn(
            f"{job.folder}: this run had ended, so nothing was trained. Give it more {more} to go "
            "on, or choose a new folder to start again.",
            InputWarning,
            stacklevel=3,
        )
    run.train()
    if 0 < run.progress.best_epoch <= recipe.doa_only_epochs:
        warnings.warn(
            f"{job.folder}: the model has learned from the DOA loss alone, so this run has not "
            f"trained its apertures. They learn from epoch {recipe.doa_only_epochs + 1} on.",
            InputWarning,
            stacklevel=3,
        )
    return run


def train(
    method: Any,
    data: StrPath | Sequence[StrPath],
    out: StrPath,
    *,
    loss: Loss | None = None,
    optimiser: optax.GradientTransformation | None = None,
    init: Model | StrPath | None = None,
    recipe: StrPath | Mapping[str, Any] | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    cache: StrPath | None = None,
    checkpoint_every: int = 200,
    stop_after: int | None = None,
    on_epoch: Callable[[dict[str, float]], None] | None = None,
) -> Model:
    """Train a method through the solve, on every device that JAX sees. Call it again to resume.

    On SIGTERM it saves a checkpoint and raises `SystemExit` with the code 143.

    Args:
        method: A Flax NNX module with `estimate(rig, spectra)`, its class, or "module:Class".
            Or "net", "beam" or "focus", a `Model` to train further, or None for the recipe's.
            A module that you give is left unchanged.
        data: The folder of a data set that `fovbsm simulate` wrote, or several.
        out: The run's folder, local or in a bucket. The best weights go to `out/model`.
        loss: A function from one scene's `Outcome` to a number, or to a dict of named terms,
            which are logged and added. A term named "loss" is taken as the total. The default is
            a built-in method's own loss, and for yours the NMSE in dB.
        optimiser: An Optax optimiser, in the place of the recipe's with its schedule, clipping
            and weight decay.
        init: The weights to start from: a `Model`, its folder, or a shipped model's name.
        recipe: A recipe's name, a TOML file, or a dict of keys that replace those of the
            default. That is the recipe that `init` was trained with, or else the method's.
        epochs: Replaces the recipe's. A finished run goes on if it is given more.
        batch_size: Replaces the recipe's. It counts the scenes of all devices together.
        seed: Replaces the recipe's.
        workers: The threads that read batches. The default is two for each local device.
        cache: A folder for the recipe's `summaries` that runs share, instead of `out/cache`.
        checkpoint_every: The steps between checkpoints. Each epoch also ends with one.
        stop_after: Save and stop after this step.
        on_epoch: Called with each new row of the log, such as `print`.

    Returns:
        The model of the epoch with the lowest validation loss. Give it as the method to
        `Renderer`, `StreamRenderer` or `evaluate`. Its `network` is the trained module.

    Example:
        >>> import tempfile
        >>> import fovbsm_jax as fb
        >>> from flax import nnx
        >>> class Tilt(nnx.Module):
        ...     def __init__(self, rngs):
        ...         self.layer = nnx.Linear(3, 1, rngs=rngs)
        ...     def estimate(self, rig, spectra):
        ...         return fb.Estimate(weights=nnx.sigmoid(self.layer(rig.grid)[:, 0]))
        >>> scenes = "tests/fixtures/version1/dataset"  # A tiny data set in a checkout.
        >>> with tempfile.TemporaryDirectory() as out:
        ...     model = fb.train(Tilt, scenes, out, epochs=1, batch_size=2)
        >>> model.architecture.class_name, model.training["best"]["epoch"]
        ('Tilt', 1)
    """
    given = {"epochs": epochs, "batch_size": batch_size, "seed": seed}
    keys = {name: value for name, value in given.items() if value is not None}
    if isinstance(recipe, Mapping):
        keys = dict(recipe) | keys
        recipe = None
    job = make_job(method, data, out, recipe, keys, init, loss, optimiser)
    controls = RunControls(
        checkpoint_every,
        stop_after,
        workers,
        None if cache is None else as_location(cache),
        on_epoch=on_epoch or RunControls.on_epoch,
    )
    return run_job(job, controls).model()
