"""Model folders: `model.json` and `weights.npz`. `docs/formats.md` describes them."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
from flax import nnx

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import read_arrays, read_header, same_signature, signature, write_arrays
from fovbsm_jax.methods.model import Architecture, Model, weights_of, with_weights

FORMAT_VERSION = 1
SHIPPED = {folder.name: folder for folder in Path(__file__).parent.glob("*/weights/*")}
"""The folder of each shipped model, by name."""


def save_model(folder: Path, model: Model) -> None:
    """Write the weights, then the header that makes the folder a model."""
    write_arrays(folder / "weights.npz", weights_of(model.network))
    header = {
        "format": "fovbsm model",
        "version": FORMAT_VERSION,
        "architecture": dataclasses.asdict(model.architecture),
        "training": model.training,
        "array": model.array_name,
        "array_signature": model.array_signature,
    }
    write_json(folder / "model.json", header)


def load_model(source: str | Path) -> Model:
    """A model folder, a training run's folder, or a shipped model: the text "net" or "focus"."""
    folder = SHIPPED[source] if isinstance(source, str) and source in SHIPPED else Path(source)
    if (folder / "model").is_dir():
        folder /= "model"
    path = folder / "model.json"
    header = read_header(
        path, "model", FORMAT_VERSION, "Give the folder that `fovbsm train` wrote."
    )
    architecture = recipe_from_dict(header.get("architecture", {}), Architecture, path)
    outline, weights = nnx.eval_shape(architecture.build), read_arrays(folder / "weights.npz")
    for name, wanted in weights_of(outline).items():
        found = weights.get(name)
        fits = found is not None and found.shape == wanted.shape and found.dtype.kind == "f"
        if not (fits and np.isfinite(weights[name]).all()):
            raise InputError(
                f"{folder}: the weight {name} is missing, not finite or not of shape "
                f"{wanted.shape}. Copy the whole model folder again."
            )
    network = with_weights(outline, jax.device_put(weights))
    array_name, array_signature = header.get("array", ""), header.get("array_signature", [])
    return Model(architecture, network, array_name, array_signature, header.get("training", {}))


def fits_array(model: Model, array: MicrophoneArray) -> bool:
    """A `net` fits only the array that it was trained for. A `focus` model fits any."""
    return model.architecture.method == "focus" or same_signature(
        model.array_signature, signature(array)
    )
