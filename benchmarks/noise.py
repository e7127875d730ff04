"""How far a method raises sensor noise: with no source, and in the pauses between words.

    python benchmarks/noise.py [--methods beam bsm] [--model DIR] [--arrays aria5 my.sofa]

A figure is the output's level over one microphone's noise, in the worst octave and ear. "Pumping"
is the range of the noise's level over the 128 ms windows of all pauses.
"""

import argparse
from collections.abc import Callable

import numpy as np
import scipy.signal
from markdown_tables import table

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.simulation.sources import read_speech

RATE_HZ = 16000
OCTAVES_HZ = 1000 * 2.0 ** np.arange(-4, 4)
SNR_DB = 35
WORD_S, PAUSE_S, WORDS = 0.7, 0.8, 5
DECAY_S = 0.25
"""By this time after a word the room, whose T60 is 0.25 s, has fallen below the noise."""
WINDOW = 2048
ROOM = fb.Room((5.0, 4.0, 3.0), 0.25, (1.66, 2.0, 1.8))
Render = Callable[[np.ndarray], np.ndarray]


def octave_powers(signals: np.ndarray) -> np.ndarray:
    """The power of (channel, window, sample) in each octave, as (channel, octave)."""
    frequencies_hz, spectra = scipy.signal.welch(signals, RATE_HZ, nperseg=1024)
    ratios = frequencies_hz[None] / OCTAVES_HZ[:, None]
    return spectra.mean(1) @ ((ratios >= 2**-0.5) & (ratios < 2**0.5)).T


def worst_octave_db(output: np.ndarray, noise: np.ndarray, starts: np.ndarray) -> float:
    """The largest gain of an octave and an ear, over the windows at `starts`."""
    windows = starts[:, None] + np.arange(WINDOW)
    gains = octave_powers(output[:, windows]) / octave_powers(noise[:, windows]).mean(0)
    return float(10 * np.log10(gains.max()))


def words(array: fb.MicrophoneArray, distance_m: float) -> tuple[np.ndarray, np.ndarray]:
    """A talker who pauses, at unit power, and the starts of the windows that hold only noise."""
    period_s = WORD_S + PAUSE_S
    times_s = np.arange(round(WORDS * period_s * RATE_HZ)) / RATE_HZ
    speech = np.resize(read_speech(default_speech_path(), 2 * RATE_HZ, RATE_HZ, 0.2), len(times_s))
    scene = fb.Scene(ROOM, (fb.Talker(40, 0, distance_m),), WORDS * period_s)
    simulator = fb.Simulator(array, fb.load_hrtf())
    recording = simulator.simulate(scene, [speech * (times_s % period_s < WORD_S)]).microphones
    in_pause = np.arange((WORD_S + DECAY_S) * RATE_HZ, period_s * RATE_HZ - WINDOW, WINDOW)
    starts = np.arange(WORDS - 1)[:, None] * period_s * RATE_HZ + in_pause
    return recording / recording.std(), starts.ravel().astype(int)


def measure(render: Render, talks: list[tuple[np.ndarray, np.ndarray]]) -> list[float]:
    """With no source; between the words of the worst of `talks`; and its pumping. All in dB."""
    noise = np.random.default_rng(0).normal(size=talks[0][0].shape) * 10 ** (-SNR_DB / 20)
    everywhere = np.arange(0, noise.shape[1] - 2 * WINDOW, WINDOW)
    alone_db, pauses_db, pumping_db = worst_octave_db(render(noise), noise, everywhere), [], []
    for recording, starts in talks:
        output = render(recording + noise)
        pauses_db.append(worst_octave_db(output, noise, starts))
        powers = np.mean(output[:, starts[:, None] + np.arange(WINDOW)] ** 2, (0, 2))
        pumping_db.append(float(np.ptp(10 * np.log10(powers))))
    return [alone_db, max(pauses_db), max(pumping_db)]


def renderers(method: str, array: fb.MicrophoneArray, model: str | None) -> list[Render]:
    """The method offline and streamed, both aligned with their input."""
    offline = fb.Renderer(method, array, model=model)
    stream = fb.StreamRenderer(method, array, model=model)

    def streamed(recording: np.ndarray) -> np.ndarray:
        stream.reset()
        late = stream.latency_samples
        return stream.process(np.pad(recording, ((0, 0), (0, late))))[:, late:]

    return [lambda recording: offline.render(recording).binaural, streamed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", default=["beam"])
    parser.add_argument("--model", help="for every method that is given")
    parser.add_argument("--arrays", nargs="+", default=["aria5", "aria7", "glasses4"])
    arguments = parser.parse_args()
    rows = []
    for name in arguments.arrays:
        microphones = fb.load_array(name)
        talkers = [words(microphones, distance_m) for distance_m in (0.5, 1.5)]
        for chosen in arguments.methods:
            modes = [measure(x, talkers) for x in renderers(chosen, microphones, arguments.model)]
            cells = ("{:z.1f}, {:z.1f}".format(*pair) for pair in zip(*modes, strict=True))
            rows.append([f"`{name}`, `{chosen}`", *cells])
    print(table(["Array and method", "No source", "In the pauses", "Pumping"], rows))
