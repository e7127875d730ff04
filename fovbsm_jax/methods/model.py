"""A trained method: which network it is, its weights, and the folder that stores them."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_json
from fovbsm_jax.io.paths import Location, StrPath, as_location
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import read_arrays, read_header, same_signature, signature, write_arrays
from fovbsm_jax.methods.beam.learning import BeamLearning
from fovbsm_jax.methods.focus.learning import FocusLearning
from fovbsm_jax.methods.focus.refiner import LATEST_REVISION
from fovbsm_jax.methods.learning import Learning
from fovbsm_jax.methods.net.crnn import PRESETS, NetworkSize
from fovbsm_jax.methods.net.learning import NetLearning
from fovbsm_jax.methods.own import OwnLearning, as_method, import_method

LearnedMethod = Literal["net", "focus", "beam", "own"]
OWN: LearnedMethod = "own"
"""The kind of a user's module."""
DEFAULT_RECIPES: dict[LearnedMethod, str] = {"net": "compact", "focus": "focus", "beam": "beam"}
"""The built-in methods that learn, the default one first, and the recipe that each takes."""


def _check_revision(method: str, revision: int) -> None:
    latest = LATEST_REVISION if method == "focus" else 1
    if not 1 <= revision <= latest:
        raise InputError(
            f"revision is {revision}, but this release knows {method} up to revision {latest}. "
            "Correct it, or upgrade fovbsm-jax."
        )


@dataclass(frozen=True)
class Architecture:
    """What it takes to build a network.

    Attributes:
        method: "net", "focus", "beam", or "own" for a user's module.
        mics: For `net`, the number of microphones.
        size: For `net`, the sizes of the CRNN.
        revision: Which form of the method's network it is. Later ones have more weights.
        class_name: For "own", the name of the user's class. It is never imported.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.load_model("net").architecture.mics
        5
    """

    method: LearnedMethod
    mics: int = 0
    size: NetworkSize | None = None
    revision: int = 1
    class_name: str = ""

    def __post_init__(self) -> None:
        _check_revision(self.method, self.revision)
        if self.method == "net":
            if self.size is None or self.mics < 1:
                raise InputError("the architecture of a net needs its mics and its size.")
            self.size.check()

    def learning(self, module: Any = None) -> Learning:
        """How this network learns. The kind "own" needs the user's `module`."""
        if self.method == OWN:
            return OwnLearning(module)
        if self.method == "beam":
            return BeamLearning()
        if self.size is None:
            return FocusLearning(self.revision)
        return NetLearning(self.mics, self.size)

    def build(self, seed: int = 0, dtype: Any = None) -> nnx.Module:
        """A freshly initialised built-in network."""
        return self.learning().build(seed, dtype)


@dataclass(frozen=True)
class NetworkChoice:
    """The keys of a training recipe whose meaning depends on the method."""

    method: LearnedMethod = "net"
    preset: Literal["paper", "compact"] = "paper"
    network: NetworkSize | None = None
    revision: int = 1
    summaries: int = 0
    doa_only_epochs: int = 0

    def __post_init__(self) -> None:
        _check_revision(self.method, self.revision)
        self.size.check()
        if self.summaries and self.method == "net" and not self.size.lags:
            raise InputError(
                "a network without lags has too large an input to cache; set summaries = 0"
            )
        if self.summaries and self.method == OWN:
            raise InputError("summaries concerns the built-in methods alone; remove it")
        if self.doa_only_epochs and self.method != "net":
            raise InputError("doa_only_epochs concerns the method 'net' alone; remove it")

    @property
    def size(self) -> NetworkSize:
        """The CRNN's sizes: those under `network`, or else the preset's."""
        return self.network or PRESETS[self.preset]

    def architecture(self, mics: int, module: Any = None) -> Architecture:
        """The network for an array of so many microphones, or that of the user's `module`."""
        if self.method == OWN:
            return Architecture(OWN, class_name=type(module).__name__)
        if self.method == "net":
            return Architecture("net", mics, self.size)
        return Architecture(self.method, revision=self.revision)


@dataclass(frozen=True)
class Model:
    """A trained method. Give it as the method to `Renderer`, `StreamRenderer` or `evaluate`.

    Attributes:
        architecture: Which network it is. `architecture.method` is "net", "focus", "beam" or "own".
        network: The Flax module with the trained weights.
        array_name: The array that it was trained with.
        array_signature: A few of that array's responses, to recognise it by.
        training: The record of the run: its `recipe`, `data`, `seconds` and `best` epoch.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.load_model("net").array_name
        'aria5'
    """

    architecture: Architecture
    network: Any = field(repr=False)
    array_name: str = ""
    array_signature: list[float] = field(default_factory=list, repr=False)
    training: dict[str, Any] = field(default_factory=dict, repr=False)


# A Flax module's arrays as a flat dictionary, each under its dotted path.

Weights = dict[str, Array]
Network = TypeVar("Network", bound=nnx.Module)

STORED = nnx.Not(nnx.RngState)
"""What a model file holds: the parameters and any fixed arrays, but no random streams."""


def _name(path: tuple) -> str:
    return ".".join(map(str, path))


def weights_of(network: nnx.Module, which: Any = nnx.Param) -> Weights:
    """The parameters, or the arrays that the NNX filter `which` picks."""
    weights = {}
    for path, leaf in nnx.to_flat_state(nnx.state(network, which)):
        value = leaf.get_value() if isinstance(leaf, nnx.Variable) else leaf
        if value is not None:
            weights[_name(path)] = value if hasattr(value, "shape") else jax.numpy.asarray(value)
    return weights


def with_weights(network: Network, weights: Weights) -> Network:
    """A copy of the network in which the arrays that `weights` names are replaced."""
    graph, state = nnx.split(network)
    flat = dict(nnx.to_flat_state(state))
    for path, leaf in flat.items():
        if (value := weights.get(_name(path))) is not None:
            flat[path] = leaf.replace(value) if isinstance(leaf, nnx.Variable) else value
    return nnx.merge(graph, nnx.from_flat_state(flat), copy=True)


def in_mode(network: Network, training: bool) -> Network:
    """A copy with dropout and the like switched on for training, or off."""
    copy = with_weights(network, {})
    (copy.train if training else copy.eval)()
    return copy


# Model folders: `model.json` and `weights.npz`. `docs/formats.md` describes them.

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
