"""Binaural rendering from wearable microphone arrays: BSM, FoV-BSM-Net and `focus`, in JAX.

The names in `__all__` are the public API. Each loads on first use, which keeps `--help` quick.
"""

import importlib
from typing import Any

_PUBLIC = {
    "acoustics.arrays": "FreeFieldArray RigidSphereArray",
    "acoustics.directions": "angles_deg fibonacci_grid unit_vector",
    "acoustics.steering": "free_field_steering open_sphere_steering rigid_sphere_steering",
    "acoustics.stft": "bin_frequencies istft stft",
    "errors": "InputError InputWarning",
    "evaluation.gradients": "check_gradients",
    "evaluation.sweep": "sweep",
    "filters.apply": "apply_filters convolve fir_taps reproduced_hrtf",
    "filters.design": "prepare_design",
    "filters.masks": "FieldOfView hard_mask soft_mask",
    "filters.rig": "Estimate Sources design_filters prepare_rig turn_head",
    "filters.solve": "solve",
    "io.arrays": "load_array measured_array save_array_sofa",
    "io.hrtf": "load_hrtf",
    "methods.model_files": "load_model",
    "methods.focus.search": "prepare_searcher",
    "methods.focus.summary": "locate_sources",
    "metrics.cues": "cue_errors icld_db ild_db ipd_deg itd_s",
    "metrics.nmse": "nmse_db",
    "rendering.head": "HeadTrack",
    "rendering.live": "StreamRenderer",
    "rendering.offline": "Renderer",
    "rendering.setup": "prepare_engine",
    "rendering.streaming": "start_stream stream_step",
    "simulation.dataset": "Dataset",
    "simulation.rooms": "Room",
    "simulation.scenes": "Scene Simulator Talker",
    "methods.net.losses": "total_loss view_losses",
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
