"""From image sources to impulse responses, for points in free field and for directional receivers.

As in pyroomacoustics, an image at distance d has amplitude 1/d, and responses are `LEAD` samples
late and high-passed at 10 Hz.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.signal
import scipy.sparse
from jaxtyping import Float

from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.simulation.rooms import Images

LEAD = 40
_LEAD_S = 2.5e-3
_POINT_STEPS = 16
_TABLE_STEPS = 8
_TABLE_CELLS = 20
_EXACT_ORDER = 2
_FAINT, _FAINTEST = 2e-3, 1e-4
_BLOCK = 16
_GROUP = 8


def _overlap_add(filters: Float[np.ndarray, "sample tap channel"]) -> np.ndarray:
    """The sum of filters that start one sample apart, as (sample, channel)."""
    length, taps, channels = filters.shape
    if taps > 2 * _GROUP:
        # Summing neighbours first takes fewer passes, each of which holds Python's lock.
        groups = np.zeros((length // _GROUP + 1, taps // _GROUP + 2, _GROUP * channels), np.float32)
        for k in range(_GROUP):
            part = filters[k::_GROUP]
            groups.reshape(len(groups), -1, channels)[: len(part), k : k + taps] += part
        return _overlap_add(groups).reshape(-1, channels)
    total = np.zeros((length + taps, channels), filters.dtype)
    # Filters a whole length apart lie end to end, so each pass adds contiguous memory.
    for first in range(taps):
        part = filters[first::taps]
        total[first : first + len(part) * taps].reshape(part.shape)[...] += part
    return total


@functools.cache
def _sinc_matrix() -> np.ndarray:
    """From a block of the fine grid of delays to the samples that its windowed sincs cover."""
    offsets = np.arange(-LEAD, LEAD + 1)[None] - np.arange(_POINT_STEPS)[:, None] / _POINT_STEPS
    kernels = np.sinc(offsets) * np.hanning(2 * LEAD + 1)[None]
    rows = [np.pad(kernels, ((0, 0), (k, _BLOCK - 1 - k))) for k in range(_BLOCK)]
    return np.concatenate(rows).astype(np.float32)


@functools.cache
def _high_pass_sections(rate_hz: int) -> np.ndarray:
    return scipy.signal.butter(2, 10, "highpass", fs=rate_hz, output="sos")


def _high_pass(responses: np.ndarray, rate_hz: int) -> np.ndarray:
    return scipy.signal.sosfiltfilt(_high_pass_sections(rate_hz), responses).astype(np.float32)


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


def _scatter(steps: np.ndarray, rows: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    total = np.zeros(size, values.dtype)
    np.add.at(total, (steps.astype(np.int32) + rows).ravel().astype(np.intp), values.ravel())
    return total


def point_responses(
    positions_m: np.ndarray, images: Images, gains: np.ndarray, rate_hz: int, length: int
) -> Float[np.ndarray, "mic sample"]:
    """Each image's spherical wave, with its exact delay at each position."""
    steps_per_m, block = np.float32(rate_hz * _POINT_STEPS / SPEED_OF_SOUND), _BLOCK * _POINT_STEPS
    positions = np.asarray(positions_m, np.float32) * steps_per_m
    mics, squares = len(positions), np.sum(positions**2, 1, keepdims=True)
    blocks = np.zeros((mics, length // _BLOCK + 2, _sinc_matrix().shape[1]), np.float32)
    for part, share in _parts(images, gains / images.distances_m):
        delays = (-2 * steps_per_m * positions) @ images.offsets_m[:, part]
        delays += (images.distances_m[part] * steps_per_m) ** 2
        delays += squares
        np.sqrt(np.maximum(delays, 1, out=delays), out=delays)
        first, stop = int(delays.min()) // block, (int(delays.max()) + 1) // block + 1
        rows = block * ((stop - first) * np.arange(mics, dtype=np.int32) - first)[:, None]
        values, size = gains[part] * steps_per_m / delays, mics * (stop - first) * block
        if share < _FAINTEST:
            fine = _scatter(np.rint(delays), rows, values, size)
        else:
            # The real part holds an image's amplitude, and the imaginary part the share of it that
            # belongs to the next point of the fine grid: one scatter does both.
            whole, pairs = np.floor(delays), np.empty(delays.shape, np.complex64)
            pairs.real, pairs.imag = values, values * (delays - whole)
            pairs = _scatter(whole, rows, pairs, size)
            fine = pairs.real - pairs.imag
            fine[1:] += pairs.imag[:-1]
        sincs = fine.reshape(-1, block) @ _sinc_matrix()
        blocks[:, first:stop] += sincs.reshape(mics, stop - first, -1)
    responses = [_overlap_add(x.reshape(len(x), -1, _BLOCK)).ravel()[:length] for x in blocks]
    return _high_pass(np.stack(responses), rate_hz)


class DirectionalReceiver:
    """Ears, or an array that scatters, with each image heard through its own direction's response.

    Images of up to two reflections use the exact response. The others use a table of short
    filters, about 3.5° and 1/8 sample apart, through sparse products. The faint tail, which has
    most of the images, uses every other direction and delay, so that its rows fit the cache.
    """

    def __init__(self, respond: Callable[..., np.ndarray], rate_hz: int) -> None:
        """`respond(frequencies_hz, directions, nearness)` gives (bin, channel, direction)."""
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
        self._first, stop = max(first - 8, 0), min(last + 8, self._size)
        taper = scipy.signal.windows.tukey(stop - self._first, 14 / (stop - self._first))
        table = [
            self._taps(spectra, np.array([step / _TABLE_STEPS]))[..., self._first : stop] * taper
            for step in range(_TABLE_STEPS)
        ]
        self._channels = spectra.shape[1]
        rows = np.stack(table, 1).swapaxes(2, 3).reshape(len(spectra) * _TABLE_STEPS, -1)
        self._table = np.ascontiguousarray(rows, np.float32)

    def _taps(self, spectra: np.ndarray, delays: np.ndarray) -> np.ndarray:
        ramps = np.exp(-2j * np.pi * (delays[:, None, None] + self._lead) * self._cycles)
        return np.fft.irfft(spectra * ramps, self._size)

    def _tabled(
        self, offsets_m: np.ndarray, delays: np.ndarray, amplitudes: np.ndarray, stride: int
    ) -> tuple[int, Float[np.ndarray, "channel sample"]]:
        """The sample at which the sum of these images starts, and that sum."""
        x, y, z = offsets_m
        scale = (_TABLE_CELLS // stride) / (np.abs(x) + np.abs(y) + np.abs(z))
        a, b = (
            stride * np.rint(along * scale).astype(np.int32) + _TABLE_CELLS
            for along in (x + y, x - y)
        )
        width = np.int32(2 * _TABLE_CELLS + 1)
        fine = stride * np.rint(delays * (_TABLE_STEPS // stride)).astype(np.int32)
        samples = fine // _TABLE_STEPS
        rows = (((z > 0) * width + a) * width + b - samples) * _TABLE_STEPS + fine
        first, stop = samples.min(), samples.max() + 1
        shape = stop - first, len(self._table)
        filters = scipy.sparse.coo_array((amplitudes, (samples - first, rows)), shape) @ self._table
        return first + self._first, _overlap_add(filters.reshape(shape[0], -1, self._channels)).T

    def responses(
        self, images: Images, gains: np.ndarray, length: int
    ) -> Float[np.ndarray, "channel sample"]:
        """The impulse response of each channel."""
        amplitudes = gains / images.distances_m
        delays = images.distances_m * np.float32(self._rate_hz / SPEED_OF_SOUND)
        exact = np.flatnonzero(images.reflections <= _EXACT_ORDER)
        exact_amplitudes = amplitudes[exact]
        amplitudes[exact] = 0
        total = np.zeros((self._channels, length + self._lead - LEAD), np.float32)
        for part, share in _parts(images, amplitudes):
            stride = 4 if share < _FAINTEST else 2 if share < _FAINT else 1
            members = images.offsets_m[:, part], delays[part], amplitudes[part]
            _add_at(total, *self._tabled(*members, stride))

        distances = images.distances_m[exact]
        spectra = np.asarray(
            self._respond((images.offsets_m[:, exact] / distances).T, 1 / distances)
        )
        taps = self._taps(spectra.T, delays[exact] % 1) * exact_amplitudes[:, None, None]
        for start, response in zip(delays[exact].astype(int), taps, strict=True):
            _add_at(total, start, response)
        return _high_pass(total, self._rate_hz)[:, self._lead - LEAD :]
