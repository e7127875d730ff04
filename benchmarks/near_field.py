"""The model of distance against measurements. `docs/near-field.md` explains each table."""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np
import scipy.signal
from markdown_tables import table

import fovbsm_jax as fb
from fovbsm_jax.acoustics.fitting import Measurements
from fovbsm_jax.acoustics.near_field import near_responses
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.io.sofa import open_sofa, read_measurements
from fovbsm_jax.simulation.rooms import PAPER_ROOMS
from fovbsm_jax.simulation.sources import read_speech

RATE_HZ = 16000
HZ = fb.bin_frequencies(RATE_HZ)
DISTANCES_M = (0.25, 0.5, 1.0, 1.5)
LOW_HZ, HIGH_HZ = (200, 1000), (1500, 7500)
TALKER_AZIMUTHS_DEG = (30, 60, 90, -45, -90, -135)
SPEECH_S = 2.0
SETTLING_S = 0.75
"""This much is left out of each score: the stream has yet to find the talker."""
SENSOR_SNR_DB = 40.0
PARTS = ("ears", "arrays", "method")

_near = jax.jit(near_responses)


def read_head(folder: Path, distance_m: float) -> Measurements:
    """The KU100 at this distance, as measured: no fit has touched it. The left ear is first."""
    with open_sofa(folder / f"HRIR_CIRC360_NF{round(100 * distance_m):03d}.sofa") as file:
        return read_measurements(file, [])


def spectra_of(head: Measurements) -> np.ndarray:
    """As (bin, ear, direction)."""
    times_s = np.arange(head.impulse_responses.shape[-1]) / head.rate_hz
    return (head.impulse_responses @ np.exp(-2j * np.pi * np.outer(times_s, HZ))).T


def ild_db(powers: np.ndarray, band_hz: tuple[float, float]) -> np.ndarray:
    """The ratio of the ears' powers in the band, from powers as (bin, ear, ...)."""
    left, right = powers[np.searchsorted(HZ, band_hz[0]) : np.searchsorted(HZ, band_hz[1])].sum(0)
    return 10 * np.log10(left / right)


def signal_ild_db(ears: np.ndarray) -> float:
    """The low-frequency ILD of a signal, as (ear, sample)."""
    _, powers = scipy.signal.welch(ears[:, round(SETTLING_S * RATE_HZ) :], nperseg=512)
    return float(ild_db(powers.T, LOW_HZ))


def mean_and_worst(errors_db: Iterable[float]) -> str:
    sizes = np.abs(list(errors_db))
    return f"{sizes.mean():.1f} ({sizes.max():.1f})"


def show(title: str, rows: dict[str, list[str]]) -> None:
    header = [title, *(f"{distance:g} m" for distance in DISTANCES_M)]
    print(table(header, ([name, *cells] for name, cells in rows.items())), end="\n\n", flush=True)


def ears(folder: Path) -> None:
    """The default HRTFs, carried to each distance, on the whole horizon."""
    hrtf, rows = fb.load_hrtf(), {}
    for distance_m in DISTANCES_M:
        head = read_head(folder, distance_m)
        measured = abs(spectra_of(head)) ** 2
        for name, nearness in (("Far-field", 0.0), ("Near-field", 1 / distance_m)):
            modelled = np.abs(_near(hrtf, HZ, head.directions, nearness)) ** 2
            for band in (LOW_HZ, HIGH_HZ):
                errors_db = ild_db(modelled, band) - ild_db(measured, band)
                row = f"{name} ears, {band[0] / 1000:g} to {band[1] / 1000:g} kHz"
                rows.setdefault(row, []).append(mean_and_worst(errors_db))
    show("ILD error in dB: mean (worst)", dict(sorted(rows.items(), key=lambda row: row[0][-14:])))


def _mismatch_db(modelled: np.ndarray, true: np.ndarray) -> str:
    """The share of a source's power that the modelled steering vector cannot explain."""
    band = (HZ >= 200) & (HZ <= 4000)
    modelled, true = (x[band] / np.linalg.norm(x[band], axis=1)[:, None] for x in (modelled, true))
    explained = abs(np.sum(modelled.conj() * true, 1)) ** 2
    return f"{10 * np.log10(np.mean(1 - explained)):.1f}"


def _as_measured(array: fb.MicrophoneArray) -> fb.MeasuredArray:
    """The array as a chamber would give it: far-field impulse responses in 400 directions."""
    grid = fb.fibonacci_grid(400)
    steering = np.asarray(jax.jit(lambda: array.steering(HZ, grid))())
    fade = np.cos(np.pi / 2 * np.clip((HZ - 7000) / 1000, 0, 1)) ** 2  # Keeps the pulses short.
    responses = np.roll(np.fft.irfft(steering.T * fade), 48, -1)[..., :96]
    return fb.measured_array(responses, *jax.jit(fb.angles_deg)(grid), RATE_HZ)


def arrays(folder: Path) -> None:
    """Arrays known by far-field responses, against their true responses to a source nearby."""
    positions_m, directions = np.asarray(fb.load_array("aria7").positions_m), fb.fibonacci_grid(360)
    simulated = {
        "`aria7` in free field": fb.FreeFieldArray(positions_m),
        "`aria7` on a rigid sphere": fb.RigidSphereArray(positions_m, 0.09),
    }
    cases = {}
    for name, array in simulated.items():
        exact = jax.jit(functools.partial(array.steering, HZ, directions))
        truths = [(directions, np.asarray(exact(1 / distance))) for distance in DISTANCES_M]
        cases[name] = _as_measured(array).responses, truths
    heads = [read_head(folder, distance) for distance in DISTANCES_M]
    cases["The KU100's ears"] = fb.load_hrtf(), [(x.directions, spectra_of(x)) for x in heads]

    rows: dict[str, list[str]] = {}
    for name, (responses, truths) in cases.items():
        for distance_m, (towards, true) in zip(DISTANCES_M, truths, strict=True):
            for kind, nearness in (("as measured", 0.0), ("with distance", 1 / distance_m)):
                modelled = np.asarray(_near(responses, HZ, towards, nearness), complex)
                rows.setdefault(f"{name}, {kind}", []).append(_mismatch_db(modelled, true))
    show("Mismatch in dB", rows)


def _anechoic_scenes(folder: Path, distance_m: float, speech: np.ndarray) -> Iterable[tuple]:
    """Exact spherical waves at `aria5`, and the same speech through the measured head."""
    head, random = read_head(folder, distance_m), np.random.default_rng(0)
    positions_m, size = np.asarray(fb.load_array("aria5").positions_m), 2 * len(speech)
    spectrum, hz = np.fft.rfft(speech, size), np.fft.rfftfreq(size, 1 / RATE_HZ)
    for azimuth_deg in TALKER_AZIMUTHS_DEG:
        source_m = fb.Talker(azimuth_deg, 0, distance_m).position_m()
        paths_m = np.linalg.norm(positions_m - source_m, axis=1)[:, None]
        waves = np.exp(-2j * np.pi * hz * paths_m / 343) * distance_m / paths_m
        microphones = np.fft.irfft(waves * spectrum)[:, : len(speech)]
        noise = random.normal(0, microphones.std() * 10 ** (-SENSOR_SNR_DB / 20), microphones.shape)
        pair = head.impulse_responses[np.argmax(head.directions @ source_m)]
        responses = np.fft.rfft(pair, round(size * head.rate_hz / RATE_HZ))[:, : len(hz)]
        yield microphones + noise, np.fft.irfft(responses * spectrum)[:, : len(speech)]


def _room_scenes(simulator: fb.Simulator, distance_m: float, speech: np.ndarray) -> Iterable[tuple]:
    """No measurement covers the reflections, so here the reference has the modelled ears."""
    for azimuth_deg in TALKER_AZIMUTHS_DEG:
        talkers = (fb.Talker(azimuth_deg, 0, distance_m),)
        scene = fb.Scene(PAPER_ROOMS[1], talkers, SPEECH_S, sensor_snr_db=SENSOR_SNR_DB)
        yield simulator.simulate(scene, [speech])[:2]


def whole_method(folder: Path, method: str, model: str | None) -> None:
    """From the microphones to the ears: the method has to find the direction and the distance."""
    offline = fb.Renderer(method, model=model, near_field=True)
    live = fb.StreamRenderer(method, model=model, near_field=True)

    def streamed(microphones: np.ndarray) -> np.ndarray:
        live.reset()
        padded = np.pad(microphones, ((0, 0), (0, live.latency_samples)))
        return live.process(padded)[:, live.latency_samples :]

    renderers: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "offline": lambda microphones: offline.render(microphones).binaural,
        "streamed": streamed,
    }
    speech = read_speech(default_speech_path(), round(SPEECH_S * RATE_HZ), RATE_HZ, 0)
    simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf(), near_field=True)
    conditions = {
        "Anechoic, against the measured head": functools.partial(_anechoic_scenes, folder),
        "In a room, against the modelled ears": functools.partial(_room_scenes, simulator),
    }
    rows: dict[str, list[str]] = {}
    for condition, make_scenes in conditions.items():
        for distance_m in DISTANCES_M:
            scenes = list(make_scenes(distance_m, speech))
            for name, render in renderers.items():
                errors_db = (signal_ild_db(render(x)) - signal_ild_db(y) for x, y in scenes)
                rows.setdefault(f"{condition}, {name}", []).append(mean_and_worst(errors_db))
    show(f"ILD error of `{method}` in dB: mean (worst)", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds HRIR_CIRC360_NF025.sofa to _NF150.sofa")
    parser.add_argument("--method", default="beam")
    parser.add_argument("--model", help="a model's folder, in place of the shipped one")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="only these tables")
    options = parser.parse_args()
    warnings.simplefilter("once", fb.InputWarning)
    try:
        if "ears" in options.only:
            ears(options.folder)
        if "arrays" in options.only:
            arrays(options.folder)
        if "method" in options.only:
            whole_method(options.folder, options.method, options.model)
    except fb.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
