"""Recognising spectra in which a delay is exp(+iωτ), as acoustic solvers write it.

SOFA does not record the convention. Read with ours, such spectra give responses that run backwards
in time, so the receiver that faces a source hears it last.
"""

from contextlib import suppress

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.sofa.file import SofaFile
from fovbsm_jax.io.sofa.geometry import receiver_positions

# Differences between receivers that are smaller than these, as RMS values, say nothing.
_CLEAR_LEVEL_DB, _CLEAR_TIME_S, _CLEAR_DISTANCE_M = 0.5, 5e-6, 1e-3
_CLEAR_CORRELATION = 0.5


def runs_backwards(
    file: SofaFile,
    responses: Float[np.ndarray, "direction receiver tap"],
    rate_hz: float,
    directions: Float[np.ndarray, "direction 3"],
) -> bool:
    """Whether the nearer receivers are the later ones.

    On a head or a baffle, the nearer one is the louder one. An array without such a shadow is
    judged by `ReceiverPosition`, but never a pair: for ears it is often the wrong way round.
    """
    energy = np.cumsum(responses**2, -1)
    sounding = (np.isfinite(energy[..., -1]) & (energy[..., -1] > 0)).all(1)
    if not sounding.any():
        return False
    energy, receivers = energy[sounding], responses.shape[1]
    # Unlike an onset, the time of half the energy is the same point in a reversed response.
    lateness_s = _contrasts(np.sum(energy < energy[..., -1:] / 2, -1) / rate_hz)
    if lateness_s.std() < _CLEAR_TIME_S:
        return False
    levels_db = _contrasts(10 * np.log10(energy[..., -1]))
    if levels_db.std() > _CLEAR_LEVEL_DB:
        return _correlated(levels_db, lateness_s)
    with suppress(InputError):  # Nothing else needs an array's ReceiverPosition to be valid.
        if len(positions_m := receiver_positions(file)) == receivers > 2:
            nearer_m = _contrasts(directions[sounding] @ positions_m.T)
            return nearer_m.std() > _CLEAR_DISTANCE_M and _correlated(nearer_m, lateness_s)
    return False


def _contrasts(values: Float[np.ndarray, "direction receiver"]) -> np.ndarray:
    """Without what belongs to one measurement, or to one receiver's gain and latency."""
    values = values - values.mean(1, keepdims=True)
    return values - values.mean(0)


def _correlated(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.mean(first * second) > _CLEAR_CORRELATION * first.std() * second.std())
