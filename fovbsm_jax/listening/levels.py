"""What is done to the stimuli before they are heard: anchors, loudness, headphone filter."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyloudnorm
import scipy.signal
import soxr

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio import open_recording
from fovbsm_jax.listening.stimuli import LOW_ANCHOR, MID_ANCHOR, MOST_SIGNALS, REFERENCE, Trial

_TRANSITION_HZ = 500
_CEILING = 10 ** (-1 / 20)
_LONGEST_FILTER_S = 2


def add_anchors(trial: Trial) -> Trial:
    """Add ITU-R BS.1534-3's low-passed references, at 3.5 and at 7 kHz."""
    if LOW_ANCHOR in trial.signals or trial.rate_hz <= 8000:
        had = LOW_ANCHOR in trial.signals
        cause = f"has an {LOW_ANCHOR} already" if had else "has nothing above 4 kHz"
        raise InputError(f"scene {trial.scene}: it {cause}. Leave out --anchor.")
    signals = trial.signals | {LOW_ANCHOR: _low_passed(trial, 3500)}
    if MID_ANCHOR not in signals:
        if trial.rate_hz > 2 * (7000 + _TRANSITION_HZ) and len(signals) < MOST_SIGNALS:
            signals[MID_ANCHOR] = _low_passed(trial, 7000)
        else:
            message = (
                f"scene {trial.scene}: it gets no {MID_ANCHOR}, which needs a rate above 15 kHz "
                "and room on the screen."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return replace(trial, signals=signals)


def _low_passed(trial: Trial, edge_hz: float) -> np.ndarray:
    """The reference without delay: flat to the edge, and 55 dB down after the transition."""
    count, beta = scipy.signal.kaiserord(60, _TRANSITION_HZ / (trial.rate_hz / 2))
    middle_hz = edge_hz + _TRANSITION_HZ / 2
    taps = scipy.signal.firwin(count | 1, middle_hz, window=("kaiser", beta), fs=trial.rate_hz)
    return scipy.signal.fftconvolve(trial.signals[REFERENCE], taps[None], "same", axes=1)


def match_loudness(trial: Trial, target_lufs: float) -> Trial:
    """Give every signal this ITU-R BS.1770 loudness, with one gain for both ears."""
    meter, signals = pyloudnorm.Meter(trial.rate_hz), {}
    for method, signal in trial.signals.items():
        if not (peak := np.abs(signal).max()) > 0:
            raise InputError(f"scene {trial.scene}: {method} is silent. Replace it.")
        # The meter ignores what is below -70 LUFS, so measure near the level to come.
        signal = signal / peak
        for _ in range(2):
            if not math.isfinite(lufs := meter.integrated_loudness(signal.T)):
                raise InputError(f"scene {trial.scene}: {method} is nearly silent. Replace it.")
            signal = signal * 10 ** ((target_lufs - lufs) / 20)
        signals[method] = signal
    return replace(trial, signals=signals)


def compensate(trial: Trial, path: Path) -> Trial:
    """Apply a headphone filter, without its delay and at unit power gain from 200 Hz to 3 kHz."""
    recording = open_recording(path)
    if recording.channels > 2 or recording.frames > _LONGEST_FILTER_S * recording.rate_hz:
        raise InputError(
            f"{path}: this is no headphone filter. Give an impulse response of one or two "
            f"channels and at most {_LONGEST_FILTER_S} s."
        )
    taps = np.pad(recording.read(), ((0, 0), (recording.rate_hz // 20,) * 2))
    if recording.rate_hz != trial.rate_hz:
        taps = soxr.resample(taps.T, recording.rate_hz, trial.rate_hz, "VHQ").T
    frequencies_hz = np.fft.rfftfreq(taps.shape[1], 1 / trial.rate_hz)
    band = np.fft.rfft(taps)[:, (frequencies_hz >= 200) & (frequencies_hz <= 3000)]
    if not (power := np.mean(np.abs(band) ** 2, 1)).all():
        raise InputError(f"{path}: a channel of this filter is silent. Export it again.")
    taps, delay = taps / np.sqrt(power.mean()), np.abs(taps).sum(0).argmax()
    signals = {
        method: scipy.signal.fftconvolve(signal, taps, axes=1)[:, delay : delay + signal.shape[1]]
        for method, signal in trial.signals.items()
    }
    return replace(trial, signals=signals)


def leave_headroom(trials: Sequence[Trial]) -> tuple[list[Trial], float]:
    """Lower the whole test alike until it peaks at -1 dBFS or less. Also returns the gain in dB."""
    peak = max(np.abs(signal).max() for trial in trials for signal in trial.signals.values())
    if peak <= _CEILING:
        return list(trials), 0.0
    gain = _CEILING / peak
    gain_db = 20 * math.log10(gain)
    message = f"all stimuli were lowered by {-gain_db:.1f} dB, so that none clips."
    warnings.warn(message, InputWarning, stacklevel=2)
    return [
        replace(trial, signals={method: gain * signal for method, signal in trial.signals.items()})
        for trial in trials
    ], gain_db
