"""Finding point sources from the recording alone: on a coarse grid, then off it, one by one."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MeasuredArray
from fovbsm_jax.acoustics.numerics import einsum, normalise
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.focus.evidence import (
    Evidence,
    band_count,
    diffuse_whitener,
    in_bands,
    real_form,
    unit_trace,
)
from fovbsm_jax.methods.focus.likelihood import (
    Covariance,
    Field,
    Fit,
    Table,
    Vectors,
    fit_field,
    fit_strengths,
    likelihood_gain,
    quadratic,
    tabled_quadratic,
    tabulate,
)
from fovbsm_jax.methods.focus.symmetry import Blindness, blindness, likeliest
from fovbsm_jax.methods.focus.traits import Traits, describe_device

MOST_SOURCES = 3
COARSE_BANDS = slice(1, None, 2)
_RINGS = (0.5, 3.5, 8.0)
"""The nearness of the coarse grids, in 1/m: 2 m, 0.29 m and 0.125 m."""
_STRENGTHS = 4.0 ** np.arange(-2, 4)
"""The strengths that are tried, from -12 to +18 dB."""
_STEPS = 0.5 ** np.arange(5)
_FIRST_ANGLE, _FIRST_NEARNESS = 0.08, 1.6
"""The first step of the refinement, in radians and 1/m: half the spacing of the coarse grids."""
_MOST_NEARNESS = 12.0
_LEAST_GAIN = 0.08
"""Nats that a source must gain however much evidence there is, since no field is quite diffuse."""
_CHANCE_GAIN = 2.0
"""Noise alone gains less than this over the number of independent onsets in a band."""


class Place(NamedTuple):
    """Where a source is from the array's centroid. From there, direction and distance decouple."""

    direction: Float[Array, "... 3"]
    nearness: Float[Array, "..."]


class Findings(NamedTuple):
    """What the search made of some evidence."""

    places: Place
    gains: Float[Array, " source"]
    """What each source adds to the log-likelihood of an onset, in nats."""
    field: Field
    """The strengths and the noise at the onsets."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Searcher:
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

    bin_whitener: Complex[Array, "band bin mic mic"]
    whitener: Float[Array, "band part_and_mic part_and_mic"]
    white_noise: Covariance
    places: Place
    table: Table
    blind: Blindness
    traits: Traits


def from_origin(rig: Rig, place: Place) -> tuple[Float[Array, "place 3"], Float[Array, " place"]]:
    """The direction and nearness from the centre of the head, no nearer than 0.125 m."""
    direction, nearness = place
    if type(rig.array) is FreeFieldArray:
        direction += nearness[:, None] * jnp.mean(rig.array.positions_m, 0)[None]
        nearness /= jnp.maximum(jnp.linalg.norm(direction, axis=1), 1e-3)
    elif isinstance(rig.array, MeasuredArray):
        direction = einsum("xy,py->px", rig.array.span, direction)
    return normalise(direction), jnp.minimum(nearness, 8)


def band_steering(rig: Rig, whitener: Array, places: Place) -> Vectors:
    """Whitened steering vectors at the centres of the bands."""
    centres_hz = np.mean(in_bands(rig.frequencies_hz, band_count(rig)), 1)
    steering = rig.array.steering(centres_hz, *from_origin(rig, places))
    # Joining the parts first would keep XLA from vectorising the waves.
    for_real, for_imag = jnp.split(whitener, 2, 2)
    by_real = einsum("bmn,bnp->bmp", for_real, steering.real)
    return by_real + einsum("bmn,bnp->bmp", for_imag, steering.imag)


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
    rings = np.array(_RINGS if rig.array.models_distance else [0.0])
    places = Place(jnp.tile(rig.grid, (len(rings), 1)), jnp.repeat(rings, len(rig.grid)))
    bin_whitener = diffuse_whitener(rig)
    whitener = bin_whitener.mean(1)
    table = normalise(band_steering(rig, real_form(whitener), places)[COARSE_BANDS], 1)
    white_noise = einsum("bmi,bin->bmn", whitener, whitener)
    return Searcher(
        bin_whitener,
        real_form(whitener),
        white_noise,
        places,
        tabulate(table),
        blindness(rig.array),
        describe_device(rig),
    )


def coarse_gains(fit: Fit, table: Table) -> Float[Array, "coarse_band place"]:
    """The gain at each place of a table, for a source half as strong as the diffuse field."""
    mics = fit.precision.shape[1]
    both = tabled_quadratic(jnp.stack(fit)[:, COARSE_BANDS], table)
    return likelihood_gain(both[:, 0], both[:, 1], mics / 2, mics)


def _highest_places(places: Place, scores: Float[Array, " place"], count: int) -> Place:
    """The best places whose directions are over 30° apart."""
    directions, chosen = jnp.asarray(places.direction), []
    for _ in range(count):
        chosen.append(jnp.argmax(scores))
        cosines = einsum("px,x->p", directions, directions[chosen[-1]])
        scores = jnp.where(cosines > np.cos(np.radians(30)), -jnp.inf, scores)
    return jax.tree.map(lambda x: jnp.asarray(x)[jnp.stack(chosen)], places)


def _refine(
    rig: Rig, searcher: Searcher, fit: Fit, bands: Array, place: Place
) -> tuple[Place, Array, Array]:
    """Pattern search with shrinking steps. Returns the place, its strength and its gain."""
    depths = (0, -1, 1) if rig.array.models_distance else (0,)
    stencil = jnp.array(list(itertools.product((0, -1, 1), (0, -1, 1), depths)), float)
    strengths = jnp.asarray(_STRENGTHS)

    def move(place: Place, step: Array) -> tuple[Place, Array]:
        aside = jnp.eye(3)[jnp.argmin(jnp.abs(place.direction))]
        first = normalise(jnp.cross(place.direction, aside))
        shifts = (
            stencil[:, :1] * first[None] + stencil[:, 1:2] * jnp.cross(place.direction, first)[None]
        )
        trials = Place(
            normalise(place.direction[None] + _FIRST_ANGLE * step * shifts),
            jnp.clip(place.nearness + _FIRST_NEARNESS * step * stencil[:, 2], 0, _MOST_NEARNESS),
        )
        vectors = band_steering(rig, searcher.whitener, trials)
        expected, found = (quadratic(part, vectors)[None] for part in fit)
        gains = likelihood_gain(expected, found, strengths[:, None, None], rig.array.count)
        gains = einsum("sbp,b->sp", gains, bands)
        strength, best = jnp.unravel_index(jnp.argmax(gains), gains.shape)
        moved = Place(trials.direction[best], trials.nearness[best])
        return moved, jnp.stack([strengths[strength], gains.max()])

    place, path = jax.lax.scan(move, place, jnp.asarray(_STEPS))
    return place, path[-1, 0], path[-1, 1]


def nothing_found(searcher: Searcher, most: int = MOST_SOURCES) -> Findings:
    """Room for `most` sources, all absent."""
    bands, dtype = len(searcher.whitener), searcher.whitener.dtype
    field = Field(jnp.zeros((bands, most), dtype), jnp.full(bands, 1e-3, dtype))
    return Findings(
        jax.tree.map(lambda x: jnp.asarray(x[:most]), searcher.places),
        jnp.zeros(most, dtype),
        field,
    )


def place_source(
    rig: Rig, searcher: Searcher, evidence: Evidence, found: Findings, slot: Array, peaks: int = 1
) -> Findings:
    """Search afresh for one source, given the others. It stays only if it beats chance.

    The highest `peaks` of the grid are refined. With a nearly flat array, a source that lies
    between grid points can score lower there than its mirror image does.
    """
    onsets, _ = unit_trace(evidence.onsets)
    samples = evidence.samples
    bands = (samples > 0) / jnp.maximum(jnp.sum(samples > 0), 1)
    threshold = _LEAST_GAIN + _CHANCE_GAIN * jnp.sum(bands / (samples + 1))
    steer = functools.partial(band_steering, rig, searcher.whitener)

    others = found.field._replace(strengths=found.field.strengths.at[:, slot].set(0))
    fit = fit_field(onsets, searcher.white_noise, steer(found.places), others)
    scores = einsum("b,bp->p", bands[COARSE_BANDS], coarse_gains(fit, searcher.table))
    starts = _highest_places(searcher.places, scores, peaks)
    refined = jax.vmap(functools.partial(_refine, rig, searcher, fit, bands))(starts)
    place, strength, gain = jax.tree.map(lambda x: x[jnp.argmax(refined[2])], refined)
    place = place._replace(direction=likeliest(searcher.blind, place.direction))
    places = jax.tree.map(lambda many, one: many.at[slot].set(one), found.places, place)
    field = others._replace(
        strengths=others.strengths.at[:, slot].set(strength * (gain > threshold))
    )
    field = fit_strengths(onsets, searcher.white_noise, steer(places), field, width=8, rounds=2)
    return Findings(places, found.gains.at[slot].set(gain), field)


def find_sources(
    rig: Rig, searcher: Searcher, evidence: Evidence, most: int = MOST_SOURCES
) -> Findings:
    """Up to `most` sources, greedily; then the first again, since it was found among the others."""
    place = functools.partial(place_source, rig, searcher, evidence, peaks=2)
    return jax.lax.fori_loop(
        0, most + 1, lambda turn, found: place(found, turn % most), nothing_found(searcher, most)
    )
