"""Starting a run from the weights of a model."""

import hashlib
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.methods.model import Architecture, Model
from fovbsm_jax.methods.model_files import fits, read_model
from fovbsm_jax.methods.module_weights import STORED, weights_of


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
