"""WAV and FLAC files, written block by block."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.audio.decoders import native_name
from fovbsm_jax.io.audio.wav import append_time_reference
from fovbsm_jax.io.limits import check_count
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.text import suggestion

SampleFormat = Literal["float32", "int16", "int24", "int32"]

_SUBTYPES = {"float32": "FLOAT", "int16": "PCM_16", "int24": "PCM_24", "int32": "PCM_32"}
_MAX_WAV_BYTES = 2**32 - 2**16
_MAX_FLAC_CHANNELS = 8


class AudioWriter:
    """Takes the blocks of one output file, and keeps their `peak` magnitude."""

    def __init__(self, path: StrPath, file: soundfile.SoundFile) -> None:
        self._path, self._file = path, file
        self.peak = 0.0

    def write(self, block: ArrayLike) -> None:
        """Append samples [channel, sample]."""
        samples = np.atleast_2d(np.asarray(block, np.float32))
        peak = float(np.abs(samples).max(initial=0))
        if not math.isfinite(peak):
            raise InputError(
                f"{self._path}: the output has NaN or infinite samples. "
                "Check the level of the input, and any gain."
            )
        self.peak = max(self.peak, peak)
        try:
            self._file.write(samples.T)
        except (soundfile.SoundFileError, AssertionError) as error:  # It asserts on short writes.
            raise InputError(f"{self._path}: writing failed. Is the disk full?") from error


@contextmanager
def audio_writer(
    path: StrPath,
    rate_hz: int,
    channels: int,
    frames: int,
    sample_format: str = "float32",
    time_reference: int | None = None,
) -> Iterator[AudioWriter]:
    """Write WAV or FLAC, by suffix. The file appears only if the block succeeds.

    `frames` is the length to come: a WAV that would pass 4 GB is written as RF64. FLAC has no
    float samples, so there "float32" gives 24 bits. Integer output that would clip is refused
    at the end, when its peak is known. With a `time_reference`, a WAV is a Broadcast WAV.
    """
    container, subtype = _output_format(path, channels, frames, sample_format)
    with atomic_path(path) as temporary:
        name = native_name(temporary)
        with soundfile.SoundFile(name, "w", rate_hz, channels, subtype, format=container) as file:
            writer = AudioWriter(path, file)
            yield writer
        if subtype != "FLOAT" and writer.peak > 1:
            peak_db = 20 * math.log10(writer.peak)
            raise InputError(
                f"{path}: the output peaks at {peak_db:+.2f} dBFS and would clip as integers. "
                f"Use --gain-db to lower it by {math.floor(10 * peak_db + 1) / 10} dB or more, "
                "or write a float32 WAV."
            )
        if time_reference is not None and container != "FLAC":
            append_time_reference(temporary, time_reference)
        elif time_reference:
            message = f"{path}: FLAC does not keep the input's time code. Write a WAV to keep it."
            warnings.warn(message, InputWarning, stacklevel=3)


def write_audio(
    path: StrPath, samples: ArrayLike, rate_hz: int, sample_format: str = "float32"
) -> None:
    """Write samples [channel, sample] at once; see `audio_writer`."""
    block = np.atleast_2d(samples)
    with audio_writer(path, rate_hz, len(block), block.shape[1], sample_format) as writer:
        writer.write(block)


def _output_format(
    path: StrPath, channels: int, frames: int, sample_format: str
) -> tuple[str, str]:
    """libsndfile's names for the container and the samples."""
    if sample_format not in _SUBTYPES:
        advice = suggestion(sample_format, _SUBTYPES)
        raise InputError(f"{path}: unknown sample format '{sample_format}'. {advice}")
    suffix = Path(path).suffix.lower()
    if suffix not in (".wav", ".flac", ".rf64"):
        raise InputError(f"{path}: audio is written as WAV or FLAC. End the name in .wav or .flac.")
    if suffix == ".flac":
        check_count(path, channels, _MAX_FLAC_CHANNELS, "channels in FLAC", "Write a WAV.")
        if sample_format == "int32":
            raise InputError(f"{path}: FLAC cannot hold int32 samples. Use int24, or write a WAV.")
        return "FLAC", "PCM_16" if sample_format == "int16" else "PCM_24"
    large = frames * channels * int(sample_format[-2:]) // 8 > _MAX_WAV_BYTES
    return "RF64" if large or suffix == ".rf64" else "WAV", _SUBTYPES[sample_format]
