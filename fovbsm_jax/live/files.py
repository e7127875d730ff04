"""Files in a live session: one that plays in place of the microphones, and those recorded."""

import queue
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
import soxr

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import Recording
from fovbsm_jax.io.audio.decoders import native_name

MICROPHONES, HEAD = "microphones.wav", "head.csv"
_READ_SAMPLES = 2048
_MOST_WAITING_HOPS = 2000
"""About half a minute, for which a disk may stall before the sound does."""


class Loop:
    """A recording's chosen channels, over and over, at the card's rate."""

    def __init__(self, recording: Recording, channels: Sequence[int], rate_hz: int) -> None:
        self._blocks = self._resampled(recording, channels, rate_hz)
        self._waiting = next(self._blocks)

    @staticmethod
    def _resampled(
        recording: Recording, channels: Sequence[int], rate_hz: int
    ) -> Iterator[np.ndarray]:
        resampler = soxr.ResampleStream(recording.rate_hz, rate_hz, len(channels))
        while True:
            for block in recording.blocks(_READ_SAMPLES, channels):
                yield resampler.resample_chunk(np.ascontiguousarray(block.T)).T

    def read(self, count: int) -> np.ndarray:
        """The next samples, as (mic, sample)."""
        while self._waiting.shape[1] < count:
            self._waiting = np.concatenate([self._waiting, next(self._blocks)], 1)
        block, self._waiting = np.split(self._waiting, [count], 1)
        return block


def check_unused(folder: Path) -> None:
    """A live recording cannot be made again, so none is ever replaced."""
    if folder.is_file():
        raise InputError(f"--record {folder}: this is a file. Name a folder.")
    if any((folder / name).exists() for name in (MICROPHONES, HEAD)):
        raise InputError(f"--record {folder}: it has a recording already. Name another folder.")


class Recorder:
    """Writes each hop's microphones and head, in a thread of its own.

    The files have their final names from the start, so a full disk or a crash loses only the end.
    The audio is RF64, the WAV that may pass 4 GB.
    """

    def __init__(self, folder: Path, rate_hz: int, microphones: int) -> None:
        check_unused(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._rate_hz = folder, rate_hz
        self._track = (folder / HEAD).open("x", encoding="utf-8")
        self._track.write("time_s,yaw_deg,pitch_deg,roll_deg\n")
        self._audio = soundfile.SoundFile(
            native_name(folder / MICROPHONES), "w", rate_hz, microphones, "FLOAT", format="RF64"
        )
        self._hops: queue.Queue = queue.Queue(_MOST_WAITING_HOPS)
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._write_all)
        self._thread.start()

    def _write_all(self) -> None:
        hops = iter(self._hops.get, None)
        try:
            with self._audio, self._track:
                for samples, head_deg in hops:
                    row = [self._audio.frames / self._rate_hz, *head_deg.tolist()]
                    self._track.write(",".join(map(repr, row)) + "\n")
                    self._audio.write(samples.T)
        except (OSError, soundfile.SoundFileError, AssertionError) as error:  # A short write.
            self._failure = error
        for _ in hops:  # After a failure, nobody must be left waiting on a full queue.
            pass

    def _check(self) -> None:
        if self._failure:
            raise InputError(
                f"{self._folder}: writing failed, and the recording ends there. Is the disk full?"
            ) from self._failure

    def write(self, samples: np.ndarray, head_deg: np.ndarray) -> None:
        """Add one hop (mic, sample), and the head that it was rendered for."""
        self._check()
        self._hops.put((samples, head_deg))

    def close(self) -> None:
        """Finish both files."""
        self._hops.put(None)
        self._thread.join()
        self._check()
