"""Whole commands, as a user times them. They may be those of an earlier version."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from timing import require

# A child's peak memory starts from its parent's, so a small process stands between.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def _run(folder: Path, *arguments: object) -> dict:
    command = [
        sys.executable,
        "-c",
        _METER,
        sys.executable,
        "-m",
        "fovbsm_jax",
        *map(str, arguments),
    ]
    environment = os.environ | {"FOVBSM_CACHE": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment.pop("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", None)
    seconds, used, peak = subprocess.check_output(command, cwd=folder, env=environment).split()
    return {
        "seconds": float(seconds),
        "processor_s": float(used),
        "peak_mb": int(peak) / (1e6 if sys.platform == "darwin" else 1e3),
    }


def _forget_traces(folder: Path) -> None:
    """Leave only JAX's own cache, which is in a folder of its own."""
    for path in folder.glob("cache/code-*/*"):
        if path.is_file():
            path.unlink()


def renders(path: str, quick: bool) -> dict:
    """`render` with its default method, from a cold and a warm cache, and at three lengths."""
    recording = np.load(path).T
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seconds in (3, 60, 600):
            samples = np.resize(recording, (16000 * seconds, 5))
            soundfile.write(folder / f"{seconds}.wav", samples, 16000, "FLOAT")
        results = {
            "first_render_3s": _run(folder, "render", "3.wav", "out.wav"),
            "second_render_3s": _run(folder, "render", "3.wav", "out.wav"),
        }
        if not quick:
            _forget_traces(folder)
            results["render_3s_with_jax_cache_alone"] = _run(folder, "render", "3.wav", "out.wav")
        results |= {
            # The first long render compiles again, now with optimisation.
            "render_60s": _run(folder, "render", "60.wav", "out.wav"),
            "render_600s": _run(folder, "render", "600.wav", "out.wav"),
        }
        output, _ = soundfile.read(folder / "out.wav", start=-192000)
    require(
        0.3 < output.std() / recording.std() < 3, "the end of the long render has a wrong level"
    )
    return {"commands": results}


def others() -> dict:
    """`--help`, and `simulate` at two sizes."""
    from scenes import default_speech_path  # An earlier version may keep it elsewhere.

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        results = {"help": _run(folder, "--help"), "render_help": _run(folder, "render", "--help")}
        (folder / "speech").mkdir()
        for speaker in "abc":
            (folder / "speech" / f"{speaker}.wav").write_bytes(default_speech_path().read_bytes())
        for scenes in (60, 600):
            options = ("--speech", "speech", "--scenes", scenes, "--out", scenes)
            results[f"simulate_{scenes}"] = _run(folder, "simulate", *options)
    return {"commands": results}
