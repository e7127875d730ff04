"""The measures of an output against its reference: of whole scenes, or summed block by block."""

import functools
import importlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import soxr
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import decibels
from fovbsm_jax.acoustics.stft import analyse, bin_frequencies, hop_size, in_band, stft
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.scoring.localisation import segment_at
from fovbsm_jax.filters.apply import mix
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.filters.solve import CROSSOVER_HZ
from fovbsm_jax.metrics.cues import cue_errors_of_sums
from fovbsm_jax.metrics.direct import direct_errors
from fovbsm_jax.metrics.nmse import error_powers, nmse_db
from fovbsm_jax.metrics.timbre import Bands, band_errors, bin_sums, pooled, third_octaves
from fovbsm_jax.rendering.offline import Rendering
from fovbsm_jax.simulation.scenes import Signals
from fovbsm_jax.training.sharding import start_measuring

DOMAINS = ("stft", "waveform")
_SIMULATED_HZ = (0.0, 8000.0)
"""Over which bins the NMSE of a simulated scene is averaged: the paper's, at any rate."""
RECORDED_HZ = (100.0, 7500.0)
"""The same for recordings, without their rumble and the edge of their anti-aliasing filters."""
HIGH_HZ = (8000.0, 16000.0)
"""The octave above the paper's band."""
HIGH_BAND_RATE_HZ = 36000
"""The lowest rate whose anti-aliasing filters leave all of that octave."""
_HIGH_CENTRES_HZ = HIGH_HZ[0] * 2 ** (np.array([1, 3, 5]) / 6)
_BLOCK_FRAMES = 192
"""All blocks have this length, so that one compiled program serves."""


class Sums(NamedTuple):
    """Sums over the frames, in each bin."""

    error: Float[Array, "ear bin"]
    output: Bands
    reference: Bands
    match: Complex[Array, "reference_ear output_ear bin"]
    """The reference times the conjugate of the output."""


class Scores(NamedTuple):
    """What is kept of one output: its measures by name, and its NMSE in each bin by domain."""

    measures: dict[str, float]
    nmse_by_bin_db: dict[str, np.ndarray]


def _framed(blocks: Iterable[np.ndarray], hop: int) -> Iterator[Float[np.ndarray, "2 hop n"]]:
    """Two channels as blocks of whole hops, which `analyse` turns into the frames of `stft`."""
    size, waiting = (_BLOCK_FRAMES + 1) * hop, np.zeros((2, hop), np.float32)
    for block in blocks:
        waiting = np.concatenate([waiting, block], 1, dtype=np.float32)
        while waiting.shape[1] >= size:
            yield waiting[:, :size].reshape(2, -1, hop)
            waiting = waiting[:, size - hop :]
    while waiting.shape[1]:
        yield np.pad(waiting, ((0, 0), (0, size - waiting.shape[1]))).reshape(2, -1, hop)
        waiting = waiting[:, size - hop :]


def _sums(heard: Array, wanted: Array, rate_hz: int) -> Sums:
    return Sums(
        error_powers(heard, wanted, bin_frequencies(rate_hz)),
        bin_sums(heard),
        bin_sums(wanted),
        jnp.sum(wanted[:, None] * jnp.conj(heard[None]), 2),
    )


@functools.partial(jax.jit, static_argnames="rate_hz")
def _block_sums(output: Array, reference: Array, correction: Array, rate_hz: int) -> Sums:
    return _sums(analyse(output), analyse(reference) * correction[None, None], rate_hz)


def sum_blocks(
    output: Iterable[np.ndarray],
    reference: Iterable[np.ndarray],
    rate_hz: int,
    earlier_samples: float = 0.0,
) -> Sums:
    """The sums for two signals of one length. The reference can be moved by part of a sample."""
    hop = hop_size(rate_hz)
    turns = earlier_samples * bin_frequencies(rate_hz) / rate_hz
    correction = np.exp(2j * np.pi * turns).astype(np.complex64)
    pairs = zip(_framed(output, hop), _framed(reference, hop), strict=True)
    parts = itertools.starmap(lambda *pair: _block_sums(*pair, correction, rate_hz), pairs)

    def add(total: Sums, part: Sums) -> Sums:
        return jax.tree.map(np.add, total, part)

    return functools.reduce(add, map(jax.device_get, parts))


@functools.partial(jax.jit, static_argnames=("rate_hz", "band_hz", "high_band"))
def _measures(
    sums: Sums, rate_hz: int, band_hz: tuple[float, float], high_band: bool
) -> tuple[dict[str, Any], Array]:
    frequencies_hz = bin_frequencies(rate_hz)
    by_bin_db = decibels(sums.error, sums.reference.powers).mean(0)
    scored = in_band(frequencies_hz, band_hz)
    centres_hz, members = third_octaves(frequencies_hz)
    measures = {
        "nmse_waveform_db": by_bin_db[scored].mean(),
        "nmse_low_db": by_bin_db[scored & (frequencies_hz < CROSSOVER_HZ)].mean(),
        **band_errors(pooled(sums.output, members), pooled(sums.reference, members), centres_hz),
        **cue_errors_of_sums(sums.output, sums.reference, frequencies_hz),
    }
    if high_band:
        centres_hz, members = third_octaves(frequencies_hz, _HIGH_CENTRES_HZ)
        high = band_errors(
            pooled(sums.output, members), pooled(sums.reference, members), centres_hz
        )
        measures["nmse_high_db"] = by_bin_db[in_band(frequencies_hz, HIGH_HZ)].mean()
        measures["high_colouration_db"] = high["colouration_db"]
        measures["high_level_db"] = high["treble_db"]
    return measures, by_bin_db


def _floats(measures: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(x) for name, x in measures.items()}


def _as_scores(measures: Mapping[str, Any], by_bin_db: Any) -> Scores:
    return Scores(_floats(measures), {"waveform": by_bin_db})


def scores_of(sums: Sums, rate_hz: int, band_hz: tuple[float, float], high_band: bool) -> Scores:
    """Every measure of the waveform. With `high_band`, also those from 8 to 16 kHz."""
    return _as_scores(*jax.device_get(_measures(sums, rate_hz, band_hz, high_band)))


def _direct_means(output: Array, reference: Array, dry: Array, rate_hz: int) -> dict[str, Array]:
    errors = jax.vmap(lambda source: direct_errors(output, reference, source, rate_hz))(dry)
    return jax.tree.map(jnp.mean, errors)


def direct_measures(
    output: np.ndarray, reference: np.ndarray, rate_hz: int, dry: Float[np.ndarray, "source sample"]
) -> dict[str, float]:
    """The errors of the direct sound in an excerpt, as means over its sources."""
    # Whole seconds, so that recordings of all lengths share a few compiled programs.
    padding = ((0, 0), (0, -reference.shape[1] % rate_hz))
    heard, *shared = (np.pad(signal, padding) for signal in (output, reference, dry))
    wait = start_measuring(_direct_means, {"output": heard}, *shared, rate_hz=rate_hz)
    return _floats(wait()["output"])


def without_bulk_delay(rig: Rig, microphones: Any, ears: Any) -> tuple[Any, Any]:
    """Both signals without the HRTFs' bulk delay between them, as filters see them."""
    bulk = round(rig.hrtf.bulk_delay_s * rig.rate_hz)
    return microphones[..., : microphones.shape[-1] - bulk], ears[..., bulk:]


def _scene_measures(output: Array, ears: Array, rate_hz: int) -> tuple[dict[str, Any], Array]:
    sums = _sums(stft(output, hop_size(rate_hz)), stft(ears, hop_size(rate_hz)), rate_hz)
    return _measures(sums, rate_hz, _SIMULATED_HZ, rate_hz >= HIGH_BAND_RATE_HZ)


def _filtered_nmse_db(responses: Array, microphones: Array, ears: Array, rate_hz: int) -> Array:
    spectra, reference = (stft(signal, hop_size(rate_hz)) for signal in (microphones, ears))
    return nmse_db(mix(responses, spectra), reference, bin_frequencies(rate_hz)).mean(0)


def _responses(
    rendering: Rendering, times_s: np.ndarray
) -> Complex[np.ndarray, "ear mic #frame bin"]:
    """Each frame's steady filters, or one set for all frames."""
    responses = np.conj(np.asarray(rendering.filters)).transpose(2, 3, 0, 1)
    several = len(rendering.filters) > 1
    return responses[:, :, segment_at(rendering.segments, times_s)] if several else responses


def start_scoring(
    rig: Rig,
    signals: Signals,
    outputs: Mapping[str, np.ndarray],
    filtered: Mapping[str, Rendering],
    dry: Float[np.ndarray, "talker sample"] | None = None,
) -> Callable[[], dict[str, Scores]]:
    """Start measuring each output for a scene on the devices, and give what waits for the scores.

    Those that are also in `filtered` get the paper's measure: their steady filters on the STFT.
    """
    start = functools.partial(start_measuring, rate_hz=rig.rate_hz)
    microphones, ears = without_bulk_delay(rig, *signals[:2])
    outputs = {label: x[:, -ears.shape[1] :] for label, x in outputs.items()}
    frames = jax.eval_shape(functools.partial(stft, hop=rig.hop), ears).shape[1]
    times_s = np.arange(frames) * rig.hop / rig.rate_hz
    responses = {label: _responses(x, times_s) for label, x in filtered.items()}
    waveform = start(_scene_measures, outputs, ears)
    paper = start(_filtered_nmse_db, responses, microphones, ears)
    direct: Callable[[], dict[str, Any]] = dict
    if dry is not None and len(dry):
        direct = start(_direct_means, outputs, ears, dry[:, : ears.shape[1]])

    def scores() -> dict[str, Scores]:
        found = {label: _as_scores(*x) for label, x in waveform().items()}
        scored = in_band(rig.frequencies_hz, _SIMULATED_HZ)
        for label, by_bin_db in paper().items():
            found[label].nmse_by_bin_db["stft"] = by_bin_db
            found[label].measures["nmse_stft_db"] = float(by_bin_db[scored].mean(dtype=float))
        for label, errors in direct().items():
            found[label].measures.update(_floats(errors))
        return found

    return scores


# Four models' predictions of quality. Their packages are optional, and are loaded on request.

LONGEST_EXCERPT_S = 10.0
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
    pair = np.array(
        [x[:, : round(LONGEST_EXCERPT_S * rate_hz)] for x in (reference, output)], float
    )
    if pair.shape[-1] < _SHORTEST_S * rate_hz or not pair.any(-1).all():
        return {}
    return _auditory_models(pair, rate_hz) | monaural_scores(pair, rate_hz)
