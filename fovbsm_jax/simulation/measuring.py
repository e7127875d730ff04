"""Measuring a simulated device as a laboratory would, and giving all responses one shape.

JAX compiles anew for each shape and each static value. So every HRTF set and every measured array
of a pool has the same rate, taps, harmonics and count of directions, and no bulk delay.
"""

from typing import Literal

import numpy as np
import scipy.signal
from jaxtyping import Float

from fovbsm_jax.acoustics.arrays import MeasuredArray
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.fitting import ORDER, Measurements, fit_responses
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.simulation.worn import WornArray

Coverage = Literal["full", "partial", "horizontal"]

RATE_HZ = 24000
"""Half as much again as the scenes' rate, so that the responses roll off above their band."""
TAPS = 128
DIRECTIONS = 360
_ROLL_OFF_HZ = (9000, 12000)
_LEAD_S = 1.5e-3
_PADDED_S = 0.04
_LEVEL_BAND_HZ = np.linspace(200, 3500, 12)
"""Measured arrays are loaded at unit gain in this band."""


def _pass_band(frequencies_hz: np.ndarray) -> np.ndarray:
    return np.cos(np.interp(frequencies_hz, _ROLL_OFF_HZ, (0, np.pi / 2))) ** 2


def _fourier(frequencies_hz: np.ndarray, responses: Responses) -> np.ndarray:
    """The spectra of the taps, as (harmonic, channel, bin)."""
    times_s = np.arange(responses.taps.shape[-1]) / responses.rate_hz
    measured = frequencies_hz <= responses.rate_hz / 2
    kernel = measured * np.exp(-2j * np.pi * np.outer(times_s, frequencies_hz))
    return np.tensordot(np.asarray(responses.taps), kernel, 1)


def _in_common_shape(responses: Responses, gain: float = 1.0, later_s: float = 0.0) -> Responses:
    """The responses at `RATE_HZ`, cut to the `TAPS` that hold the most of their energy."""
    size = round(_PADDED_S * RATE_HZ)
    frequencies_hz = np.fft.rfftfreq(size, 1 / RATE_HZ)
    spectra = _fourier(frequencies_hz, responses) * _pass_band(frequencies_hz)
    taps = np.roll(np.fft.irfft(spectra, size), TAPS, -1)
    window = scipy.signal.windows.tukey(TAPS, 0.15)
    first = int(np.argmax(np.correlate(np.sum(taps**2, (0, 1)), window**2)))
    missing = (ORDER + 1) ** 2 - len(taps), (ORDER + 1) ** 2 - len(responses.delays_s)
    taps = np.pad(
        gain * window * taps[..., first : first + TAPS], ((0, missing[0]), (0, 0), (0, 0))
    )
    delays_s = np.pad(np.asarray(responses.delays_s), ((0, missing[1]), (0, 0)))
    delays_s[0] += (first - TAPS) / RATE_HZ + later_s
    return Responses(taps.astype(np.float32), delays_s.astype(np.float32), float(RATE_HZ))  # type: ignore[arg-type]


def pool_hrtf(hrtf: Responses) -> Responses:
    """An HRTF set in the common shape and at unit gain. Files differ by 30 dB."""
    power = np.sum(np.abs(_fourier(_LEVEL_BAND_HZ, hrtf)) ** 2, 0).mean()
    return _in_common_shape(hrtf, gain=power**-0.5)


def level_db(array: WornArray, directions: np.ndarray) -> float:
    """The gain that loading its measured responses would take out."""
    return float(10 * np.log10(np.mean(np.abs(array.steering(_LEVEL_BAND_HZ, directions)) ** 2)))


def draw_directions(
    coverage: Coverage, random: np.random.Generator
) -> Float[np.ndarray, "direction 3"]:
    """Where the loudspeaker stands: all round, in a band of elevations, or on the horizon."""
    if coverage == "horizontal":
        azimuths = np.radians(np.arange(0, 360, random.choice([5, 6, 10])))
        return np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], 1)
    directions = fibonacci_grid(DIRECTIONS)
    if coverage == "full":
        return directions
    lowest, highest = np.sin(np.radians([random.uniform(-45, -10), random.uniform(30, 90)]))
    return directions[(directions[:, 2] >= lowest) & (directions[:, 2] <= highest)]


def measure(array: WornArray, directions: np.ndarray) -> MeasuredArray:
    """Far-field responses in these directions, fitted as those of a user's file are."""
    rate_hz, size = 2 * RATE_HZ, 2 * TAPS
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz)
    band = frequencies_hz[frequencies_hz <= RATE_HZ / 2]
    loudspeaker = _pass_band(band) * np.exp(-2j * np.pi * band * _LEAD_S)
    impulse_responses = np.fft.irfft(array.steering(band, directions).T * loudspeaker, size)
    fitted = fit_responses(Measurements(impulse_responses, directions, rate_hz), keep_timing=False)
    responses = _in_common_shape(fitted, later_s=fitted.bulk_delay_s - _LEAD_S)
    # Repeating a direction changes neither the region that is known nor its plane.
    return MeasuredArray(responses, np.resize(directions, (DIRECTIONS, 3)).astype(np.float32))
