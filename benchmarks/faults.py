"""What a faulty microphone costs beyond leaving it out, and how often a healthy one is blamed.

    python benchmarks/faults.py [--method beam] [--scenes 4] [--glasses FOLDER] [--only PART]

Each scene is 3 s of one talker in a room, on `aria5`, with another microphone spoiled. The cost is
the NMSE over that of the same method and mode on the four others, in dB: the mean of the scenes.
FOLDER holds the MAT files of GlassesRoomID, for false alarms on a real device.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.signal
from markdown_tables import table

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.microphones.bands import Layout, layout_of
from fovbsm_jax.microphones.survey import survey
from fovbsm_jax.microphones.watch import Watch
from fovbsm_jax.rendering.inputs import blocks_of
from fovbsm_jax.simulation.description import Fault
from fovbsm_jax.simulation.noise import add_faults
from fovbsm_jax.simulation.rooms import PAPER_ROOMS
from fovbsm_jax.simulation.sources import read_speech

ARIA = fb.load_array("aria5")
FAULTS: dict[str, list[tuple[Any, ...]]] = {
    "All zero": [("dead",)],
    "Dies half-way": [("dead", 0, 1.5)],
    "Only hiss, -20 dB": [("dead",), ("hiss", -20)],
    "Added hiss, -10 dB": [("hiss", -10)],
    "Inverted": [("inverted",)],
    "Wind, 0 dB": [("wind", 0)],
}
"""Levels are relative to the healthy recording's."""
_DISTANCES_M = (0.5, 1.0, 0.3, 1.5)


@functools.cache
def scene(number: int) -> fb.Signals:
    """A talker at a seeded place, with sensor noise 45 dB down."""
    random = np.random.default_rng([13, number])
    talker = fb.Talker(random.uniform(-90, 90), random.uniform(-15, 15), _DISTANCES_M[number % 4])
    speech = np.roll(read_speech(default_speech_path(), 48000, 16000, 0), 11000 * number)
    description = fb.Scene(PAPER_ROOMS[1], (talker,), sensor_snr_db=45, seed=number)
    return _simulator().simulate(description, [speech])


@functools.cache
def _simulator() -> fb.Simulator:
    return fb.Simulator(ARIA, fb.load_hrtf())


def spoiled(signals: np.ndarray, mic: int, name: str) -> np.ndarray:
    """A copy with one of `FAULTS`."""
    copy, random = signals.copy(), np.random.default_rng(mic)
    for fault in FAULTS[name]:
        add_faults(copy, [Fault(mic, *fault)], float(signals.std()), 16000, random)
    return copy


@functools.cache
def _scorer() -> Callable:
    import jax

    return jax.jit(lambda x, y: fb.nmse_db(fb.stft(x), fb.stft(y), fb.bin_frequencies()).mean())


def nmse_db(binaural: np.ndarray, ears: np.ndarray) -> float:
    """Over all bins and both ears."""
    return float(_scorer()(binaural, ears))


def rendered(renderer: Any, signals: np.ndarray) -> tuple[np.ndarray, set[int]]:
    """The output without latency, and the microphones that were blamed."""
    if isinstance(renderer, fb.Renderer):
        result = renderer.render(signals)
        return result.binaural, {fault.microphone for fault in result.faults}
    renderer.reset()
    late = renderer.latency_samples
    binaural = renderer.process(np.pad(signals, ((0, 0), (0, late))))[:, late:]
    return binaural, {fault.microphone for fault in renderer.faults}


def costs(kind: type, method: str, model: str | None, scenes: int) -> dict[str, list[str]]:
    """Each fault's cost with the check, how often it was named rightly, and the cost unchecked."""
    checked, unchecked = (kind(method, model=model, check_microphones=x) for x in (True, False))
    rows: dict[str, list[tuple[float, float, bool]]] = {name: [] for name in FAULTS}
    for number in range(scenes):
        signals, ears, mic = scene(number).microphones, scene(number).ears, (2 + 2 * number) % 5
        others = [k for k in range(5) if k != mic]
        without = kind(method, ARIA.select(others), model=model)
        left_out_db = nmse_db(rendered(without, signals[others])[0], ears)
        for name, row in rows.items():
            faulty = spoiled(signals, mic, name)
            (binaural, blamed), (kept, _) = (rendered(x, faulty) for x in (checked, unchecked))
            cost_db, kept_db = (nmse_db(x, ears) - left_out_db for x in (binaural, kept))
            row.append((cost_db, kept_db, blamed == {mic}))
    cells = {}
    for name, row in rows.items():
        cost_db, kept_db, named = np.transpose(row)
        cost = f"{cost_db.mean():z.2f} ({cost_db.max():z.2f})"
        cells[name] = [cost, f"{named.sum():.0f}/{scenes}", f"{kept_db.mean():z.2f}"]
    return cells


def _glasses(folder: Path) -> Iterator[tuple[np.ndarray, Layout, int]]:
    """Three loudspeakers and the wearer's mouth, at two noise levels, on five sets of channels."""
    data = scipy.io.loadmat(folder / "glasses_on_HATS_ATFs_hor.mat")
    angles_deg = data["atfGridAziEleDeg"].T.astype(float)
    layout = layout_of(fb.measured_array(data["atfIrs"].T, *angles_deg, 48000))
    speech, random = read_speech(default_speech_path(), 144000, 48000, 0), np.random.default_rng(0)
    for name in ("leftLsp", "centerLsp", "rightLsp", "mouthSimulator"):
        room = scipy.io.loadmat(folder / f"meetingRoom_{name}.mat")["roomIRs"].T
        clean = scipy.signal.fftconvolve(room, speech[None], axes=1)[:, : len(speech)]
        clean *= 0.03 / np.median(clean.std(1))
        for snr_db in (20, 50):
            signals = clean + 0.03 * 10 ** (-snr_db / 20) * random.normal(size=clean.shape)
            for mics in (range(8), range(1, 7), range(2, 6), (0, 3, 7), (0, 7)):
                yield signals[list(mics)].astype(np.float32), layout.select(list(mics)), 48000


def false_alarms(name: str, recordings: Iterator[tuple[np.ndarray, Layout, int]]) -> list[str]:
    """How many healthy recordings are blamed for a fault or for their order."""
    counts = []
    for signals, layout, rate_hz in recordings:
        found = survey(blocks_of(signals), signals.shape[1], rate_hz, layout)
        watch, hop = Watch(layout, 0.016), 16 * rate_hz // 1000
        for block in blocks_of(signals[:, : signals.shape[1] // hop * hop])(hop):
            watch.take(block)
        alarms = found.faults or found.verdict, watch.faults or watch.verdict
        counts.append([*map(bool, alarms), bool(found.better_order(layout))])
    return [f"{len(counts)} {name}", *map(str, np.sum(counts, 0))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="beam")
    parser.add_argument("--model", help="a model's folder, in place of the shipped one")
    parser.add_argument("--scenes", type=int, default=4)
    parser.add_argument("--glasses", type=Path)
    parser.add_argument("--only", choices=("costs", "alarms"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fb.InputWarning)
    if arguments.only != "alarms":
        settings = arguments.method, arguments.model, arguments.scenes
        file, stream = (costs(kind, *settings) for kind in (fb.Renderer, fb.StreamRenderer))
        header = [cell for mode in ("File", "Stream") for cell in (mode, "Found", "Unchecked")]
        lines = ([name, *file[name], *stream[name]] for name in FAULTS)
        print(table([f"Fault, with `{arguments.method}`", *header], lines), end="\n\n", flush=True)
    if arguments.only != "costs":
        layout = layout_of(ARIA)
        healthy = ((scene(k).microphones, layout, 16000) for k in range(3 * arguments.scenes))
        alarms = [false_alarms("simulated scenes", healthy)]
        if arguments.glasses:
            alarms.append(false_alarms("recordings of real glasses", _glasses(arguments.glasses)))
        print(table(["False alarms in", "File", "Stream", "Order of channels"], alarms))
