"""Score Ambisonics: python benchmarks/ambisonics.py [--scenes DATASET] [--data DATA] [options]

It prints the error of dry speech from one direction against its ideal encoding. With `--scenes` (a
data set of one device) or `--data` (as for `real_devices.py`), it also decodes the Ambisonics with
spaudiopy's MagLS decoder, and scores that beside direct rendering against the same ears.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
import soundfile
import spaudiopy
from markdown_tables import table
from real_devices import RATE_HZ, STUDIES, array_and_cases, record

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.metrics.timbre import timbre_errors
from fovbsm_jax.simulation.sources import read_speech

# spaudiopy 0.2 calls this function, which SciPy 1.17 has only under another name.
scipy.special.sph_harm = lambda m, n, azi, zen: scipy.special.sph_harm_y(n, m, zen, azi)

DRY_DIRECTIONS_DEG = ((0, 0), (40, 20), (-75, -10), (110, 0), (-160, 30))
DRY_S, SENSOR_NOISE_DB = 3, -60
SCORED_HZ = (100.0, 7500.0)
HRIR_LEAD = 64
"""Samples by which the HRIRs are delayed for the decoder, which makes them causal."""
HEADINGS = ("NMSE", "Colouration", "Treble", "Band ILD", "Coherence")
TIMBRE = ("colouration_db", "treble_db", "band_ild_error_db", "coherence_error")


class Material(NamedTuple):
    """Recordings of one device, each as its microphones and its ears."""

    title: str
    array: fb.MicrophoneArray
    hrtf: fb.Responses
    recordings: list[tuple[np.ndarray, np.ndarray]]


def polar(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth and zenith angle in radians, as spaudiopy takes them."""
    return np.arctan2(directions[:, 1], directions[:, 0]), np.arccos(directions[:, 2])


def dry_errors_db(method: str, order: int) -> list[float]:
    """For each direction, the waveforms' error over all SN3D channels, with no alignment."""
    renderer, random = fb.Renderer(method, ambisonics=order), np.random.default_rng(0)
    speech = read_speech(default_speech_path(), DRY_S * RATE_HZ, RATE_HZ, 0)
    directions = np.asarray(fb.unit_vector(*np.array(DRY_DIRECTIONS_DEG, float).T))
    steering = fb.load_array("aria5").steering(
        np.fft.rfftfreq(len(speech), 1 / RATE_HZ), directions
    )
    orthonormal = spaudiopy.sph.sh_matrix(order, *polar(directions), "real")
    gains, errors_db = np.sqrt(4 * np.pi) * spaudiopy.sph.n3d_to_sn3d(orthonormal, 1), []
    for responses, gain in zip(np.asarray(steering).T, gains, strict=True):
        heard = np.fft.irfft(responses * np.fft.rfft(speech))
        heard += 10 ** (SENSOR_NOISE_DB / 20) * heard.std() * random.normal(size=heard.shape)
        ideal = np.outer(gain, speech)
        error = renderer.render(heard).binaural - ideal
        errors_db.append(10 * np.log10(np.sum(error**2) / np.sum(ideal**2)))
    return errors_db


def decoder(hrtf: fb.Responses, order: int) -> np.ndarray:
    """spaudiopy's filters for these ears, from orthonormal harmonics, as (ear, channel, tap)."""
    grid = fb.fibonacci_grid(600)
    spectra = hrtf.at(fb.bin_frequencies(RATE_HZ), grid, HRIR_LEAD / RATE_HZ)
    left, right = np.fft.irfft(np.asarray(spectra).transpose(1, 2, 0))
    hrirs = spaudiopy.sig.HRIRs(left, right, *polar(grid), RATE_HZ)
    return spaudiopy.decoder.magls_bin(hrirs, order)


def decoded(ambix: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """The two ears, in time with the input."""
    orthonormal = spaudiopy.sph.sn3d_to_n3d(ambix) / np.sqrt(4 * np.pi)
    return spaudiopy.decoder.sh2bin(orthonormal, filters)[:, HRIR_LEAD:][:, : ambix.shape[1]]


@jax.jit
def scores(output: np.ndarray, ears: np.ndarray) -> list[jax.Array]:
    """The measures of `HEADINGS`."""
    arguments = fb.stft(output), fb.stft(ears), (frequencies_hz := fb.bin_frequencies(RATE_HZ))
    scored = (frequencies_hz >= SCORED_HZ[0]) & (frequencies_hz <= SCORED_HZ[1])
    timbre = timbre_errors(*arguments)
    return [fb.nmse_db(*arguments)[:, scored].mean(), *(timbre[name] for name in TIMBRE)]


def materials(options: argparse.Namespace) -> Iterator[Material]:
    """The simulated scenes in which the listener faces the front, then the real glasses."""
    if options.scenes:
        dataset = fb.Dataset(options.scenes, options.split)
        examples = map(dataset.aligned, range(min(options.count, len(dataset))))
        pairs = [x.signals[:2] for x in examples if not x.scene.yaw_deg]
        yield Material(f"{len(pairs)} simulated scenes", dataset.array, dataset.hrtf, pairs)
    if options.data:
        study = STUDIES["six"]
        array, cases = array_and_cases(options.data, study.source)
        with tempfile.TemporaryDirectory() as folder:
            record(Path(folder), options.data / "librispeech", study.split, cases)
            sounds = [soundfile.read(f"{folder}/{k}.wav")[0].T for k in range(len(cases))]
        pairs = [(x[study.microphones], x[study.ears]) for x in sounds]
        ears = array.select(study.ears).responses
        yield Material(study.title, array.select(study.microphones), ears, pairs)


def score_table(material: Material, methods: list[str], orders: list[int]) -> str:
    """The means over the recordings."""
    decoders, rows = {order: decoder(material.hrtf, order) for order in orders}, []
    for method in methods:
        for order in (None, *orders):
            hrtf = None if order else material.hrtf
            renderer, found = fb.Renderer(method, material.array, hrtf, ambisonics=order), []
            for microphones, ears in material.recordings:
                output = renderer.render(microphones).binaural
                found.append(scores(decoded(output, decoders[order]) if order else output, ears))
            label = f"`{method}`, {f'order {order}' if order else 'direct'}"
            rows.append([label, *(f"{mean:z.2f}" for mean in np.mean(found, 0))])
    return table([material.title, *HEADINGS], rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["bsm-tuned"])
    parser.add_argument("--orders", nargs="+", type=int, default=[1, 3], help="to decode")
    parser.add_argument("--scenes", type=Path, help="a data set at 16 kHz")
    parser.add_argument("--split", default="test")
    parser.add_argument("--count", type=int, default=36, help="of its first scenes")
    parser.add_argument("--data", type=Path, help="the folder with glasses/ and librispeech/")
    options = parser.parse_args()
    try:
        errors_db = {method: dry_errors_db(method, 3) for method in options.methods}
        rows = (
            [f"`{name}`", f"{np.mean(x):.1f}", f"{max(x):.1f}"] for name, x in errors_db.items()
        )
        print(table(["Dry speech, order 3", "Mean error, dB", "Worst direction"], rows))
        for material in materials(options):
            print(f"\n{score_table(material, options.methods, options.orders)}", flush=True)
    except (fb.InputError, OSError) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
