"""What the network of `beam` sees: logarithms of ratios, now and in fading averages of bands."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.acoustics.stft import bin_frequencies
from fovbsm_jax.filters.solve import CROSSOVER_HZ
from fovbsm_jax.methods.beam.tables import BOLD, TUNED, ArrayTables, EarTables, Talkers

_SILENCE = 1e-30
_NARROWEST_BAND_HZ, _BANDS_PER_OCTAVE = 62.5, 4
_SPEECH_HZ = (250.0, 6000.0)
_HIGHEST_TRAINED_HZ = 7000.0
"""Higher bins are shown to the network as this frequency."""
_ONSET_RATIO = 10.0
"""A point counts as a quarter of an onset when it is 10 dB above the sound just before it."""


class Averages(NamedTuple):
    """The fast and the slow average of each thing that is remembered."""

    level: Float[Array, "pace bin"]
    totals: Float[Array, "pace regularisation band"]
    joint: Float[Array, "pace band"]
    sources: Float[Array, "pace source_power source band"]
    ears: Float[Array, "pace power ear band"]


class Powers(NamedTuple):
    """Whitened powers, such as xᴴA⁻¹x. Those of beams are parts of the total."""

    total: Float[Array, "regularisation frame bin"]
    beams: Float[Array, "regularisation source frame bin"]
    joint: Float[Array, "frame bin"]
    """What all the sources explain together."""
    apart: Float[Array, "source frame bin"]
    """That of each source once the others are taken out."""
    responses: Float[Array, "source #frame bin"]
    """vᴴA⁻¹v."""


def amplitude_ratio(first: Array, second: Array | float, least: float = 1e-3) -> Array:
    """That of two powers, whose own ratio levels off at `least` and at its inverse."""
    above, below = first + least * second, second + least * first
    return jnp.sqrt(jnp.abs(above) + _SILENCE) / jnp.sqrt(jnp.abs(below) + _SILENCE)


def log_ratio(first: Array, second: Array | float) -> Array:
    """The natural logarithm of `amplitude_ratio`."""
    return jnp.log(amplitude_ratio(first, second))


def _odds(part: Array, whole: Array) -> Array:
    return log_ratio(part, whole - part)


@functools.cache
def _bands(rate_hz: int) -> tuple[Float[np.ndarray, "band bin"], Float[np.ndarray, " band"]]:
    """Triangles that sum to 1 in each bin, and the weights of a mean over the bands of speech."""
    frequencies_hz, centres_hz = bin_frequencies(rate_hz), [0.0]
    while centres_hz[-1] < frequencies_hz[-1]:
        width_hz = centres_hz[-1] * (2 ** (1 / _BANDS_PER_OCTAVE) - 1)
        centres_hz.append(centres_hz[-1] + max(width_hz, _NARROWEST_BAND_HZ))
    triangles = [np.interp(frequencies_hz, centres_hz, peak) for peak in np.eye(len(centres_hz))]
    speech = (np.array(centres_hz) >= _SPEECH_HZ[0]) & (np.array(centres_hz) <= _SPEECH_HZ[1])
    return np.array(triangles, np.float32), (speech / speech.sum()).astype(np.float32)


def no_averages(rate_hz: int, regularisations: int, sources: int, dtype: np.dtype) -> Averages:
    """Before any sound."""
    bands, bins = _bands(rate_hz)[0].shape
    by_band = (regularisations,), (), (5, sources), (regularisations + 3, 2)
    shapes = [(2, bins), *((2, *shape, bands) for shape in by_band)]
    return Averages(*(jnp.zeros(shape, dtype) for shape in shapes))


class Averager:
    """Fading averages over some frames, which go on from those of the frames before."""

    def __init__(self, rate_hz: int, fades: Float[Array, " pace"], before: Averages) -> None:
        self._triangles, self._speech = _bands(rate_hz)
        self.frequencies_hz = bin_frequencies(rate_hz)
        self._fades, self.averages = fades, before

    def _fading(self, name: str, values: Float[Array, "... frame band"]) -> tuple[Array, Array]:
        """The averages before each frame and after it, as (pace, ..., frame, band)."""
        fades = jnp.expand_dims(self._fades, range(1, values.ndim))

        def step(old: Array, now: Array) -> tuple[Array, tuple[Array, Array]]:
            new = fades * old + (1 - fades) * now[None]
            return new, (old, new)

        frames = jnp.moveaxis(values, -2, 0)
        last, both = jax.lax.scan(step, getattr(self.averages, name), frames)
        self.averages = self.averages._replace(**{name: last})
        return jnp.moveaxis(both[0], 0, -2), jnp.moveaxis(both[1], 0, -2)

    def until_now(self, name: str, values: Float[Array, "... frame bin"]) -> Array:
        """The fast and the slow average of each bin, without the frame itself."""
        return self._fading(name, values)[0]

    def in_bands(self, name: str, values: Float[Array, "... frame bin"]) -> Array:
        """The fast and the slow average of each band, as (pace, ..., frame, band)."""
        return self._fading(name, einsum("...f,bf->...b", values, self._triangles))[1]

    def in_bins(self, values: Sequence[Float[Array, "... band"]]) -> list[Array]:
        """Each interpolated between the centres of the bands."""
        return list(einsum("...b,bf->...f", jnp.stack(values), self._triangles))

    def overall(self, values: Float[Array, "... band"]) -> Float[Array, "... 1"]:
        """The mean over the bands of speech."""
        return einsum("...b,b->...", values, self._speech)[..., None]


def _stacked(features: list, shape: tuple[int, ...]) -> Array:
    return jnp.stack([jnp.broadcast_to(feature, shape) for feature in features])


def scene_features(
    averager: Averager, array: ArrayTables, talkers: Talkers, powers: Powers
) -> tuple[Float[Array, "input frame bin"], Float[Array, "input source frame bin"]]:
    """What there is to know of each point, and of each source in it."""
    total, beams = powers.total[TUNED], powers.beams[TUNED]
    recent, usual = averager.until_now("level", total)
    # The direct sound comes first, so onsets show how well the array's model fits a source.
    onset = (total / (total + _ONSET_RATIO * recent + _SILENCE)) ** 2
    at_onsets = onset / (total + _SILENCE)

    totals = averager.in_bands("totals", powers.total)
    fast_total, slow_total = totals[:, TUNED]
    fast_joint, slow_joint = averager.in_bands("joint", powers.joint)
    onsets = jnp.stack([beams * at_onsets[None], jnp.broadcast_to(onset[None], beams.shape)])
    of_sources = jnp.concatenate([jnp.stack([beams, powers.beams[BOLD], powers.apart]), onsets])
    fast, slow = averager.in_bands("sources", of_sources)

    # A diffuse field has the same power in each dimension for any λ. Noise and mismatch do not.
    dimensions = array.dimensions + 1e-3
    diffuse = powers.total / dimensions
    slow_diffuse = averager.in_bins([totals[1]])[0] / dimensions
    frequencies_hz = np.minimum(averager.frequencies_hz, _HIGHEST_TRAINED_HZ).astype(np.float32)
    scene = [
        *log_ratio(diffuse[:-1], diffuse[1:]),
        *log_ratio(slow_diffuse[:-1], slow_diffuse[1:]),
        log_ratio(total, recent),
        log_ratio(total, usual),
        _odds(powers.joint, total),
        *averager.in_bins(
            [
                log_ratio(fast_total, slow_total),
                _odds(fast_joint, fast_total),
                _odds(slow_joint, slow_total),
            ]
        ),
        averager.overall(_odds(slow_joint, slow_total)),
        np.log(frequencies_hz / 1000 + 0.05),
        frequencies_hz / 3000 - 1,
        (frequencies_hz >= CROSSOVER_HZ).astype(np.float32),
        jnp.log(dimensions[TUNED] + 0.1) - 1,
        np.float32(np.log(len(array.whitener) / 5)),
        array.flatness,
    ]

    fast_odds, slow_odds = _odds(fast[0], fast_total[None]), _odds(slow[0], slow_total[None])
    onset_odds = _odds(slow[3], slow[4])
    sources = [
        _odds(beams, total[None]),
        _odds(powers.beams[BOLD], powers.total[BOLD][None]),
        _odds(powers.beams[-1], powers.total[-1][None]),
        log_ratio(powers.apart, (total - powers.joint)[None]),
        *averager.in_bins(
            [
                fast_odds,
                slow_odds,
                onset_odds,
                _odds(slow[1], totals[1, BOLD][None]),
                log_ratio(fast[2], fast_joint[None]),
                log_ratio(slow[2], slow_joint[None]),
            ]
        ),
        *map(averager.overall, (fast_odds, slow_odds, onset_odds)),
        log_ratio(powers.responses, dimensions[TUNED][None]),
        talkers.nearness / 3,
    ]
    return _stacked(scene, total.shape), _stacked(sources, beams.shape)


class EarPowers(NamedTuple):
    """Powers at each ear. A level is what the microphones' powers let one expect there."""

    direct: Float[Array, "ear frame bin"]
    """Of Hŝ."""
    rest: Float[Array, "ear frame bin"]
    """Of C(x − Vŝ)."""
    rests: Float[Array, "regularisation ear frame bin"]
    """The same for each λ alone."""
    output: Float[Array, "ear frame bin"]
    level: Float[Array, "ear frame bin"]
    rest_level: Float[Array, "ear frame bin"]


def ear_features(
    averager: Averager, ears: EarTables, powers: EarPowers
) -> Float[Array, "input ear frame bin"]:
    """What there is to know of each ear. Left and right are never told apart."""
    direct, rest, rests, output, level, rest_level = powers
    remembered = jnp.concatenate([rests, jnp.stack([direct, rest_level, level])])
    fast, (*slow_rests, slow_direct, slow_rest_level, slow_level) = averager.in_bands(
        "ears", remembered
    )
    features = [
        log_ratio(rest, rest_level),
        log_ratio(direct, rest_level),
        log_ratio(rest_level, level),
        log_ratio(output, level),
        log_ratio(output, direct + rest),
        *(log_ratio(x, x[::-1]) for x in (direct, rest, rest_level, level)),
        *averager.in_bins(
            [
                *(log_ratio(x, slow_rest_level) for x in slow_rests),
                log_ratio(slow_direct, slow_rest_level),
                log_ratio(slow_direct + slow_rest_level, slow_level),
                log_ratio(slow_rest_level, slow_rest_level[::-1]),
                log_ratio(fast[TUNED], fast[-2]),
            ]
        ),
        *(log_ratio(1 - ears.coverage[k], ears.coverage[k]) for k in (BOLD, TUNED)),
        log_ratio(ears.levels.sum(1), 1.0),
    ]
    return _stacked(features, powers.rest.shape)
