"""An enrolled voice, and its file."""

import dataclasses
import io
import zipfile
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Complex, Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.limits import MAX_AUDIO_RATE_HZ, MAX_CHANNELS, MIN_RATE_HZ
from fovbsm_jax.io.paths import StrPath, readable_file
from fovbsm_jax.io.stored import read_arrays

FORMAT, FORMAT_VERSION = "fovbsm voice", 1
LEAST_BAND_HZ = 1250.0
"""Recognition needs the voice up to here."""
_EARS_LATE_S = (-0.0005, 0.003)
"""Ears that lag the loudest microphone by this much were recorded in step with the array."""
_TYPICAL_LATE_S = 0.0005
_MOST_BYTES = 2**22
_WAY_OUT = "Make one with `fovbsm enrol`."


@dataclass(frozen=True, eq=False)
class Voice:
    """How one wearer's mouth reaches an array, and perhaps the ears. It holds no speech.

    Make one with `enrol_voice` or `load_voice`, and give it to a renderer as `voice`.

    Attributes:
        microphones: Impulse responses (mic, tap), with time 0 at the middle tap.
        ears: The same for the left and the right ear, or None without an in-ear recording.
        rate_hz: Their sample rate. The voice serves recordings at any rate.
        band_hz: The frequency up to which the enrolment had the voice.
        ears_delay_s: A delay that was taken out of `ears`.
        array_signature: A few of the array's responses, to recognise it by, if it was named.
        origin: What messages call the voice.

    Example:
        >>> import fovbsm_jax as fb
        >>> voice = fb.load_voice("tests/fixtures/voice/version1.voice")
        >>> len(voice.microphones), voice.rate_hz
        (5, 8000)
    """

    microphones: Float[np.ndarray, "mic tap"] = field(repr=False)
    ears: Float[np.ndarray, "2 tap"] | None = field(repr=False)
    rate_hz: int
    band_hz: float
    ears_delay_s: float = 0.0
    array_signature: tuple[float, ...] = field(default=(), repr=False)
    origin: str = "voice"

    def save(self, path: StrPath) -> None:
        """Write the voice as a file of a few kilobytes.

        Args:
            path: Any name. The content is a NumPy archive.

        Example:
            >>> import os, tempfile
            >>> import fovbsm_jax as fb
            >>> voice = fb.load_voice("tests/fixtures/voice/version1.voice")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     voice.save(os.path.join(folder, "me.voice"))
            ...     os.listdir(folder)
            ['me.voice']
        """
        arrays = {name: x for name, x in vars(self).items() if name != "origin" and x is not None}
        content = io.BytesIO()
        np.savez_compressed(content, format=FORMAT, version=FORMAT_VERSION, **arrays)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content.getvalue())

    def _responses(
        self, frequencies_hz: np.ndarray, bulk_delay_s: float = 0.0
    ) -> tuple[Complex[np.ndarray, "mic bin"], Complex[np.ndarray, "ear bin"] | None]:
        """The transfer functions, 0 above the band, for a renderer that adds `bulk_delay_s`."""
        taps = self.microphones.shape[1]
        times_s = (np.arange(taps) - taps // 2) / self.rate_hz
        transform = np.exp(-2j * np.pi * times_s[:, None] * frequencies_hz)
        transform *= frequencies_hz <= self.band_hz
        if self.ears is None:
            return self.microphones @ transform, None
        delays_s = self.ears_delay_s - bulk_delay_s, self.ears_delay_s, _TYPICAL_LATE_S
        late_s = next(x for x in delays_s if _EARS_LATE_S[0] <= x <= _EARS_LATE_S[1])
        late = np.exp(-2j * np.pi * frequencies_hz * late_s)
        return self.microphones @ transform, self.ears @ transform * late


def _is_small_archive(path: StrPath) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return sum(entry.file_size for entry in archive.infolist()) <= _MOST_BYTES
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def _is_whole(voice: Voice) -> bool:
    microphones, ears = voice.microphones, voice.ears
    values = microphones, 0 if ears is None else ears, voice.ears_delay_s, voice.array_signature
    return (
        microphones.ndim == 2
        and 2 <= len(microphones) <= MAX_CHANNELS
        and microphones.shape[1] <= voice.rate_hz // 10
        and bool(microphones.any())
        and (ears is None or ears.shape == (2, microphones.shape[1]))
        and all(np.isfinite(x).all() for x in values)
        and MIN_RATE_HZ <= voice.rate_hz <= MAX_AUDIO_RATE_HZ
        and LEAST_BAND_HZ <= voice.band_hz <= voice.rate_hz / 2
    )


def load_voice(path: StrPath) -> Voice:
    """Read a file that `fovbsm enrol` or `Voice.save` wrote.

    Args:
        path: The file.

    Returns:
        The voice, for a renderer's `voice`.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.load_voice("tests/fixtures/voice/version1.voice").ears.shape
        (2, 160)
    """
    path = readable_file(path)
    arrays = read_arrays(path) if _is_small_archive(path) else {}
    if str(arrays.get("format")) != FORMAT:
        raise InputError(f"{path}: this is not an enrolled voice, or it is cut short. {_WAY_OUT}")
    damaged = InputError(f"{path}: this voice is damaged. {_WAY_OUT}")
    try:
        if (version := int(arrays["version"].item())) <= FORMAT_VERSION:
            voice = Voice(
                arrays["microphones"].astype(np.float32, casting="same_kind"),
                arrays["ears"].astype(np.float32, casting="same_kind")
                if "ears" in arrays
                else None,
                int(arrays["rate_hz"].item()),
                float(arrays["band_hz"].item()),
                float(arrays["ears_delay_s"].item()),
                tuple(map(float, arrays["array_signature"])),
            )
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: voice format version {version}, but this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade fovbsm-jax."
        )
    if version < 1 or not _is_whole(voice):
        raise damaged
    return dataclasses.replace(voice, origin=str(path))
