"""The audio of videos and of rare formats, through the user's own FFmpeg."""

import json
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import Any

from fovbsm_jax.errors import InputError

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
