"""What `focus` works out once for a device, in terms that mean the same for any array and ears."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.arrays import MeasuredArray
from fovbsm_jax.acoustics.numerics import einsum, power
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.locating.evidence import band_count, diffuse_eigenvalues, in_bands
from fovbsm_jax.locating.search import SearchTables, search_tables

# The scales on which the learned stage reads its inputs and sets its controls.


def log_scale(power: Array, floor: float) -> Array:
    """A power as the logarithm of an amplitude, which levels off at `floor`.

    Callers shift and scale it so that typical values lie within about ±2. Those constants carry
    no physics, but trained weights depend on them.
    """
    return jnp.log(jnp.maximum(power, 0) + floor) / 2


def bounded(x: Array, bound: float) -> Array:
    """About x near zero, and never beyond ±`bound`."""
    return bound * jnp.tanh(x / bound)


# What a device is like, in terms that mean the same for any array and any ears.

DEVICE_FEATURES = 9
_NOISE_LEVELS = (1e-5, 1e-2)
"""Sensor noise over the diffuse field, for an ideal device and for a real one."""
PROBES = (1e-4, 2e-3, 3e-2)
"""The λ per direction of the BSM filters that are tried on a recording: bold to cautious."""
_SHADOW_BINS = np.arange(32, 200, 12)
"""From 1 to 6 kHz, where a head's shadow shows which side a microphone is on."""
_SHADOW_SHARPNESS = 6


class DeviceTables(NamedTuple):
    """The tables that the learned stage reads of a rig."""

    mic_power: Float[Array, "solved_bin mic"]
    """Each microphone's power in a diffuse field of unit power."""
    mic_patterns: Float[Array, "mic direction"]
    """Each microphone's power over the rig's grid, with a mean of 1."""
    features: Float[Array, "band feature"]
    flatness: Float[Array, ""]
    """1 if the array is known in one plane alone, and 0 if over the whole sphere."""
    probes: Complex[Array, "probe ear mic solved_bin"]
    """BSM filters, scaled so that a diffuse field gives both ears together a microphone's power."""


def _patterns(powers: Float[Array, "bin channel direction"]) -> Float[Array, "channel direction"]:
    return jnp.mean(powers / (powers.mean(2, keepdims=True) + 1e-12), 0)


def _shadow_bins(rig: Rig) -> np.ndarray:
    return _SHADOW_BINS[rig.hop > _SHADOW_BINS]


def _probes(rig: Rig, overlap: Complex[Array, "bin axis ear"], mic_power: Array) -> Array:
    """`overlap` is Vhᴴ/Q along the whitener's axes, in which the diffuse field is diagonal."""
    eigenvalues, noise_gain = diffuse_eigenvalues(rig)[None], rig.design.noise_gain[None]
    inverse = 1 / (eigenvalues + jnp.asarray(PROBES)[:, None, None]) / noise_gain
    filters = einsum("fim,pfi,fie->pemf", jnp.conj(rig.design.whitener), inverse, overlap)
    output = jnp.sum(power(overlap).sum(2)[None] * inverse**2 * noise_gain * eigenvalues, 2)
    return filters * jnp.sqrt(mic_power.mean(1)[None] / (output + 1e-12))[:, None, None]


def describe_device(rig: Rig) -> DeviceTables:
    """How well the array can predict the ears, at what cost in noise, and how well it is known."""
    design, directions, bands = rig.design, len(rig.grid), band_count(rig)
    eigenvalues = diffuse_eigenvalues(rig)
    # The whitener's rows are the eigenvectors of the diffuse covariance, times √noise_gain.
    mic_power = einsum("fim,fi->fm", power(design.whitener), eigenvalues / design.noise_gain)
    ear_power = jnp.mean(design.magnitudes**2, (1, 2))

    sums = einsum("fiq,feq->fie", design.steering, design.hrtf) / directions
    (rr, ri), (ir, ii) = (jnp.split(half, 2, 2) for half in jnp.split(sums, 2, 1))
    overlap = jax.lax.complex(rr + ii, ir - ri)
    usefulness = jnp.mean(power(overlap), 2) / design.noise_gain / (ear_power[:, None] + 1e-12)

    by_bin = [
        log_scale(eigenvalues.min(1), 1e-4) / 2 + 1,
        log_scale(mic_power.mean(1), 0.01),
        log_scale(ear_power / (mic_power.mean(1) + 1e-12), 0.01),
    ]
    for noise in _NOISE_LEVELS:
        explained = jnp.sum(usefulness / (eigenvalues + noise), 1)
        noise_gain = jnp.sum(usefulness / (eigenvalues + noise) ** 2, 1)
        by_bin += [log_scale(1 - explained, 0.02) + 0.5, log_scale(noise_gain, 0.1) / 2]
    by_band = [in_bands(x, bands).mean(1) for x in by_bin]
    flatness = 1 - 3 * jnp.min(jnp.mean(rig.grid**2, 0))
    constants = flatness, jnp.asarray(isinstance(rig.array, MeasuredArray), flatness.dtype)
    features = jnp.stack(jnp.broadcast_arrays(*by_band, *constants), -1)

    bins = _shadow_bins(rig)
    white = jnp.split(design.steering[bins], 2, 1)
    unwhiten = jnp.conj(design.whitener[bins]) / design.noise_gain[bins, :, None]
    steering = einsum("fim,fiq->fmq", unwhiten, white[0] + 1j * white[1])
    probes = _probes(rig, overlap, mic_power)
    return DeviceTables(mic_power, _patterns(power(steering)), features, flatness, probes)


def ear_shares(rig: Rig, traits: DeviceTables) -> Float[Array, "ear mic"]:
    """How far each microphone's level stands for each ear's: most if the head shades both alike.

    The shares sum to 1 for each ear. In free field they are equal.
    """
    ears = _patterns(rig.design.magnitudes[_shadow_bins(rig)] ** 2)
    likeness = (einsum("eq,mq->em", ears, traits.mic_patterns) / len(rig.grid)) ** _SHADOW_SHARPNESS
    return likeness / (likeness.sum(1, keepdims=True) + 1e-12)


def probe_excess(
    rig: Rig, traits: DeviceTables, covariance: Complex[Array, "mic mic solved_bin"]
) -> Float[Array, "band probe"]:
    """The probes' output on a recording, over what a diffuse field of its level would give.

    Filters that lean on small differences between microphones turn any error in the array's
    description, and any sound from unmeasured directions, into too much output.
    """
    probes = traits.probes
    filtered = jnp.sum(covariance[None, None] * probes[:, :, None], 3)
    output = jnp.sum(jnp.conj(probes) * filtered, (1, 2)).real.T
    recorded = jnp.trace(covariance).real[:, None] / len(covariance)
    # The solved bins begin with every bin of the search's bands.
    output, recorded = (in_bands(x, band_count(rig)).sum(1) for x in (output, recorded))
    return (output + 1e-30) / (recorded + 1e-30)


# The search's tables as `focus` has them, with its own description of the device.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Searcher(SearchTables):
    """The tables of the search for one rig. Made by `prepare_searcher`.

    Attributes:
        bin_whitener: Makes a diffuse field's covariance the identity, in each bin.
        whitener: Its mean over each band, in real form.
        white_noise: The covariance of sensor noise after whitening.
        places: The rig's grid at each of a few distances, the farthest first.
        table: Their unit steering vectors in every second band, as the search reads them.
        blind: The axes along which the array has no extent.
        traits: What the learned stage reads of the device.

    Example:
        >>> import fovbsm_jax as fb
        >>> searcher = fb.prepare_searcher(fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf()))
        >>> searcher.places.direction.shape
        (1200, 3)
    """

    traits: DeviceTables


@jax.jit
def prepare_searcher(rig: Rig) -> Searcher:
    """Prepare the search for sources once, for any number of recordings.

    Args:
        rig: The search covers its grid: the whole sphere, or the measured part of it.

    Returns:
        The tables that `locate_sources` takes.

    Example:
        >>> import fovbsm_jax as fb
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
        >>> isinstance(fb.prepare_searcher(rig), fb.Searcher)
        True
    """
    return Searcher(**vars(search_tables(rig)), traits=describe_device(rig))
