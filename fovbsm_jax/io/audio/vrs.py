"""The microphones in Project Aria's own `.vrs` files, through Meta's projectaria-tools."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from fovbsm_jax.errors import InputError

VRS_SIGNATURE = b"VisionRe"
_BETWEEN_PUPILS_M = np.array([0.089, 0, 0.034])
"""The origin of Meta's central pupil frame: the shift that best lays Gen 1's design on `aria7`."""
_LONGEST_STEP_S = 2e-3  # From one record's last sample to the next one's first.
_DAMAGE_IN_LOG = (b"beyond the end of the file", b"[ERROR]")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, bytearray]]:
    """The library's reader, and what it logs until the block ends."""
    try:
        from projectaria_tools.core import data_provider
    except ImportError as error:
        raise InputError(
            f"{path}: reading .vrs files needs the extra `aria`. Install it with "
            '`pip install "fovbsm-jax[aria]"`, or `pip install ".[aria]"` in a checkout.'
        ) from error
    try:
        with _captured_log() as log:
            yield data_provider.create_vrs_data_provider(str(path.absolute())), log
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(  # AttributeError: the provider of an unreadable file is None.
            f"{path}: this VRS file is damaged, or is not from Aria glasses. Copy it again."
        ) from error


def calibrated_positions_m(path: Path) -> Float[np.ndarray, "mic 3"]:
    """Where the file's calibration puts the microphones, from the centre of the head."""
    with _opened(path) as (provider, _):
        device = provider.get_device_calibration()
        labels = filter(re.compile(r"mic\d").fullmatch, device.get_microphone_labels())
        # Microphones have no calibrated place, only that of the design for this size of frame.
        poses = [device.get_transform_cpf_sensor(label, True) for label in sorted(labels)]
        left_up_front_m = np.reshape([pose.translation() for pose in poses], (-1, 3))
    return left_up_front_m[:, [2, 0, 1]] + _BETWEEN_PUPILS_M


class VrsDecoder:
    """The stream `mic`: records of interleaved integer samples, each sample with its time."""

    def __init__(self, path: Path) -> None:
        with _opened(path) as (self._provider, log):
            self._stream = self._provider.get_stream_id_from_label("mic")
            spans = self._record_spans() if self._stream is not None else []
            self.is_first_generation = self._provider.get_device_version().name == "Gen1"
        if not spans:
            raise InputError(f"{path}: it has no audio. Record with a profile that has some.")
        settings = self._provider.get_audio_configuration(self._stream)
        self.rate_hz, self.channels = settings.sample_rate, settings.num_channels
        lengths, firsts_ns, lasts_ns = np.array(spans).T
        self._starts = np.concatenate([[0], np.cumsum(lengths)])
        self.frames = int(self._starts[-1])
        self.notes = list(_notes(bytes(log), (firsts_ns[1:] - lasts_ns[:-1]) / 1e9))

    def _record(self, index: int) -> Any:
        return self._provider.get_audio_data_by_index(self._stream, index)

    def _record_spans(self) -> list[tuple[int, int, int]]:
        """Each record's number of samples, and the times of its first and last."""
        records = range(self._provider.get_num_data(self._stream))
        times_ns = (self._record(index)[1].capture_timestamps_ns for index in records)
        return [(len(times), times[0], times[-1]) if times else (0, 0, 0) for times in times_ns]

    def read(self, start: int, count: int) -> np.ndarray:
        first = int(np.searchsorted(self._starts, start, "right")) - 1
        parts = [np.empty((0, self.channels))]
        for index in range(first, int(np.searchsorted(self._starts, start + count))):
            audio, _ = self._record(index)
            values, length = np.array(audio.data, float), np.diff(self._starts[index : index + 2])
            if not len(values) or len(values) != length[0] * self.channels:
                break
            parts.append(values.reshape(-1, self.channels) / (audio.max_amplitude + 1))
        skipped = start - self._starts[first]
        return np.concatenate(parts)[skipped : skipped + count].T.astype(np.float32)

    def close(self) -> None:
        self._provider = None


def _notes(log: bytes, steps_s: np.ndarray) -> Iterator[str]:
    if any(words in log for words in _DAMAGE_IN_LOG):
        yield "the file is truncated or damaged. All the audio that is there is read."
    if (gaps_s := steps_s[steps_s > _LONGEST_STEP_S]).size:
        yield (
            f"the glasses dropped {gaps_s.sum():.2f} s of audio in {gaps_s.size} place(s). The "
            "rest is joined, so it runs ahead of the video and of a head track from there on."
        )


@contextmanager
def _captured_log() -> Iterator[bytearray]:
    """Collect the dozens of lines that the library's C++ writes to stderr, for after the block."""
    log, stderr = bytearray(), 2
    sys.stderr.flush()
    with tempfile.TemporaryFile() as file:
        original = os.dup(stderr)
        try:
            os.dup2(file.fileno(), stderr)
            yield log
        finally:
            os.dup2(original, stderr)
            os.close(original)
        file.seek(0)
        log += file.read()
