"""The folder of compiled code in the cache: its name, and the bound on its size."""

import hashlib
import importlib.metadata
import os
import platform
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

import jax

import fovbsm_jax
from fovbsm_jax.io.cache import cache_folder

MOST_BYTES = 2**28
"""For all folders of code together. One method, array and rate take about 2 MB."""
_MOST_IDLE_S = 30 * 24 * 3600


def _processor() -> str:
    """What decides whether machine code runs here: the instruction sets, not the host's name."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor()


def _name() -> str:
    versions = jax.__version__, jax.lib.__version__, importlib.metadata.version("flax")
    stamp = hashlib.sha256(repr((versions, platform.machine(), _processor())).encode())
    for path in sorted(Path(fovbsm_jax.__file__).parent.rglob("*.py")):
        stamp.update(path.read_bytes())
    return f"code-{stamp.hexdigest()[:16]}"


def _prune(current: Path) -> None:
    """Keep the folders that were used last, for as long as they fit."""
    folders = [
        (path == current, path.stat().st_mtime, path)
        for path in current.parent.iterdir()
        if re.fullmatch("code-[0-9a-f]{16}", path.name) and not path.is_symlink()
    ]
    room = MOST_BYTES
    for is_current, used_s, folder in sorted(folders, reverse=True):
        size = sum(path.lstat().st_size for path in folder.rglob("*"))
        if size > room or (not is_current and time.time() - used_s > _MOST_IDLE_S):
            shutil.rmtree(folder, ignore_errors=True)
        else:
            room -= size


def open_code_folder() -> Path | None:
    """The folder for this source code, JAX and processor. None unless it is the user's alone."""
    folder = cache_folder() / _name()
    with suppress(OSError):  # There is no cache yet, or another process is pruning it too.
        _prune(folder)
    with suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # Whoever can write machine code here could run it as this user.
        status = folder.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            with suppress(OSError):
                os.utime(folder)
            return folder
    return None
