"""Fitted responses kept on disk, by the content of the file that they were fitted to."""

import hashlib
import os
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import platformdirs

from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.limits import MAX_SOFA_BYTES, check_count

_VERSION = 3
"""Raise this whenever reading or fitting gives another result for the same file."""

Fit = tuple[Responses, np.ndarray]
"""Fitted responses, and the directions that they were measured in."""


def cache_folder() -> Path:
    """FOVBSM_CACHE if it is set, else the user's cache folder. It may not exist yet."""
    chosen = os.environ.get("FOVBSM_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("fovbsm-jax")


def cached_fit(path: Path, kind: str, fit: Callable[[Path, list[str]], Fit]) -> Fit:
    """The result of `fit(path, notes)`. The notes it adds are warnings on every load."""
    check_count(path, path.stat().st_size, MAX_SOFA_BYTES, "bytes", "Is it the right file?")
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    entry = cache_folder() / f"{kind}-{_VERSION}-{digest[:32]}.npz"
    try:
        result, notes = _load(entry)
    except (OSError, EOFError, KeyError, RuntimeError, TypeError, ValueError, zipfile.BadZipFile):
        notes = []
        result = fit(path, notes)
        with suppress(InputError, OSError):
            _store(entry, result, notes)
    for note in notes:
        warnings.warn(f"{path}: {note}", InputWarning, stacklevel=3)
    return result


def _load(entry: Path) -> tuple[Fit, list[str]]:
    with entry.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        responses = Responses(
            saved["taps"], saved["delays_s"], float(saved["rate_hz"]), float(saved["bulk_delay_s"])
        )
        return (responses, saved["directions"]), saved["notes"].tolist()


def _store(entry: Path, result: Fit, notes: list[str]) -> None:
    responses, directions = result
    with atomic_path(entry) as temporary:
        np.savez(temporary, directions=directions, notes=np.array(notes, str), **vars(responses))
