"""From the learned stage's controls to a plan: steady filters, and how they vary frame by frame.

A talker dominates some points in time and frequency and is absent from others. So the solve is
repeated with each source made dominant, and learned gates move each point towards those filters.
`Variation` applies them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import SILENT, einsum, power
from fovbsm_jax.filters.apply import mix
from fovbsm_jax.filters.inverse import multiply
from fovbsm_jax.filters.rig import Rig, design_variants
from fovbsm_jax.locating.evidence import onset_weights
from fovbsm_jax.methods.focus.balance import Expectation, balancing_mix, expect
from fovbsm_jax.methods.focus.controls import Controls, Gate
from fovbsm_jax.methods.focus.device import Searcher, log_scale
from fovbsm_jax.methods.interface import HISTORY, Plan, Spectra

# What `focus` adds to its steady filters' output, at each point in time and frequency. Causal.
#
# The gates' features are logarithms, clipped and scaled to lie within about ±2.

# Filling the dips that a linear filter leaves in reverberation, from the microphones' level.

_FILL_LEVEL = 0.97
"""Between a Rayleigh magnitude's mean, 0.89 of its RMS, and the RMS, which keeps the timbre."""
_LINGERING = 0.2
"""The weight of the frame before in the level of the reverberation."""
_DEEPEST_DIP = 0.01
"""The fill raises a point by 20 dB at most."""


class Filling(NamedTuple):
    """Moves each point's magnitude towards what the microphones' level gives in a diffuse field."""

    weights: Float[Array, "ear mic bin"]
    """From the microphones' powers to the ears'."""
    leanings: Float[Array, "source ear bin"]
    """What corrects that level's balance between the ears for each source. Their mean is 1."""
    share: Float[Array, " bin"]

    def __call__(
        self,
        gain: Float[Array, "ear frame bin"],
        heard: Float[Array, "ear frame bin"],
        mic_powers: Float[Array, "mic one_more_frame bin"],
        aligned: Float[Array, "source frame bin"],
    ) -> Float[Array, "ear frame bin"]:
        """The gain for an output of the power `heard` that has already been given `gain`.

        `aligned` is the share of each point that fits each source. Such points keep that source's
        level difference.
        """
        ears = mix(self.weights[:, :, None], mic_powers)
        wanted = (1 - _LINGERING) * ears[:, 1:] + _LINGERING * ears[:, :-1]
        pulls = zip(aligned**2, self.leanings - 1, strict=True)
        wanted *= jnp.maximum(1 + sum(x[None] * lean[:, None] for x, lean in pulls), _DEEPEST_DIP)
        ratio = heard * jax.lax.stop_gradient(1 / (wanted + SILENT))
        needed = _FILL_LEVEL * jax.lax.rsqrt(ratio + _DEEPEST_DIP)
        return gain + self.share[None, None] * (needed - gain)


def _prepare_filling(
    shares: Float[Array, "ear mic"],
    diffuse_mics: Float[Array, "mic bin"],
    diffuse_ears: Float[Array, "ear bin"],
    steering: Complex[Array, "mic source bin"],
    hrtf: Complex[Array, "ear source bin"],
    share: Float[Array, " bin"],
) -> Filling:
    """From `ear_shares`, the powers in a diffuse field, and the sources' responses."""
    # One microphone has dips of its own, so half of the weight is spread over all.
    spread = (shares + 1 / len(diffuse_mics)) / 2
    weights = spread[:, :, None] * diffuse_ears[:, None] / (diffuse_mics[None] + 1e-9)
    errors = (power(hrtf) + 1e-9) / (mix(weights[:, :, None], power(steering)) + 1e-9)
    return Filling(weights, (errors / errors.mean(0, keepdims=True)).swapaxes(0, 1), share)


SOURCE_FEATURES, LEVEL_FEATURES, NEARBY_FEATURES = 12, 4, 7
_PAST = 2
"""The earlier frames whose fit to each source a gate sees."""
_NOISY = (0.7, 1.5)
"""The noise limiter sets in between these ratios of the output's noise to the recording."""


def _total(values: Array) -> Array:
    """The sum over the first axis. Written out, it fuses with what comes before and after."""
    return sum(values[1:], values[0])


def _neighbour_mean(values: Array) -> Array:
    """The mean of the bin below and the bin above."""
    return (jnp.roll(values, 1, -1) + jnp.roll(values, -1, -1)) / 2


def _three_bins(values: Array) -> Array:
    return (values + 2 * _neighbour_mean(values)) / 3


def _smoothed(values: Float[Array, "source frame bin"], width: int) -> Array:
    """Means over about `width` bins around each bin."""
    bins = np.arange(values.shape[-1])
    hats = np.maximum(1 - np.abs(np.arange(0, len(bins) + width, width)[:, None] - bins) / width, 0)
    hats = hats[hats.any(1)].astype(values.dtype)
    means = einsum("stf,hf->sth", values, hats / hats.sum(1, keepdims=True))
    return einsum("sth,hf->stf", means, hats)


def _fit(aligned: Array, mics: int) -> Array:
    """The log odds of the share of a point's whitened power along a beam, for any array size."""
    return jnp.log((aligned + 0.3 / mics) / (1.02 - aligned) * (mics - 1) / 4) / 2


def _level_over(output_power: Array, expected: Array) -> Array:
    """An ear's level against an expected power, with a floor 17 dB below it."""
    return log_scale(output_power * jax.lax.stop_gradient(1 / (expected + SILENT)), 0.02)


def _source_features(
    aligned: Float[Array, "source frame bin"], mic_powers: Float[Array, "mic frame bin"]
) -> Float[Array, "feature source later_frame bin"]:
    """How well each point fits each source, and whether it is an onset or a peak."""
    fit, levels = _fit(aligned, len(mic_powers)), _total(mic_powers) + SILENT
    fit_now, logs = fit[:, _PAST:], jnp.log(levels)
    level = logs[HISTORY:]
    rise = jnp.clip(level - logs[HISTORY - 1 : -1], -6, 6)[None] / 2
    slow_rise = jnp.clip(level - logs[1 : 1 - HISTORY], -8, 8)[None] / 3
    onset = jnp.sqrt(jnp.sqrt(onset_weights(levels.T).T))[None] * 3
    peak = jnp.clip(level - _neighbour_mean(level), -4, 4)[None]
    along_others = (_total(aligned)[None] - aligned)[:, _PAST:]
    earlier_fits = fit[:, 1:-1], fit[:, :-_PAST]
    nearby_fits = _neighbour_mean(fit_now), _smoothed(fit_now, 8), _smoothed(fit_now, 64)
    in_time = onset, rise, _smoothed(rise, 8), slow_rise
    features = fit_now, *earlier_fits, *nearby_fits, along_others, *in_time, peak
    return jnp.stack(jnp.broadcast_arrays(*features))


class _Surroundings(NamedTuple):
    """What the microphones' own powers say of each ear at each point: (ear, frame, bin)."""

    now: Array
    """The ear's expected power, for the stretch's mix of sources and diffuse sound."""
    before: Array
    by_source: Array
    """The same for the mix that this point shows."""
    ratio: Array
    """The ear's power over the microphones'."""


def _surroundings(
    expectation: Expectation, aligned: Array, mic_powers: Float[Array, "mic frame bin"]
) -> _Surroundings:
    nearby = mix(expectation.shares[:, :, None, None], mic_powers[:, HISTORY - 1 :])
    # Squaring leaves little of the alignment that a diffuse point has by chance.
    dominance = aligned[:, None, _PAST:] ** 2
    ratio = _total(dominance * expectation.by_source[:, :, None])
    ratio += jnp.maximum(1 - _total(dominance), 0) * expectation.diffuse[:, None]
    overall = expectation.overall[:, None]
    now, before = nearby[:, 1:], nearby[:, :-1]
    return _Surroundings(now * overall, before * overall, now * ratio, overall)


class Variation(NamedTuple):
    """The frame-by-frame part of a plan, for the bins up to 8 kHz that the search knows."""

    steady: Complex[Array, "ear mic bin"]
    """The conjugate steady filters."""
    changes: Complex[Array, "source ear mic bin"]
    """The conjugate filters with each source dominant, less the steady ones."""
    whitener: Complex[Array, "mic mic bin"]
    beams: Complex[Array, "source mic bin"]
    """The sources' conjugate whitened steering vectors, at unit length; zero for absent ones."""
    diffuse: Float[Array, "ear bin"]
    """The ears' power in a diffuse field of unit power."""
    source_gate: Gate
    level_gate: Gate
    expectation: Expectation | None
    filling: Filling | None
    """Both are None for a network of revision 1."""

    def __call__(self, spectra: Spectra) -> Complex[Array, "ear later_frame bin"]:
        """What to add to the steady output, for all frames but the first `HISTORY`."""
        known, mics = spectra[..., 1 : 1 + self.beams.shape[-1]], len(spectra)
        white = mix(self.whitener[:, :, None], known[:, HISTORY - _PAST :])
        white_power = _total(power(white)) + SILENT
        aligned = power(mix(self.beams[:, :, None], white)) / white_power[None]
        aligned, white_power, mic_powers = jax.lax.stop_gradient(
            (aligned, white_power, power(known))
        )

        gates = self.source_gate(_source_features(aligned, mic_powers))
        gates /= jnp.maximum(_total(jnp.abs(gates)), 1)[None]
        now, parts = known[:, HISTORY:], zip(gates, self.changes, strict=True)
        steady = mix(self.steady[:, :, None], now)
        output = sum((gate[None] * mix(change[:, :, None], now) for gate, change in parts), steady)

        # Few microphones leave part of the reverberation unknown. Where a linear filter's output
        # happens to dip or peak in it, the ear's magnitude is likely nearer its expected value.
        heard, best = power(output), aligned.max(0)
        level = _level_over(heard, self.diffuse[:, None] * white_power[None, _PAST:] / mics)
        features = [level, _neighbour_mean(level), level[::-1], _fit(best[_PAST:], mics)[None]]
        if self.expectation is None or self.filling is None:
            gain = 1 + self.level_gate(jnp.stack(jnp.broadcast_arrays(*features)))
        else:
            around = _surroundings(*jax.lax.stop_gradient((self.expectation, aligned, mic_powers)))
            noise_share = self._noise_share(white_power * (1 - best), mic_powers)
            features += self._nearby_features(heard, around, noise_share)
            gain = 1 + self.level_gate(jnp.stack(jnp.broadcast_arrays(*features)))
            gain = self.filling(gain, heard, mic_powers[:, HISTORY - 1 :], aligned[:, _PAST:])
            gain = self._noise_limited(gain, heard, around, noise_share)
        added = gain * output - steady
        return jnp.pad(added, ((0, 0), (0, 0), (1, spectra.shape[-1] - 1 - known.shape[-1])))

    def _noise_share(self, unexplained: Array, mic_powers: Array) -> Float[Array, "frame bin"]:
        """About 1 for sensor noise, which whitening raises far more than any sound field."""

        def recent(values: Array) -> Array:
            return _three_bins(values[2:] + values[1:-1] + values[:-2])

        noise = recent(unexplained / power(self.whitener).sum((0, 1))[None])
        recorded = recent(_total(mic_powers[:, HISTORY - _PAST :]) / len(mic_powers))
        return noise / (recorded + SILENT)

    @staticmethod
    def _nearby_features(heard: Array, around: _Surroundings, noise_share: Array) -> list[Array]:
        return [
            _level_over(heard, around.now),
            _level_over(heard, around.by_source),
            _level_over(_neighbour_mean(heard), _neighbour_mean(around.now)),
            jnp.minimum(_level_over(around.before, around.now), 2),
            jnp.minimum(_level_over(_neighbour_mean(around.now), around.now), 2),
            log_scale(around.ratio, 0.02),
            log_scale(noise_share, 1e-3)[None] / 2 + 1,
        ]

    def _noise_limited(
        self, gain: Array, heard: Array, around: _Surroundings, noise_share: Array
    ) -> Array:
        """The gain, held down where filters made for a talker meet only sensor noise."""
        noise_gain = jax.lax.stop_gradient(power(self.steady).sum(1)[:, None] + 1e-9)
        expected = _three_bins(around.by_source)
        allowed = jnp.maximum(expected / (_three_bins(heard) + SILENT), 1 / noise_gain)
        limit = jax.lax.stop_gradient(jnp.sqrt(allowed))
        noisy = jnp.clip(
            (noise_share[None] * noise_gain - _NOISY[0]) / (_NOISY[1] - _NOISY[0]), 0, 1
        )
        return gain - noisy * jnp.maximum(gain - limit, 0)


# The plan.


def _source_phases(
    steady: Complex[Array, "ear mic bin"], steering: Array, hrtf: Array, by_magnitude: np.ndarray
) -> Complex[Array, "source ear bin"]:
    """The phase of its own that MagLS leaves each source with, which all its filters must share."""
    turn = (multiply(steady, steering) * jnp.conj(hrtf)).swapaxes(0, 1)
    return jnp.where(by_magnitude[None, None], turn * jax.lax.rsqrt(power(turn) + 1e-12), 1)


def make_plan(rig: Rig, searcher: Searcher, controls: Controls) -> Plan:
    """Solve for the controls' estimate, balance the result, and prepare the gates."""
    estimate, sources = controls.estimate, controls.estimate.sources
    assert sources is not None and estimate.weights is not None
    filters, dominant, columns = design_variants(rig, estimate, controls.dominant_strengths)
    present = jnp.any(sources.strengths > 0, 0)

    # From here on the bins are the last axis, and only those that the search knows.
    mics = rig.array.count
    whitener = searcher.bin_whitener.reshape(-1, mics, mics).transpose(1, 2, 0)
    known = slice(1, 1 + whitener.shape[-1])
    steady = jnp.conj(filters[known]).transpose(1, 2, 0)
    dominant = jnp.conj(dominant[:, known]).transpose(0, 2, 3, 1)
    steering, hrtf = (x[known].transpose(1, 2, 0) for x in columns[:2])
    by_magnitude = np.arange(len(filters))[known] >= rig.design.crossover_bin
    dominant *= _source_phases(steady, steering, hrtf, by_magnitude)[:, :, None]
    changes = (dominant - steady[None]) * present[:, None, None, None]

    diffuse = jnp.mean(rig.design.magnitudes[known] ** 2, 2).T
    expectation = filling = None
    if controls.balance is not None and controls.fill is not None:
        diffuse_weight = jnp.sum(estimate.weights**2)
        expectation = expect(rig, searcher.traits, columns, diffuse_weight)
        mix = balancing_mix(
            rig, searcher.traits, controls.balance, filters, columns, diffuse_weight, expectation
        )
        filters = multiply(jnp.conj(mix), filters.transpose(1, 2, 0)).transpose(2, 0, 1)
        steady = jnp.conj(filters[known]).transpose(1, 2, 0)
        changes = jax.vmap(multiply, (None, 0))(mix[..., known], changes)
        ratios = expectation.overall, expectation.diffuse, expectation.by_source
        expectation = Expectation(expectation.shares, *(x[..., known] for x in ratios))
        fill_share = (controls.fill.share * controls.fill.reverberant)[known] * by_magnitude
        powers = searcher.traits.mic_power[known].T, diffuse * controls.fill.lift[None, known]
        filling = _prepare_filling(expectation.shares, *powers, steering, hrtf, fill_share)

    beams = jnp.conj(multiply(whitener, steering)).swapaxes(0, 1)
    beams *= jax.lax.rsqrt(jnp.sum(power(beams), 1, keepdims=True) + 1e-12) * present[:, None, None]
    gates = controls.source_gate, controls.level_gate
    variation = Variation(steady, changes, whitener, beams, diffuse, *gates, expectation, filling)
    return Plan(filters, variation)  # type: ignore[arg-type]
