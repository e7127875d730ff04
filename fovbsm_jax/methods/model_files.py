"""Model folders: `model.json` and `weights.npz`. `docs/formats.md` describes them."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.locations import Location, as_location
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import read_arrays, read_header, same_signature, signature, write_arrays
from fovbsm_jax.methods.model import OWN, Architecture, Model
from fovbsm_jax.methods.module_weights import STORED, Weights, in_mode, weights_of, with_weights
from fovbsm_jax.methods.own import as_method, import_method

FORMAT_VERSION = 2
SHIPPED = {folder.name: folder for folder in sorted(Path(__file__).parent.glob("*/weights/*"))}
"""The folder of each shipped model, by name."""


def _storable(array: Any) -> np.ndarray:
    """NumPy's files know no bfloat16, so narrow floats are widened."""
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return np.asarray(array, np.float32 if narrow else None)


def save_model(folder: Location, model: Model) -> None:
    """Write the weights, then the header that makes the folder a model."""
    arrays = weights_of(model.network, STORED)
    write_arrays(folder / "weights.npz", {name: _storable(x) for name, x in arrays.items()})
    header = {
        "format": "fovbsm model",
        "version": FORMAT_VERSION,
        "architecture": dataclasses.asdict(model.architecture),
        "training": model.training,
        "array": model.array_name,
        "array_signature": model.array_signature,
    }
    write_json(folder / "model.json", header)


def read_model(source: StrPath) -> tuple[Location, Model, dict[str, np.ndarray]]:
    """A model's folder, its record without a network, and its arrays as they are stored."""
    # The command line gives a name as a path. A folder of that name then comes first.
    is_shipped = str(source) in SHIPPED and (isinstance(source, str) or not Path(source).exists())
    folder: Location = SHIPPED[str(source)] if is_shipped else as_location(source)
    if (folder / "model" / "model.json").exists():
        folder = folder / "model"
    path = folder / "model.json"
    way_out = f"Give the folder that `fovbsm train` wrote, or one of {', '.join(SHIPPED)}."
    header = read_header(path, "model", FORMAT_VERSION, way_out)
    architecture = recipe_from_dict(header.get("architecture", {}), Architecture, path)
    record = header.get("array", ""), header.get("array_signature", []), header.get("training", {})
    return folder, Model(architecture, None, *record), read_arrays(folder / "weights.npz")


def fits(found: Any, wanted: Any) -> bool:
    """Whether a stored array can replace a module's: finite, and of its shape and kind."""
    if found is None or found.shape != wanted.shape:
        return False
    kinds = (jnp.floating, jnp.complexfloating, jnp.integer, jnp.bool_)
    same = any(all(jnp.issubdtype(x.dtype, kind) for x in (found, wanted)) for kind in kinds)
    return same and bool(np.isfinite(found).all())


def _own_module(folder: Location, architecture: Architecture, method: Any) -> Any:
    """The user's module for a model of their own. The file never says what to import."""
    if architecture.method != OWN:
        if method is not None:
            raise InputError(
                f"{folder}: this model is for the built-in method {architecture.method}, not for "
                "a class of your own. Give it with that method."
            )
        return None
    if method is None:
        raise InputError(
            f"{folder}: these are the weights of the class {architecture.class_name!r:.80}, whose "
            "code a model does not hold. Give that class as the method: module:Class on the "
            "command line, or load_model(folder, method=Class)."
        )
    return import_method(method) if isinstance(method, str) else as_method("method", method)


def load_model(source: StrPath, method: Any = None) -> Model:
    """Read a trained model. No code is imported or run on the word of a file.

    Args:
        source: A model's folder, a training run's folder, or the name of a shipped model: "net",
            "paper-narrow", "beam" or "focus".
        method: For a model of your own, its Flax module: the class, an instance with the sizes
            that it was trained with, or "module:Class". An instance is left unchanged.

    Returns:
        The model. Its `network` is the module with the stored weights.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.load_model("focus").architecture.method
        'focus'
    """
    folder, model, stored = read_model(source)
    module = _own_module(folder, model.architecture, method)
    outline = model.architecture.learning(module).outline()
    way_out = "Copy the whole model folder again."
    if module is not None:
        way_out = f"Give {model.architecture.class_name!r:.80} with the sizes that were trained."
    weights: Weights = {}
    for name, wanted in weights_of(outline, STORED).items():
        if not fits(stored.get(name), wanted):
            raise InputError(
                f"{folder}: the weight {name} is missing, not finite or not of shape "
                f"{wanted.shape}. {way_out}"
            )
        weights[name] = jax.device_put(stored[name].astype(wanted.dtype))
    if module is not None and (unused := sorted(stored.keys() - weights.keys())):
        raise InputError(
            f"{folder}: {type(module).__name__} has no place for the weight {unused[0]}. {way_out}"
        )
    return dataclasses.replace(model, network=in_mode(with_weights(outline, weights), False))


def fits_array(model: Model, array: MicrophoneArray) -> bool:
    """Whether the model serves this array. Some fit only the one that they were trained with."""
    one_array = model.architecture.learning(model.network).one_array
    return not one_array or same_signature(model.array_signature, signature(array))
