import functools
import math

import numpy as np
import pytest

import fovbsm_jax as fb
from fovbsm_jax.cli import progress
from fovbsm_jax.cli.main import main
from fovbsm_jax.compiling import stored as compiled
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.rendering import stream_renderer as live
from fovbsm_jax.simulation.speech import read_speech

ROOM = fb.Room((5.0, 4.0, 3.0), 0.3, (1.66, 2.0, 1.8))


@pytest.fixture
def fovbsm(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return its exit code and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compiled, "keep_compiled_code", lambda *_: None)
    monkeypatch.setattr(progress, "_LOG_EVERY_S", math.inf)
    monkeypatch.setattr(live, "announce_compiling", lambda: None)
    return lambda *arguments: (main(list(map(str, arguments))), capsys.readouterr().err)


@pytest.fixture(scope="session")
def simulate():
    """`simulate(*talkers, array=..., **scene)`: each talker says the packaged speech."""

    @functools.cache
    def simulator(array, near_field):
        return fb.Simulator(fb.load_array(array), fb.load_hrtf(), near_field=near_field)

    def run(*talkers, array="aria5", duration_s=3.0, near_field=False, **options):
        speech = read_speech(default_speech_path(), round(16000 * duration_s), 16000, 0)
        voices = [np.roll(speech, 15000 * k) for k in range(len(talkers))]
        scene = fb.Scene(ROOM, talkers, duration_s, **options)
        return simulator(array, near_field).simulate(scene, voices)

    return run


@pytest.fixture(scope="session")
def near(simulate):
    """One talker 0.5 m away, 40° to the left and 10° up."""
    return simulate(fb.Talker(40, 10, 0.5))


@pytest.fixture(scope="session")
def turns(simulate):
    """A talker at +45° for 3 s, then one at -35°."""
    talkers = fb.Talker(45, 0, 0.5, turns_s=((0, 3),)), fb.Talker(-35, 0, 0.6, turns_s=((3, 6),))
    return simulate(*talkers, duration_s=6.0)


@pytest.fixture(scope="session")
def renderer():
    return functools.cache(fb.Renderer)


@pytest.fixture(scope="session")
def gain_db(renderer):
    """`gain_db(binaural, signals)`: how much lower the NMSE is than BSM's."""

    def run(binaural, signals, array="aria5", head_deg=(0, 0, 0)):
        plain = renderer("bsm", array).render(signals.microphones, head_deg).binaural
        reference, frequencies_hz = fb.stft(signals.ears), fb.bin_frequencies()
        errors = [
            fb.nmse_db(fb.stft(x), reference, frequencies_hz).mean() for x in (plain, binaural)
        ]
        return float(errors[0] - errors[1])

    return run
