"""FIR filters for other programs: SOFA, or WAV with a JSON file beside it."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.audio import write_audio
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.sofa.writer import write_general_fir

FORMAT_VERSION = 1
_EARS = ("left", "right")


def save_filters(
    path: StrPath, taps: ArrayLike, rate_hz: int, latency_samples: int, description: str
) -> None:
    """Write taps [ear, mic, tap] in the format of the suffix, .sofa or .wav.

    In SOFA, microphones are the measurements and ears the receivers. In WAV, channel 2·mic + ear
    leads from that microphone to that ear, and `a.json` beside `a.wav` states the latency.
    """
    by_mic, suffix = np.swapaxes(np.asarray(taps), 0, 1), Path(path).suffix.lower()
    if suffix == ".sofa":
        _save_sofa(path, by_mic, rate_hz, int(latency_samples), description)
    elif suffix == ".wav":
        _save_wav(path, by_mic, rate_hz, int(latency_samples), description)
    else:
        raise InputError(f"{path}: filters are written as .sofa or .wav. Change the suffix.")


def _save_sofa(path: StrPath, taps: np.ndarray, rate_hz: int, latency: int, title: str) -> None:
    attributes = {
        "Title": title,
        "Comment": (
            "Data.IR[m, r] leads from microphone m to the left (r = 0) or right (r = 1) ear. "
            f"Convolve and sum over m. The latency is {latency} samples. Positions are unused."
        ),
        "LatencySamples": str(latency),
        "FilterFormatVersion": str(FORMAT_VERSION),
    }
    write_general_fir(path, taps, rate_hz, np.array([[0.0, 0, 1]]), attributes)


def _save_wav(path: StrPath, taps: np.ndarray, rate_hz: int, latency: int, title: str) -> None:
    facts = {
        "format_version": FORMAT_VERSION,
        "description": title,
        "rate_hz": rate_hz,
        "latency_samples": latency,
        "channels": [{"microphone": mic, "ear": ear} for mic in range(len(taps)) for ear in _EARS],
    }
    # The JSON file takes its place only once the WAV file has.
    with atomic_path(Path(path).with_suffix(".json")) as sidecar:
        write_json(sidecar, facts)
        write_audio(path, taps.reshape(-1, taps.shape[-1]), rate_hz)
