"""From a method, an array and an HRTF set to an `Engine`."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict, Unpack

import jax
import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.compiling import stored_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.ambisonics import MOST_ORDER, harmonics, is_ambisonic, without_magls
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import GRID_SIZE, Rig, rig_on_grid
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.limits import check_rate
from fovbsm_jax.methods.engine import Adapter, Engine, adapt, prepared
from fovbsm_jax.methods.interface import Method
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.registry import (
    TUNED_BASELINE,
    Choice,
    Settings,
    choose_method,
    default_method,
    require_fit,
)
from fovbsm_jax.microphones.bands import Layout, ambiguity, layout_of
from fovbsm_jax.microphones.faults import warn

ONE_ARRAY = "it serves only the array that it was made for."


def warn_of_stand_in(stand_in: str, method: str, reason: str) -> None:
    """Tell the user that another method renders some of the sound, and why."""
    warn(f"{stand_in} stands in for {method} on fewer microphones: {reason}")


def _rig(
    rate_hz: int, near_field: bool, array: MicrophoneArray, hrtf: Responses, grid: Any, scale: float
) -> Rig:
    rig = rig_on_grid(array, hrtf, grid, rate_hz, scale, near_field)
    return without_magls(rig) if is_ambisonic(rig) else rig


@functools.cache
def _rig_maker(rate_hz: int, near_field: bool) -> Callable:
    return stored_jit(functools.partial(_rig, rate_hz, near_field))


class EngineOptions(TypedDict, total=False):
    """The keyword arguments that `Renderer` and `StreamRenderer` share with `prepare_engine`.

    Attributes:
        view: The field of view, for a method that has a fixed one.
        most_sources: The most point sources to look for.
        array_name: What messages call an array that is given as an object.
        regularisation: λ of the solve, in place of the method's own.
        near_field: False gives near sources the paper's far-field ears.
        voice: The wearer's enrolled voice, or its file.
        voice_gain_db: How much louder the wearer's voice is made.
        ambisonics: The order of AmbiX to give in place of two ears.

    Example:
        >>> import fovbsm_jax as fb
        >>> options = fb.EngineOptions(regularisation=4.0)
        >>> fb.Renderer("bsm", **options).engine.method
        'bsm'
    """

    view: FieldOfView
    most_sources: int
    array_name: str
    regularisation: float | None
    near_field: bool | None
    voice: Any
    voice_gain_db: float
    ambisonics: int | None


@dataclass(frozen=True)
class Setup:
    """All that an engine is made from, so that one can be made for fewer microphones too."""

    choice: Choice
    array: MicrophoneArray
    hrtf: Responses
    rate_hz: int
    regularisation: float | None
    near_field: bool | None
    array_name: str

    @functools.cached_property
    def engine(self) -> Engine:
        """For the whole array."""
        return self._start(self.choice.method, self._rig_for(self.array))

    @functools.cached_property
    def layout(self) -> Layout:
        """What the checks of the microphones need to know of the array."""
        return layout_of(self.array)

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        return self.array.grid(GRID_SIZE)

    def _rig_for(self, array: MicrophoneArray) -> Rig:
        method = self.choice.method
        near_field = method.default_near_field if self.near_field is None else self.near_field
        regularisation = float(self.regularisation or method.default_regularisation)
        make_rig = _rig_maker(self.rate_hz, bool(near_field))
        return make_rig(array, self.hrtf, self._grid, regularisation)

    def _start(self, method: Adapter, rig: Rig) -> Engine:
        ready = prepared(method, rig)
        least = rig.design.regularisation if self.regularisation else None
        return jax.device_put(Engine(self.choice.name, rig, ready, ready.listens, least))

    def warn_of_ambiguity(self) -> None:
        """Say which directions the array confuses, if the method listens for directions."""
        if self.engine.listens and (doubt := ambiguity(self.array)):
            warn(f"{self.array_name}: {doubt}")

    def engine_for(self, mics: tuple[int, ...]) -> Engine:
        """For these microphones, which may repeat. `InputError` if the method declines them."""
        if self.choice.one_array:
            raise InputError(ONE_ARRAY)
        method, rig = self.choice.method, self._rig_for(self.array.select(mics))
        if len(mics) == self.array.count and not {"prepare", "for_microphones"} & {*method.parts}:
            return dataclasses.replace(self.engine, rig=rig, estimator=self.engine.tracker)
        try:
            return self._start(adapt(method.name, method.for_microphones(mics)), rig)
        except Exception as error:
            error.add_note(
                f"{method.name} was given the microphones {mics}, since others are faulty. If it "
                f"needs them all, set `one_array = True` in its class: {TUNED_BASELINE} then "
                "stands in."
            )
            raise

    @functools.cached_property
    def stand_in(self) -> "Setup":
        """The same with the tuned baseline, which serves any microphones."""
        return dataclasses.replace(self, choice=choose_method(TUNED_BASELINE))


def check_ambisonics(choice: Choice, order: Any, hrtf: Any) -> None:
    """Raise unless this is an order of Ambisonics that the method can give."""
    whole = isinstance(order, numbers.Integral) and not isinstance(order, bool)
    if not whole or not 1 <= order <= MOST_ORDER:
        raise InputError(f"ambisonics is {order!r}; give an order from 1 to {MOST_ORDER}.")
    if hrtf is not None:
        raise InputError("Ambisonics has no ears, so it takes no hrtf. Give that to your decoder.")
    if not choice.method.makes_ambisonics:
        raise InputError(
            f"{choice.name}, as it is set, renders for two ears and gives no Ambisonics. Leave the "
            f"method out, or use {TUNED_BASELINE} with no voice."
        )


def load_setup(
    method: Method | Model | Choice | str | None,
    array: MicrophoneArray | str | Path,
    hrtf: Responses | str | Path | None,
    rate_hz: int,
    model: Model | str | Path | None,
    streams: bool = True,
    **options: Unpack[EngineOptions],
) -> Setup:
    """Check the arguments of `prepare_engine`, and load what is given by name."""
    for name in options.keys() - EngineOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    regularisation = options.get("regularisation")
    if regularisation is not None and not 0 < regularisation < math.inf:
        raise InputError(f"regularisation is {regularisation}; give a finite number above 0.")
    check_rate("the audio", rate_hz)
    if method is None and model is None:
        method = default_method(streams, options.get("ambisonics"))
    if not isinstance(method, Choice):
        settings: Any = {name: x for name, x in options.items() if name in Settings._fields}
        method = choose_method(method, model, Settings(**settings))
    name = options.get("array_name", "ARRAY")
    if isinstance(array, str | Path):
        name, array = str(array), load_array(array)
    require_fit(method, array, name)
    if (order := options.get("ambisonics")) is not None:
        check_ambisonics(method, order, hrtf)
        hrtf = harmonics(order, rate_hz)
    ears = hrtf if isinstance(hrtf, Responses) else load_hrtf(hrtf)
    near_field, called = options.get("near_field"), options.get("array_name", "array")
    return Setup(method, array, ears, int(rate_hz), regularisation, near_field, called)


def prepare_engine(
    method: Method | Model | str | None = None,
    array: MicrophoneArray | str | Path = "aria5",
    hrtf: Responses | str | Path | None = None,
    rate_hz: int = 16000,
    model: Model | str | Path | None = None,
    *,
    view: FieldOfView = FieldOfView(),
    most_sources: int = 3,
    array_name: str = "ARRAY",
    regularisation: float | None = None,
    near_field: bool | None = None,
    voice: Any = None,
    voice_gain_db: float = 0.0,
    ambisonics: int | None = None,
) -> Engine:
    """A method made ready for one array, HRTF set and rate, for `start_stream` and `stream_step`.

    Args:
        method: A built-in name, "module:Class", any object with `estimate`, or a trained `Model`.
            With none it is the kind of `model`, or else the default method.
        array: An array, a built-in one's name, or a file of positions or measured responses.
        hrtf: An HRTF set or its SOFA file. The default is the KU100.
        rate_hz: The sample rate of the recordings.
        model: The method's weights, or their folder. The default is the shipped model.
        view: The field of view, for a method that has a fixed one.
        most_sources: The most point sources to look for, from 1 to 8.
        array_name: What messages call an array that is given as an object.
        regularisation: λ of the solve, in place of the method's own: the paper's is 0.001, and
            real devices want about 4. A method that sets λ from the sound takes it as a floor.
        near_field: Whether a near source gets the ears' response at its distance. False gives the
            paper's far-field ears. The default is the method's.
        voice: The wearer's enrolled voice, or its file.
        voice_gain_db: How much louder the wearer's voice is made.
        ambisonics: An order from 1 to 5. The output is then AmbiX, with (order + 1)² channels in
            place of two ears, in the frame of the listener's head.

    Returns:
        The engine, which is a pytree.

    Example:
        >>> import fovbsm_jax as fb
        >>> engine = fb.prepare_engine("bsm", "aria5", regularisation=4.0)
        >>> engine.rig.hop, float(engine.rig.design.regularisation)
        (256, 4.0)
    """
    return load_setup(
        method,
        array,
        hrtf,
        rate_hz,
        model,
        view=view,
        most_sources=most_sources,
        array_name=array_name,
        regularisation=regularisation,
        near_field=near_field,
        voice=voice,
        voice_gain_db=voice_gain_db,
        ambisonics=ambisonics,
    ).engine
