"""The signals of each screen: a user's own or rendered by us, with anchors, at equal loudness."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyloudnorm
import scipy.signal
import soxr

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio import find_audio, open_recording
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.methods.model import Model, load_model
from fovbsm_jax.methods.registry import BUILT_IN as METHODS
from fovbsm_jax.rendering.offline import Renderer
from fovbsm_jax.simulation.dataset import RATE_HZ, Example
from fovbsm_jax.simulation.rooms import PAPER_ROOMS, Room
from fovbsm_jax.simulation.scenes import Scene, Simulator, Talker
from fovbsm_jax.simulation.sources import read_speech

# The signals of one screen, and a folder of the user's own.

REFERENCE = "reference"
TRAINING = "training"
LOW_ANCHOR, MID_ANCHOR = "anchor35", "anchor70"
"""As webMUSHRA calls them."""
MOST_SIGNALS = 12
SHORTEST_S, LONGEST_S = 0.5, 60.0
_LAYOUT = "Lay the files out as SCENE/reference.wav and SCENE/METHOD.wav."


@dataclass(frozen=True)
class Trial:
    """One scene: a signal [2, sample] for `REFERENCE` and each method, and where they came from."""

    scene: str
    rate_hz: int
    signals: dict[str, np.ndarray]
    origin: dict[str, Any]


def read_stimuli(folder: Path) -> list[Trial]:
    """A trial for each folder that holds audio. One named `TRAINING` may have other methods."""
    scenes: dict[Path, dict[str, Path]] = defaultdict(dict)
    for path in find_audio(folder):
        method = path.stem.strip()
        method = REFERENCE if method.casefold() in (REFERENCE, "ref") else method
        if (other := scenes[path.parent].setdefault(method, path)) != path:
            raise InputError(f"{path}: {other.name} is '{method}' too. Remove one of them.")
    names = {
        place: place.relative_to(folder).as_posix() if place != folder else folder.resolve().name
        for place in scenes
    }
    rated = [place for place in scenes if names[place] != TRAINING]
    if not rated:
        raise InputError(f"{folder}: there are no audio files to rate. {_LAYOUT}")
    for place, files in scenes.items():
        if REFERENCE not in files or len(files) < 2:
            raise InputError(f"{place}: it needs a reference and at least one method. {_LAYOUT}")
    methods = {method for place in rated for method in scenes[place]}
    for place in rated:
        if missing := sorted(methods - set(scenes[place])):
            raise InputError(
                f"{place}: there is no {missing[0]}.wav, as other scenes have. "
                "The analysis needs every method in every scene."
            )
    return [_read_trial(names[place], files) for place, files in scenes.items()]


def _read_trial(scene: str, files: dict[str, Path]) -> Trial:
    recordings = {method: open_recording(path) for method, path in files.items()}
    rate_hz = recordings[REFERENCE].rate_hz
    for recording in recordings.values():
        if recording.channels > 2:
            raise InputError(
                f"{recording.name}: {recording.channels} channels, but headphones play two. "
                "Render it first, with `fovbsm render`."
            )
        if recording.rate_hz != rate_hz:
            raise InputError(
                f"{recording.name}: {recording.rate_hz} Hz, but its reference has {rate_hz} Hz. "
                "Resample the scene's files to one rate."
            )
        if not SHORTEST_S <= recording.frames / rate_hz <= LONGEST_S:
            raise InputError(
                f"{recording.name}: it lasts {recording.frames / rate_hz:.2f} s. "
                f"Give {SHORTEST_S:g} to {LONGEST_S:g} s; about 10 s is usual."
            )
    shortest = min(recordings.values(), key=lambda recording: recording.frames)
    if any(recording.frames != shortest.frames for recording in recordings.values()):
        warnings.warn(
            f"{shortest.name}: the scene's longer files were cut to this one's length. "
            "Check that they start together.",
            InputWarning,
            stacklevel=2,
        )
    signals = {
        method: np.broadcast_to(recording.read()[:, : shortest.frames], (2, shortest.frames))
        for method, recording in recordings.items()
    }
    return Trial(scene, rate_hz, signals, {"folder": files[REFERENCE].parent})


# Trials rendered by our methods: the paper's two scenarios, or scenes of a data set.

# Room, azimuth, elevation and DRR in dB, from the paper's listening experiment.
_PAPER_SCENARIOS = {
    "high-drr": (PAPER_ROOMS[0], 60.0, -18.0, 12.1),
    "low-drr": (PAPER_ROOMS[1], -50.0, 24.0, 4.4),
}
_LONGEST_SPEECH_S = 10


def load_models(methods: Sequence[str], folders: Sequence[Path]) -> dict[str, Model | None]:
    """Each method with its model from `folders`, or None for the shipped one or for no model."""
    models: dict[str, Model | None] = {}
    for name in ",".join(methods).split(","):
        if name not in METHODS:
            raise InputError(f"--methods: no method '{name}'. {suggestion(name, METHODS)}")
        models[cast(str, name)] = None
    for folder in folders:
        model = load_model(folder)
        method = model.architecture.method
        if method not in models:
            raise InputError(f"--model {folder}: this is a {method} model. Add it to --methods.")
        if models[method] is not None:
            raise InputError(f"--model {folder}: this is a second {method} model. Give one.")
        models[method] = model
    return models


def paper_examples(simulator: Simulator, speech: Sequence[Path]) -> Iterator[tuple[str, Example]]:
    """The two scenarios, spoken by the first and the last file of `speech`."""
    for name, path in zip(_PAPER_SCENARIOS, (speech[0], speech[-1]), strict=True):
        recording = open_recording(path)
        speech_s = min(recording.frames / recording.rate_hz, _LONGEST_SPEECH_S)
        dry = read_speech(path, round(speech_s * RATE_HZ), RATE_HZ, 0.0)
        if not dry.any():
            raise InputError(f"{path}: its first channel starts with silence. Give speech.")
        room = _PAPER_SCENARIOS[name][0]
        talker = _talker_with_drr(simulator, *_PAPER_SCENARIOS[name])
        scene = Scene(room, (talker,), duration_s=speech_s + room.t60_s)
        yield name, Example(scene, simulator.simulate(scene, [dry]), (str(path),))


def render_trial(name: str, example: Example, renderers: Mapping[str, Renderer]) -> Trial:
    """The scene's ear signals as the reference, and what each method makes of its microphones."""
    microphones, ears, t60_s, drr_db = example.signals
    head_deg = (example.scene.yaw_deg, 0, 0)
    signals = {REFERENCE: np.asarray(ears)} | {
        method: renderer.render(np.asarray(microphones), head_deg=head_deg).binaural
        for method, renderer in renderers.items()
    }
    measured = {"speech": example.speech, "measured_t60_s": t60_s, "drr_db": drr_db}
    return Trial(name, RATE_HZ, signals, asdict(example.scene) | measured)


def _talker_with_drr(
    simulator: Simulator, room: Room, azimuth_deg: float, elevation_deg: float, drr_db: float
) -> Talker:
    """The paper gives no distances, so step towards its DRR by the inverse-square law."""
    talker = Talker(azimuth_deg, elevation_deg, 0.5)
    for _ in range(5):
        probe = simulator.simulate(Scene(room, (talker,), duration_s=0.05), [np.ones(1)])
        if abs(excess_db := probe.drr_db[0] - drr_db) < 0.05:
            break
        talker = Talker(azimuth_deg, elevation_deg, talker.distance_m * 10 ** (excess_db / 20))
    return talker


# What is done to the stimuli before they are heard: anchors, loudness, headphone filter.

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
