"""From a method, an array and an HRTF set to an `Engine`."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.design import REGULARISATION
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import GRID_SIZE, Rig, rig_on_grid
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.compiled import stored_jit
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.limits import check_rate
from fovbsm_jax.methods.engine import Engine, start_engine
from fovbsm_jax.methods.interface import Method
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.registry import DEFAULT, Settings, choose_method, require_fit


def _rig(
    rate_hz: int, near_field: bool, array: MicrophoneArray, hrtf: Responses, grid: Any, scale: float
) -> Rig:
    return rig_on_grid(array, hrtf, grid, rate_hz, scale, near_field)


@functools.cache
def _rig_maker(rate_hz: int, near_field: bool) -> Callable:
    return stored_jit(functools.partial(_rig, rate_hz, near_field))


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
    """Load what is given by name. `model` defaults to the shipped one; `view` concerns `fov`.

    `most_sources` concerns `focus`. Messages use `array_name` for an array given as an object.
    """
    if regularisation is not None and not 0 < regularisation < math.inf:
        raise InputError(f"regularisation is {regularisation}; give a finite number above 0.")
    check_rate("the audio", rate_hz)
    choice = choose_method(method, model, Settings(view, most_sources, voice, voice_gain_db))
    microphones = load_array(array) if isinstance(array, str | Path) else array
    require_fit(choice, microphones, str(array) if isinstance(array, str | Path) else array_name)
    ears = hrtf if isinstance(hrtf, Responses) else load_hrtf(hrtf)
    if regularisation is None:
        regularisation = getattr(choice.method, "default_regularisation", REGULARISATION)
    if near_field is None:
        near_field = getattr(choice.method, "default_near_field", True)
    make_rig = _rig_maker(int(rate_hz), bool(near_field))
    rig = make_rig(microphones, ears, microphones.grid(GRID_SIZE), float(regularisation))
    return start_engine(choice.name, choice.method, rig)
