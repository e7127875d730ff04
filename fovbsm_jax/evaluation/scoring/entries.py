"""What is compared: from the names, models and objects that a user gives, to a list of entries."""

import dataclasses
import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.methods.model import OWN, SHIPPED, Model, read_model
from fovbsm_jax.methods.registry import (
    BASELINE,
    BUILT_IN,
    DEFAULT,
    STREAM_DEFAULT,
    TUNED_BASELINE,
    Choice,
    Settings,
    choose_method,
    serves,
)
from fovbsm_jax.rendering.offline import Renderer
from fovbsm_jax.rendering.setup import EngineOptions
from fovbsm_jax.rendering.stream_renderer import StreamRenderer

MICROPHONES, SRP_PHAT, ORACLE = "microphones", "srp-phat", "oracle"
EXTRA_BASELINES = {
    MICROPHONES: "The two microphones nearest to the ears, unprocessed.",
    SRP_PHAT: "BSM with a plane wave at each peak of SRP-PHAT. It is told how many talkers speak.",
    ORACLE: "An oracle: BSM that is told the true positions, levels and DRR.",
}
"""What only an evaluation offers, beside the methods."""
TOLD = (SRP_PHAT, ORACLE)
"""Those that need a scene's description."""
STREAM = "-stream"
"""After any method's name, this runs it causally."""

Methods = Mapping[str, Any] | Sequence[Any] | str | None


@dataclass(frozen=True)
class Entry:
    """One row of the comparison."""

    label: str
    name: str
    """The built-in method, baseline or class behind it."""
    description: str
    choice: Choice | None = None
    stream: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of its renderer."""
    yours: bool = False
    """Whether the method or its model is the user's."""
    by_default: bool = False
    """If nobody asked for it, it is left out where it cannot serve."""
    listed: bool = True
    """False for a baseline that is scored only to give the others' gains."""


def default_names(moving: bool) -> list[str]:
    """The baselines, and the built-in methods but those that vary another with the same model."""
    first = {row.model: name for name, row in reversed(BUILT_IN.items())}
    names = [name for name, row in BUILT_IN.items() if first[row.model] == name or not row.model]
    return [MICROPHONES, *names, *[STREAM_DEFAULT + STREAM] * moving, *TOLD]


def main_names() -> list[str]:
    """Both baselines, and the built-in methods whose names do not extend another's."""
    stems = tuple(f"{name}-" for name in BUILT_IN)
    return [name for name in BUILT_IN if name == TUNED_BASELINE or not name.startswith(stems)]


def _labelled(methods: Methods) -> dict[str, Any]:
    """Each method under its label. In a list, a method is its own label."""
    if isinstance(methods, Mapping):
        if not all(isinstance(label, str) and label.strip() for label in methods):
            raise InputError("methods: each key must be a name, as text.")
        return dict(methods)
    labelled: dict[str, Any] = {}
    for given in methods if isinstance(methods, list | tuple) else [methods]:
        if isinstance(given, str):
            labelled |= {name.strip(): name.strip() for name in given.split(",") if name.strip()}
        elif isinstance(given, Mapping | Model):
            raise InputError('methods: give a model or settings a name, as in {"mine": model}.')
        elif (label := getattr(given, "__name__", type(given).__name__)) in labelled:
            raise InputError(f"methods: {label} comes twice. Give a dict, with a name for each.")
        else:
            labelled[label] = given
    return labelled


def _check_options(label: str, options: Mapping[str, Any], stream: bool) -> None:
    parameters = inspect.signature(StreamRenderer if stream else Renderer).parameters
    known = {name for name, x in parameters.items() if x.kind is x.KEYWORD_ONLY}
    known = (known | EngineOptions.__annotations__.keys()) - {"ambisonics"}  # Ears are scored.
    for name in options.keys() - known:
        hint = suggestion(str(name), sorted(known | {"method", "model", "stream"}))
        raise InputError(f"methods: {label} has no setting '{name}'. {hint}")


def _is_shipped(model: Any) -> bool:
    return model is None or (isinstance(model, str) and model in SHIPPED)


def _description(choice: Choice, model: Any, stream: bool, options: Mapping[str, Any]) -> str:
    source = "" if model is None or isinstance(model, Model) else f" {os.fspath(model)}"
    if choice.name not in BUILT_IN:
        text = f"Your method {choice.name}{source and ', with the model' + source}."
    elif not _is_shipped(model):
        text = f"Your model{source}, in the method {choice.name}."
    else:
        text = BUILT_IN[choice.name].description
        if model not in (None, BUILT_IN[choice.name].model):
            text += f" With the shipped model{source}."
    settings = [
        f"{name} = {value}" if isinstance(value, bool | int | float) else f"a given {name}"
        for name, value in options.items()
    ]
    return text + f" With {', '.join(settings)}." * bool(settings) + " Run causally." * stream


@dataclass
class _EntryReader:
    """Turns what was given for each label into entries, and hands out the models."""

    kinds: dict[Any, str]
    """The kind of each model that was given apart from the methods."""
    settings: Settings
    prefix: str
    """What messages put before an argument's name."""
    used: set[Any] = field(default_factory=set)

    def entries(self, label: str, given: Any) -> list[Entry]:
        options = dict(given) if isinstance(given, Mapping) else {"method": given}
        model, stream = options.pop("model", None), bool(options.pop("stream", False))
        method = options.pop("method", DEFAULT if model is None else None)  # None: the model's own.
        if isinstance(method, str) and method.endswith(STREAM):
            method, stream = method.removesuffix(STREAM), True
        if isinstance(method, str) and method in EXTRA_BASELINES:
            if stream or options or model is not None:
                raise InputError(
                    f"{self.prefix}methods: {method} has no stream, model or settings. "
                    "Give its name alone."
                )
            return [Entry(label, method, EXTRA_BASELINES[method])]
        if isinstance(method, str) and ":" not in method and method not in BUILT_IN:
            hint = suggestion(method, [*BUILT_IN, *EXTRA_BASELINES])
            raise InputError(
                f"{self.prefix}methods: no method '{method}'. {hint} Give your own as module:Class."
            )
        _check_options(label, options, stream)
        models = [model] if model is not None else self._models_for(method)
        settings = {name: x for name, x in options.items() if name in Settings._fields}
        entries = []
        for source in models:
            choice = choose_method(method, source, self.settings._replace(**settings))
            source = method if isinstance(method, Model) else source
            entries.append(
                Entry(
                    f"{label}:{source}" if len(models) > 1 else label,
                    choice.name,
                    _description(choice, source, stream, options),
                    choice,
                    stream,
                    options,
                    yours=choice.name not in BUILT_IN or not _is_shipped(source),
                )
            )
        return entries

    def _models_for(self, method: Any) -> list[Any]:
        if not isinstance(method, str):
            return [None]
        kind = BUILT_IN[method].model if method in BUILT_IN else OWN
        models = [source for source, its_kind in self.kinds.items() if its_kind == kind]
        self.used.update(models)
        return models or [None]


def read_entries(
    methods: Methods,
    defaults: Sequence[str],
    always: Sequence[str] = (BASELINE,),
    models: Sequence[StrPath] = (),
    settings: Settings = Settings(),
    prefix: str = "",
) -> list[Entry]:
    """The entries for `always`, and for the `methods` or else the `defaults`.

    Both baselines are among them, listed or not. Each of the `models` serves the methods of its
    kind, and a method with several appears once for each, as `label:folder`.
    """
    asked = {} if methods is None else _labelled(methods)
    for name in {*always, TUNED_BASELINE} & asked.keys():
        if not (isinstance(asked[name], str) and asked[name] == name):
            raise InputError(f"methods: {name} is the name of a baseline. Call yours otherwise.")
    listed = {name: name for name in (*always, *(() if asked else defaults))} | asked
    kinds = {source: read_model(source)[1].architecture.method for source in models}
    reader = _EntryReader(dict(kinds), settings, prefix)
    entries = [
        dataclasses.replace(entry, by_default=not asked and not entry.yours, listed=label in listed)
        for label, given in (listed | {TUNED_BASELINE: TUNED_BASELINE}).items()
        for entry in reader.entries(label, given)
    ]
    for source in kinds.keys() - reader.used:
        own = kinds[source] == OWN
        raise InputError(
            f"{source}: no chosen method uses {'this' if own else 'a ' + kinds[source]} model. "
            f"Add {'its module:Class' if own else 'it'} to {prefix}methods."
        )
    return entries


def _obstacle(entry: Entry, array: MicrophoneArray, simulated: bool) -> str | None:
    if entry.name in TOLD and not simulated:
        return "it must be told of the talkers, as only a simulated scene can"
    if entry.name == SRP_PHAT and not isinstance(array, FreeFieldArray):
        return "it needs microphone positions, which a measured array does not have"
    if entry.choice and entry.choice.model and not serves(entry.choice, array):
        return f"its model was trained for another array, {entry.choice.model.array_name}"
    return None


def serving(
    entries: Sequence[Entry], arrays: Sequence[MicrophoneArray], simulated: bool = True
) -> tuple[list[Entry], list[str]]:
    """The entries that serve all these arrays, and a note for each default one that does not."""
    kept, notes = [], []
    for entry in entries:
        obstacle = next(filter(None, (_obstacle(entry, x, simulated) for x in arrays)), None)
        if obstacle is None:
            kept.append(entry)
        elif entry.by_default:
            notes.append(f"{entry.label} is left out: {obstacle}.")
        else:
            train = ", or train a model for this array with `fovbsm train`" * bool(entry.choice)
            raise InputError(f"{entry.label}: {obstacle}. Leave it out of the methods{train}.")
    return kept, notes
