"""What the checks measure: each channel's offset and clipping, and covariances in a few bands."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MicrophoneArray
from fovbsm_jax.compiling import stored_jit

# Each channel on its own: its DC offset, and whether it is constant or clipped.

Blocks = Callable[[int], Iterator[np.ndarray]]
"""Gives the recording anew, in blocks (mic, sample) of so many samples."""
Values = TypeVar("Values", np.ndarray, Array)
_LEAST_CLIPPED = 8


def dc_offset(mean: Values, variance: Values, samples: Values | int) -> Values:
    """The mean where it is far beyond chance, and zero where the signal alone would explain it."""
    evidence = (mean**2 / (mean**2 + 16 * variance / samples + 1e-36)) ** 4
    return mean * evidence


class Levels(NamedTuple):
    """Each channel's offset, and the positions of the constant and of the clipped ones."""

    offsets: np.ndarray
    constant: list[int]
    clipped: list[int]


def inspect_channels(blocks: Iterable[np.ndarray]) -> Levels:
    """A channel is clipped if it sticks at its peak."""
    count, first, sums, squares, peaks, stuck = 0, None, 0.0, 0.0, np.zeros(1), np.zeros(1)
    for block in blocks:
        first = block[:, :1].copy() if first is None else first
        centred = (block - first).astype(float)
        count += block.shape[1]
        sums, squares = sums + centred.sum(1), squares + np.einsum("cs,cs->c", centred, centred)
        sizes = np.abs(block)
        highest = np.maximum(peaks, sizes.max(1))
        at_peak = sizes == highest[:, None]
        # Below full scale, only flat tops count: a periodic signal repeats its peak too.
        full = (highest > 0.999) & (highest <= 1)
        flat = np.count_nonzero(at_peak[:, 1:] & at_peak[:, :-1], 1)
        stuck = stuck * (highest == peaks) + np.where(full, np.count_nonzero(at_peak, 1), flat)
        peaks = highest
    assert first is not None
    mean = np.asarray(sums) / count
    variance = np.maximum(squares / count - mean**2, 0)
    constant = np.flatnonzero(np.asarray(squares) == 0).tolist()
    clipped = np.flatnonzero((stuck >= _LEAST_CLIPPED) & (variance > 1e-6)).tolist()
    offsets = dc_offset(mean + first[:, 0], variance, count) * (count > 16)
    return Levels(offsets.astype(np.float32), constant, clipped)


# The microphones' powers and covariances in a few bands.
#
# This is NumPy on the host. It takes about a hundredth of real time, and needs no compiling.

TICK_HOPS = 4
"""A tick is one frame of 64 ms, so its bins are 15.6 Hz apart at any rate."""
WINDOW_TICKS = 4
"""The ticks that one verdict rests on: 256 ms."""
BIN_HZ = 15.625
_GROUPS = ((2, 6, 4), (6, 126, 8), (126, 510, 32))
"""Bands as (first bin, end, width): one below speech, 125 Hz wide to 2 kHz, then 500 Hz wide."""
_STARTS = np.concatenate([np.arange(*group) for group in _GROUPS])
WIDTHS = np.diff(_STARTS, append=_GROUPS[-1][1])
RUMBLE = 0
"""The band from 25 to 85 Hz."""
NARROW = slice(0, 16)
"""The bands up to 2 kHz, within which a wave's phase across an array hardly changes."""
TREBLE = slice(16, None)
_CLOSE_COHERENCE = 0.7
_DIRECTIONS = 200
_MOUTHS_M = np.array(
    [(x, 0, z) for x in (0.07, 0.09, 0.11, 0.13) for z in (-0.03, -0.05, -0.07, -0.09)]
)
"""Where the wearer's mouth may be, from the centre of the head."""
_LEANING_IN_M, _AHEAD = 0.22, 0.8
"""A talker this near, within 37° of the front (the cosine), is only 12 cm from glasses. No plane
wave fits, and directions must lie twice as close together."""


class Ticks(NamedTuple):
    """Frames of the recording. Any axes before these hold further windows."""

    spectra: Complex[np.ndarray, "... mic tick bin"]
    variances: Float[np.ndarray, "... mic tick"]


class Window(NamedTuple):
    """Powers are per bin, scaled so that a signal's bins sum to its variance."""

    covariance: Complex[np.ndarray, "... band mic mic"]
    tick_powers: Float[np.ndarray, "... band mic tick"]
    variances: Float[np.ndarray, "... mic tick"]


class Layout(NamedTuple):
    """What the array's description predicts in the `NARROW` bands, with levels left aside."""

    waves: Complex[np.ndarray, "band mic direction"]
    """Plane waves, with each microphone at unit power over all directions, then near mouths."""
    diffuse: Complex[np.ndarray, "band mic mic"]
    mirrored: Complex[np.ndarray, "band mic mic"]
    """Reverberation in which each wave comes with its twin from the other side, as it does when
    the listener and the talker are on a room's centre line."""

    @property
    def close(self) -> Bool[np.ndarray, "band mic mic"]:
        """The pairs that hear much the same, wherever the sound comes from."""
        return (self.diffuse.real > _CLOSE_COHERENCE) & ~np.eye(self.diffuse.shape[1], dtype=bool)

    @property
    def crossing_s(self) -> float:
        """The longest time by which one microphone hears a wave after another."""
        relative = self.waves[1:] * self.waves[1:, :1].conj()
        turns = np.angle(np.sum(relative[1:] * relative[:-1].conj(), 0)) / (2 * np.pi)
        return float(np.ptp(turns, axis=0).max() / (WIDTHS[1] * BIN_HZ))

    def select(self, mics: list[int]) -> "Layout":
        """The layout of these microphones, in this order."""
        return Layout(self.waves[:, mics], *(x[:, mics][:, :, mics] for x in self[1:]))


@stored_jit
def _steering(array: MicrophoneArray, grid: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    centres_hz = BIN_HZ * (_STARTS + (WIDTHS - 1) / 2)[NARROW]
    return array.steering(centres_hz, grid, nearness)  # type: ignore[return-value]


def layout_of(array: MicrophoneArray) -> Layout:
    """From the array's response over the directions in which it is known."""
    grid, fine = (np.asarray(array.grid(k * _DIRECTIONS)) for k in (1, 4))
    mouths_m = np.concatenate([_MOUTHS_M, _LEANING_IN_M * fine[fine[:, 0] > _AHEAD]])
    nearness = 1 / np.linalg.norm(mouths_m, axis=1)
    places = np.concatenate([grid, grid * [1, -1, 1], mouths_m * nearness[:, None]])
    steering = np.asarray(_steering(array, places, np.pad(nearness, (2 * _DIRECTIONS, 0))), complex)
    waves, twins, mouths = np.split(steering, [_DIRECTIONS, 2 * _DIRECTIONS], 2)
    waves, pairs = (
        x / (np.sqrt(np.mean(np.abs(x) ** 2, 2, keepdims=True)) + 1e-30)
        for x in (waves, waves + twins)
    )
    fields = (x @ x.conj().swapaxes(1, 2) / _DIRECTIONS for x in (waves, pairs))
    return Layout(np.concatenate([waves, np.exp(1j * np.angle(np.nan_to_num(mouths)))], 2), *fields)


@functools.cache
def _taper(length: int) -> np.ndarray:
    """Flat in its middle half, since ticks do not overlap."""
    to_edge = 1 - np.abs((2 * np.arange(length) + 1) / length - 1)
    taper = np.sin(np.pi / 2 * np.minimum(2 * to_edge, 1)) ** 2
    return (taper * np.sqrt(2 / (length * np.sum(taper**2)))).astype(np.float32)


def analyse_ticks(samples: Float[np.ndarray, "... mic tick n"]) -> Ticks:
    """Each tick without its mean. A constant signal has a variance of exactly zero."""
    centred = samples - samples[..., :1]
    centred -= centred.mean(-1, keepdims=True)
    variances = np.einsum("...n,...n->...", centred, centred) / samples.shape[-1]
    spectra = np.fft.rfft(centred * _taper(samples.shape[-1]))[..., : _GROUPS[-1][1]]
    return Ticks(spectra, variances.astype(float))


def pool_ticks(ticks: Ticks) -> Window:
    """The mean over the ticks in each band that the sample rate has."""
    covariances, powers = [], []
    for first, end, width in _GROUPS:
        bands = (min(end, ticks.spectra.shape[-1]) - first) // width
        part = ticks.spectra[..., first : first + bands * width]
        part = np.moveaxis(part.reshape(*part.shape[:-1], bands, width), -2, -4)
        part = np.ascontiguousarray(part)
        parts = part.view(part.real.dtype)
        powers.append(np.einsum("...k,...k->...", parts, parts) / width)
        rows = part.reshape(*part.shape[:-2], -1)
        covariances.append(rows @ rows.conj().swapaxes(-1, -2) / rows.shape[-1])
    return Window(
        np.concatenate(covariances, -3, dtype=complex),
        np.concatenate(powers, -3, dtype=float),
        ticks.variances,
    )


def narrow_bands(cross: Complex[np.ndarray, "bin mic mic"]) -> Complex[np.ndarray, "band mic mic"]:
    """Cross-spectra, summed over each of the `NARROW` bands."""
    return np.add.reduceat(cross, _STARTS[: NARROW.stop + 1])[:-1]


def as_coherence(covariance: Complex[np.ndarray, "... mic mic"]) -> np.ndarray:
    """The covariance of signals at unit power. A silent one is coherent with nothing."""
    scale = 1 / np.sqrt(np.einsum("...mm->...m", covariance).real + 1e-60)
    return covariance * (scale[..., None] * scale[..., None, :])


# Arrays that lie on a line or in a plane, and so cannot tell some directions apart.

_THIN_M = 5e-4
"""An array that extends less than this along an axis (RMS) is blind to it."""
_SIDES = ("front from back", "left from right", "above from below")
_ALONG_AN_AXIS = 0.95


def ambiguity(array: MicrophoneArray) -> str | None:
    """What the array cannot tell, if anything. Measured responses have no exact symmetry."""
    if not isinstance(array, FreeFieldArray):
        return None
    offsets_m = np.asarray(array.positions_m, float)
    # A rigid sphere is symmetric only about planes through its centre.
    if type(array) is FreeFieldArray:
        offsets_m = offsets_m - offsets_m.mean(0)
    extents, axes = np.linalg.eigh(offsets_m.T @ offsets_m / array.count)
    blind = axes[:, extents < _THIN_M**2]
    if not blind.size:
        return None
    shares = np.sum(blind**2, 1)
    sides = [side for side, share in zip(_SIDES, shares, strict=True) if share > _ALONG_AN_AXIS]
    if blind.shape[1] == 1:
        shape, lost = "in one plane", "a source from its mirror image in that plane"
    else:
        shape, lost = "on one line", "the directions around that line apart"
    return (
        f"the microphones lie {shape}, so they cannot tell "
        f"{' or '.join(sides) if len(sides) == blind.shape[1] else lost}. A source may be "
        "reported and heard at its mirror image; the front and the horizon are preferred."
    )
