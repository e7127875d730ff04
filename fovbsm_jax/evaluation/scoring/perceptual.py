"""Four models' predictions of quality. Their packages are optional, and are loaded on request."""

import importlib

import numpy as np
import soxr

from fovbsm_jax.errors import InputError

LONGEST_S = 10.0
"""The models hold all their bands in memory, so they hear no more than this."""
_SHORTEST_S = 1.0
_LEVEL_DB_SPL = 65.0
"""The reference is presented at the level of conversation, and the output with the same gain."""
_BAMQ_UNIT_DB_SPL, _GPSMQ_UNIT_DB_SPL, _ZIMTOHRLI_UNIT_DB_SPL = 115.0, 100.0, 81.3
"""The level that each model takes an RMS of 1 for."""
_PACKAGES = {
    "auditory_models": "BAM-Q and GPSMq need the package auditory-models, which is under the GPL-3",
    "pesq": "PESQ needs the package pesq",
    "zimtohrli": "Zimtohrli needs the package zimtohrli",
}


def require_models() -> None:
    """Raise unless the models are installed."""
    missing = []
    for module, need in _PACKAGES.items():
        try:
            importlib.import_module(module)
        except ImportError:
            missing.append(need)
    if missing:
        raise InputError(
            f"{'; '.join(missing)}. Install fovbsm-jax[perceptual]: in a checkout, "
            "`pip install '.[perceptual]'`."
        )


def _presented(pair: np.ndarray, rate_hz: int, model_hz: int, unit_db_spl: float) -> np.ndarray:
    """A reference and an output, as (2, ear, sample), at a model's rate and on its scale."""
    pair = np.array([soxr.resample(signal.T, rate_hz, model_hz).T for signal in pair])
    return pair * 10 ** ((_LEVEL_DB_SPL - unit_db_spl) / 20) / np.sqrt(np.mean(pair[0] ** 2))


def _auditory_models(pair: np.ndarray, rate_hz: int) -> dict[str, float]:
    from auditory_models import BAMQ, GPSMq

    with np.errstate(divide="ignore", invalid="ignore"):
        binaural = BAMQ().process(*_presented(pair, rate_hz, 44100, _BAMQ_UNIT_DB_SPL), 44100)
        monaural = GPSMq(n_chan=2).process(
            *_presented(pair, rate_hz, 44100, _GPSMQ_UNIT_DB_SPL), 44100
        )
    return {"bamq": float(binaural["bin_q"]), "gpsmq": float(monaural["opm_fix"])}


def monaural_scores(pair: np.ndarray, rate_hz: int) -> dict[str, float]:
    """Wide-band PESQ and Zimtohrli as means over the ears. PESQ needs to find speech in both."""
    import pesq
    import zimtohrli

    ears = _presented(pair, rate_hz, 48000, _ZIMTOHRLI_UNIT_DB_SPL)
    scores = {"zimtohrli": float(np.mean(list(map(zimtohrli.mos_from_signals, *ears))))}
    ears = _presented(pair, rate_hz, 16000, _LEVEL_DB_SPL)  # PESQ sets the level itself.
    try:
        by_ear = [pesq.pesq(16000, *ear, "wb") for ear in zip(*ears, strict=True)]
    except pesq.NoUtterancesError:
        return scores
    return {"pesq": float(np.mean(by_ear))} | scores


def predicted_quality(output: np.ndarray, reference: np.ndarray, rate_hz: int) -> dict[str, float]:
    """Each model's prediction. There is none for under a second, or if an ear is silent."""
    pair = np.array([x[:, : round(LONGEST_S * rate_hz)] for x in (reference, output)], float)
    if pair.shape[-1] < _SHORTEST_S * rate_hz or not pair.any(-1).all():
        return {}
    return _auditory_models(pair, rate_hz) | monaural_scores(pair, rate_hz)
