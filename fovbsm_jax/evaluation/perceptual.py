"""Two auditory models' predictions of quality. Their package is GPL-3, and is loaded on request."""

import numpy as np
import soxr

from fovbsm_jax.errors import InputError

LONGEST_S = 10.0
"""The models hold all their bands in memory, so they hear no more than this."""
_RATE_HZ = 44100
_SHORTEST_S = 1.0
_LEVEL_DB_SPL = 65.0
"""The reference is presented at the level of conversation, and the output with the same gain."""
_BAMQ_UNIT_DB_SPL, _GPSMQ_UNIT_DB_SPL = 115.0, 100.0
"""The level that each model takes an RMS of 1 for."""


def require_models() -> None:
    """Raise unless the models are installed."""
    try:
        import auditory_models  # noqa: F401
    except ImportError as error:
        raise InputError(
            "BAM-Q and GPSMq need the package auditory-models, which is under the GPL-3. "
            "Install fovbsm-jax[perceptual]: in a checkout, `pip install '.[perceptual]'`."
        ) from error


def predicted_quality(output: np.ndarray, reference: np.ndarray, rate_hz: int) -> dict[str, float]:
    """BAM-Q's binaural and GPSMq's monaural quality. Nothing for under a second, or silence."""
    from auditory_models import BAMQ, GPSMq

    wanted, heard = (
        soxr.resample(np.array(x[:, : round(LONGEST_S * rate_hz)].T, float), rate_hz, _RATE_HZ).T
        for x in (reference, output)
    )
    if wanted.shape[1] < _SHORTEST_S * _RATE_HZ or not (wanted.any() and heard.any()):
        return {}

    def presented(unit_db_spl: float) -> tuple[np.ndarray, np.ndarray, int]:
        gain = 10 ** ((_LEVEL_DB_SPL - unit_db_spl) / 20) / np.sqrt(np.mean(wanted**2))
        return gain * wanted, gain * heard, _RATE_HZ

    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "bamq": float(BAMQ().process(*presented(_BAMQ_UNIT_DB_SPL))["bin_q"]),
            "gpsmq": float(GPSMq(n_chan=2).process(*presented(_GPSMQ_UNIT_DB_SPL))["opm_fix"]),
        }
