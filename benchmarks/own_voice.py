"""Score the wearer's own voice: python benchmarks/own_voice.py DATA [--model FOLDER]

DATA holds `glasses/` (GlassesRoomID: Deppisch, Meyer-Kahlen and Amengual Garí 2024, CC BY-NC 4.0)
and `librispeech/`. On the real glasses the two rear microphones stand in for the ears. The speakers
are those of the test split, and the one who enrols is never the one who is scored.
"""

import argparse
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.signal
import soxr
from markdown_tables import table

import fovbsm_jax as fb
from fovbsm_jax.simulation.sources import list_speech, read_speech, split_speakers

MEASURED_HZ, RATE_HZ = 48000, 16000
DURATION_S, ENROLMENT_S, TURN_S = 6, 10, 1.5
LENGTH = DURATION_S * RATE_HZ
SENSOR_NOISE_DB = -50
EARS = [7, 0]
MICROPHONES = {"six": [1, 2, 3, 4, 5, 6], "four": [2, 3, 4, 5]}
LOUDSPEAKERS = ("leftLsp", "centerLsp", "rightLsp")
GAINS_DB = (6, -10, -20, -60)
WEARERS_TURN = np.arange(LENGTH) // (TURN_S * RATE_HZ) % 2 == 1
FREQUENCIES_HZ = fb.bin_frequencies(RATE_HZ)
SCORED = (FREQUENCIES_HZ >= 100) & (FREQUENCIES_HZ <= 7500)


class Take(NamedTuple):
    """What the microphones and the ears hear."""

    microphones: np.ndarray
    ears: np.ndarray


def speech(data: Path, count: int) -> list[np.ndarray]:
    """Ten seconds of each of so many test speakers."""
    files = list_speech(data / "librispeech")
    speakers = split_speakers(list(files), ["test"])["test"]
    paths = [data / "librispeech" / files[speaker][0] for speaker in speakers[:count]]
    return [read_speech(path, ENROLMENT_S * RATE_HZ, RATE_HZ, 0.0) for path in paths]


def in_meeting_room(data: Path, source: str, dry: np.ndarray) -> np.ndarray:
    """All eight channels, at a level that is the same at the ears for every source."""
    responses = scipy.io.loadmat(data / f"glasses/meetingRoom_{source}.mat")["roomIRs"]
    responses = soxr.resample(responses, MEASURED_HZ, RATE_HZ).T
    wet = scipy.signal.fftconvolve(responses, dry[None], axes=1)[:, : len(dry)]
    return 0.003 * wet / wet[EARS].std()


def take_of(sound: np.ndarray, mics: list[int]) -> Take:
    """Some microphones, with sensor noise, and the ears."""
    noise = np.random.default_rng(0).normal(size=sound[mics].shape)
    return Take(sound[mics] + 10 ** (SENSOR_NOISE_DB / 20) * sound[mics].std() * noise, sound[EARS])


@jax.jit
def _errors(output: jax.Array, ears: jax.Array) -> tuple[jax.Array, jax.Array]:
    nmse_db = fb.nmse_db(fb.stft(output), fb.stft(ears), FREQUENCIES_HZ)[:, SCORED].mean()
    return nmse_db, fb.colouration_db(output, ears)


def render(renderer: Any, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output, in line with the input, and for each sample whether the wearer is reported."""
    reported = np.zeros(LENGTH, bool)
    if isinstance(renderer, fb.Renderer):
        rendering = renderer.render(signals)
        for _, start_s, end_s in rendering.events:
            reported[round(start_s * RATE_HZ) : round(end_s * RATE_HZ)] = True
        return rendering.binaural, reported
    renderer.reset()
    hop, late, blocks = renderer.engine.rig.hop, renderer.latency_samples, []
    padded = np.pad(signals, ((0, 0), (0, 2 * hop))).astype(np.float32)
    for start in range(0, padded.shape[1], hop):
        blocks.append(renderer.process(padded[:, start : start + hop]))
        reported[start : start + hop] = "wearer" in renderer.happening()
    return np.concatenate(blocks, 1)[:, late : late + LENGTH], reported


def scores(renderer: Any, takes: list[Take]) -> np.ndarray:
    """The mean NMSE and colouration in dB, and the share of the time with the wearer reported."""
    rows = []
    for take in takes:
        output, reported = render(renderer, take.microphones)
        rows.append([*_errors(output, take.ears.astype(np.float32)), reported.mean()])
    return np.mean(rows, 0)


def print_table(header: list[str], rows: list[list[Any]], labels: int = 2) -> None:
    """A pair of scores is one cell."""
    cells = ([x if isinstance(x, str) else f"{x[0]:+.2f}, {x[1]:.2f}" for x in row] for row in rows)
    print(table(header, cells, labels), end="\n\n", flush=True)


def level_db(output: np.ndarray, reference: np.ndarray) -> str:
    """The change of the power."""
    return f"{10 * np.log10(np.sum(output**2) / np.sum(reference**2)):+z.1f}"


class Glasses:
    """The real glasses, and what they hear in the meeting room."""

    def __init__(self, data: Path, method: str, model: Path | None) -> None:
        stored = scipy.io.loadmat(data / "glasses/glasses_on_HATS_ATFs_hor.mat")
        responses, angles_deg = stored["atfIrs"].transpose(2, 1, 0), stored["atfGridAziEleDeg"].T
        self.array = fb.measured_array(responses, *angles_deg, MEASURED_HZ)
        self.method, self.model = method, model
        enrolling, *others = speech(data, 1 + 2 * len(LOUDSPEAKERS))
        self.enrolment = in_meeting_room(data, "mouthSimulator", enrolling)
        self.sounds: dict[str, list[np.ndarray]] = {}
        for source, own, other in zip(LOUDSPEAKERS, others[::2], others[1::2], strict=True):
            own, other = own[:LENGTH], other[:LENGTH]
            mouth = functools.partial(in_meeting_room, data, "mouthSimulator")
            talker = functools.partial(in_meeting_room, data, source)
            alone, silent = mouth(own), talker(other)
            in_turns = mouth(own * WEARERS_TURN) + talker(other * ~WEARERS_TURN)
            sounds = {
                "alone": alone,
                "at once": alone + silent,
                "turns": in_turns,
                "silent": silent,
            }
            for name, sound in sounds.items():
                self.sounds.setdefault(name, []).append(sound)

    def voices(self, mics: list[int]) -> dict[str, Any]:
        """Each way to say who wears them."""
        recording, ears = take_of(self.enrolment, mics)
        return {
            "Not looked for": "off",
            "No set-up": "auto",
            "Enrolled": fb.enrol_voice(recording, RATE_HZ),
            "Enrolled with ears": fb.enrol_voice(recording, RATE_HZ, ears),
        }

    def renderer(self, kind: Any, mics: list[int], **options: Any) -> Any:
        """A `Renderer` or a `StreamRenderer` for these microphones."""
        ears = self.array.select(EARS).responses
        array, options = self.array.select(mics), options | {"check_microphones": False}
        return kind(self.method, array, ears, RATE_HZ, self.model, **options)

    def takes(self, name: str, mics: list[int]) -> list[Take]:
        """One for each loudspeaker."""
        return [take_of(sound, mics) for sound in self.sounds[name]]


def real_table(glasses: Glasses, sizes: list[str]) -> None:
    """NMSE and colouration, alone, together with a talker, in turns, and with the wearer silent."""
    columns, rows = ["Alone", "At once", "In turns", "Wearer silent"], []
    for size in sizes:
        mics = MICROPHONES[size]
        for label, voice in glasses.voices(mics).items():
            renderer = glasses.renderer(fb.Renderer, mics, voice=voice)
            found = [scores(renderer, glasses.takes(name, mics)) for name in glasses.sounds]
            reported = f"{found[0][2]:.0%}, {found[-1][2]:.0%}"
            rows.append([size.capitalize(), label, *found, reported])
    print_table(["Microphones", "Wearer", *columns, "Reported when alone, silent"], rows)


def stream_table(glasses: Glasses, sizes: list[str]) -> None:
    """The same streamed, which is slow, so only where there is a target."""
    wanted = {
        "Not looked for": ("silent",),
        "No set-up": ("alone", "turns", "silent"),
        "Enrolled with ears": ("alone", "at once", "silent"),
    }
    columns, rows = ["Alone", "At once", "In turns", "Wearer silent, talker ahead"], []
    for size in sizes:
        mics = MICROPHONES[size]
        voices, takes = glasses.voices(mics), {x: glasses.takes(x, mics) for x in glasses.sounds}
        takes["silent"] = [takes["silent"][LOUDSPEAKERS.index("centerLsp")]]
        for label, names in wanted.items():
            renderer = glasses.renderer(fb.StreamRenderer, mics, voice=voices[label])
            found = [scores(renderer, takes[x]) if x in names else "" for x in takes]
            rows.append([size.capitalize(), label, *found])
    print_table(["Streamed: NMSE, colouration", "Wearer", *columns], rows)


def gain_table(glasses: Glasses, sizes: list[str]) -> None:
    """How far the voice moves, and what that does to a talker ahead, in turn or at once."""
    columns, rows = ["The voice changes by", "A talker in turn", "At once: NMSE, colouration"], []
    ahead = LOUDSPEAKERS.index("centerLsp")
    own, other, turns = (glasses.sounds[name][ahead] for name in ("alone", "silent", "turns"))
    others_turn = ~WEARERS_TURN & ~np.roll(WEARERS_TURN, RATE_HZ // 4)
    for size in sizes:
        mics, heard = MICROPHONES[size], {}
        for gain_db in (0, *GAINS_DB):
            renderer = glasses.renderer(fb.Renderer, mics, voice="auto", voice_gain_db=gain_db)
            alone, both = (render(renderer, take_of(x, mics).microphones)[0] for x in (own, turns))
            heard[gain_db] = alone, both[:, others_turn]
            wanted = (10 ** (gain_db / 20) * own + other)[EARS]
            at_once = scores(renderer, [take_of(own + other, mics)._replace(ears=wanted)])
            changes = map(level_db, heard[gain_db], heard[0])
            rows.append([size.capitalize(), f"{gain_db:+}", *changes, at_once])
    print_table(["Microphones", "Gain asked for", *columns], rows, 1)


def simulated_takes(data: Path) -> Iterator[tuple[str, list[Take]]]:
    """`aria5` with its gains off by up to 1 dB: an enrolment, then scenes in two other rooms."""
    simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf(), RATE_HZ, near_field=True)
    small = fb.Room((3.5, 3, 2.5), 0.25, (1.2, 1.4, 1.2))
    rooms = fb.Room((6, 4.5, 3), 0.4, (2.5, 2, 1.6)), fb.Room((9, 7, 3.5), 0.6, (3, 4, 1.6))
    enrolling, *others = speech(data, 5)

    def heard(room: fb.Room, talkers: tuple, voices: list, duration_s: float = DURATION_S) -> Take:
        wearer = fb.Wearer(level_db=8) if len(voices) > len(talkers) else None
        errors = {"sensor_snr_db": -SENSOR_NOISE_DB, "gain_error_db": 1.0}
        scene = fb.Scene(room, talkers, duration_s, wearer=wearer, **errors)
        return Take(*simulator.simulate(scene, voices)[:2])

    cases = list(zip(rooms, others[::2], others[1::2], strict=True))
    yield "enrolment", [heard(small, (), [enrolling], ENROLMENT_S)]
    yield "Alone, same room", [heard(small, (), [own]) for _, own, _ in cases]
    yield "Alone, other rooms", [heard(room, (), [own]) for room, own, _ in cases]
    talker, leaning = (fb.Talker(30, 0, 1.2),), (fb.Talker(0, -15, 0.25),)
    yield "At once, other rooms", [heard(room, talker, [other, own]) for room, own, other in cases]
    yield "A talker at 25 cm", [heard(room, leaning, [other]) for room, _, other in cases]


def simulated_table(data: Path, method: str, model: Path | None) -> None:
    """The change of room, on an array that is known by its positions."""
    takes = dict(simulated_takes(data))
    ((recording, ears),) = takes.pop("enrolment")
    voices = {
        "Not looked for": "off",
        "No set-up": "auto",
        "Enrolled with ears": fb.enrol_voice(recording, RATE_HZ, ears),
    }
    rows = []
    for label, voice in voices.items():
        renderer = fb.Renderer(method, model=model, voice=voice, check_microphones=False)
        found = [scores(renderer, scenes) for scenes in takes.values()]
        rows.append([label, *found, f"{found[-1][2]:.0%}"])
    header = ["Simulated aria5, offline: NMSE, colouration", *takes, "Reported at 25 cm"]
    print_table(header, rows, 1)


def cost_table(glasses: Glasses, size: str) -> None:
    """Processor time. Compiling counts only if JAX has no cache of compiled code."""
    mics, rows = MICROPHONES[size], []
    glasses.renderer(fb.Renderer, mics)  # What both streams share is compiled here.
    for label, voice in (("Not looked for", "off"), ("No set-up", "auto")):
        start_s = time.process_time()
        renderer = glasses.renderer(fb.StreamRenderer, mics, voice=voice)
        cells = [f"{time.process_time() - start_s:.1f}"]
        for name in ("silent", "turns"):
            signals, times_s = glasses.takes(name, mics)[0].microphones, []
            for _ in range(3):
                renderer.reset()
                start_s = time.process_time()
                renderer.process(signals)
                times_s.append(time.process_time() - start_s)
            cells.append(f"{1000 * min(times_s) * renderer.engine.rig.hop / LENGTH:.2f}")
        rows.append([label, *cells])
    print_table(["Stream", "Start in s", "ms a hop, wearer silent", "ms a hop, in turns"], rows, 1)


def main() -> None:
    """Print the tables."""
    tables = ("offline", "gain", "simulated", "streamed")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--method", default="beam")
    parser.add_argument("--model", type=Path, help="the default is the shipped model")
    parser.add_argument("--tables", nargs="+", choices=(*tables, "cost"), default=tables)
    parser.add_argument("--microphones", nargs="+", choices=MICROPHONES, default=list(MICROPHONES))
    options = parser.parse_args()
    try:
        glasses = Glasses(options.data, options.method, options.model)
        if "offline" in options.tables:
            real_table(glasses, options.microphones)
        if "gain" in options.tables:
            gain_table(glasses, options.microphones)
        if "simulated" in options.tables:
            simulated_table(options.data, options.method, options.model)
        if "streamed" in options.tables:
            stream_table(glasses, options.microphones)
        if "cost" in options.tables:
            cost_table(glasses, options.microphones[0])
    except (fb.InputError, OSError) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
