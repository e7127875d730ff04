"""A trained method: which network it is, and that network with its weights."""

from dataclasses import dataclass, field
from typing import Any, Literal

from flax import nnx

from fovbsm_jax.errors import InputError
from fovbsm_jax.methods.beam.learning import BeamLearning
from fovbsm_jax.methods.focus.learning import FocusLearning
from fovbsm_jax.methods.focus.refiner import LATEST_REVISION
from fovbsm_jax.methods.learning import Learning
from fovbsm_jax.methods.net.crnn import PRESETS, NetworkSize
from fovbsm_jax.methods.net.learning import NetLearning
from fovbsm_jax.methods.own import OwnLearning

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
