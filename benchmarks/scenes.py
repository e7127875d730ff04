"""The audio that the benchmarks work on."""

import numpy as np

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.simulation.rooms import PAPER_ROOMS
from fovbsm_jax.simulation.scenes import Signals
from fovbsm_jax.simulation.sources import read_speech


def conversation() -> Signals:
    """Twelve seconds of three talkers who take turns, at 16 kHz."""
    talkers = (
        fb.Talker(40, 0, 0.6, turns_s=((0, 3), (9, 12))),
        fb.Talker(-30, 10, 1.0, turns_s=((3, 6),)),
        fb.Talker(5, -10, 2.0, turns_s=((6, 9),)),
    )
    speech = read_speech(default_speech_path(), 12 * 16000, 16000, 0)
    simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf())
    return simulator.simulate(fb.Scene(PAPER_ROOMS[1], talkers, 12), [speech] * 3)


def save_recording(path: str) -> dict:
    """Keep the conversation's microphones, so that every version is timed on the same samples."""
    np.save(path, conversation().microphones)
    return {}
