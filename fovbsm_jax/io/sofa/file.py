"""SOFA files as such: tolerant access to what one holds, and writing one as GeneralFIR."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.limits import MAX_RESPONSE_VALUES, check_count
from fovbsm_jax.io.paths import StrPath

# Tolerant access to the attributes and variables of a SOFA file.
#
# `sofar.read_sofa` loads all data before a size can be checked, drops axes of length one and
# refuses conventions it does not know, so files are opened as sofar's lazy stream of netCDF
# variables.

_OTHER_FORMATS = {b"RIFF": "a WAV file", b"fLaC": "a FLAC file", b"MATLAB": "a MAT file"}


class SofaFile:
    """An open SOFA file. Entries go by sofar's names, such as `Data_IR` and `GLOBAL_DataType`."""

    def __init__(self, path: Path, stream: Any) -> None:
        self.path, self._stream = path, stream

    def error(self, message: str) -> InputError:
        """An error to raise, with the file in front of `message`."""
        return InputError(f"{self.path}: {message}")

    def text(self, name: str) -> str:
        """An attribute, or "" if it is absent."""
        return str(getattr(self._stream, name, "")).strip()

    def sizes(self, name: str) -> dict[str, int]:
        """The length of each axis of a variable, by its letter, without reading the data."""
        variable = self._variable(name)
        return dict(zip(variable.dimensions, variable.shape, strict=True))

    def values(self, name: str, axes: str, default: Any = None) -> np.ndarray:
        """A variable with its axes in the order `axes`; one that it lacks has length one.

        Missing values are NaN. An absent variable is an error unless there is a `default`.
        """
        if default is not None and not hasattr(self._stream, name):
            return np.array(default, float, ndmin=len(axes))
        variable, sizes = self._variable(name), self.sizes(name)
        if any(size != 1 for axis, size in sizes.items() if axis not in axes):
            raise self.error(
                f"{variable.name} has the axes {sizes}, where SOFA expects some of "
                f"{', '.join(axes)}. Export the set again."
            )
        check_count(self.path, variable.size, MAX_RESPONSE_VALUES, "values", "Keep fewer.")
        try:
            values = np.ma.filled(variable[:].astype(float), np.nan)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise self.error(f"{variable.name} is damaged. Download the file again.") from error
        order = sorted(range(len(sizes)), key=lambda i: axes.find(variable.dimensions[i]))
        return values.transpose(order).reshape([sizes.get(axis, 1) for axis in axes])

    def _variable(self, name: str) -> Any:
        if not hasattr(self._stream, name):
            raise self.error(f"the variable {name.replace('_', '.')} is missing. Export it too.")
        return getattr(self._stream, name)


@contextmanager
def open_sofa(path: Path) -> Iterator[SofaFile]:
    """Open `path`, or say what it is if it is not SOFA."""
    import sofar

    with path.open("rb") as file:
        start = file.read(8)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path}: this is {kind}, not a SOFA file. Convert it to SOFA.")
    try:
        with sofar.SofaStream(str(path.resolve())) as stream:
            yield SofaFile(path, stream)
    except UnicodeError as error:
        raise InputError(f"{path}: a name in or of this file is not UTF-8. Rename it.") from error
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: this is not a SOFA file, or it is truncated or damaged. "
            "Download or export it again."
        ) from error


# Writing impulse responses as SOFA GeneralFIR.


def write_general_fir(
    path: StrPath,
    responses: np.ndarray,
    rate_hz: float,
    sources: np.ndarray,
    attributes: Mapping[str, str],
) -> None:
    """Write [measurement, receiver, tap], with sources as (azimuth, elevation, distance)."""
    import sofar

    if Path(path).suffix.lower() != ".sofa":
        raise InputError(f"{path}: the name of a SOFA file must end in .sofa. Change the suffix.")
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR = np.asarray(responses, float)
    sofa.Data_SamplingRate = float(rate_hz)
    sofa.Data_Delay = np.zeros((1, responses.shape[1]))
    sofa.ReceiverPosition = np.zeros((responses.shape[1], 3))
    sofa.SourcePosition = sources
    for name, value in attributes.items():
        assign = sofa.__setattr__ if hasattr(sofa, f"GLOBAL_{name}") else sofa.add_attribute
        assign(f"GLOBAL_{name}", value)
    with atomic_path(path) as temporary:
        try:
            sofar.write_sofa(str(temporary), sofa)
        except (RuntimeError, UnicodeError) as error:
            raise InputError(f"{path}: writing failed ({error}). Try another path.") from error
