"""The table of built-in names, and the one way from what a user gives to a method."""

import math
import os
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.locating.search import MOST_SOURCES
from fovbsm_jax.methods.beam.method import Beam
from fovbsm_jax.methods.engine import Adapter, adapt
from fovbsm_jax.methods.fixed import TUNED_REGULARISATION, Bsm, FixedView
from fovbsm_jax.methods.focus.method import Focus
from fovbsm_jax.methods.interface import Method
from fovbsm_jax.methods.model import Model, fits_array, load_model
from fovbsm_jax.methods.net.method import MEAN_APERTURE_DEG, PredictedView
from fovbsm_jax.methods.own import as_method, import_method
from fovbsm_jax.methods.voice.method import with_wearer

DEFAULT = "focus"
"""For whole recordings to two ears. It has the lower error on devices that are badly known."""
STREAM_DEFAULT = "beam"
"""For streams, and for Ambisonics."""
BASELINE = "bsm"
"""The paper's baseline."""
TUNED_BASELINE = "bsm-tuned"
"""It suits any real array, so it stands in for a method that cannot do without a microphone."""


class Settings(NamedTuple):
    """The options of the built-in methods. Each takes those that concern it."""

    view: FieldOfView = FieldOfView()
    most_sources: int = MOST_SOURCES
    voice: Any = None
    voice_gain_db: float = 0.0
    aperture_deg: tuple[float, float] = MEAN_APERTURE_DEG


_DEFAULT_SETTINGS = Settings()


class BuiltIn(NamedTuple):
    """A row of the table."""

    description: str
    build: Callable[[Any, Settings], Method]
    """From the model's network, or None, and the settings."""
    model: str | None = None
    """The kind of model that it needs, which is also the name of the shipped one."""


def _floats(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32)


BUILT_IN = {
    "bsm": BuiltIn("The paper's BSM: all directions alike.", lambda *_: Bsm()),
    "bsm-tuned": BuiltIn(
        "BSM with a regularisation chosen on validation data.",
        lambda *_: Bsm(TUNED_REGULARISATION),
    ),
    "fov": BuiltIn(
        "The paper's FoV-BSM: a fixed field of view to the front.",
        lambda _, settings: FixedView(FieldOfView(*map(_floats, settings.view))),
    ),
    "net": BuiltIn(
        "The paper's FoV-BSM-Net: a field of view predicted from the recording.",
        lambda network, _: PredictedView(network),
        "net",
    ),
    "net-fixed-aperture": BuiltIn(
        "The centre that net predicts, with fixed apertures.",
        lambda network, settings: PredictedView(network, _floats(settings.aperture_deg)),  # type: ignore[arg-type]
        "net",
    ),
    "beam": BuiltIn(
        "Ours: a gated beam on each talker, through its own HRTF, and BSM for the rest.",
        lambda network, settings: Beam(network, settings.most_sources),
        "beam",
    ),
    "focus": BuiltIn(
        "Ours: point sources over a diffuse field, with a learned stage.",
        lambda network, settings: Focus(network, settings.most_sources),
        "focus",
    ),
    "focus-search": BuiltIn(
        "Ours: focus without its learned stage.",
        lambda _, settings: Focus(None, settings.most_sources),
    ),
}


class Choice(NamedTuple):
    """A method, its name for messages and reports, and the model that it came from."""

    name: str
    method: Adapter
    model: Model | None = None

    @property
    def one_array(self) -> bool:
        """Whether the method or its model needs all the microphones that it was made for."""
        learning = self.model and self.model.architecture.learning(self.model.network)
        return bool(self.method.one_array or (learning and learning.one_array))


def _built_in(name: str, model: Model | str | Path | None, settings: Settings) -> Choice:
    if name not in BUILT_IN:
        raise InputError(
            f"there is no method {name!r}. Choose from {', '.join(BUILT_IN)}, or give your own as "
            "module:Class."
        )
    row = BUILT_IN[name]
    if row.model is None:
        if model is not None:
            raise InputError(f"the method {name} uses no model. Leave the model out.")
        return Choice(name, adapt(name, row.build(None, settings)))
    loaded = model if isinstance(model, Model) else load_model(model or row.model)
    if (kind := loaded.architecture.method) != row.model:
        raise InputError(f"this model is for the method {kind}, not {name}. Use --method {kind}.")
    return Choice(name, adapt(name, row.build(loaded.network, settings)), loaded)


def _expects_wearer(choice: Choice) -> bool:
    """One with `with_voice` does, and `focus` but for revision 1, which keeps its sound."""
    revision = choice.model.architecture.revision if choice.model else math.inf
    is_focus = isinstance(choice.method.method, Focus) and revision > 1
    return is_focus or "with_voice" in choice.method.parts


def default_method(streams: bool, ambisonics: int | None) -> str:
    """The method for a user who names neither a method nor a model."""
    return STREAM_DEFAULT if streams or ambisonics is not None else DEFAULT


def choose_method(
    method: Method | Model | str | None,
    model: Model | str | Path | None = None,
    settings: Settings = _DEFAULT_SETTINGS,
) -> Choice:
    """The method for a built-in name, a `module:Class`, a trained `Model` or a user's object.

    With none, it is the model's kind, or else the default.
    """
    choice = _choose(method, model, settings)
    if settings.voice is None and settings.voice_gain_db == 0 and not _expects_wearer(choice):
        return choice
    wearing = with_wearer(choice.method, settings.voice, settings.voice_gain_db)
    return choice._replace(method=wearing)


def _choose(
    method: Method | Model | str | None, model: Model | str | Path | None, settings: Settings
) -> Choice:
    if not 1 <= settings.most_sources <= 8:
        raise InputError(f"the search takes 1 to 8 sources, not {settings.most_sources}.")
    if method is None:
        method = load_model(model) if isinstance(model, str | os.PathLike) else model or DEFAULT
    if isinstance(method, Model):
        model, kind = method, method.architecture.method
        method = kind if kind in BUILT_IN else method.network
    if isinstance(method, str) and ":" not in method:
        return _built_in(method, model, settings)
    if isinstance(method, str):
        name, own = method, import_method(method)
    else:
        name = getattr(method, "__name__", type(method).__name__)
        own = as_method(name, method)
    if model is None:
        return Choice(name, adapt(name, own))
    loaded = model if isinstance(model, Model) else load_model(model, method=own)
    return Choice(name, adapt(name, as_method(name, loaded.network)), loaded)


def serves(choice: Choice, array: MicrophoneArray) -> bool:
    """Whether the method can be used with this array. Some models fit only one."""
    return choice.model is None or fits_array(choice.model, array)


def require_fit(choice: Choice, array: MicrophoneArray, array_name: str) -> None:
    """Raise unless the method serves the array."""
    if choice.model is not None and not serves(choice, array):
        raise InputError(
            f"this model was trained for the array {choice.model.array_name}, not for "
            f"{array_name}. Use --method {DEFAULT}, which serves any array, or train one and give "
            "it with --model:\n"
            f"  fovbsm simulate --speech SPEECH --array {shlex.quote(array_name)} --out my-scenes\n"
            "  fovbsm train --data my-scenes --out my-model"
        )
