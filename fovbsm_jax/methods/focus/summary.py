"""The sources that the search found, described in terms that do not depend on the array."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, normalise
from fovbsm_jax.acoustics.shapes import check_shape
from fovbsm_jax.filters.rig import Estimate, Rig, Sources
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
from fovbsm_jax.methods.focus.device import (
    DEVICE_FEATURES,
    PROBES,
    DeviceTables,
    Searcher,
    bounded,
    log_scale,
    probe_excess,
)

BAND_FEATURES = 13
GRID_FEATURES = 12
SETTING_FEATURES = DEVICE_FEATURES + len(PROBES) + 6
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
    return sources._replace(strengths=to_bins(sources.strengths, rig.hop + 1))


def to_bins(values: Float[Array, "band ..."], bins: int) -> Float[Array, "bin ..."]:
    """Interpolate between the centres of the bands, and hold the outermost values."""
    place = np.clip((np.arange(bins) - (BAND_BINS + 1) / 2) / BAND_BINS, 0, len(values) - 1)
    weights = np.maximum(1 - np.abs(place[:, None] - np.arange(len(values))[None]), 0)
    return einsum("fb,b...->f...", jnp.asarray(weights, values.dtype), values)


def unheard_regularisation(summary: Summary) -> Float[Array, " band"]:
    """More λ in the bands where nothing has been heard yet, so that a stream starts quietly."""
    return TUNED_REGULARISATION * (summary.samples < 0.5)


def search_estimate(rig: Rig, summary: Summary) -> Estimate:
    """`focus` without its learned stage: the fitted model as it is."""
    bins, sources = rig.hop + 1, summary.sources
    noise = len(rig.grid) * summary.noise + unheard_regularisation(summary)
    sources = sources._replace(strengths=to_bins(sources.strengths, bins))
    return Estimate(None, sources, rig.design.regularisation + to_bins(noise, bins))
