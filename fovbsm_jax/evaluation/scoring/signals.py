"""Audio files as signals at one rate, brought in line with their recording a block at a time."""

import collections
import itertools
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import soundfile
import soxr

from fovbsm_jax.acoustics.stft import bin_frequencies, in_band
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.scoring.measures import sum_blocks
from fovbsm_jax.io.audio import Recording, open_recording
from fovbsm_jax.methods.reports import Segment
from fovbsm_jax.microphones.bands import inspect_channels
from fovbsm_jax.microphones.survey import Part

# Audio files of any length as signals at one rate, read a block at a time.

BLOCK = 2**16
_FULL_BAND_RATE_HZ = 16000
"""A file at this rate or above holds the whole band of the main measures."""
OnSegment = Callable[[Segment], None]


@dataclass(frozen=True)
class Signal:
    """Some channels of a file, without their DC offsets."""

    recording: Recording
    channels: Sequence[int]
    offsets: np.ndarray
    silent: Sequence[int]
    """The places in `channels` of those that never change."""

    @property
    def frames(self) -> int:
        """The length in samples."""
        return self.recording.frames

    def read(self, start: int, count: int) -> np.ndarray:
        """`count` samples from `start` on, with silence outside the file."""
        samples = np.zeros((len(self.channels), count), np.float32)
        first, stop = max(start, 0), min(start + count, self.frames)
        if first < stop:
            inside = self.recording.excerpt(first, stop - first, self.channels)
            samples[:, first - start : stop - start] = inside - self.offsets[:, None]
        return samples

    def between(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The samples from `start` up to `stop`, in blocks."""
        return (self.read(k, min(BLOCK, stop - k)) for k in range(start, stop, BLOCK))

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """All samples, in blocks of this size."""
        for long in self.recording.blocks(-(-BLOCK // size) * size, self.channels):
            long = long - self.offsets[:, None]
            yield from (long[:, start : start + size] for start in range(0, long.shape[1], size))


class ArraySignal(NamedTuple):
    """An array's recording, and which of its microphones work when."""

    signal: Signal
    parts: Sequence[Part]


def as_signal(recording: Recording, channels: Sequence[int]) -> Signal:
    """Read the channels through once, which also finds a damaged file."""
    levels = inspect_channels(recording.blocks(BLOCK, channels))
    return Signal(recording, channels, levels.offsets, levels.constant)


def require_band(recording: Recording, rate_hz: int) -> None:
    """Raise unless a file has all of the band that is scored in a recording at this rate."""
    if recording.rate_hz < (least_hz := min(rate_hz, _FULL_BAND_RATE_HZ)):
        raise InputError(
            f"{recording.name}: at a rate of {recording.rate_hz} Hz it lacks the treble that is "
            f"scored. Give it at {least_hz} Hz or more."
        )


@contextmanager
def at_rate(recording: Recording, rate_hz: int, drift: float = 0.0) -> Iterator[Recording]:
    """The recording itself if it has this rate, or else a resampled copy in a temporary file.

    `drift` is the share by which its clock ran fast.
    """
    if (true_rate_hz := recording.rate_hz * (1 + drift)) == rate_hz:
        yield recording
        return
    resampler = soxr.ResampleStream(true_rate_hz, rate_hz, recording.channels)
    with tempfile.TemporaryDirectory(prefix="fovbsm-") as folder:
        path = Path(folder, f"{recording.paths[0].stem}.rf64")
        with soundfile.SoundFile(path, "w", rate_hz, recording.channels, "FLOAT") as file:
            for block in recording.blocks(BLOCK):
                file.write(resampler.resample_chunk(np.ascontiguousarray(block.T)))
            nothing = np.zeros((0, recording.channels), np.float32)
            file.write(resampler.resample_chunk(nothing, last=True))
        yield open_recording(path)


def cut(blocks: Iterable[np.ndarray], start: int, stop: int) -> Iterator[np.ndarray]:
    """The samples from `start` up to `stop`. No block after them is asked for."""
    done = 0
    for block in blocks:
        yield block[:, max(start - done, 0) : stop - done]
        if (done := done + block.shape[1]) >= stop:
            return


def keeping(
    blocks: Iterable[np.ndarray], kept: Mapping[tuple[int, int], list[np.ndarray]]
) -> Iterator[np.ndarray]:
    """The blocks, whose samples within each (start, stop) are added to its list as they pass."""
    done = 0
    for block in blocks:
        for (start, stop), parts in kept.items():
            if start - block.shape[1] < done < stop:
                parts.append(block[:, max(start - done, 0) : stop - done])
        done += block.shape[1]
        yield block


def gathered(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """The blocks as one array. Empty ones are dropped at once, since they hold on to their base."""
    return np.concatenate([block for block in blocks if block.size], 1)


def loudest_start(signal: Signal, start: int, stop: int, count: int) -> int:
    """Of the stretches of `count` samples that tile this span, where the loudest one starts."""
    starts = range(start, max(stop - count, start) + 1, count)
    return max(starts, key=lambda k: float(np.square(signal.read(k, count)).sum()))


# Bringing a reference and a dry source in line with their recording.
#
# Only the bass counts, where any array predicts the ears in phase and in level.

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
_SAME_DELAY_S = 0.05
"""Delays within this span count as one, so that a drift does not scatter them."""
_MOST_DRIFT = 200e-6
"""Two cheap crystals differ by up to half of this."""
_DRIFT_WINDOWS, _DRIFT_WINDOW_S = 32, 1.0
_LEAST_SLIP_S = 1e-4
"""Clocks must part by this much over a recording. A rendering's own timing wanders by less."""
_LONGEST_DRY_S = 10.0
"""So much of a recording is deconvolved. Over more, a loudspeaker's own clock drifts away."""
_LEAST_PROMINENCE = 15.0
"""Over 6 s, unrelated speech gives about 6, and a loudspeaker in a meeting room about 55."""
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
    drift: float = 0.0
    """The share by which its clock ran fast. The rest holds once that has been taken out."""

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


def _correlation(
    probe: np.ndarray, signal: Signal, start: int, lags: int, rate_hz: int
) -> tuple[np.ndarray, np.ndarray]:
    """Places within `lags` samples of the signal, and how clearly the probe starts at each.

    That prominence is the envelope of their whitened cross-correlation (GCC-PHAT) over its RMS.
    """
    size = scipy.fft.next_fast_len(probe.shape[1] + lags, real=True)
    bass = slice(*(round(edge_hz * size / rate_hz) for edge_hz in _DELAY_BAND_HZ))
    around = signal.read(start, probe.shape[1] + lags)
    there, here = (scipy.fft.rfft(x.sum(0), size)[bass] for x in (around, probe))
    steps = scipy.fft.next_fast_len(4 * len(here))
    envelope = np.abs(scipy.fft.fft(_whitened(here * there.conj()), steps)) / np.sqrt(len(here))
    count = lags * steps // size + 1
    return start + np.round(np.arange(count) * size / steps).astype(int), envelope[:count]


def _whitened(cross: np.ndarray) -> np.ndarray:
    return cross / (np.abs(cross).astype(float) + _TINY)


def coarse_delay(anchor: Anchor, reference: Signal, rate_hz: int) -> int:
    """The delay in samples that most pieces of the anchor agree on, give or take a drift."""
    most = round(LONGEST_DELAY_S * rate_hz)
    votes = highest = np.zeros(1)
    for start, piece in zip(itertools.count(0, most), _in_pieces(anchor(), most)):
        piece = np.pad(piece, ((0, 0), (0, most - piece.shape[1])))
        places, prominences = _correlation(piece, reference, start - most, 2 * most, rate_hz)
        width = round(len(places) * _SAME_DELAY_S / (2 * LONGEST_DELAY_S))
        votes = votes + scipy.ndimage.maximum_filter1d(prominences, width)
        highest = np.maximum(highest, prominences)
    agreed = np.abs(np.arange(len(votes)) - np.argmax(votes)) <= width
    return int(places[np.argmax(highest * agreed)]) - start


def clock_drift(anchor: Anchor, frames: int, reference: Signal, delay: int, rate_hz: int) -> float:
    """The share by which the reference's clock runs fast, or 0 if no drift shows.

    In windows spread over the recording, the cross-spectrum's phase turns by 2π·f·drift·t. The
    estimate is the drift under which the windows add up most strongly. Each ear and frequency is
    summed apart, so an error of the anchor's phase does no harm while it stays the same.
    """
    start, stop = Alignment(delay).shared(frames, reference.frames)
    size = round(_DRIFT_WINDOW_S * rate_hz)
    if (count := min(_DRIFT_WINDOWS, (stop - start) // size)) < 2:
        return 0.0
    starts = np.linspace(start, stop - size, count).astype(int)
    windows: dict[tuple[int, int], list[np.ndarray]] = {(k, k + size): [] for k in starts.tolist()}
    collections.deque(keeping(anchor(), windows), 0)
    frequencies_hz, taper = scipy.fft.rfftfreq(size, 1 / rate_hz), np.hanning(size)
    bass = in_band(frequencies_hz, _DELAY_BAND_HZ)
    cross = np.array(
        [
            scipy.fft.rfft(taper * reference.read(first + delay, size))[:, bass]
            * scipy.fft.rfft(taper * gathered(parts))[:, bass].conj()
            for (first, _), parts in windows.items()
        ]
    )
    phases = _whitened(cross)
    # The turn of each window and bin, for clocks that part by 1 s over the recording.
    turns = 2 * np.pi * np.outer((starts - start) / (stop - start), frequencies_hz[bass])[:, None]

    def strength(slip_s: float) -> float:
        return float(np.sum(np.abs(np.sum(phases * np.exp(1j * slip_s * turns), 0)) ** 2))

    duration_s, step_s = (stop - start) / rate_hz, 1 / (3 * _DELAY_BAND_HZ[1])
    steps = math.ceil(_MOST_DRIFT * duration_s / step_s)
    near_s = max(step_s * np.arange(-steps, steps + 1), key=strength)
    slip_s = max(near_s + step_s * np.linspace(-0.5, 0.5, 41), key=strength)
    # Random phases give a strength of `phases.size`, with this standard deviation.
    chance = count * math.sqrt(phases[0].size)
    shows = abs(slip_s) >= _LEAST_SLIP_S and strength(slip_s) - strength(0) > 6 * chance
    return float(slip_s / duration_s) if shows else 0.0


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
    sums = sum_blocks(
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
    anchors: Sequence[Anchor], frames: int, reference: Signal, delay: int, rate_hz: int
) -> Alignment:
    """One delay and one gain for both ears, from the anchor that matches the reference best.

    If even that one matches poorly, the gain is the median of all the anchors' gains. `delay` is
    the coarse one. If the signals share too little with it, the match is 0.
    """
    fits = [_fit_near(delay, anchor, frames, reference, rate_hz) for anchor in anchors]
    best = max(fits, key=lambda fit: fit.match)
    if best.match >= _GOOD_MATCH:
        return best
    median = np.median([abs(fit.gain) for fit in fits])
    return best._replace(gain=float(np.copysign(median, best.gain)))


class DrySources(NamedTuple):
    """What the sources played, as (source, sample), from the recording's sample `start` on."""

    signals: np.ndarray
    start: int

    @property
    def span(self) -> tuple[int, int]:
        """The recording's samples that they go with."""
        return self.start, self.start + self.signals.shape[1]


def _start_in(ears: Signal, dry: Signal, rate_hz: int) -> tuple[int, float]:
    """The ears' sample at which the dry file starts, and how prominent that match is.

    The loudest part of the shorter signal is looked for in all of the longer one.
    """
    short, long = sorted((dry, ears), key=lambda signal: signal.frames)
    count = min(round(_LONGEST_DRY_S * rate_hz), short.frames)
    start = loudest_start(short, 0, short.frames, count)
    probe, peaks = short.read(start, count), []
    for first in range(-count, long.frames, lags := 2 * count):
        places, prominences = _correlation(probe, long, first, lags, rate_hz)
        peaks.append((float(prominences.max()), int(places[np.argmax(prominences)])))
    prominence, place = max(peaks)
    return (place - start if short is dry else start - place), prominence


def read_dry_file(
    path: Path, ears: Signal, ears_delay: int, span: tuple[int, int], rate_hz: int
) -> DrySources:
    """The loudest part of a file with a source in each channel, within `span` of the recording."""
    recording = open_recording(path)
    require_band(recording, rate_hz)
    with at_rate(recording, rate_hz) as resampled:
        dry = as_signal(resampled, range(recording.channels))
        offset, prominence = _start_in(ears, dry, rate_hz)
        offset -= ears_delay
        first, stop = max(span[0] - offset, 0), min(span[1] - offset, dry.frames)
        if prominence < _LEAST_PROMINENCE or stop - first < SHORTEST_S * rate_hz:
            raise InputError(
                f"{path}: no {SHORTEST_S:g} s of it are heard in the reference. Give what the "
                "source played."
            )
        count = min(round(_LONGEST_DRY_S * rate_hz), stop - first)
        start = loudest_start(dry, first, stop, count)
        signals = dry.read(start, count)
        return DrySources(signals[np.ptp(signals, 1) > 0], start + offset)
