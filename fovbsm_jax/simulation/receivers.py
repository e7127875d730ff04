"""From image sources to impulse responses, for points in free field and for directional receivers.

As in pyroomacoustics, an image at distance d has amplitude 1/d, and responses are `LEAD` samples
late and high-passed at 10 Hz.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse
from jaxtyping import Float

from fovbsm_jax.acoustics.arrays import MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.near_field import near_responses
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.simulation.rooms import Images
from fovbsm_jax.simulation.worn import WornArray

# The zero-phase high-pass that takes the image sources' offset out of a room's responses.
#
# It is `scipy.signal.sosfiltfilt` with a Butterworth section at 10 Hz, as in pyroomacoustics. That
# recursion waits for each sample before the next, so here it runs on blocks, as matrix products.

_CORNER_HZ = 10
_SECTION_SAMPLES = 64
_MIRRORED = 9
"""How many samples `sosfiltfilt` adds at each end."""


class _Section(NamedTuple):
    """A filter whose response after the first sample is Re(c·pⁿ), so its state is one complex."""

    within: Float[np.ndarray, "sample sample"]
    to_state: Float[np.ndarray, "sample 2"]
    from_state: Float[np.ndarray, "2 sample"]
    decay_per_block: complex


@functools.cache
def _section(rate_hz: int) -> _Section:
    b, a = scipy.signal.butter(2, _CORNER_HZ, "highpass", fs=rate_hz)
    (residue, _), (pole, _), _ = scipy.signal.residuez(b, a, tol=1e-9)
    steps = np.arange(_SECTION_SAMPLES)
    response = scipy.signal.lfilter(b, a, steps == 0)
    left, ringing = pole ** (_SECTION_SAMPLES - steps), 2 * residue * pole**steps
    return _Section(
        np.triu(scipy.linalg.toeplitz(response)).astype(np.float32),
        np.stack([left.real, left.imag], 1).astype(np.float32),
        np.stack([ringing.real, -ringing.imag]).astype(np.float32),
        pole**_SECTION_SAMPLES,
    )


def _forwards(signals: np.ndarray, section: _Section) -> np.ndarray:
    """One pass, as if each signal had always had its first value."""
    channels, length = signals.shape
    padded = np.zeros((channels, length + -length % _SECTION_SAMPLES), np.float32)
    np.subtract(signals, signals[:, :1], out=padded[:, :length])
    blocks = padded.reshape(-1, _SECTION_SAMPLES)
    added = (blocks @ section.to_state).view(np.complex64).reshape(channels, -1)
    states = scipy.signal.lfilter([0, 1], [1, -section.decay_per_block], added)
    filtered = blocks @ section.within
    filtered += states.astype(np.complex64).view(np.float32).reshape(-1, 2) @ section.from_state
    return filtered.reshape(channels, -1)[:, :length]


def high_pass(
    responses: Float[np.ndarray, "channel sample"], rate_hz: int
) -> Float[np.ndarray, "channel sample"]:
    """The responses, filtered forwards and then backwards."""
    before = 2 * responses[:, :1] - responses[:, _MIRRORED:0:-1]
    after = 2 * responses[:, -1:] - responses[:, -2 : -_MIRRORED - 2 : -1]
    signals = np.concatenate([before, responses, after], 1)
    for _ in range(2):
        signals = _forwards(signals, _section(rate_hz))[:, ::-1]
    return signals[:, _MIRRORED:-_MIRRORED]


# One way to ask any array or pair of ears for its response.

Respond = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From frequencies in Hz, directions and nearness to responses as (bin, channel, direction)."""


@functools.partial(jax.jit, static_argnames=("frequencies_hz", "near"))
def _compiled(
    receiver: MicrophoneArray | Responses,
    directions: jax.Array,
    nearness: jax.Array,
    frequencies_hz: tuple[float, ...],
    near: bool,
) -> jax.Array:
    """The receiver is an argument, so that all receivers of one shape share the program."""
    bins_hz = np.array(frequencies_hz)
    if not isinstance(receiver, Responses):
        return receiver.steering(bins_hz, directions, nearness)
    if near:
        return near_responses(receiver, bins_hz, directions, nearness)
    return receiver.at(bins_hz, directions)


def responder(receiver: MicrophoneArray | Responses | WornArray, near: bool) -> Respond:
    """How the receiver responds. Unless `near`, it hears every source as if from afar."""
    if isinstance(receiver, MeasuredArray):
        receiver = receiver.responses
    if not isinstance(receiver, WornArray):
        receiver = jax.device_put(receiver)

    def respond(
        frequencies_hz: np.ndarray, directions: np.ndarray, nearness: np.ndarray
    ) -> np.ndarray:
        if isinstance(receiver, WornArray):
            return receiver.steering(frequencies_hz, directions, nearness if near else 0.0)
        bins_hz, close = tuple(frequencies_hz.tolist()), near and bool(nearness.any())
        return np.asarray(_compiled(receiver, directions, nearness * near, bins_hz, close))

    return respond


# Sums of image sources.

LEAD = 40
_LEAD_S = 2.5e-3
_POINT_STEPS = 16
_TABLE_STEPS = 8
_TABLE_CELLS = 20
_TAPS_AT_ONCE = 4
_EXACT_ORDER = 2
_FAINT, _FAINTEST = 2e-3, 1e-4
"""Shares of the energy below which a tail gets coarser steps."""
_CUT_SHARE = 5e-3
"""Cutting this share off the filters of the faintest tail leaves an error of -63 dB."""
_BLOCK = 16
_RANK, _FAINTEST_RANK = 8, 5
"""So many sincs leave an error of -158 dB, and of -79 dB in a tail that is 40 dB down."""


@functools.cache
def _sinc_factors(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """From a block of the fine grid of delays to the samples that its windowed sincs cover.

    The sincs of one sample's steps are nearly combinations of a few. The first factor gives those
    few their weights, and the second spreads a block's weights over the samples.
    """
    offsets = np.arange(-LEAD, LEAD + 1)[None] - np.arange(_POINT_STEPS)[:, None] / _POINT_STEPS
    sincs = np.sinc(offsets) * np.hanning(2 * LEAD + 1)[None]
    basis = np.linalg.svd(sincs, full_matrices=False).U[:, :rank]
    rows = [np.pad(basis.T @ sincs, ((0, 0), (k, _BLOCK - 1 - k))) for k in range(_BLOCK)]
    return basis.astype(np.float32), np.concatenate(rows).T.astype(np.float32)


def _parts(images: Images, amplitudes: np.ndarray) -> Iterator[tuple[slice, float]]:
    """Shells of images, each with the share of the energy that it and the later ones have.

    A shell covers a short time, so that its sums stay in the cache.
    """
    parts = images.shells()
    later = np.cumsum([float(amplitudes[part] @ amplitudes[part]) for part in parts[::-1]])[::-1]
    return zip(parts, later / (later[0] or 1), strict=True)


def _add_at(total: np.ndarray, start: int, values: np.ndarray) -> None:
    """Add `values` to `total` from `start` on the last axis, as far as it reaches."""
    window = total[..., start : start + values.shape[-1]]
    window += values[..., : window.shape[-1]]


def _scatter(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    total = np.zeros(size, values.dtype)
    np.add.at(total, places.ravel(), values.ravel())
    return total


def _on_fine_grid(
    delays: Float[np.ndarray, "mic image"],
    values: Float[np.ndarray, "mic image"],
    first: int,
    size: int,
    nearest: bool,
) -> Float[np.ndarray, " mic*step"]:
    """Each microphone's `size` steps from `first` on. This overwrites `delays`.

    A value goes to the `nearest` step, or is shared between the two on either side.
    """
    whole = np.rint(delays, out=delays) if nearest else np.floor(delays)
    places = whole.astype(np.int32)
    places += size * np.arange(len(delays), dtype=np.int32)[:, None] - first
    if nearest:
        return _scatter(places, values, len(delays) * size)
    # The real part holds an image's amplitude, and the imaginary part the share of it that belongs
    # to the next step: one scatter does both.
    pairs = np.empty(delays.shape, np.complex64)
    delays -= whole
    pairs.real, pairs.imag = values, np.multiply(values, delays, out=delays)
    pairs = _scatter(places, pairs, len(delays) * size)
    fine = pairs.real - pairs.imag
    fine[1:] += pairs.imag[:-1]
    return fine


def point_responses(
    positions_m: np.ndarray, images: Images, gains: np.ndarray, rate_hz: int, length: int
) -> Float[np.ndarray, "mic sample"]:
    """Each image's spherical wave, with its exact delay at each position."""
    steps_per_m, block = np.float32(rate_hz * _POINT_STEPS / SPEED_OF_SOUND), _BLOCK * _POINT_STEPS
    positions = np.asarray(positions_m, np.float32) * steps_per_m
    mics, squares = len(positions), np.sum(positions**2, 1, keepdims=True)
    reach = float(np.sqrt(squares.max())) + 2
    spread = 2 * LEAD // _BLOCK + 1
    # Blocks run along the last axis, so that each sum below is over contiguous memory.
    total = np.zeros((_BLOCK, mics, length // _BLOCK + spread + 2), np.float32)
    for part, share in _parts(images, gains / images.distances_m):
        to_centre = images.distances_m[part] * steps_per_m
        earliest, latest = to_centre.min() - reach, to_centre.max() + reach
        first, stop = max(int(earliest), 0) // block, int(latest) // block + 1
        delays = (-2 * steps_per_m * positions) @ images.offsets_m[:, part]
        delays += to_centre**2
        delays += squares
        if earliest < 0:  # A source may be at a microphone.
            np.maximum(delays, 1, out=delays)
        np.sqrt(delays, out=delays)
        values, size = gains[part] * steps_per_m / delays, (stop - first) * block
        fine = _on_fine_grid(delays, values, first * block, size, share < _FAINTEST)
        to_weights, to_samples = _sinc_factors(_FAINTEST_RANK if share < _FAINTEST else _RANK)
        weights = (fine.reshape(-1, _POINT_STEPS) @ to_weights).reshape(len(fine) // block, -1)
        sincs = (to_samples @ weights.T).reshape(spread, _BLOCK, mics, -1)
        for later, pieces in enumerate(sincs):
            _add_at(total, first + later, pieces)
    return high_pass(total.transpose(1, 2, 0).reshape(mics, -1)[:, :length], rate_hz)


def _filter_sum(
    table: Float[np.ndarray, "row tap channel"],
    rows: np.ndarray,
    starts: np.ndarray,
    amplitudes: np.ndarray,
) -> Float[np.ndarray, "sample channel"]:
    """The sum of the table's `rows`, each with its amplitude and from its sample in `starts`.

    Filters that start a whole length apart lie end to end. So a sparse product lays them all in as
    many lanes as there are taps. Read with lanes one sample shorter, each lane is one sample later
    than the last, and all that remains is to add them.
    """
    _, taps, channels = table.shape
    slots = int(starts.max()) // taps + 2
    slot = starts // taps
    places = (starts - slot * taps) * slots + slot
    chosen = scipy.sparse.coo_array((amplitudes, (places, rows)), (taps * slots, len(table)))
    lanes = (chosen @ table.reshape(len(table), -1)).ravel()[: -taps * channels].reshape(taps, -1)
    return (np.ones(taps, np.float32) @ lanes).reshape(-1, channels)


def _strongest_taps(table: Float[np.ndarray, "row tap channel"]) -> slice:
    """The shortest run of taps that leaves out no more than `_CUT_SHARE` of the energy."""
    energy = np.sum(table**2, (0, 2))
    for count in range(_TAPS_AT_ONCE, len(energy), _TAPS_AT_ONCE):
        runs = np.convolve(energy, np.ones(count), "valid")
        if runs.max() >= (1 - _CUT_SHARE) * energy.sum():
            return slice(int(runs.argmax()), int(runs.argmax()) + count)
    return slice(0, len(energy))


class DirectionalReceiver:
    """Ears, or an array that scatters, with each image heard through its own direction's response.

    Images of up to two reflections use the exact response. The others use a table of short
    filters, about 3.5° and 1/8 sample apart, through sparse products. The faint tail, which has
    most of the images, uses every other direction and delay, so that its rows fit the cache.
    """

    def __init__(
        self, respond: Callable[..., np.ndarray], rate_hz: int, short_tail: bool = False
    ) -> None:
        """`respond(frequencies_hz, directions, nearness)` gives (bin, channel, direction).

        `short_tail` cuts the filters of the faintest images short. That is for ears alone: the
        filters of a solve would magnify the error in the differences between microphones.
        """
        self._rate_hz, self._size = rate_hz, 2 * (rate_hz // 100)
        self._cycles = np.fft.rfftfreq(self._size)
        self._respond = functools.partial(respond, self._cycles * rate_hz)
        # Responses may start before their wave reaches the origin, by a time and not by samples.
        self._lead = max(LEAD, round(_LEAD_S * rate_hz))

        # Directions are tabled on an octahedron, where the nearest one is found by rounding.
        steps = np.linspace(-1, 1, 2 * _TABLE_CELLS + 1)
        side, a, b = np.meshgrid([-1, 1], steps, steps, indexing="ij")
        height = side * (1 - np.maximum(np.abs(a), np.abs(b)))
        directions = np.stack([(a + b) / 2, (a - b) / 2, height], -1).reshape(-1, 3)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        spectra = np.asarray(self._respond(directions, np.zeros(1))).T

        smoothed = self._taps(spectra * np.cos(np.pi * self._cycles) ** 0.5, np.zeros(1))
        energy = np.cumsum(np.sum(smoothed**2, (0, 1)))
        first, last = np.searchsorted(energy, np.array([1e-4, 1 - 1e-4]) * energy[-1])
        start, stop = max(first - 8, 0), min(last + 8, self._size)
        taper = scipy.signal.windows.tukey(stop - start, 14 / (stop - start))
        table = [
            self._taps(spectra, np.array([step / _TABLE_STEPS]))[..., start:stop] * taper
            for step in range(_TABLE_STEPS)
        ]
        self._channels = spectra.shape[1]
        # Whole vectors of taps are summed more quickly than a ragged end.
        padding = (0, 0), (0, 0), (0, -len(taper) % _TAPS_AT_ONCE), (0, 0)
        rows = np.pad(np.stack(table, 1, dtype=np.float32).swapaxes(2, 3), padding)
        grid = rows.reshape(*side.shape, *rows.shape[1:])
        # Each coarser table is a copy, since rows that lie far apart would evict each other.
        self._tables = {
            k: np.ascontiguousarray(grid[:, ::k, ::k, ::k]).reshape(-1, *rows.shape[2:])
            for k in (1, 2, 4)
        }
        self._firsts = dict.fromkeys(self._tables, start)
        if short_tail:
            kept = _strongest_taps(self._tables[4])
            self._tables[4] = np.ascontiguousarray(self._tables[4][:, kept])
            self._firsts[4] += kept.start

    def _taps(self, spectra: np.ndarray, delays: np.ndarray) -> np.ndarray:
        ramps = np.exp(-2j * np.pi * (delays[:, None, None] + self._lead) * self._cycles)
        return np.fft.irfft(spectra * ramps, self._size)

    def _tabled(
        self, offsets_m: np.ndarray, delays: np.ndarray, amplitudes: np.ndarray, stride: int
    ) -> tuple[int, Float[np.ndarray, "channel sample"]]:
        """The sample at which the sum of these images starts, and that sum."""
        x, y, z = offsets_m
        half, steps = _TABLE_CELLS // stride, _TABLE_STEPS // stride
        scale, width = half / (np.abs(x) + np.abs(y) + np.abs(z)), 2 * half + 1
        # These are whole numbers, but single precision holds them exactly and is quicker.
        cells = np.rint((x + y) * scale) * width + np.rint((x - y) * scale) + half * (width + 1)
        cells += (z > 0).astype(np.float32) * width**2
        times = np.rint(delays * steps)
        samples = np.floor(times * (1 / steps))
        rows = ((cells - samples) * steps + times).astype(np.int32)
        first = int(samples.min())
        starts = (samples - first).astype(np.int32)
        summed = _filter_sum(self._tables[stride], rows, starts, amplitudes)
        return first + self._firsts[stride], summed.T

    def responses(
        self, images: Images, gains: np.ndarray, length: int, map_shells: Callable = map
    ) -> Float[np.ndarray, "channel sample"]:
        """The impulse response of each channel. An executor's `map` shares out the shells."""
        amplitudes = gains / images.distances_m
        exact = np.flatnonzero(images.reflections <= _EXACT_ORDER)
        exact_amplitudes = amplitudes[exact]
        amplitudes[exact] = 0
        samples_per_m = np.float32(self._rate_hz / SPEED_OF_SOUND)

        def shell(part: slice, share: float) -> tuple[int, np.ndarray]:
            stride = 4 if share < _FAINTEST else 2 if share < _FAINT else 1
            delays = images.distances_m[part] * samples_per_m
            return self._tabled(images.offsets_m[:, part], delays, amplitudes[part], stride)

        total = np.zeros((self._channels, length + self._lead - LEAD), np.float32)
        for start, response in map_shells(shell, *zip(*_parts(images, amplitudes), strict=True)):
            _add_at(total, start, response)

        distances = images.distances_m[exact]
        spectra = np.asarray(
            self._respond((images.offsets_m[:, exact] / distances).T, 1 / distances)
        )
        delays = distances * samples_per_m
        taps = self._taps(spectra.T, delays % 1) * exact_amplitudes[:, None, None]
        for start, response in zip(delays.astype(int), taps, strict=True):
            _add_at(total, start, response)
        return high_pass(total, self._rate_hz)[:, self._lead - LEAD :]
