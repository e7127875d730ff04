"""FIR filters for other programs: SOFA, or WAV with a JSON file beside it."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.audio import write_audio
from fovbsm_jax.io.limits import check_count
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.sofa import write_general_fir

FORMAT_VERSION = 2
"""Version 2 adds Ambisonics and the matrix layout. A file that has neither is still version 1."""
_EARS = ("left", "right")
_MOST_WAV_CHANNELS = 1024


def check_filter_path(path: StrPath, matrix: bool) -> None:
    """Raise unless the suffix is that of a format with this layout."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".sofa", ".wav"):
        raise InputError(f"{path}: filters are written as .sofa or .wav. Change the suffix.")
    if matrix and suffix == ".sofa":
        raise InputError(f"{path}: --matrix is a layout of WAV files. End the name in .wav.")


def save_filters(
    path: StrPath,
    taps: ArrayLike,
    rate_hz: int,
    latency_samples: int,
    description: str,
    matrix: bool = False,
) -> None:
    """Write taps [output, mic, tap] in the format of the suffix, .sofa or .wav.

    Two outputs are the ears, and more are AmbiX. In SOFA, microphones are the measurements and
    outputs the receivers. A WAV has a channel for each filter, microphone by microphone; as a
    `matrix` it has one for each output, with the microphones' filters end to end. `a.json` beside
    `a.wav` states the layout and the latency.
    """
    check_filter_path(path, matrix)
    arguments = path, np.asarray(taps), rate_hz, int(latency_samples), description
    if Path(path).suffix.lower() == ".sofa":
        _save_sofa(*arguments)
    else:
        _save_wav(*arguments, matrix)


def _save_sofa(path: StrPath, taps: np.ndarray, rate_hz: int, latency: int, title: str) -> None:
    binaural = len(taps) == len(_EARS)
    output = "the left (r = 0) or right (r = 1) ear" if binaural else "AmbiX channel r (ACN, SN3D)"
    attributes = {
        "Title": title,
        "Comment": (
            f"Data.IR[m, r] leads from microphone m to {output}. "
            f"Convolve and sum over m. The latency is {latency} samples. Positions are unused."
        ),
        "LatencySamples": str(latency),
        "FilterFormatVersion": str(1 if binaural else FORMAT_VERSION),
    }
    write_general_fir(path, taps.swapaxes(0, 1), rate_hz, np.array([[0.0, 0, 1]]), attributes)


def _save_wav(
    path: StrPath, taps: np.ndarray, rate_hz: int, latency: int, title: str, matrix: bool
) -> None:
    count, mics, length = taps.shape
    binaural = count == len(_EARS)
    outputs: list[dict[str, Any]] = [
        {"ear": _EARS[k]} if binaural else {"acn": k} for k in range(count)
    ]
    facts: dict[str, Any] = {
        "format_version": 1 if binaural and not matrix else FORMAT_VERSION,
        "description": title,
        "rate_hz": rate_hz,
        "latency_samples": latency,
    }
    if matrix:
        samples = taps.reshape(count, -1)
        facts |= {"microphones": mics, "taps": length, "channels": outputs}
    else:
        samples = taps.swapaxes(0, 1).reshape(-1, length)
        facts["channels"] = [{"microphone": mic} | x for mic in range(mics) for x in outputs]
        check_count(path, len(samples), _MOST_WAV_CHANNELS, "channels in WAV", "Use --matrix.")
    # The JSON file takes its place only once the WAV file has.
    with atomic_path(Path(path).with_suffix(".json")) as sidecar:
        write_json(sidecar, facts)
        write_audio(path, samples, rate_hz)
