"""From some seconds of the wearer talking to a `Voice`, in float64 NumPy."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size, in_band
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import prepare_rig
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.io.limits import MAX_CHANNELS, check_rate
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.stored import signature
from fovbsm_jax.methods.voice.enrolled import LEAST_BAND_HZ, Voice
from fovbsm_jax.methods.voice.tables import Geometry, require_fit

LONGEST_S = 60.0
"""More than this adds nothing, and is not read."""
_SHORTEST_S, _LEAST_SPEECH_S = 3.0, 1.5
_SILENT_RMS = 1e-5
"""100 dB below full scale, which is less than one step of 16 bits."""
_DEAD_RATIO = 1e-4
"""A channel 40 dB below the loudest has failed. A mouth makes up to 25 dB."""
_SPEECH_RATIO = 3e-3
"""Frames within 25 dB of the loud ones are speech."""
_MOST_CLIPPED = 5e-4
"""The share of a channel's samples that may lie at its very peak."""
_BASS_HZ, _MIDDLE_HZ = (150, 600), (300, 3000)
_NOISE_SHARE, _MOUTH_SHARE = 0.3, 0.85
"""From the share that uncorrelated noise has (0) to a single path's (1): see `_single_path`."""
_LEAST_SPREAD_DB = 1.5
_LEAST_EAR_COHERENCE = 0.3
_MOST_EAR_OFFSET_S = 0.5
_REACH_S = 0.01
"""Responses are faded out from half of this on, which leaves the head and drops the room."""
_AGAIN = "Record about ten seconds of the wearer talking, in a quiet place."


class Names(NamedTuple):
    """What messages call the inputs."""

    recording: str = "recording"
    ears: str = "ears"


def _samples(name: str, signals: ArrayLike, rate_hz: int, fewest: int, most: int) -> np.ndarray:
    """The first minute, without offsets, if it is audio (channel, sample) with sound, unclipped."""
    try:
        samples = np.asarray(signals).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: this is not an array of real samples.") from error
    if samples.ndim != 2 or not fewest <= len(samples) <= most:
        wanted = fewest if fewest == most else f"{fewest} to {most}"
        raise InputError(
            f"{name}: it needs {wanted} channels, but (channels, samples) is {samples.shape}."
        )
    if (duration_s := samples.shape[1] / rate_hz) < _SHORTEST_S:
        raise InputError(f"{name}: it is too short, at {duration_s:.2f} s. {_AGAIN}")
    samples = samples[:, : round(LONGEST_S * rate_hz)]
    if not np.isfinite(samples).all():
        raise InputError(f"{name}: it has NaN or infinite samples. {_AGAIN}")
    powers = samples.var(1)
    if powers.max() < _SILENT_RMS**2:
        raise InputError(f"{name}: it is silent. {_AGAIN}")
    if powers.min() < _DEAD_RATIO * powers.max():
        raise InputError(
            f"{name}: channel {powers.argmin()} is silent. Repair it, or leave that microphone out "
            "both here and when rendering."
        )
    margin = 1e-4 * np.ptp(samples, axis=1, keepdims=True)
    highest, lowest = samples.max(1, keepdims=True), samples.min(1, keepdims=True)
    clipped = np.mean((samples > highest - margin) | (samples < lowest + margin), 1)
    if clipped.max() > _MOST_CLIPPED:
        raise InputError(
            f"{name}: it is clipped, in {100 * clipped.max():.2g} % of channel "
            f"{clipped.argmax()}'s samples. Lower the gain or speak more softly, and record again."
        )
    return samples - samples.mean(1, keepdims=True)


def _spectra(samples: np.ndarray, hop: int) -> Complex[np.ndarray, "bin channel frame"]:
    frames = np.lib.stride_tricks.sliding_window_view(samples, 2 * hop, 1)[:, ::hop]
    return np.ascontiguousarray(scipy.fft.rfft(frames * np.hanning(2 * hop)).transpose(2, 0, 1))


def _single_path(powers: Float[np.ndarray, "bin mic"]) -> Float[np.ndarray, " bin"]:
    """How far the largest eigenvalue's share is from noise's, 1/mics, to that of one path, 1."""
    mics = powers.shape[1]
    return (mics * powers[:, -1] / (powers.sum(1) + 1e-300) - 1) / (mics - 1)


def _require_mouth(
    name: str, frequencies_hz: np.ndarray, single: np.ndarray, responses: np.ndarray
) -> None:
    """A mouth outshouts its room, and is louder at some microphones than at others."""
    if np.median(single[in_band(frequencies_hz, _BASS_HZ)]) < _NOISE_SHARE:
        raise InputError(f"{name}: it is silent but for noise. {_AGAIN}")
    levels_db = 10 * np.log10(np.mean(np.abs(responses[in_band(frequencies_hz, _BASS_HZ)]) ** 2, 0))
    if np.median(single[in_band(frequencies_hz, _MIDDLE_HZ)]) < _MOUTH_SHARE:
        cause = "much of it is reverberation or noise"
    elif np.ptp(levels_db) < _LEAST_SPREAD_DB:
        cause = "it is about equally loud at all microphones"
    else:
        return
    raise InputError(
        f"{name}: this sounds like someone across the room, not like the wearer: {cause}. {_AGAIN}"
    )


def _band_hz(frequencies_hz: np.ndarray, single: np.ndarray) -> float:
    """Where the voice sinks into the noise, or else just below the highest frequency."""
    smooth = np.convolve(np.pad(single, 8, "edge"), np.ones(17) / 17, "valid")
    lost = (frequencies_hz > LEAST_BAND_HZ) & (smooth < _MOUTH_SHARE)
    return float(np.min(frequencies_hz[lost], initial=0.95 * frequencies_hz[-1]))


def _in_step(microphone: np.ndarray, ears: np.ndarray, rate_hz: int) -> tuple[np.ndarray, int]:
    """The ears moved into line with the microphone and cut to its length, and their lag."""
    reach, length = round(_MOST_EAR_OFFSET_S * rate_hz), len(microphone)
    size = scipy.fft.next_fast_len(max(length, ears.shape[1]) + reach, real=True)
    cross = scipy.fft.rfft(ears, size) * np.conj(scipy.fft.rfft(microphone, size))
    # Half of the phase transform: a sharp peak, without much weight on bands that hold only noise.
    pulses = scipy.fft.irfft(cross / np.sqrt(np.abs(cross) + 1e-300), size)
    lags = np.arange(-reach, reach)
    lag = int(lags[np.argmax(np.sum(pulses[:, lags] ** 2, 0))])
    padded = np.pad(ears, ((0, 0), (reach, reach + length)))
    return padded[:, reach + lag : reach + lag + length], lag


def _ear_responses(
    name: str, frequencies_hz: np.ndarray, voice: np.ndarray, ears: np.ndarray
) -> Complex[np.ndarray, "bin ear"]:
    """The least-squares response from the voice, (bin, 1, frame), to the ears."""
    voice = voice * ears.any((0, 1))  # The two recordings may start and stop apart.
    cross, voice_power = np.sum(ears * voice.conj(), 2), np.sum(np.abs(voice) ** 2, 2) + 1e-300
    coherence = np.abs(cross) ** 2 / (voice_power * np.sum(np.abs(ears) ** 2, 2) + 1e-300)
    if np.median(coherence[in_band(frequencies_hz, _MIDDLE_HZ)], 0).min() < _LEAST_EAR_COHERENCE:
        raise InputError(
            f"{name}: this is not the same take as the array's recording. Record both at once, on "
            f"one clock, starting within {_MOST_EAR_OFFSET_S} s of each other."
        )
    return cross / voice_power


def _short_taps(responses: np.ndarray, rate_hz: int) -> Float[np.ndarray, "channel tap"]:
    reach = round(_REACH_S * rate_hz)
    taps = np.arange(-reach, reach)
    fade = np.minimum(2 - 2 * np.abs(taps) / reach, 1)
    return (scipy.fft.irfft(responses.T)[:, taps] * fade).astype(np.float32)


def enrol(
    recording: ArrayLike,
    rate_hz: int,
    ears: ArrayLike | None,
    array: MicrophoneArray | StrPath | None,
    names: Names,
) -> Voice:
    """`enrol_voice`, with the names that its messages use."""
    if not isinstance(rate_hz, int | float | np.number) or rate_hz % 1:
        raise InputError(f"rate_hz is {rate_hz!r}; give the sample rate as a whole number.")
    check_rate("rate_hz", rate_hz := int(rate_hz))
    hop, frequencies_hz = hop_size(rate_hz), bin_frequencies(rate_hz)
    samples = _samples(names.recording, recording, rate_hz, 2, MAX_CHANNELS)
    spectra = _spectra(samples, hop)
    levels = np.sum(np.abs(spectra) ** 2, (0, 1))
    speech = levels > _SPEECH_RATIO * np.sort(levels)[-10]
    if (speech_s := speech.sum() * hop / rate_hz) < _LEAST_SPEECH_S:
        raise InputError(
            f"{names.recording}: it is too short, with only {speech_s:.1f} s of speech. {_AGAIN}"
        )
    spectra = spectra[..., speech]

    # The signature is each bin's principal eigenvector, with the loudest microphone's phase.
    powers, axes = np.linalg.eigh(spectra @ spectra.conj().mT)
    loudest, single = samples.var(1).argmax(), _single_path(powers)
    responses = axes[..., -1] * np.exp(-1j * np.angle(axes[:, loudest, -1:]))
    _require_mouth(names.recording, frequencies_hz, single, responses)
    band_hz = _band_hz(frequencies_hz, single)
    voice = Voice(_short_taps(responses, rate_hz), None, rate_hz, band_hz)

    if ears is not None:
        in_ear, lag = _in_step(samples[loudest], _samples(names.ears, ears, rate_hz, 2, 2), rate_hz)
        spoken, heard = responses.conj()[:, None] @ spectra, _spectra(in_ear, hop)[..., speech]
        taps = _short_taps(_ear_responses(names.ears, frequencies_hz, spoken, heard), rate_hz)
        voice = dataclasses.replace(voice, ears=taps, ears_delay_s=lag / rate_hz)
    if array is not None:
        array = array if isinstance(array, MicrophoneArray) else load_array(array)
        geometry = Geometry.of(prepare_rig(array, load_hrtf(), 8000))
        require_fit(dataclasses.replace(voice, origin=names.recording), array, geometry)
        voice = dataclasses.replace(voice, array_signature=tuple(signature(array)))
    return voice


def enrol_voice(
    recording: ArrayLike,
    rate_hz: int,
    ears: ArrayLike | None = None,
    *,
    array: MicrophoneArray | StrPath | None = None,
) -> Voice:
    """Learn how the wearer's mouth reaches the microphones, from about ten seconds of talking.

    Args:
        recording: The wearer talking alone, shaped (mic, sample). The first minute is used.
        rate_hz: Its sample rate. The result serves any rate, and any room.
        ears: An in-ear recording of the same take, shaped (2, sample), left ear first, at the same
            rate and gain. Without it, the renderer's HRTFs say what the ears hear.
        array: The array, or its name or file. With it the recording is checked against the array
            now, and the voice later refuses any other array, however alike.

    Returns:
        The voice, for a renderer's `voice`. Its `save` writes a file for `--voice`.

    Raises:
        InputError: If the recording is silent, clipped, too short, of someone across the room, or
            from another array, or if `ears` is of another take.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> speech = np.random.default_rng(0).normal(0, 0.1, 64000)
        >>> recording = np.outer([1.0, 0.7, 1.0, 0.6, 0.6], speech)
        >>> voice = fb.enrol_voice(recording, 16000, ears=[0.2 * speech, 0.2 * speech])
        >>> voice.microphones.shape, voice.ears.shape
        ((5, 320), (2, 320))
    """
    return enrol(recording, rate_hz, ears, array, Names())
