"""Audio files, read and written block by block. Samples are float32 [channel, sample]."""

from fovbsm_jax.io.audio.folders import (
    RECORDING_SUFFIXES,
    SOURCE_SUFFIXES,
    default_speech_path,
    find_audio,
    find_recordings,
)
from fovbsm_jax.io.audio.recording import Recording, open_recording, parse_channels
from fovbsm_jax.io.audio.writer import AudioWriter, SampleFormat, audio_writer, write_audio

__all__ = [
    "RECORDING_SUFFIXES",
    "SOURCE_SUFFIXES",
    "AudioWriter",
    "Recording",
    "SampleFormat",
    "audio_writer",
    "default_speech_path",
    "find_audio",
    "find_recordings",
    "open_recording",
    "parse_channels",
    "write_audio",
]
