"""The learned stage of `focus`. It predicts the controls of the solve that the search cannot.

Small layers are shared over bands, sources and directions, so one set of weights serves any array,
any rate and any number of sources. Revision 2 has every weight of revision 1, and an `_Extension`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, normalise
from fovbsm_jax.acoustics.shapes import check_shape
from fovbsm_jax.filters.rig import Estimate, Rig, Sources
from fovbsm_jax.filters.solve import REGULARISATION
from fovbsm_jax.locating.evidence import (
    BAND_BINS,
    MOST_BANDS,
    Evidence,
    clip_evidence,
    unit_trace,
)
from fovbsm_jax.locating.likelihood import fit_field, fit_strengths, own_noise, quadratic
from fovbsm_jax.locating.search import (
    COARSE_BANDS,
    MOST_SOURCES,
    Findings,
    band_steering,
    coarse_gains,
    find_sources,
    from_origin,
)
from fovbsm_jax.methods.fixed import TUNED_REGULARISATION
from fovbsm_jax.methods.focus.balance import BALANCE_CONTROLS, BALANCE_FEATURES
from fovbsm_jax.methods.focus.controls import Balance, Controls, Fill, Gate
from fovbsm_jax.methods.focus.device import (
    DEVICE_FEATURES,
    PROBES,
    DeviceTables,
    Searcher,
    bounded,
    log_scale,
    probe_excess,
)
from fovbsm_jax.methods.focus.plan import LEVEL_FEATURES, NEARBY_FEATURES, SOURCE_FEATURES

# The sources that the search found, described in terms that do not depend on the array.

_BAND_FEATURES = 13
_GRID_FEATURES = 12
_SETTING_FEATURES = DEVICE_FEATURES + len(PROBES) + 6
_BASS_BANDS = 8
"""Up to 1 kHz."""


class Summary(NamedTuple):
    """All that the learned stage reads of a recording. Sources come strongest first."""

    sources: Sources
    """With maximum-likelihood strengths in each band."""
    gains: Float[Array, " source"]
    noise: Float[Array, " band"]
    band_features: Float[Array, "band source feature"]
    grid_features: Float[Array, "direction feature"]
    setting_features: Float[Array, "band feature"]
    """The device, and its noise."""
    mic_noise: Float[Array, "band mic"]
    """What each microphone has beyond `noise`, over the diffuse field."""
    covariance: Complex[Array, "mic mic solved_bin"]
    samples: Float[Array, " band"]
    """The effective number of onsets."""


def _grid_features(rig: Rig, gains: list[Array], sources: Sources, levels: Array) -> Array:
    """What the sources leave unexplained in each direction, and how it lies to them."""
    bands = np.arange(MOST_BANDS)[COARSE_BANDS][: len(gains[0])]
    groups = np.stack([(bands >= a) & (bands < b) for a, b in ((0, 16), (16, 32), (32, 64))])
    means = groups / np.maximum(groups.sum(1, keepdims=True), 1)
    maps = jnp.concatenate([einsum("gb,bq->gq", means, gain) for gain in gains])
    shares = levels / (levels.sum() + 1e-9)
    cosines = einsum("kx,qx->kq", sources.directions, rig.grid)
    # Reflections off the floor and the ceiling keep their source's azimuth.
    level_cosines = einsum(
        "kx,qx->kq", *(normalise(u[:, :2]) for u in (sources.directions, rig.grid))
    )
    closeness = jnp.stack([cosines, jnp.exp(8 * (cosines - 1)), jnp.exp(20 * (level_cosines - 1))])
    rest = [jnp.abs(rig.grid[:, 2]), jnp.full(len(rig.grid), log_scale(levels.sum(), 0.05))]
    rest.append(jnp.full(len(rig.grid), einsum("k,k->", shares, sources.nearness) / 3))
    maps = jnp.tanh(2 * (maps - maps.mean(1, keepdims=True)))
    return jnp.concatenate([2 * maps, einsum("k,nkq->nq", shares, closeness), jnp.stack(rest)]).T


def _setting_features(
    rig: Rig,
    traits: DeviceTables,
    evidence: Evidence,
    noise: Array,
    mic_noise: Array,
    onset_noise: Array,
) -> Float[Array, "band feature"]:
    """Noise that is as strong at the onsets as between them is mismatch, not sensor noise."""
    noise_level = log_scale(noise, 1e-4) / 2 + 1.5
    features = [
        log_scale(mic_noise.max(1), 1e-4) / 2 + 1.5,
        log_scale(mic_noise.mean(1), 1e-4) / 2 + 1.5,
        log_scale(onset_noise, 1e-4) / 2 + 1.5,
        # Noise is told from a diffuse field only in the bass, so every band hears of it.
        noise_level[:_BASS_BANDS].mean(),
        log_scale(noise, 1e-6) / 3 + 1.5,
        jnp.log(rig.array.count / 5.0),
    ]
    stacked = jnp.stack(jnp.broadcast_arrays(*features), -1)
    excess = 2 * log_scale(probe_excess(rig, traits, evidence.plain), 0.05)
    return jnp.concatenate([traits.features, bounded(excess, 5), stacked], -1)


def summarise_found(rig: Rig, searcher: Searcher, evidence: Evidence, found: Findings) -> Summary:
    """Fit the strengths again, now to the energy, and describe how well the model holds."""
    mics, covariances = (
        rig.array.count,
        [unit_trace(x)[0] for x in (evidence.onsets, evidence.energy)],
    )
    vectors = band_steering(rig, searcher.whitener, found.places)
    start = found.field._replace(strengths=jnp.minimum(found.field.strengths, 2))
    field = fit_strengths(covariances[1], searcher.white_noise, vectors, start, width=3, rounds=5)
    fits = [
        fit_field(c, searcher.white_noise, vectors, f)
        for c, f in zip(covariances, (found.field, field), strict=True)
    ]

    lengths = jnp.sum(vectors**2, 1) + 1e-12
    shares = [jnp.minimum(quadratic(c, vectors) / lengths, 0.999) for c in covariances]
    misfit = jnp.sum(jnp.abs(fits[1].excess - fits[1].precision) ** 2, (1, 2))
    misfit /= jnp.sum(jnp.abs(fits[1].precision) ** 2, (1, 2))
    height = (jnp.arange(len(lengths))[:, None] + 1) / MOST_BANDS
    directions, nearness = from_origin(rig, found.places)
    features = [
        log_scale(field.strengths, 0.02),
        log_scale(found.field.strengths, 0.02),
        log_scale(field.strengths.sum(1, keepdims=True) - field.strengths, 0.02),
        # The strength that each band alone would give a lone source.
        *(log_scale((mics * share - 1) / (mics * (1 - share)), 0.05) for share in shares),
        log_scale(lengths / mics, 0.1),
        log_scale(found.gains[None], 0.05),
        nearness[None] / 3,
        log_scale(field.noise[:, None], 1e-4) / 2 + 1.5,
        log_scale(misfit[:, None], 0.01) + 1,
        log_scale(evidence.of_onsets.samples[:, None], 1) - 1,
        4 * height - 2,
        jnp.log(height) + 1,
    ]
    # Where an array is badly known, a place that explains little can be fitted a great strength.
    order = jnp.argsort(-field.strengths.mean(0) * jnp.maximum(found.gains, 1e-3))
    mic_noise = own_noise(fits[1], searcher.whitener)
    sources = Sources(directions[order], nearness[order], field.strengths[:, order])
    gains = [coarse_gains(fit, searcher.table[..., : len(rig.grid)]) for fit in fits]
    return Summary(
        sources,
        found.gains[order],
        field.noise,
        jnp.stack(jnp.broadcast_arrays(*features), -1)[:, order],
        _grid_features(rig, gains, sources, sources.strengths.mean(0)),
        _setting_features(
            rig, searcher.traits, evidence, field.noise, mic_noise, found.field.noise
        ),
        mic_noise,
        evidence.plain,
        evidence.of_onsets.samples,
    )


def summarise_evidence(
    rig: Rig, searcher: Searcher, evidence: Evidence, most: int = MOST_SOURCES
) -> Summary:
    """Search, then describe."""
    return summarise_found(
        rig, searcher, evidence, find_sources(rig, searcher, evidence.of_onsets, most)
    )


def summarise_clip(
    rig: Rig, searcher: Searcher, spectra: Complex[Array, "mic frame bin"], most: int = MOST_SOURCES
) -> Summary:
    """The summary of one STFT, for up to `most` sources. No gradient passes through the search."""
    evidence = clip_evidence(rig, searcher.bin_whitener, spectra)
    return summarise_evidence(*jax.lax.stop_gradient((rig, searcher, evidence)), most)


def locate_sources(
    rig: Rig, searcher: Searcher, spectra: Complex[Array, "mic frame bin"], most: int = MOST_SOURCES
) -> Sources:
    """Find the point sources in a recording, by maximum likelihood. Not differentiable.

    Args:
        rig: The array and the rate of the recording.
        searcher: What `prepare_searcher` gave for that rig.
        spectra: The STFT, shaped (mic, frame, bin).
        most: How many sources to look for. Those that are not found have the strength 0.

    Returns:
        The sources, strongest first, ready for an `Estimate`.

    Example:
        >>> import jax
        >>> import fovbsm_jax as fb
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
        >>> searcher, spectra = fb.prepare_searcher(rig), jax.numpy.zeros((5, 60, 257), "complex64")
        >>> jax.eval_shape(fb.locate_sources, rig, searcher, spectra).directions.shape
        (3, 3)
    """
    check_shape("spectra", spectra, "mic frame bin", mic=rig.array.count, bin=rig.hop + 1)
    sources = summarise_clip(rig, searcher, spectra, most).sources
    return sources._replace(strengths=_to_bins(sources.strengths, rig.hop + 1))


def _to_bins(values: Float[Array, "band ..."], bins: int) -> Float[Array, "bin ..."]:
    """Interpolate between the centres of the bands, and hold the outermost values."""
    place = np.clip((np.arange(bins) - (BAND_BINS + 1) / 2) / BAND_BINS, 0, len(values) - 1)
    weights = np.maximum(1 - np.abs(place[:, None] - np.arange(len(values))[None]), 0)
    return einsum("fb,b...->f...", jnp.asarray(weights, values.dtype), values)


def _unheard_regularisation(summary: Summary) -> Float[Array, " band"]:
    """More λ in the bands where nothing has been heard yet, so that a stream starts quietly."""
    return TUNED_REGULARISATION * (summary.samples < 0.5)


def search_estimate(rig: Rig, summary: Summary) -> Estimate:
    """`focus` without its learned stage: the fitted model as it is."""
    bins, sources = rig.hop + 1, summary.sources
    noise = len(rig.grid) * summary.noise + _unheard_regularisation(summary)
    sources = sources._replace(strengths=_to_bins(sources.strengths, bins))
    return Estimate(None, sources, rig.design.regularisation + _to_bins(noise, bins))


# The network.


LATEST_REVISION = 2
_WIDTH, _DIRECTION_WIDTH = 64, 24
_GATE_WIDTH, _LEVEL_WIDTH, _MORE_LEVEL_WIDTH, _BALANCE_WIDTH = 16, 8, 4, 24
_HALF_FILL_STRENGTH = 1.5
"""Sources of this strength together halve the fill."""
_MOST_MISMATCH = 0.3
"""As a share of the sound that the solve is told of. More would mute sources that are doubted."""
_LAST_HEARD_BAND = 56
"""The timbre loss ends here, at 7.1 kHz. Higher bands would learn from the NMSE alone to be dull,
and the last of them also serves all that lies above 8 kHz."""


class _PerSource(NamedTuple):
    """The network's outputs for each band and source, before they are bounded."""

    trust: Array
    strength: Array
    dominance: Array
    gate_biases: Array

    @classmethod
    def of(cls, outputs: Array) -> "_PerSource":
        return cls(*jnp.moveaxis(outputs[..., :3], -1, 0), outputs[..., 3:])  # type: ignore[call-arg]


class _PerBand(NamedTuple):
    """The network's outputs for each band, before they are bounded."""

    floor: Array
    noise: Array
    phase_share: Array
    level_biases: Array

    @classmethod
    def of(cls, outputs: Array) -> "_PerBand":
        return cls(*(2 * outputs[:, :3].T), outputs[:, 3:])  # type: ignore[call-arg]


def _output(inputs: int, outputs: int, rngs: nnx.Rngs, scale: float = 0.01) -> nnx.Linear:
    """A layer that starts near zero, so that training starts from the fitted model."""
    start = nnx.initializers.normal(scale)
    return nnx.Linear(inputs, outputs, kernel_init=start, precision="highest", rngs=rngs)


def _normal(rngs: nnx.Rngs, scale: float, *shape: int) -> nnx.Param:
    return nnx.Param(scale * jax.random.normal(rngs.params(), shape))


class _Extension(nnx.Module):
    """What revision 2 adds: a view of the device, noise at each microphone, and the balance."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.embed = _output(_SETTING_FEATURES, _WIDTH, rngs)
        self.widen = nnx.Linear(_WIDTH + _SETTING_FEATURES, 2 * _WIDTH, rngs=rngs)
        self.narrow = _output(2 * _WIDTH, _WIDTH, rngs)
        self.noise = _output(_WIDTH, 2, rngs)
        self.fill_share = _output(_WIDTH, 1, rngs)
        self.level_biases = _output(_WIDTH, _MORE_LEVEL_WIDTH, rngs)
        units = _LEVEL_WIDTH + _MORE_LEVEL_WIDTH
        spread = jnp.where(jnp.arange(units) < _LEVEL_WIDTH, 0.02, 0.4)[None]
        shape = LEVEL_FEATURES + NEARBY_FEATURES, units
        self.level_in = nnx.Param(spread * jax.random.normal(rngs.params(), shape))
        self.level_out = _normal(rngs, 0.01, _MORE_LEVEL_WIDTH)
        self.balance_in = _normal(rngs, 0.3, BALANCE_FEATURES, _BALANCE_WIDTH)
        self.balance_biases = _output(_WIDTH, _BALANCE_WIDTH, rngs, 0.05)
        self.balance_out = _normal(rngs, 0.01, _BALANCE_WIDTH, BALANCE_CONTROLS)

    def deepen(self, x: Array, setting: Array) -> Array:
        setting = jnp.broadcast_to(setting[:, None], (*x.shape[:2], _SETTING_FEATURES))
        return x + self.narrow(nnx.silu(self.widen(jnp.concatenate([x, setting], -1))))

    def regularisation(
        self, rig: Rig, summary: Summary, band: _PerBand, state: Array, trusted: Array
    ) -> Float[Array, "band mic"]:
        """λ: a floor, the noise common to all microphones, each one's own, and mismatch."""
        own, mismatch = bounded(2 * self.noise(state), 7).T
        common = summary.noise * jnp.exp(bounded(band.noise, 7))
        # Mismatch is an error in proportion to all of the fitted sound. It starts 50 dB down.
        error = 1e-5 * jnp.exp(1.5 * mismatch) * (1 + summary.sources.strengths.sum(1))
        common += jnp.minimum(error, _MOST_MISMATCH * (1 + trusted.sum(1)))
        noise = common[:, None] + summary.mic_noise * jnp.exp(own - 2)[:, None]
        # A user's λ above the paper's is a floor that the network cannot lower.
        given = rig.design.regularisation
        floor = jnp.minimum(given, REGULARISATION) * jnp.exp(bounded(band.floor, 7))
        floor += jnp.maximum(given - REGULARISATION, 0) + _unheard_regularisation(summary)
        return floor[:, None] + len(rig.grid) * noise

    def level_gate(self, gate: Gate, state: Array) -> Gate:
        """The gate of revision 1 with more features and more units."""
        into = self.level_in[...] + jnp.pad(
            gate.into, ((0, NEARBY_FEATURES), (0, _MORE_LEVEL_WIDTH))
        )
        biases = jnp.concatenate([gate.biases, self.level_biases(state).T[:, None]])
        return Gate(into, biases, jnp.concatenate([gate.out, self.level_out[...]]))

    def fill(self, summary: Summary, state: Array, bins: int) -> Fill:
        share = nnx.sigmoid(2 * self.fill_share(state)[:, 0] - 1.5)
        reverberant = 1 / (1 + (summary.sources.strengths.sum(1) / _HALF_FILL_STRENGTH) ** 2)
        return Fill(_to_bins(share, bins), _to_bins(reverberant, bins), jnp.ones(bins, share.dtype))

    def balance(self, summary: Summary, state: Array, bins: int) -> Balance:
        noise = _to_bins(summary.noise, bins)
        network = self.balance_in[...], self.balance_biases(state), self.balance_out[...]
        return Balance(summary.covariance, noise, *network)


class Refiner(nnx.Module):
    """From a `Summary` to `Controls`. Offsets such as -0.5 set where training starts."""

    def __init__(self, rngs: nnx.Rngs, revision: int = 1) -> None:
        self.revision = revision
        self.embed = nnx.Linear(_BAND_FEATURES, _WIDTH, rngs=rngs)
        self.context = nnx.Linear(5 * _WIDTH, _WIDTH, rngs=rngs)
        self.per_source = _output(_WIDTH, 3 + _GATE_WIDTH, rngs)
        self.per_band = _output(_WIDTH, 3 + _LEVEL_WIDTH, rngs)
        self.per_direction = nnx.Sequential(
            nnx.Linear(_GRID_FEATURES, _DIRECTION_WIDTH, rngs=rngs),
            nnx.silu,
            _output(_DIRECTION_WIDTH, 1, rngs),
        )
        self.gate_in = _normal(rngs, 1 / 3, SOURCE_FEATURES, _GATE_WIDTH)
        self.gate_out = _normal(rngs, 0.05, _GATE_WIDTH)
        self.level_in = _normal(rngs, 0.5, LEVEL_FEATURES, _LEVEL_WIDTH)
        self.level_out = _normal(rngs, 0.01, _LEVEL_WIDTH)
        self.extension = _Extension(rngs) if revision > 1 else None

    def _states(self, summary: Summary, shares: Array) -> Float[Array, "band source unit"]:
        """Each band and source, seen with its neighbours, all its bands and all its sources."""
        x = self.embed(summary.band_features)
        if self.extension is not None:
            x += self.extension.embed(summary.setting_features)[:, None]
        x = nnx.silu(x)
        padded = jnp.pad(x, ((2, 2), (0, 0), (0, 0)), "edge")
        below, above = padded[:-4] + padded[1:-3], padded[3:-1] + padded[4:]
        all_bands, all_sources = x.mean(0, keepdims=True), einsum("k,bku->bu", shares, x)[:, None]
        context = jnp.broadcast_arrays(x, below, above, all_bands, all_sources)
        x += nnx.silu(self.context(jnp.concatenate(context, -1)))
        if self.extension is None:
            return x
        x = self.extension.deepen(x, summary.setting_features)
        return x[np.minimum(np.arange(len(x)), _LAST_HEARD_BAND)]

    def __call__(self, rig: Rig, summary: Summary) -> Controls:
        """The sources' strengths, the reflections, λ, the phase share, gates and balance."""
        fitted, bins = summary.sources.strengths, rig.hop + 1
        present = jnp.any(fitted > 0, 0).astype(fitted.dtype)
        any_present = present.max()
        shares = fitted.mean(0) / (fitted.mean(0).sum() + 1e-9)
        if self.extension is not None:
            shares += (1 - any_present) / len(shares)
        states = self._states(summary, shares)
        state = einsum("k,bku->bu", shares, states)
        source, band = _PerSource.of(self.per_source(states)), _PerBand.of(self.per_band(state))

        trust = source.trust.mean(0, keepdims=True)
        strengths = fitted * jnp.exp(bounded(source.strength + trust - 0.5, 5))
        boosts = 2 * (fitted + present[None]) * jnp.exp(bounded(source.dominance, 4))
        dominant = strengths[:, None] / 2 + boosts[:, None] * jnp.eye(len(present))[None]
        phase_share = nnx.sigmoid(band.phase_share + jnp.log(fitted.sum(1) + 1e-3) - 1.5)
        # Above 8 kHz the solved bins lie so far apart that a mix of two phases would cancel.
        has_phase = any_present * (jnp.arange(bins) <= BAND_BINS * MOST_BANDS)
        reflections = bounded(self.per_direction(summary.grid_features)[:, 0], 1.5)
        source_gate = Gate(self.gate_in[...], source.gate_biases.T, self.gate_out[...])
        level_gate = Gate(self.level_in[...], band.level_biases.T[:, None], self.level_out[...])

        if self.extension is None:
            # With no source, every control of revision 1 is BSM's.
            floor, noise = (jnp.exp(any_present * bounded(x, 7)) for x in (band.floor, band.noise))
            noise *= any_present * len(rig.grid) * summary.noise
            regularisation, balance, fill = rig.design.regularisation * floor + noise, None, None
            level_gate = level_gate._replace(out=any_present * level_gate.out)
        else:
            regularisation = self.extension.regularisation(rig, summary, band, state, strengths)
            level_gate = self.extension.level_gate(level_gate, state)
            balance = self.extension.balance(summary, state, bins)
            fill = self.extension.fill(summary, state, bins)
        estimate = Estimate(
            jnp.exp(any_present * reflections),
            summary.sources._replace(strengths=_to_bins(strengths, bins)),
            _to_bins(regularisation, bins),
            _to_bins(phase_share, bins) * has_phase,
        )
        dominant = _to_bins(dominant, bins).swapaxes(0, 1)
        return Controls(estimate, dominant, source_gate, level_gate, balance, fill)
