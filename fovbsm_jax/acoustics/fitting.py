"""Fitting measured impulse responses with spherical harmonics, once, in float64 NumPy.

Their delays are found and taken out first. Smoothing splines then fit what is left, for directions
that may be few or cover only part of the sphere.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Inexact
from threadpoolctl import threadpool_limits

from fovbsm_jax.acoustics.arrays import MeasuredArray
from fovbsm_jax.acoustics.harmonics import harmonic_indices, host_harmonics
from fovbsm_jax.acoustics.responses import Responses

_TENSIONS = (0.0, 10.0, 100.0, 1000.0)
_SMOOTHINGS = np.logspace(-10, 1, 45)
_WELL_DETERMINED = 0.3
_BAND_HZ = (300, 8000)
"""Where delays are measured."""
ORDER = 24
DELAY_ORDER = 4
LEAD_S = 1e-3
"""How much of the delay common to all directions stays in the responses."""
LENGTH_S = 0.02
"""How much of each response is kept after its onset."""
PRE_ONSET_S = 3e-3
"""How much is kept before it, for the ringing of linear-phase filters."""
JITTER_S = 15e-6
"""Timing errors between directions are taken out if their RMS is above this."""
BAND_CENTRES_HZ = (500, 1500, 3000, 6000, 12000)
"""Responses get rougher with frequency, so each of these bands is smoothed in its own way."""


class SphericalSpline:
    """Least squares in spherical harmonics, with the penalty λ·L·(L + τ), L = n(n + 1).

    Where the directions determine every harmonic, λ is `stiffness` and τ is 0. Otherwise the
    penalty is read as a Gaussian prior, and each fit takes the λ and τ under which its values are
    most likely. Smooth values then bridge a gap as a thin plate would, while rough ones fall back
    to their mean instead of swinging out.
    """

    def __init__(self, basis: Float[np.ndarray, "harmonic direction"], stiffness: float) -> None:
        self.basis = basis
        self._means = basis[1:].mean(1)
        centred = (basis[1:] - self._means[:, None]) / math.sqrt(basis.shape[1])
        few = basis.shape[1] < len(basis)
        gram = centred @ centred.T
        determined = not few and np.linalg.eigvalsh(gram)[0] > _WELL_DETERMINED
        self._smoothings = np.array([stiffness]) if determined else _SMOOTHINGS
        n = harmonic_indices(math.isqrt(len(basis)) - 1)[0][1:]
        self._modes = []
        for tension in _TENSIONS[: 1 if determined else None]:
            spread = np.sqrt((1 + tension / 2) / (n * (n + 1) * (n * (n + 1) + tension)))
            if few:  # The same modes, from the smaller matrix.
                scaled = spread[:, None] * centred
                strengths, vectors = np.linalg.eigh(scaled.T @ scaled)
                seen = strengths > 1e-14
                strengths = strengths[seen]
                vectors = scaled @ vectors[:, seen] / np.sqrt(strengths)
            else:
                strengths, vectors = np.linalg.eigh(gram * np.outer(spread, spread))
            self._modes.append((np.maximum(strengths, 0), spread[:, None] * vectors))

    def fit(
        self, values: Inexact[np.ndarray, "direction *rest"], min_freedom: float = 0.0
    ) -> Inexact[np.ndarray, "harmonic *rest"]:
        """The coefficients for `values`, which share one choice of penalty.

        With few directions, real detail looks like noise. So the fit keeps `min_freedom` degrees
        of freedom, or nine tenths of all there are.
        """
        count = len(values)
        columns = np.ascontiguousarray(values).reshape(count, -1).view(float)
        mean = columns.mean(0)
        columns = columns - mean
        projected, power = self.basis[1:] @ columns / count, np.sum(columns**2) / count
        candidates = []
        for strengths, vectors in self._modes:
            scores = vectors.T @ projected
            totals = strengths + self._smoothings[:, None]
            misfit = np.maximum(power - np.sum(np.sum(scores**2, 1) / totals, 1), 1e-300)
            complexity = np.sum(np.log(totals / self._smoothings[:, None]), 1)
            costs = (count - 1) * np.log(misfit + 1e-9 * power) + complexity
            freedom = np.sum(strengths / totals, 1)
            costs[freedom < min(0.9 * freedom[0], min_freedom)] = np.inf
            candidates.append((costs.min(), vectors, scores / totals[costs.argmin(), :, None]))
        _, vectors, weights = min(candidates, key=lambda candidate: candidate[0])
        varying = vectors @ weights
        coefficients = np.vstack([mean - self._means @ varying, varying])
        return coefficients.view(values.dtype).reshape(-1, *values.shape[1:])

    def smooth(
        self, values: Inexact[np.ndarray, "direction *rest"]
    ) -> Inexact[np.ndarray, "direction *rest"]:
        """The fit of `values`, at their own directions."""
        return np.tensordot(self.basis.T, self.fit(values), 1)


def onsets_s(responses: Float[np.ndarray, "*any tap"], rate_hz: float) -> Float[np.ndarray, "*any"]:
    """When each response has delivered a tenth of its energy."""
    energy = np.cumsum(responses**2, -1)
    goal = 0.1 * energy[..., -1:]
    return np.sum(energy < goal, -1) / rate_hz


def excess_delays_s(
    responses: Float[np.ndarray, "*any tap"], rate_hz: float
) -> Float[np.ndarray, "*any"]:
    """How far each response lags its minimum-phase version. Pre-ringing does not mislead this."""
    taps = responses.shape[-1]
    spectra = np.fft.rfft(responses, 2 * taps)
    magnitudes = np.abs(spectra)
    cepstra = np.fft.irfft(np.log(magnitudes + 1e-3 * magnitudes.max(-1, keepdims=True) + 1e-300))
    minimum_phase = 2 * np.fft.rfft(cepstra[..., :taps], 2 * taps).imag
    frequencies_hz = np.fft.rfftfreq(2 * taps, 1 / rate_hz)
    band = (frequencies_hz >= _BAND_HZ[0]) & (frequencies_hz <= _BAND_HZ[1])
    envelopes = np.abs(
        np.fft.ifft(band * magnitudes * spectra / np.exp(1j * minimum_phase), 2 * taps)
    )
    return np.argmax(envelopes[..., :taps], -1) / rate_hz


def delay(
    spectra: Complex[np.ndarray, "direction channel bin"],
    frequencies_hz: Float[np.ndarray, " bin"],
    delays_s: Float[np.ndarray, "direction #channel"],
) -> Complex[np.ndarray, "direction channel bin"]:
    """The spectra of responses that come later by `delays_s`."""
    return spectra * np.exp(-2j * np.pi * delays_s[..., None] * frequencies_hz)


def jitter_s(
    spectra: Complex[np.ndarray, "direction channel bin"],
    frequencies_hz: Float[np.ndarray, " bin"],
    guess_s: Float[np.ndarray, "direction 1"],
    spline: SphericalSpline,
) -> Float[np.ndarray, "direction 1"]:
    """How late each direction is against a smooth fit of them all.

    A subject who moves, or a sound card whose latency varies, delays all channels of one
    measurement alike. Interpolating across such steps would comb-filter the responses.
    """
    late_s = guess_s
    # The band widens as the search narrows, so that it never slips by a whole cycle.
    for top_hz in _BAND_HZ[1] / np.array([4, 2, 1, 1]):
        band = frequencies_hz <= top_hz
        aligned = delay(spectra[..., band], frequencies_hz[band], -late_s)
        cross = np.sum(aligned * spline.smooth(aligned).conj(), 1)
        lags_s = np.linspace(-0.5, 0.5, 101) / top_hz
        correlation = np.real(cross @ np.exp(2j * np.pi * np.outer(frequencies_hz[band], lags_s)))
        late_s = late_s + lags_s[np.argmax(correlation, -1), None]
    return late_s - spline.smooth(late_s)


@dataclass(frozen=True)
class Measurements:
    """Impulse responses as a file holds them. `delays_s` adds to the delay in the taps."""

    impulse_responses: Float[np.ndarray, "direction channel tap"]
    directions: Float[np.ndarray, "direction 3"]
    rate_hz: float
    delays_s: Float[np.ndarray, "direction channel"] | None = None


@threadpool_limits.wrap(1)  # On busy cores, BLAS threads spend far longer waiting than working.
def fit_responses(measurements: Measurements, keep_timing: bool = True) -> Responses:
    """Align the responses in time, then fit them and their delays.

    Delays that are common to all channels but uneven over direction are errors of measurement.
    With `keep_timing` they go into the fitted delays, so that the result lines up with the stored
    responses; without, they are dropped.
    """
    responses, rate_hz = np.asarray(measurements.impulse_responses, float), measurements.rate_hz
    basis = host_harmonics(measurements.directions, ORDER)
    coarse = SphericalSpline(basis[: (DELAY_ORDER + 1) ** 2], stiffness=1e-5)
    fine = SphericalSpline(basis, stiffness=1e-8)

    lead = round(PRE_ONSET_S * rate_hz)
    starts = np.maximum(np.round(onsets_s(responses, rate_hz) * rate_hz).astype(int) - lead, 0)
    responses = _crop(responses, starts, lead + round(LENGTH_S * rate_hz))
    starts_s = starts / rate_hz + (0.0 if measurements.delays_s is None else measurements.delays_s)
    measured_s = _arrivals_s(responses, rate_hz, starts_s, coarse)
    # An error in timing is common to the channels, so their differences are fitted apart from it.
    common_s = measured_s.mean(1, keepdims=True)
    delays = coarse.fit(common_s) + coarse.fit(measured_s - common_s)
    arrivals_s = coarse.basis.T @ delays

    size = responses.shape[-1] + 4 * round(LEAD_S * rate_hz)
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz)
    shifts_s = starts_s - arrivals_s + lead / rate_hz
    spectra = delay(np.fft.rfft(responses, size), frequencies_hz, shifts_s)
    late_s = jitter_s(spectra, frequencies_hz, common_s - coarse.smooth(common_s), coarse)
    if np.std(late_s) > JITTER_S:
        spectra = delay(spectra, frequencies_hz, -late_s)
        if keep_timing:
            delays = np.pad(delays, ((0, len(basis) - len(delays)), (0, 0))) + fine.fit(late_s)

    energy = np.cumsum(np.sum(np.fft.irfft(spectra, size) ** 2, (0, 1)))
    first, last = np.searchsorted(energy, np.array([1e-7, 1 - 1e-6]) * energy[-1])
    fitted = _fit_in_bands(spectra, frequencies_hz, fine)
    taps = np.fft.irfft(fitted, size)[..., first : last + 1]

    bulk_s = max(0.0, float(np.floor((arrivals_s.min() - LEAD_S) * 1000)) / 1000)
    delays[0] += (first - lead) / rate_hz - bulk_s
    return Responses(taps, delays, float(rate_hz), bulk_s)  # type: ignore[arg-type]


def fit_array(measurements: Measurements) -> MeasuredArray:
    """Fit an array's responses and take out their gain and their bulk delay."""
    responses, rate_hz = np.asarray(measurements.impulse_responses, float), measurements.rate_hz
    fitted = fit_responses(measurements, keep_timing=False)
    size = max(responses.shape[-1], round(0.1 * rate_hz))
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz)
    band = (frequencies_hz >= 200) & (frequencies_hz <= 3500)
    gain = np.sqrt(np.mean([np.abs(np.fft.rfft(one, size)[:, band]) ** 2 for one in responses]))
    # The order-0 terms are means over the sphere, where the travel times from the origin cancel.
    size, oversampling = 2 * fitted.taps.shape[-1], 32
    pulses = np.fft.irfft(np.fft.rfft(np.asarray(fitted.taps[0]), size), oversampling * size)
    peak_s = np.argmax(np.sum(pulses**2, 0)) / (oversampling * rate_hz)
    delays = np.array(fitted.delays_s)
    delays[0] -= delays[0].mean() + peak_s
    centred = Responses(fitted.taps / gain, delays, fitted.rate_hz)  # type: ignore[arg-type]
    return MeasuredArray(centred, np.asarray(measurements.directions, float))


def _crop(responses: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Up to `length` taps of each response, from its own start."""
    taps = responses.shape[-1]
    places = starts[..., None] + np.arange(min(length, taps))
    return np.take_along_axis(responses, np.minimum(places, taps - 1), -1) * (places < taps)


def _arrivals_s(
    responses: np.ndarray, rate_hz: float, starts_s: np.ndarray, spline: SphericalSpline
) -> np.ndarray:
    """The onsets, unless excess delays are far smoother over direction, as in equalised sets."""
    parts = np.array_split(responses, responses.size // 2**20 + 1)  # To bound the memory.
    options = [
        starts_s + np.concatenate([find(part, rate_hz) for part in parts])
        for find in (onsets_s, excess_delays_s)
    ]
    roughness = [np.std(times_s - spline.smooth(times_s)) for times_s in options]
    return options[int(roughness[1] < 0.7 * roughness[0])]


def _fit_in_bands(
    spectra: np.ndarray, frequencies_hz: np.ndarray, spline: SphericalSpline
) -> np.ndarray:
    """One fit for each band, cross-faded between the bands' centres."""
    fitted = np.zeros((len(spline.basis), *spectra.shape[1:]), complex)
    for peak in np.eye(len(BAND_CENTRES_HZ)):
        weights = np.sin(np.pi / 2 * np.interp(frequencies_hz, BAND_CENTRES_HZ, peak)) ** 2
        if (band := weights > 0).any():
            fitted[..., band] += spline.fit(spectra[..., band] * weights[band], min_freedom=25)
    return fitted
