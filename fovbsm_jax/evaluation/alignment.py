"""The delay and the gain of a reference, fitted against renderings of the same recording.

Only the bass counts, where any array predicts the ears in phase and in level.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from fovbsm_jax.acoustics.stft import bin_frequencies, in_band
from fovbsm_jax.evaluation.signals import Signal, cut
from fovbsm_jax.evaluation.sums import take_sums

LONGEST_DELAY_S = 10.0
SHORTEST_S = 0.5
"""The least that a recording and its reference must share."""
LEAST_MATCH = 0.1
"""Unrelated speech gives about 0.02, and four microphones of real glasses 0.3."""
_GOOD_MATCH = 0.6
"""Below this, a rendering's level was seen to be off by several dB."""
_DELAY_BAND_HZ = (150.0, 1500.0)
_GAIN_BAND_HZ = (150.0, 750.0)
_FINE_LAGS_S = np.arange(-1500, 1501) * 1e-6
_LAGS_AT_ONCE_S = 2 * LONGEST_DELAY_S
_TINY = 1e-300

Anchor = Callable[[], Iterator[np.ndarray]]
"""Gives a rendering anew, in blocks."""


class Alignment(NamedTuple):
    """The reference is so much later and louder than it should be. A negative gain inverts."""

    delay_samples: float = 0.0
    gain: float = 1.0
    match: float = np.nan
    """From 0 to 1: the coherence of the two in the bass, as far as one delay explains its phase."""
    swapped_match: float = np.nan
    """The same with the reference's ears exchanged."""

    def shared(self, frames: int, reference_frames: int) -> tuple[int, int]:
        """The first of the recording's samples that the reference covers, and the end of them."""
        delay = round(self.delay_samples)
        return max(0, -delay), min(frames, reference_frames - delay)


def _in_pieces(blocks: Iterator[np.ndarray], size: int) -> Iterator[np.ndarray]:
    waiting = np.zeros((2, 0), np.float32)
    for block in blocks:
        waiting = np.concatenate([waiting, block], 1)
        while waiting.shape[1] >= size:
            yield waiting[:, :size]
            waiting = waiting[:, size:]
    yield waiting


def find_offset(
    probe: np.ndarray, signal: Signal, first: int, last: int, rate_hz: int
) -> tuple[int, float]:
    """At which of the signal's samples, from `first` to `last`, the probe starts.

    That is the peak of the envelope of their whitened cross-correlation (GCC-PHAT) in the bass. Its
    prominence comes with it: its height over the envelope's RMS.
    """
    length, peaks = probe.shape[1], [(0.0, first)]
    first, last = max(first, -length), min(last, signal.frames)
    for start in range(first, last, most := round(_LAGS_AT_ONCE_S * rate_hz)):
        lags = min(most, last - start)
        size = scipy.fft.next_fast_len(length + lags, real=True)
        bass = slice(*(round(edge_hz * size / rate_hz) for edge_hz in _DELAY_BAND_HZ))
        around = signal.read(start, length + lags)
        there, here = (scipy.fft.rfft(x.sum(0), size)[bass] for x in (around, probe))
        cross = there.astype(complex) * here.conj()
        steps = scipy.fft.next_fast_len(4 * len(cross))
        envelope = np.abs(scipy.fft.fft(cross.conj() / (np.abs(cross) + _TINY), steps))
        peak = int(np.argmax(envelope[: lags * steps // size + 1]))
        peaks.append((envelope[peak] / np.sqrt(len(cross)), start + round(peak * size / steps)))
    return max(peaks)[::-1]


def coarse_delay(anchor: Anchor, reference: Signal, rate_hz: int) -> int:
    """The delay in samples of whichever piece of the anchor is found most clearly."""
    most, found = round(LONGEST_DELAY_S * rate_hz), []
    for start, piece in zip(itertools.count(0, most), _in_pieces(anchor(), most)):
        place, prominence = find_offset(piece, reference, start - most, start + most, rate_hz)
        found.append((prominence, place - start))
    return max(found)[1]


def _fine_fit(coherency: np.ndarray, frequencies_hz: np.ndarray) -> tuple[float, float]:
    """The lag in seconds that explains the phases best, and the signed match there."""
    weighted = np.mean(coherency * np.abs(coherency), 0)
    turns = np.exp(2j * np.pi * np.outer(_FINE_LAGS_S, frequencies_hz))
    matches = (turns @ weighted).real / len(frequencies_hz)
    best = np.argmax(np.abs(matches))
    return float(_FINE_LAGS_S[best]), float(matches[best])


def _fit_near(
    delay: int, anchor: Anchor, frames: int, reference: Signal, rate_hz: int
) -> Alignment:
    start, stop = Alignment(delay).shared(frames, reference.frames)
    if stop - start < SHORTEST_S * rate_hz:
        return Alignment(match=0.0)
    sums = take_sums(
        cut(anchor(), start, stop), reference.between(start + delay, stop + delay), rate_hz
    )
    wanted, heard = (
        np.asarray(x.powers, float) + _TINY**0.5 for x in (sums.reference, sums.output)
    )
    frequencies_hz = bin_frequencies(rate_hz)
    bass = in_band(frequencies_hz, _DELAY_BAND_HZ)
    coherency = (np.asarray(sums.match) / np.sqrt(wanted[:, None] * heard[None]))[..., bass]
    lag_s, match = _fine_fit(coherency[[0, 1], [0, 1]], frequencies_hz[bass])
    _, swapped = _fine_fit(coherency[[0, 1], [1, 0]], frequencies_hz[bass])
    # A ratio of powers, since least squares would shrink the gain by whatever the anchor misses.
    ratio = np.median((wanted / heard)[:, in_band(frequencies_hz, _GAIN_BAND_HZ)])
    gain = float(np.copysign(np.sqrt(ratio), match))
    return Alignment(delay + lag_s * rate_hz, gain, abs(match), abs(swapped))


def fit_alignment(
    anchors: Sequence[Anchor], frames: int, reference: Signal, rate_hz: int
) -> Alignment:
    """One delay and one gain for both ears, from the anchor that matches the reference best.

    If even that one matches poorly, the gain is the median of all the anchors' gains. The first
    anchor finds the rough delay. If the signals then share too little, the match is 0.
    """
    delay = coarse_delay(anchors[0], reference, rate_hz)
    fits = [_fit_near(delay, anchor, frames, reference, rate_hz) for anchor in anchors]
    best = max(fits, key=lambda fit: fit.match)
    if best.match >= _GOOD_MATCH:
        return best
    median = np.median([abs(fit.gain) for fit in fits])
    return best._replace(gain=float(np.copysign(median, best.gain)))
