"""Score the methods on real devices: python benchmarks/real_devices.py DATA [options]

DATA holds `glasses/` (GlassesRoomID: Deppisch, Meyer-Kahlen and Amengual Garí 2024, CC BY-NC 4.0),
`hearing_aids/` (OlHeaD: Denk, Ernst, Ewert and Kollmeier 2018, CC BY-NC-SA 4.0),
`conversation/` (EasyCom: Donley et al. 2021, CC BY-NC 4.0) and `librispeech/`. Each study writes
recordings, and scores them with `fb.evaluate` against two held-out channels.
"""

import argparse
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.signal
import soundfile
import soxr
from markdown_tables import method_cell, table

import fovbsm_jax as fb
from fovbsm_jax.acoustics.directions import wrap_deg
from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.evaluation.reports.pages import number
from fovbsm_jax.evaluation.scoring.entries import STREAM, read_entries
from fovbsm_jax.evaluation.scoring.localisation import FOUND_DEG, segment_at
from fovbsm_jax.evaluation.scoring.systems import build_bench
from fovbsm_jax.methods.registry import DEFAULT, STREAM_DEFAULT
from fovbsm_jax.simulation.rooms import PAPER_ROOMS, calibrated_absorption, image_sources
from fovbsm_jax.simulation.sources import list_speech, read_speech, split_speakers

MEASURED_HZ, RATE_HZ = 48000, 16000
DURATION_S = 6
SENSOR_NOISE_DB = -50
LOUDSPEAKERS_DEG = {"left": -30.0, "center": 0.0, "right": 30.0}  # On the responses' own grid.
GLASSES_EARS = [7, 0]
SIX, FOUR = [1, 2, 3, 4, 5, 6], [2, 3, 4, 5]
EARDRUM_CUT_SAMPLES = 7.5
"""The eardrums' responses were cut this much later than the hearing aids'."""
METHODS = (DEFAULT, STREAM_DEFAULT, STREAM_DEFAULT + STREAM)
CONVERSATION = "conversation"
LAMBDAS = (0.001, 0.1, 0.4, 1, 2, 4, 8, 16, 40)
COLUMNS = {
    "nmse_waveform_db": "NMSE",
    "colouration_db": "Colouration",
    "treble_db": "Treble",
    "band_ild_error_db": "Band ILD",
    "coherence_error": "Coherence",
    "direct_colouration_db": "Direct: colouration",
    "direct_ild_error_db": "ILD",
    "direct_ipd_error_deg": "IPD, °",
    "bamq": "BAM-Q",
    "gpsmq": "GPSMq",
    "pesq": "PESQ",
    "zimtohrli": "Zimtohrli",
}


class Case(NamedTuple):
    """One source: its responses at all channels as (channel, tap), and its true azimuth."""

    responses: np.ndarray
    azimuth_deg: float | None


class Study(NamedTuple):
    """`split` names the speakers, and says whether settings may be tuned on it."""

    title: str
    split: str
    source: str
    microphones: list[int]
    ears: list[int]


STUDIES = {
    "six": Study("Glasses, six microphones", "validation", "room", SIX, GLASSES_EARS),
    "four": Study("Glasses, four microphones", "validation", "room", FOUR, GLASSES_EARS),
    "voice-six": Study("Own voice, six microphones", "validation", "mouth", SIX, GLASSES_EARS),
    "voice-four": Study("Own voice, four microphones", "validation", "mouth", FOUR, GLASSES_EARS),
    "aids": Study("Hearing aids against eardrums", "test", "aids", [0, 1, 2, 3, 4, 5], [6, 7]),
}


@functools.cache
def glasses(data: Path) -> fb.MeasuredArray:
    """All eight microphones."""
    stored = scipy.io.loadmat(data / "glasses/glasses_on_HATS_ATFs_hor.mat")
    responses = stored["atfIrs"].transpose(2, 1, 0)
    azimuth_deg, elevation_deg = stored["atfGridAziEleDeg"].T
    return fb.measured_array(responses, azimuth_deg, elevation_deg, MEASURED_HZ)


def meeting_room(data: Path, source: str) -> np.ndarray:
    """The measured room responses of one source at the glasses."""
    return scipy.io.loadmat(data / f"glasses/meetingRoom_{source}.mat")["roomIRs"].T


def hearing_aids(data: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Responses (direction, channel, tap) of six microphones and two eardrums, and their angles."""
    parts = []
    for name in ("BTE_fr", "BTE_mid", "BTE_rear", "ED"):
        stored = scipy.io.loadmat(data / f"hearing_aids/KEMAR-{name}.mat")
        spectra = np.fft.rfft(stored["M_data"].transpose(1, 2, 0), 320)
        late = EARDRUM_CUT_SAMPLES * (name == "ED")
        parts.append(np.fft.irfft(spectra * np.exp(-2j * np.pi * late * np.fft.rfftfreq(320))))
    to_the_right_deg, elevation_deg = stored["M_directions"]
    return np.concatenate(parts, 1), -to_the_right_deg, elevation_deg


def simulated_rooms(
    responses: np.ndarray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray
) -> Iterator[Case]:
    """Talkers 1 to 1.5 m away in the paper's rooms, at six azimuths.

    Each image source is heard through the nearest measured response as it is, so the methods'
    smooth model of the array is not what made the sound.
    """
    directions = np.asarray(fb.unit_vector(azimuth_deg, elevation_deg))
    for k, talker_deg in enumerate((0.0, 30.0, -60.0, 90.0, -22.5, 135.0)):
        room, talker = PAPER_ROOMS[k % len(PAPER_ROOMS)], fb.Talker(talker_deg, 0.0, 1 + k % 2 / 2)
        images = image_sources(room, talker.position_m(), SPEED_OF_SOUND * room.t60_s)
        parts = np.array_split(images.offsets_m.T, 64)
        nearest = np.concatenate([np.argmax(part @ directions.T, 1) for part in parts])
        arrivals = np.round(images.distances_m / SPEED_OF_SOUND * MEASURED_HZ).astype(int)
        trains = np.zeros((len(directions), arrivals.max() + 1))
        gains = images.gains(calibrated_absorption(room)) / images.distances_m
        np.add.at(trains, (nearest, arrivals), gains)
        heard = sum(
            scipy.signal.oaconvolve(train[None], response, axes=1)
            for train, response in zip(trains, responses, strict=True)
        )
        yield Case(np.asarray(heard), talker_deg)


def array_and_cases(data: Path, source: str) -> tuple[fb.MeasuredArray, list[Case]]:
    """The measured array, with the ears' channels in it, and the sources that it hears."""
    if source == "aids":
        measured = hearing_aids(data)
        return fb.measured_array(*measured, MEASURED_HZ), list(simulated_rooms(*measured))
    if source == "mouth":
        return glasses(data), [Case(meeting_room(data, "mouthSimulator"), None)] * 2
    cases = [Case(meeting_room(data, f"{x}Lsp"), deg) for x, deg in LOUDSPEAKERS_DEG.items()]
    return glasses(data), cases * 2


def record(folder: Path, speech: Path, split: str, cases: list[Case]) -> None:
    """A file for each case, each with another speaker that no shipped model was trained on."""
    files, random = list_speech(speech), np.random.default_rng(0)
    speakers = split_speakers(list(files), [split])[split]
    for index, case in enumerate(cases):
        path = speech / files[speakers[index % len(speakers)]][0]
        dry = read_speech(path, DURATION_S * MEASURED_HZ, MEASURED_HZ, 0.0)
        wet = scipy.signal.fftconvolve(case.responses, dry[None], axes=1)[:, : len(dry)]
        sound = soxr.resample(wet.T, MEASURED_HZ, RATE_HZ)
        sound += 10 ** (SENSOR_NOISE_DB / 20) * sound.std() * random.normal(size=sound.shape)
        soundfile.write(folder / f"{index}.wav", 0.5 * sound / abs(sound).max(), RATE_HZ, "FLOAT")
        soundfile.write(folder / f"{index}.dry.wav", dry, MEASURED_HZ, "FLOAT")


def run_study(
    data: Path, name: str, methods: Any, out: Path | None = None, **options: Any
) -> tuple[fb.Evaluation, list[Case]]:
    """The results of one of `STUDIES`, and its cases in the order of the scenes."""
    study = STUDIES[name]
    array, cases = array_and_cases(data, study.source)
    channels = study.microphones + study.ears
    with tempfile.TemporaryDirectory() as temporary:
        (folder := Path(temporary, name)).mkdir()
        record(folder, data / "librispeech", study.split, cases)
        results = fb.evaluate(
            methods,
            out=out and out / name,
            recordings=folder,
            array=array.select(channels),
            channels=channels,
            hold_out=(len(channels) - 2, len(channels) - 1),
            **options,
        )
    return results, cases


def _azimuth_errors(rows: list[dict[str, Any]], cases: list[Case]) -> str:
    """The mean and the largest error, and in how many cases a source was reported if not in all."""
    pairs = [(row.get("azimuth_deg"), cases[row["scene"]].azimuth_deg) for row in rows]
    errors = [abs(wrap_deg(a - b)) for a, b in pairs if None not in (a, b)]
    found = f" ({len(errors)}/{len(rows)})" * (len(errors) < len(rows))
    return f"{np.mean(errors):.1f}, {max(errors):.1f}{found}" if errors else ""


def _mean(results: fb.Evaluation, label: str, key: str) -> float:
    return float(np.mean([row.get(key, np.nan) for row in results.rows if row["method"] == label]))


def _table(title: str, results: fb.Evaluation, heading: str, last: dict[str, str]) -> str:
    """Each method's means of the `COLUMNS` that were scored, and its cell in a last column."""
    keys = [key for key in COLUMNS if key in results.rows[0]]
    lines = []
    for label in results["methods"]:
        means = (number(_mean(results, label, key)) for key in keys)
        lines.append([method_cell(label), *means, last.get(label, "")])
    return table([title, *(COLUMNS[key] for key in keys), heading], lines)


def study_table(name: str, results: fb.Evaluation, cases: list[Case]) -> str:
    """The means over the cases."""
    errors = {
        label: _azimuth_errors([row for row in results.rows if row["method"] == label], cases)
        for label in results["methods"]
    }
    title = f"{STUDIES[name].title} ({STUDIES[name].split})"
    return _table(title, results, "Azimuth, °", errors)


def found_shares(segments: list[fb.Segment], talk: np.ndarray) -> tuple[float, float]:
    """For how much of the talk the strongest source is at the talker's azimuth, and any source."""
    strongest, anyone = [], []
    for moment, k in zip(talk, segment_at(segments, talk["time_s"]), strict=True):
        errors = [wrap_deg(x["azimuth_deg"] - moment["azimuth_deg"]) for x in segments[k].sources]
        strongest.append(any(abs(error) <= FOUND_DEG for error in errors[:1]))
        anyone.append(any(abs(error) <= FOUND_DEG for error in errors))
    return float(np.mean(strongest)), float(np.mean(anyone))


def conversation_table(data: Path, methods: Any, out: Path | None = None, **options: Any) -> str:
    """Real talk in restaurant noise. Four microphones on glasses are followed by the true ears."""
    folder = data / CONVERSATION
    with np.load(folder / "responses.npz") as stored:
        angles_deg = stored["azimuth_deg"], stored["elevation_deg"]
        array = fb.measured_array(stored["responses"], *angles_deg, stored["rate_hz"].item())
    sound = soxr.resample(*soundfile.read(folder / "recording.wav", dtype="float32"), RATE_HZ)
    with tempfile.TemporaryDirectory() as temporary:
        (recordings := Path(temporary, CONVERSATION)).mkdir()
        soundfile.write(recordings / "0.wav", sound, RATE_HZ, "FLOAT")
        report = out and out / CONVERSATION
        results = fb.evaluate(
            methods, out=report, recordings=recordings, array=array, hold_out=(4, 5), **options
        )
    talkers = np.genfromtxt(folder / "talkers.csv", delimiter=",", names=True)
    glasses, ears = array.select([0, 1, 2, 3]), array.select([4, 5]).responses
    entries = read_entries(methods, (), models=options.get("models", ()))
    bench = build_bench(entries, glasses, ears, RATE_HZ, check_microphones=True)
    scene = fb.Scene(PAPER_ROOMS[0], (), len(sound) / RATE_HZ)
    example = fb.Example(scene, fb.Signals(sound.T[:4], sound.T[4:], (), ()), ())
    shares = {
        label: "{:.0%}, {:.0%}".format(
            *found_shares(system(example).segments, talkers[talkers["talking"] == 1])
        )
        for label, system in bench.systems.items()
        if system.listens
    }
    return _table("Conversation", results, f"Within {FOUND_DEG:g}°: strongest, any", shares)


def tuning_table(data: Path, simulated: list[Path]) -> str:
    """BSM's NMSE and colouration for each λ, as means over the sets of validation data."""
    methods = {f"{x:g}": {"method": "bsm", "regularisation": x} for x in LAMBDAS}
    sets = {name: run_study(data, name, methods)[0] for name in ("six", "four")}
    sets |= {x.name: fb.evaluate(methods, x, split="validation", scenes=48) for x in simulated}
    lines = []
    for key in ("nmse_waveform_db", "colouration_db"):
        means = (np.mean([_mean(results, x, key) for results in sets.values()]) for x in methods)
        lines.append([COLUMNS[key], *map(number, means)])
    return table(["λ", *methods], lines)


def main() -> None:
    """Print a table for each study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    studies = [*STUDIES, CONVERSATION]
    parser.add_argument("--studies", nargs="+", choices=studies, default=studies)
    parser.add_argument("--methods", nargs="+", default=METHODS, help="as for fovbsm eval")
    parser.add_argument("--model", nargs="+", default=(), help="as for fovbsm eval")
    parser.add_argument("--perceptual", action="store_true", help="as for fovbsm eval")
    parser.add_argument("--out", type=Path, help="a folder for each study's report")
    parser.add_argument(
        "--tune",
        nargs="*",
        type=Path,
        metavar="DATASET",
        help="only compare values of BSM's λ, on the glasses and these sets' validation scenes",
    )
    options = parser.parse_args()
    try:
        if options.tune is not None:
            print(tuning_table(options.data, options.tune))
            return
        for name in options.studies:
            extras = {"models": options.model, "perceptual": options.perceptual}
            if name == CONVERSATION:
                text = conversation_table(options.data, options.methods, options.out, **extras)
            else:
                found = run_study(options.data, name, options.methods, options.out, **extras)
                text = study_table(name, *found)
            print(text, end="\n\n", flush=True)
    except (fb.InputError, OSError) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
