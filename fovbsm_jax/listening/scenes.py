"""Trials rendered by our methods: the paper's two scenarios, or scenes of a data set."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import cast

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import open_recording
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.listening.stimuli import REFERENCE, Trial
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.model_files import load_model
from fovbsm_jax.methods.registry import BUILT_IN as METHODS
from fovbsm_jax.rendering.offline import Renderer
from fovbsm_jax.simulation.dataset import RATE_HZ, Example
from fovbsm_jax.simulation.rooms import PAPER_ROOMS, Room
from fovbsm_jax.simulation.scenes import Scene, Simulator, Talker
from fovbsm_jax.simulation.speech import read_speech

# Room, azimuth, elevation and DRR in dB, from the paper's listening experiment.
PAPER_SCENARIOS = {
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
    for name, path in zip(PAPER_SCENARIOS, (speech[0], speech[-1]), strict=True):
        recording = open_recording(path)
        speech_s = min(recording.frames / recording.rate_hz, _LONGEST_SPEECH_S)
        dry = read_speech(path, round(speech_s * RATE_HZ), RATE_HZ, 0.0)
        if not dry.any():
            raise InputError(f"{path}: its first channel starts with silence. Give speech.")
        room = PAPER_SCENARIOS[name][0]
        talker = _talker_with_drr(simulator, *PAPER_SCENARIOS[name])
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
