"""The decoders of audio: libsndfile, the user's FFmpeg, and Meta's reader of `.vrs` files."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from jaxtyping import Float

from fovbsm_jax.errors import InputError

# The files that libsndfile decodes: WAV, FLAC, Vorbis, Opus, MP3 and more.

_UNKNOWN_LENGTH = 2**63 - 1
# A seek misses its place in the last page of a Vorbis file, which holds up to 255 packets of
# 1024 samples. In an MP3 it loses bits kept in earlier frames. So both are entered this early.
_RUN_UP_FRAMES = 2**18
_PROBE_FRAMES = 2**12


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read of a seekable file, which makes an MP3 click."""

    def seekable(self) -> bool:
        return False


class UnknownFormatError(Exception):
    """libsndfile cannot read the file, or would read it wrongly."""


class SndfileDecoder:
    """Most files."""

    notes: Sequence[str] = ()

    def __init__(self, path: Path) -> None:
        try:
            self._file = file = _Sequential(native_name(path))
        except (soundfile.SoundFileError, TypeError) as error:  # TypeError: a headerless .raw.
            raise UnknownFormatError from error
        self.rate_hz, self.channels, self.frames = file.samplerate, file.channels, file.frames
        self._place, self._scale = 0, 1.0
        self._run_up = _RUN_UP_FRAMES if file.format in ("OGG", "MP3") else 0
        # FFmpeg gives an Ogg's channels the order of loudspeakers. Programs disagree on VOC.
        reordered = file.format == "OGG" and file.channels > 2 and _is_from_ffmpeg(path)
        if file.frames == _UNKNOWN_LENGTH or file.format == "VOC" or reordered:
            self.close()
            raise UnknownFormatError
        if file.format == "MP3":
            self.frames = self._decodable_frames()
        if file.subtype == "DOUBLE" and file.format != "WAV" and self._holds_integers():
            self._scale = 2.0**-31

    def _holds_integers(self) -> bool:
        """SoX writes 64-bit floats to W64 and CAF at the scale of its own 32-bit integers."""
        while (samples := self.read(self._place, _PROBE_FRAMES)).size and not samples.any():
            pass
        return bool(np.abs(samples).max(initial=0) > 1 and (samples == np.round(samples)).all())

    def _decodable_frames(self) -> int:
        """The length of an MP3 is often only an estimate, from its size."""
        if self.read(max(self.frames - 1, 0), 1).size:
            return self.frames
        self._file.seek(0)
        self._place = 0
        while self.read(self._place, _RUN_UP_FRAMES).size:
            pass
        return self._place

    def read(self, start: int, count: int) -> np.ndarray:
        try:
            if start != self._place:
                self._place = self._file.seek(max(start - self._run_up, 0))
                self._next(min(start - self._place, self._run_up))
            return self._next(count)
        except soundfile.SoundFileError:
            return np.empty((self.channels, 0), np.float32)

    def _next(self, count: int) -> np.ndarray:
        samples = self._file.read(max(count, 0), dtype="float32", always_2d=True)
        self._place += len(samples)
        samples *= self._scale
        return samples.T

    def close(self) -> None:
        self._file.close()


def _is_from_ffmpeg(path: Path) -> bool:
    with path.open("rb") as file:
        return b"Lavf" in file.read(512)


def native_name(path: Path) -> str | bytes:
    """A name that libsndfile can open, even one that is not valid in the system's encoding."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


# The audio of videos and of rare formats, through the user's own FFmpeg.

# No playlist is among them, so a file cannot make FFmpeg open another file or an address.
_CONTAINERS = (
    "mov,matroska,avi,asf,flv,mpeg,mpegts,mxf,nut,"
    "wav,w64,caf,aiff,au,ogg,flac,wv,tta,sox,nistsphere,ircam,aac,ac3"
)
_LOSSLESS_CODECS = ("pcm_", "flac", "alac", "wavpack", "tta", "s302m", "truehd", "mlp")
_UNREADABLE = "this is not an audio file that can be read, or its header is damaged."

Stream = dict[str, Any]


def extract_tracks(path: Path, folder: Path) -> tuple[dict[Path, float], list[str]]:
    """Write the array's tracks to `folder` as WAV. Gives each file's start in seconds, and notes.

    Tracks of one codec, rate and number of channels belong together, and the set with the most
    channels is the array. That passes over a guide track, and joins a track for each microphone.
    """
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise InputError(
            f"{path}: {_UNREADABLE} If it is a video or in a rare format, install FFmpeg, which "
            "is then used to read it. Otherwise convert it to WAV or FLAC."
        )
    probed = _run("ffprobe", path, "-select_streams", "a", "-show_streams", "-of", "json")
    streams = [x for x in json.loads(probed.stdout).get("streams", []) if x.get("channels")]
    if not streams:
        raise InputError(f"{path}: it has no audio track. Give the file with the sound.")
    sets: dict[tuple, list[Stream]] = defaultdict(list)
    for stream in streams:
        sets[stream.get("codec_name"), stream.get("sample_rate"), stream["channels"]].append(stream)
    chosen = max(sets.values(), key=lambda tracks: len(tracks) * tracks[0]["channels"])

    starts_s, outputs = {}, []
    for stream in chosen:
        starts_s[file := folder / f"{stream['index']}.wav"] = float(stream.get("start_time", 0))
        outputs += ["-map", f"0:{stream['index']}", "-map_metadata", "-1", "-c:a", "pcm_f32le"]
        outputs += ["-rf64", "auto", f"file:{file}"]
    notes = []
    if _run("ffmpeg", path, *outputs).stderr:
        notes.append("FFmpeg finds it truncated or damaged. All that it can decode is read.")
    if others := [stream for stream in streams if stream not in chosen]:
        notes.append(
            f"read is {_listed(chosen)}, and left out is {_listed(others)}. To choose otherwise, "
            "extract the tracks to WAV files."
        )
    if not (codec := chosen[0].get("codec_name", "")).startswith(_LOSSLESS_CODECS):
        notes.append(f"its codec, {codec}, is lossy and may not keep the phase between channels.")
    return starts_s, notes


def _listed(streams: list[Stream]) -> str:
    return ", ".join(f"track {x['index']} ({x['channels']} ch)" for x in streams)


def _run(program: str, path: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    limits = "-protocol_whitelist", "file", "-format_whitelist", _CONTAINERS
    command = [program, "-v", "error", *limits, "-i", f"file:{path.absolute()}", *arguments]
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8", errors="replace"
    )
    if done.returncode:
        cause = done.stderr.strip().rpartition(": ")[2][-200:]
        raise InputError(f"{path}: {_UNREADABLE} FFmpeg says: {cause}. Convert it to WAV or FLAC.")
    return done


# The microphones in Project Aria's own `.vrs` files, through Meta's projectaria-tools.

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
