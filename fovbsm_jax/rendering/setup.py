"""From a method's name, an array and an HRTF set to an `Engine`."""

import functools
import shlex
from collections.abc import Callable
from pathlib import Path

import jax

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import GRID_SIZE, rig_on_grid
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.compiled import stored_jit
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.limits import check_rate
from fovbsm_jax.methods.engine import METHODS, Engine, Method
from fovbsm_jax.methods.focus.search import MOST_SOURCES, prepare_searcher
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.model_files import fits_array, load_model

_prepare_searcher = stored_jit(prepare_searcher)


@functools.cache
def _rig_maker(rate_hz: int) -> Callable:
    return stored_jit(functools.partial(rig_on_grid, rate_hz=rate_hz))


def _model_for(
    method: str, model: Model | str | Path | None, array: MicrophoneArray, name: str
) -> Model:
    loaded = model if isinstance(model, Model) else load_model(model or method)
    if (kind := loaded.architecture.method) != method:
        raise InputError(f"this model is for the method {kind}, not {method}. Use --method {kind}.")
    if not fits_array(loaded, array):
        raise InputError(
            f"this model was trained for the array {loaded.array_name}, not for {name}. Use "
            "--method focus, which serves any array, or train one and give it with --model:\n"
            f"  fovbsm simulate --speech SPEECH --array {shlex.quote(name)} --out my-scenes\n"
            "  fovbsm train --data my-scenes --out my-model"
        )
    return loaded


def prepare_engine(
    method: Method = "focus",
    array: MicrophoneArray | str | Path = "aria5",
    hrtf: Responses | str | Path | None = None,
    rate_hz: int = 16000,
    model: Model | str | Path | None = None,
    *,
    view: FieldOfView = FieldOfView(),
    most_sources: int = MOST_SOURCES,
    array_name: str = "ARRAY",
) -> Engine:
    """Load what is given by name. `model` defaults to the shipped one; `view` concerns `fov`.

    `most_sources` concerns `focus`. Messages use `array_name` for an array given as an object.
    """
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}. Choose from {', '.join(METHODS)}.")
    if model is not None and method not in ("net", "focus"):
        raise InputError(f"the method {method} uses no model. Leave --model out.")
    if not 1 <= most_sources <= 8:
        raise InputError(f"the search takes 1 to 8 sources, not {most_sources}.")
    check_rate("the audio", rate_hz)
    name = str(array) if isinstance(array, str | Path) else array_name
    microphones = load_array(array) if isinstance(array, str | Path) else array
    network = (
        _model_for(method, model, microphones, name).network if method in ("net", "focus") else None
    )
    ears = hrtf if isinstance(hrtf, Responses) else load_hrtf(hrtf)
    rig = _rig_maker(int(rate_hz))(microphones, ears, microphones.grid(GRID_SIZE))
    searcher = _prepare_searcher(rig) if method.startswith("focus") else None
    return jax.device_put(
        Engine(method, rig, searcher, network, view if method == "fov" else None, most_sources)
    )
