"""From a method, an array and an HRTF set to an `Engine`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.compiling.stored import stored_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.design import REGULARISATION
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import GRID_SIZE, Rig, rig_on_grid
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.limits import check_rate
from fovbsm_jax.methods.engine import Engine, start_engine
from fovbsm_jax.methods.interface import Method
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.registry import (
    BASELINE,
    DEFAULT,
    Choice,
    Settings,
    choose_method,
    require_fit,
    serves,
)
from fovbsm_jax.microphones.bands import Layout, layout_of


def _rig(
    rate_hz: int, near_field: bool, array: MicrophoneArray, hrtf: Responses, grid: Any, scale: float
) -> Rig:
    return rig_on_grid(array, hrtf, grid, rate_hz, scale, near_field)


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


@dataclass(frozen=True)
class Setup:
    """All that an engine is made from, so that one can be made for fewer microphones too."""

    choice: Choice
    array: MicrophoneArray
    hrtf: Responses
    rate_hz: int
    regularisation: float | None
    near_field: bool | None

    @functools.cached_property
    def engine(self) -> Engine:
        """For the whole array."""
        return start_engine(self.choice.name, self.choice.method, self._rig_for(self.array))

    @functools.cached_property
    def layout(self) -> Layout:
        """What the checks of the microphones need to know of the array."""
        return layout_of(self.array)

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        return self.array.grid(GRID_SIZE)

    def _rig_for(self, array: MicrophoneArray) -> Rig:
        method, regularisation, near_field = (
            self.choice.method,
            self.regularisation,
            self.near_field,
        )
        if regularisation is None:
            regularisation = getattr(method, "default_regularisation", REGULARISATION)
        if near_field is None:
            near_field = getattr(method, "default_near_field", True)
        make_rig = _rig_maker(self.rate_hz, bool(near_field))
        return make_rig(array, self.hrtf, self._grid, float(regularisation))

    def engine_for(self, mics: tuple[int, ...]) -> Engine | None:
        """For these microphones, which may repeat. None if the method cannot work with them."""
        array, method = self.array.select(mics), self.choice.method
        as_many = len(mics) == self.array.count
        if not as_many and not serves(self.choice, array):
            return None
        rig = self._rig_for(array)
        if as_many and not hasattr(method, "prepare") and not hasattr(method, "for_microphones"):
            return dataclasses.replace(self.engine, rig=rig)
        try:
            if hasattr(method, "for_microphones"):
                method = method.for_microphones(mics)
            return start_engine(self.choice.name, method, rig)
        except (TypeError, ValueError, IndexError):  # It has layers or tables of the full size.
            return None

    def stand_in_for(self, mics: tuple[int, ...]) -> Engine:
        """The baseline, which serves any microphones."""
        array = self.array.select(mics)
        return dataclasses.replace(self, choice=choose_method(BASELINE), array=array).engine


def load_setup(
    method: Method | Model | Choice | str,
    array: MicrophoneArray | str | Path,
    hrtf: Responses | str | Path | None,
    rate_hz: int,
    model: Model | str | Path | None,
    **options: Unpack[EngineOptions],
) -> Setup:
    """Check the arguments of `prepare_engine`, and load what is given by name."""
    for name in options.keys() - EngineOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    regularisation = options.get("regularisation")
    if regularisation is not None and not 0 < regularisation < math.inf:
        raise InputError(f"regularisation is {regularisation}; give a finite number above 0.")
    check_rate("the audio", rate_hz)
    if not isinstance(method, Choice):
        settings: Any = {name: x for name, x in options.items() if name in Settings._fields}
        method = choose_method(method, model, Settings(**settings))
    name = options.get("array_name", "ARRAY")
    if isinstance(array, str | Path):
        name, array = str(array), load_array(array)
    require_fit(method, array, name)
    ears = hrtf if isinstance(hrtf, Responses) else load_hrtf(hrtf)
    return Setup(method, array, ears, int(rate_hz), regularisation, options.get("near_field"))


def prepare_engine(
    method: Method | Model | str = DEFAULT,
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
) -> Engine:
    """A method made ready for one array, HRTF set and rate, for `start_stream` and `stream_step`.

    Args:
        method: A built-in name, "module:Class", any object with `estimate`, or a trained `Model`.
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
    ).engine
