"""The linear acoustics of `beam`, which is worked out once for an array, a head and the sources.

With the steering V on the rig's grid, A = VVᴴ + λI is a diffuse field with sensor noise. There is
one A for each of a few λ, from bold to cautious, and the network mixes their inverses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.directions import to_head_frame
from fovbsm_jax.acoustics.numerics import TINY, einsum, power
from fovbsm_jax.filters.ambisonics import ambisonic_encoder, is_ambisonic
from fovbsm_jax.filters.inverse import invert
from fovbsm_jax.filters.rig import Rig, Sources, in_every_bin, solved_bins
from fovbsm_jax.filters.solve import solve
from fovbsm_jax.methods.beam.network import Constants

BOLD, TUNED = 1, 2
"""Two of the λ: that of a well-matched array, and that of a real device."""
_SHADOW_BINS = slice(32, 200, 12)
"""From 1 to 6 kHz, where a head's shadow shows which side a microphone is on."""
_SHADOW_SHARPNESS = 6
_FULL_LIFT_HZ, _LIFT_SHARPNESS = 5000.0, 4
"""The second leaves little lift for an array that is known 30° up and down."""
_DEAF = 0.01
"""Where an array is nearly deaf, its level is not magnified by more than 20 dB."""


class ArrayTables(NamedTuple):
    """`inverses` act on whitened vectors, since float32 cannot hold A⁻¹ as it is."""

    whitener: Complex[Array, "mic mic 1 bin"]
    inverses: Complex[Array, "regularisation mic mic 1 bin"]
    dimensions: Float[Array, "regularisation 1 bin"]
    """tr(A⁻¹VVᴴ): how many independent signals the array gets from a diffuse field."""
    flatness: Float[Array, ""]
    """1 if the array was measured in one plane alone, and 0 if it is known all round."""
    rest_lift: Float[Array, "1 bin"]
    """A gain on the rest: see `Constants.horizon_lift_db`."""
    tuned_regularisation: Float[Array, ""]
    """As the solve takes it."""
    retunings: Complex[Array, "regularisation mic mic 1 bin"]
    """The tuned A times each A⁻¹, which takes the tuned filters to those for another λ."""
    coherence: Complex[Array, "mic mic 1 bin"]
    """Γ = VVᴴ/Q."""
    shading: Float[Array, "mic direction"]


class EarTables(NamedTuple):
    """What depends on the head. Powers are those in a diffuse field."""

    filters: Complex[Array, "regularisation ear mic #frame bin"]
    """C, which is BSM for each λ. All have one MagLS target, so they can be mixed."""
    coverage: Float[Array, "regularisation ear #frame bin"]
    """The share of the ear's power that each C gives."""
    levels: Float[Array, "ear mic #frame bin"]
    """From the microphones' powers to an ear's. Those that the head shades alike count most."""

    @property
    def tuned(self) -> Complex[Array, "ear mic #frame bin"]:
        """The C that suits a real device."""
        return self.filters[TUNED]


class Encoder(NamedTuple):
    """What takes the place of `EarTables` for Ambisonics."""

    tuned: Complex[Array, "channel mic #frame bin"]


class Talkers(NamedTuple):
    """The responses to point sources."""

    steering: Complex[Array, "source mic #frame bin"]
    ears: Complex[Array, "source ear #frame bin"]
    nearness: Float[Array, "source #frame 1"]
    presence: Float[Array, "source #frame 1"]
    """From 0, for a source that is absent, to 1."""


def times(matrices: Complex[Array, "... n #frame bin"], vectors: Array) -> Array:
    """The product at each point, for vectors as (n, frame, bin)."""
    rows = matrices.reshape(-1, *matrices.shape[-3:])  # XLA sums slowly over several axes at once.
    products = jnp.sum(rows * vectors[None], 1)
    return products.reshape(*matrices.shape[:-3], *products.shape[1:])


@jax.custom_jvp
def inner_products(
    inverses: Complex[Array, "regularisation mic mic 1 bin"],
    left: Complex[Array, "left mic #frame bin"],
    right: Complex[Array, "right mic #frame bin"],
) -> Complex[Array, "regularisation left right #frame bin"]:
    """uᴴA⁻¹v for each pair of whitened vectors.

    Whitening makes every A diagonal. The other elements count only for the derivative, since the
    whitener stays as it is when the microphones move.
    """
    terms = jnp.conj(left)[:, None] * right[None]

    def weighted_sum(part: Array) -> Array:
        mics = range(left.shape[1])
        first, *others = (inverses[:, None, None, m, m].real * part[None, :, :, m] for m in mics)
        return sum(others, first)

    return jax.lax.complex(weighted_sum(terms.real), weighted_sum(terms.imag))


@inner_products.defjvp
def _inner_products_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def in_full(inverses: Array, left: Array, right: Array) -> Array:
        solved = jax.vmap(times, (None, 0), 1)(inverses, right)
        return jnp.sum(jnp.conj(left)[None, :, None] * solved[:, None], 3)

    return jax.jvp(in_full, primals, tangents)


def diagonal(matrices: Complex[Array, "... n n #frame bin"]) -> Float[Array, "... n #frame bin"]:
    """That of a Hermitian matrix at each point."""
    return jnp.moveaxis(jnp.diagonal(matrices.real, 0, -4, -3), -1, -3)


def _by_bin(rig: Rig, values: Array) -> Array:
    """From (solved bin, ...) to (..., 1, bin). A bin between two solved ones takes the upper."""
    bins = np.arange(rig.hop + 1)
    rows = np.searchsorted(bins[solved_bins(rig.rate_hz)], bins)
    return jnp.moveaxis(values[rows], 0, -1)[..., None, :]


def _shading(powers: Float[Array, "bin channel direction"]) -> Float[Array, "channel direction"]:
    """Each channel's power over the grid, with a mean of 1."""
    return jnp.mean(powers / (powers.mean(2, keepdims=True) + TINY), 0)


def array_tables(rig: Rig, constants: Constants) -> ArrayTables:
    """For a model's λ. The rig's own is a floor under them."""
    design, directions = rig.design, len(rig.grid)
    regularisations = jnp.asarray(constants.regularisations, rig.grid.dtype)
    loadings = jnp.maximum(directions * regularisations, design.regularisation)
    white = jax.lax.complex(*jnp.split(design.steering, 2, 1))
    diffuse = einsum("fmq,fnq->fmn", white, jnp.conj(white))
    identity = jnp.eye(diffuse.shape[1], dtype=loadings.dtype)
    noise = identity[..., None] * design.noise_gain.T[None]
    inverses = jax.vmap(lambda x: invert(diffuse.transpose(1, 2, 0) + x * noise))(loadings)
    inverses = jnp.moveaxis(inverses, -1, 0)

    unwhitened = einsum("fim,flij,fjn->flmn", jnp.conj(design.whitener), inverses, design.whitener)
    retunings = (
        identity[None, None] + (loadings[TUNED] - loadings)[None, :, None, None] * unwhitened
    )
    unwhiten = jnp.conj(design.whitener) / design.noise_gain[..., None]
    coherence = einsum("fim,fij,fjn->fmn", unwhiten, diffuse, jnp.conj(unwhiten)) / directions
    steering = einsum("fim,fiq->fmq", unwhiten[_SHADOW_BINS], white[_SHADOW_BINS])
    flatness = 1 - 3 * jnp.min(jnp.mean(jnp.asarray(rig.grid) ** 2, 0))
    rising = np.minimum(rig.frequencies_hz / _FULL_LIFT_HZ, 1).astype(np.float32)[None]
    lift_db = constants.horizon_lift_db * flatness**_LIFT_SHARPNESS * rising
    return ArrayTables(
        whitener=_by_bin(rig, design.whitener),
        inverses=_by_bin(rig, inverses),
        dimensions=_by_bin(rig, einsum("flmn,fnm->fl", inverses, diffuse).real),
        flatness=flatness,
        rest_lift=10 ** (lift_db / 20),
        tuned_regularisation=loadings[TUNED],
        retunings=_by_bin(rig, retunings),
        coherence=_by_bin(rig, coherence),
        shading=_shading(power(steering)),
    )


def output_tables(rig: Rig, array: ArrayTables) -> EarTables | Encoder:
    """For the rig's ears as its head is turned, or for the harmonics that it has in their place."""
    if is_ambisonic(rig):
        encoder = ambisonic_encoder(rig, array.tuned_regularisation)
        return Encoder(jnp.conj(encoder).transpose(1, 2, 0)[:, :, None])
    tuned = in_every_bin(rig, solve(rig.design, regularisation=array.tuned_regularisation))
    tuned = jnp.conj(tuned).transpose(1, 2, 0)[:, :, None]
    filters = jnp.sum(tuned[None, :, :, None] * array.retunings[:, None], 2)
    heard = jnp.sum(filters[:, :, :, None] * array.coherence[None, None], 2)
    ear_power = _by_bin(rig, jnp.mean(rig.design.magnitudes**2, 2))
    coverage = jnp.sum(heard * jnp.conj(filters), 2).real / (ear_power[None] + TINY)

    ear_shading = _shading(rig.design.magnitudes[_SHADOW_BINS] ** 2)
    likeness = einsum("eq,mq->em", ear_shading, array.shading) / len(rig.grid)
    shares = jax.nn.softmax(_SHADOW_SHARPNESS * jnp.log(likeness + TINY), 1)[..., None, None]
    mic_power = diagonal(array.coherence) + _DEAF
    return EarTables(filters, coverage, shares * ear_power[:, None] / mic_power[None])


def talker_responses(rig: Rig, sources: Sources, head_deg: Array | None = None) -> Talkers:
    """For sources that are still, or that have a leading axis of frames.

    `head_deg`, as (frame, 3), turns the head further than the rig has it.
    """
    directions = jnp.asarray(sources.directions, rig.grid.dtype)
    count = directions.shape[-2]
    nearness = jnp.atleast_2d(jnp.asarray(sources.nearness, directions.dtype))
    directions = directions.reshape(-1, count, 3)
    directions = jnp.broadcast_to(directions, (max(len(directions), len(nearness)), count, 3))
    nearness = jnp.broadcast_to(nearness, directions.shape[:2])
    strengths = jnp.atleast_2d(jnp.asarray(sources.strengths))
    presence = jnp.atleast_2d(jnp.any(strengths > 0, -2)).astype(directions.dtype)

    def by_source(responses: Array) -> Array:
        return responses.reshape(*responses.shape[:2], -1, count).transpose(3, 1, 2, 0)

    steering = rig.array.steering(rig.frequencies_hz, directions.reshape(-1, 3), nearness.ravel())
    if head_deg is not None:
        directions = jnp.broadcast_to(directions, (len(head_deg), count, 3))
        directions = jax.vmap(to_head_frame)(directions, head_deg)
    each = jnp.broadcast_to(nearness, directions.shape[:2]).ravel()
    if is_ambisonic(rig):  # Harmonics are the same at any frequency and distance.
        ears = rig.ears(directions.reshape(-1, 3), slice(1))
    else:
        ears = rig.ears(directions.reshape(-1, 3), nearness=each)
    presence = jnp.broadcast_to(presence, (len(presence), count))
    return Talkers(
        by_source(steering), by_source(ears), nearness.T[..., None], presence.T[..., None]
    )
