"""What the search keeps of a recording: spatial covariances in 64 bands up to 8 kHz.

They are sums over frames, so clips, segments and running averages all come from one function.
Vectors are whitened first, which makes a diffuse field's covariance the identity for any array.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, power
from fovbsm_jax.filters.rig import Rig, solved_bins

HISTORY = 4
"""The frames before the current one that a tracker or a frame-by-frame control gets to see. An
onset must rise above them."""
BAND_BINS = 4
MOST_BANDS = 64
NOISE_FLOOR = 1e-3
"""The sensor noise that whitening allows for, relative to the diffuse field."""
_ONSET_RATIO = 30.0
"""A point counts as a quarter of an onset when it rises 15 dB over the frames before it."""


class Onsets(NamedTuple):
    """The part of the evidence that shows where sources are."""

    sums: Complex[Array, "band mic mic"]
    squares: Float[Array, " band"]
    rises: Float[Array, ""]

    @property
    def samples(self) -> Float[Array, " band"]:
        """Their effective number."""
        return unit_trace(self.sums)[1] ** 2 / (self.squares + 1e-36)


class Evidence(NamedTuple):
    """Weighted sums of zzᴴ, for whitened STFT vectors z of unit length, and the plain sum."""

    onsets: Complex[Array, "band mic mic"]
    """Weighted towards rising sound, which is mostly direct: it shows where sources are."""
    energy: Complex[Array, "band mic mic"]
    """Weighted by power, as the error is: it shows how strong they are."""
    squares: Float[Array, " band"]
    """The sum of the onsets' squared weights, which gives their effective number."""
    plain: Complex[Array, "mic mic solved_bin"]
    """The sum of xxᴴ as recorded, in each bin that is solved: what filters can be tried on."""
    rises: Float[Array, ""]
    """How many full onsets the mean bin has had. Steady sound adds few, and a decay fewer."""

    @property
    def of_onsets(self) -> Onsets:
        """What the search reads."""
        return Onsets(self.onsets, self.squares, self.rises)


def band_count(rig: Rig) -> int:
    """The number of bands: fewer than 64 below 16 kHz."""
    return min(MOST_BANDS, rig.hop // BAND_BINS)


def evidence_shapes(rig: Rig) -> Evidence:
    """The shapes and types of any evidence on this rig."""
    whitener, bands = rig.design.whitener, band_count(rig)
    solved, mics, _ = whitener.shape
    by_band: Any = jax.ShapeDtypeStruct((bands, mics, mics), whitener.dtype)
    squares: Any = jax.ShapeDtypeStruct((bands,), rig.grid.dtype)
    plain: Any = jax.ShapeDtypeStruct((mics, mics, solved), whitener.dtype)
    rises: Any = jax.ShapeDtypeStruct((), rig.grid.dtype)
    return Evidence(by_band, by_band, squares, plain, rises)


def in_bands(values: Array | np.ndarray, bands: int) -> Array:
    """The first axis, of bins, as (band, bin in the band). Bin 0 belongs to no band."""
    return values[1 : 1 + bands * BAND_BINS].reshape(bands, BAND_BINS, *values.shape[1:])  # type: ignore[return-value]


def diffuse_eigenvalues(rig: Rig) -> Float[Array, "solved_bin mic"]:
    """Those of the diffuse coherence Γ = VVᴴ/Q, in the order of the design's whitener."""
    design = rig.design
    return jnp.maximum(1 / design.noise_gain - design.regularisation, 0) / len(rig.grid)


def diffuse_whitener(rig: Rig) -> Complex[Array, "band bin mic mic"]:
    """(Γ + εI)^(-1/2). Being Hermitian, it is smooth over bins."""
    scale = jax.lax.rsqrt(diffuse_eigenvalues(rig) + NOISE_FLOOR) / rig.design.noise_gain
    whitener, scale = (in_bands(x, band_count(rig)) for x in (rig.design.whitener, scale))
    return einsum("bkim,bki,bkin->bkmn", jnp.conj(whitener), scale, whitener)


def real_form(matrices: Complex[Array, "... n n"]) -> Float[Array, "... 2*n 2*n"]:
    """The real matrices that act on [real parts; imaginary parts] as these act on vectors."""
    return jnp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def whiten(
    whitener: Complex[Array, "band bin mic mic"], spectra: Complex[Array, "mic frame bin"]
) -> tuple[Float[Array, "band bin part_and_mic later_frame"], Float[Array, "band bin frame"]]:
    """The whitened vectors after the first `HISTORY`, in parts and at unit length; all powers."""
    parts = in_bands(
        jnp.concatenate([spectra.real, spectra.imag]).transpose(2, 0, 1), len(whitener)
    )
    if spectra.shape[1] == HISTORY + 1:  # For a stream's one frame, a product is slow to start.
        terms = whitener * in_bands(spectra[:, -1].T, len(whitener))[:, :, None]
        vectors = sum(terms[..., mic] for mic in range(len(spectra)))
        white = jnp.concatenate([jnp.real(vectors), jnp.imag(vectors)], 2)[..., None]
    else:
        white = einsum("bkmn,bknt->bkmt", real_form(whitener), parts[..., HISTORY:])
    length = sum(power(white[:, :, row]) for row in range(white.shape[2]))
    level = sum(power(parts[:, :, row]) for row in range(white.shape[2])) / len(spectra)
    return white * jax.lax.rsqrt(length + 1e-36)[:, :, None], level  # type: ignore[return-value, operator]


def onset_weights(levels: Float[Array, "... frame"]) -> Float[Array, "... later_frame"]:
    """From 0 to 1: how far each frame after the first `HISTORY` rises above those before it."""
    now, frames = levels[..., HISTORY:], levels.shape[-1]
    before = reduce(jnp.maximum, [levels[..., k : frames - HISTORY + k] for k in range(HISTORY)])
    return (now / (now + _ONSET_RATIO * before + 1e-36)) ** 2


def gather_evidence(
    rig: Rig,
    whitener: Complex[Array, "band bin mic mic"],
    spectra: Complex[Array, "mic frame bin"],
    counts: Array | bool = True,
) -> Evidence:
    """The evidence of the frames after the first `HISTORY`, for those that `counts` marks."""
    vectors, levels = whiten(whitener, spectra)
    now = levels[..., HISTORY:] * jnp.reshape(counts, (1, 1, -1))
    # The fourth root lets loud onsets count more, but not alone.
    rising = onset_weights(levels) * jnp.reshape(counts, (1, 1, -1))
    onsets = rising * jnp.sqrt(jnp.sqrt(now))

    def covariance(weights: Array) -> Array:
        weighted = vectors * jnp.sqrt(weights)[:, :, None]
        sums = einsum("bkmt,bknt->bmn", weighted, weighted)
        (rr, ri), (ir, ii) = (jnp.split(half, 2, 2) for half in jnp.split(sums, 2, 1))
        return jax.lax.complex(rr + ii, ir - ri)

    frames = spectra[:, HISTORY:, solved_bins(rig.rate_hz)] * jnp.reshape(counts, (1, -1, 1))
    plain = jnp.sum(frames[:, None] * jnp.conj(frames[None]), 2)
    squares, rises = jnp.sum(onsets**2, (1, 2)), jnp.sum(rising.mean((0, 1)))
    return Evidence(covariance(onsets), covariance(now), squares, plain, rises)


def clip_evidence(rig: Rig, whitener: Array, spectra: Complex[Array, "mic frame bin"]) -> Evidence:
    """The evidence of a whole STFT, without the frames where the clip's edges look like onsets."""
    frames = np.arange(spectra.shape[1])
    padded = jnp.pad(spectra, ((0, 0), (HISTORY, 0), (0, 0)))
    return gather_evidence(
        rig, whitener, padded, jnp.asarray((frames > HISTORY) & (frames < len(frames) - 2))
    )


def unit_trace(sums: Complex[Array, "band mic mic"]) -> tuple[Array, Float[Array, " band"]]:
    """Covariances of trace 1, and the traces. A silent band looks diffuse."""
    trace = jnp.trace(sums, axis1=1, axis2=2).real
    live = (trace > 1e-30)[:, None, None]
    diffuse = jnp.eye(sums.shape[1])[None] / sums.shape[1]
    return jnp.where(live, sums * (1 / jnp.where(live, trace[:, None, None], 1)), diffuse), trace
