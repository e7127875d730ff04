"""What stored folders share: room on disk, a versioned JSON header, and arrays as NumPy files."""

import io
import json
import shutil
import threading
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fovbsm_jax.acoustics.arrays import (
    FreeFieldArray,
    MeasuredArray,
    MicrophoneArray,
    RigidSphereArray,
)
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.paths import Location, in_bucket

_PROBES = np.array([500.0, 3000.0]), fibonacci_grid(4)
_PARSING = threading.Lock()
"""NumPy reads a header with `ast`, which on Python 3.11 can fail if two threads use it at once."""


def require_space(folder: Location, needed_bytes: float, purpose: str) -> None:
    """Raise unless the disk of `folder`, which need not exist yet, has room and 5 % to spare."""
    if in_bucket(folder):
        return
    folder = Path(folder)
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if (free := shutil.disk_usage(existing).free) < 1.05 * needed_bytes:
        raise InputError(
            f"{folder}: {purpose} need {needed_bytes / 1e9:.3g} GB and {free / 1e9:.3g} GB are "
            "free. Make room, or choose another --out."
        )


def read_header(
    path: Location, kind: str, version: int, way_out: str, keys: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The JSON object at `path`, which must be a `kind` of this version or older, with `keys`."""
    try:
        header = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        cause = "is damaged" if path.exists() else "is missing"
        raise InputError(f"{path.parent}: not a {kind}: {path.name} {cause}. {way_out}") from error
    if not isinstance(header, dict) or header.get("format") != f"fovbsm {kind}":
        raise InputError(f"{path}: this does not describe a {kind}. {way_out}")
    if header.get("version") not in range(1, version + 1):
        raise InputError(
            f"{path}: {kind} format version {header.get('version')}, but this release reads up to "
            f"version {version}. Upgrade fovbsm-jax."
        )
    if missing := [key for key in keys if key not in header]:
        raise InputError(f"{path}: damaged: it has no {', '.join(missing)}. {way_out}")
    return header


def read_array(path: Location) -> Any:
    """A `.npy` file, mapped if it is local and fetched if not. Several threads may call it."""
    source: Any = io.BytesIO(path.read_bytes()) if in_bucket(path) else path
    with _PARSING:
        return np.load(source, mmap_mode="r" if source is path else None, allow_pickle=False)


def read_arrays(path: Location) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file. Pickled objects are refused."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: missing or damaged ({error}). Copy it again.") from error


def write_arrays(path: Location, arrays: dict[str, Any]) -> None:
    """Write an `.npz` file atomically."""
    # `np.savez` takes the names as keywords, so it cannot store an array named "file".
    with (
        atomic_path(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


@jax.jit
def _probed(device: MicrophoneArray | Responses) -> jax.Array:
    return device.at(*_PROBES) if isinstance(device, Responses) else device.steering(*_PROBES)


def signature(device: MicrophoneArray | Responses) -> list[float]:
    """A few responses, enough to tell one array or HRTF set from another however it was stored."""
    values = np.asarray(_probed(device))
    return np.stack([values.real, values.imag]).astype(float).round(4).ravel().tolist()


def same_signature(first: list[float], second: list[float]) -> bool:
    """Whether two signatures agree, to within about a third of a millimetre."""
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=0.02)


def save_acoustics(path: Location, array: MicrophoneArray, hrtf: Responses) -> None:
    """Store an array and an HRTF set as fitted, so that their source files are not needed again."""
    arrays = {f"hrtf.{name}": value for name, value in vars(hrtf).items()}
    if isinstance(array, MeasuredArray):
        arrays |= {f"array.{name}": value for name, value in vars(array.responses).items()}
        arrays["measured_directions"] = array.measured_directions
    else:
        arrays |= vars(array)
    write_arrays(path, arrays)


def load_acoustics(path: Location) -> tuple[MicrophoneArray, Responses]:
    """The inverse of `save_acoustics`."""
    arrays: dict[str, Any] = {k: v if v.ndim else v.item() for k, v in read_arrays(path).items()}

    def responses(prefix: str) -> Responses:
        return Responses(
            **{k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        )

    try:
        hrtf = responses("hrtf.")
        if "measured_directions" in arrays:
            return MeasuredArray(responses("array."), arrays["measured_directions"]), hrtf
        if "radius_m" in arrays:
            return RigidSphereArray(arrays["positions_m"], arrays["radius_m"]), hrtf
        return FreeFieldArray(arrays["positions_m"]), hrtf
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: it holds no array and HRTF set. Copy it again.") from error
