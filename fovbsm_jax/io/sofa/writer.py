"""Writing impulse responses as SOFA GeneralFIR."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.paths import StrPath


def write_general_fir(
    path: StrPath,
    responses: np.ndarray,
    rate_hz: float,
    sources: np.ndarray,
    attributes: Mapping[str, str],
) -> None:
    """Write [measurement, receiver, tap], with sources as (azimuth, elevation, distance)."""
    import sofar

    if Path(path).suffix.lower() != ".sofa":
        raise InputError(f"{path}: the name of a SOFA file must end in .sofa. Change the suffix.")
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR = np.asarray(responses, float)
    sofa.Data_SamplingRate = float(rate_hz)
    sofa.Data_Delay = np.zeros((1, responses.shape[1]))
    sofa.ReceiverPosition = np.zeros((responses.shape[1], 3))
    sofa.SourcePosition = sources
    for name, value in attributes.items():
        assign = sofa.__setattr__ if hasattr(sofa, f"GLOBAL_{name}") else sofa.add_attribute
        assign(f"GLOBAL_{name}", value)
    with atomic_path(path) as temporary:
        try:
            sofar.write_sofa(str(temporary), sofa)
        except (RuntimeError, UnicodeError) as error:
            raise InputError(f"{path}: writing failed ({error}). Try another path.") from error
