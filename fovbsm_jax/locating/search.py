"""Finding point sources from the recording alone: on a coarse grid, then off it, one by one."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.numerics import einsum, normalise, safe_sqrt
from fovbsm_jax.filters.rig import Rig, Sources
from fovbsm_jax.locating.evidence import (
    Onsets,
    band_count,
    diffuse_whitener,
    in_bands,
    real_form,
    unit_trace,
)
from fovbsm_jax.locating.likelihood import (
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

# Directions that a line or a flat array cannot tell apart, and which of them to prefer.

_THIN_M = 5e-4
"""An array that extends less than this along an axis (RMS) is blind to it."""
_CLEAR_SHARE = 0.1
"""An axis counts as blind if this share of its squared length is."""
_PREFERENCE = np.array([0.5, 0.01, 0.001])
"""Mostly the front. The left, and then up, only break ties."""


class Blindness(NamedTuple):
    """The axes along which an array has no extent. All zeros for most arrays."""

    projector: Float[Array, "3 3"]
    preferred: Float[Array, "3"]
    """The blind direction that is most to the front, or else to the left, or else up."""


def blindness(array: MicrophoneArray) -> Blindness:
    """From the positions. Measured responses are taken to have no exact symmetry."""
    if not isinstance(array, FreeFieldArray):
        return Blindness(jnp.zeros((3, 3)), jnp.zeros(3))
    offsets_m = jnp.asarray(array.positions_m)
    # A rigid sphere is symmetric only about planes through its centre.
    if type(array) is FreeFieldArray:
        offsets_m -= offsets_m.mean(0, keepdims=True)
    extents, axes = jnp.linalg.eigh(einsum("mx,my->xy", offsets_m, offsets_m) / array.count)
    projector = einsum("xa,a,ya->xy", axes, (extents < _THIN_M**2).astype(axes.dtype), axes)
    first = jnp.argmax(jnp.diag(projector) > _CLEAR_SHARE)
    return Blindness(projector, normalise(projector[first]))


def likeliest(blind: Blindness, direction: Float[Array, "3"]) -> Float[Array, "3"]:
    """Of the directions that sound like this one, that nearest to the horizon and the front."""
    hidden = einsum("xy,y->x", blind.projector, direction)
    swing = safe_sqrt(jnp.sum(hidden**2)) * blind.preferred
    options = jnp.stack([direction - hidden + swing, direction - hidden - swing])
    scores = einsum("ox,x->o", options, jnp.asarray(_PREFERENCE)) - jnp.abs(options[:, 2])
    return options[jnp.argmax(scores)]


MOST_SOURCES = 3
COARSE_BANDS = slice(1, None, 2)
_RINGS = (0.5, 3.5, 8.0)
"""The nearness of the coarse grids, in 1/m: 2 m, 0.29 m and 0.125 m."""
_STRENGTHS = 4.0 ** np.arange(-2, 4)
"""The strengths that are tried, from -12 to +18 dB."""
QUICK_STEPS, FINE_STEPS = 0.5 ** np.arange(5), 0.75 ** np.arange(11)
"""The refinement's steps, over the first. A nearly flat array trades distance against direction
along a narrow ridge, and only the fine ones get to its top."""
_FIRST_ANGLE, _FIRST_NEARNESS = 0.08, 1.6
"""The first step of the refinement, in radians and 1/m: half the spacing of the coarse grids."""
_MOST_NEARNESS = 12.0
_FEWEST_RISES = 0.3
"""About half a second of speech. It bounds the cost of nearness where there are no onsets."""


class Criterion(NamedTuple):
    """What a source must add to the log-likelihood of an onset, in nats."""

    least_gain: float = 0.08
    """However much evidence there is, since no field is quite diffuse."""
    chance_gain: float = 2.0
    """Noise alone gains less than this over the number of independent onsets in a band."""
    nearness_cost: float = 0.0
    """A prior against weak, near sources, which real onsets outweigh. Without them, as in a
    room's decay, any mismatch of the microphones' levels would be taken for nearness."""
    least_angle_deg: float = 0.0
    """A source that is closer to a better one only makes up for a mismatch, and is dropped."""


_STRICT = Criterion()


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
class SearchTables:
    """The tables of the search for one rig.

    Attributes:
        bin_whitener: Makes a diffuse field's covariance the identity, in each bin.
        whitener: Its mean over each band, in real form.
        white_noise: The covariance of sensor noise after whitening.
        places: The rig's grid at each of a few distances, the farthest first.
        table: Their unit steering vectors in every second band, as the search reads them.
        blind: The axes along which the array has no extent.
    """

    bin_whitener: Complex[Array, "band bin mic mic"]
    whitener: Float[Array, "band part_and_mic part_and_mic"]
    white_noise: Covariance
    places: Place
    table: Table
    blind: Blindness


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


def search_tables(rig: Rig) -> SearchTables:
    """The search covers the rig's grid: the whole sphere, or the measured part of it."""
    rings = np.array(_RINGS if rig.array.models_distance else [0.0])
    places = Place(jnp.tile(rig.grid, (len(rings), 1)), jnp.repeat(rings, len(rig.grid)))
    bin_whitener = diffuse_whitener(rig)
    whitener = bin_whitener.mean(1)
    table = normalise(band_steering(rig, real_form(whitener), places)[COARSE_BANDS], 1)
    white_noise = einsum("bmi,bin->bmn", whitener, whitener)
    return SearchTables(
        bin_whitener,
        real_form(whitener),
        white_noise,
        places,
        tabulate(table),
        blindness(rig.array),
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
    rig: Rig,
    tables: SearchTables,
    fit: Fit,
    bands: Array,
    nearness_cost: Array,
    steps: np.ndarray,
    place: Place,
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
        vectors = band_steering(rig, tables.whitener, trials)
        expected, found = (quadratic(part, vectors)[None] for part in fit)
        gains = likelihood_gain(expected, found, strengths[:, None, None], rig.array.count)
        unlikely = trials.nearness[None] / (1 + strengths[:, None])  # What is near is loud.
        gains = einsum("sbp,b->sp", gains, bands) - nearness_cost * unlikely
        strength, best = jnp.unravel_index(jnp.argmax(gains), gains.shape)
        moved = Place(trials.direction[best], trials.nearness[best])
        return moved, jnp.stack([strengths[strength], gains.max()])

    place, path = jax.lax.scan(move, place, jnp.asarray(steps))
    return place, path[-1, 0], path[-1, 1]


def nothing_found(tables: SearchTables, most: int = MOST_SOURCES) -> Findings:
    """Room for `most` sources, all absent."""
    bands, dtype = len(tables.whitener), tables.whitener.dtype
    field = Field(jnp.zeros((bands, most), dtype), jnp.full(bands, 1e-3, dtype))
    return Findings(
        jax.tree.map(lambda x: jnp.asarray(x[:most]), tables.places),
        jnp.zeros(most, dtype),
        field,
    )


def as_talkers(rig: Rig, found: Findings, least_share: float, sure_gain: float) -> Sources:
    """The sources from the centre of the head, each with its mean strength at the onsets.

    One that gains under `least_share` of what another does is most likely its reflection, and is
    absent unless it gains `sure_gain` itself.
    """
    strengths = found.field.strengths.mean(0)
    gains = jnp.where(strengths > 0, found.gains, 0)
    talks = gains >= jnp.minimum(least_share * gains.max(), sure_gain)
    return Sources(*from_origin(rig, found.places), (strengths * talks)[None])


def _is_outdone(places: Place, gains: Float[Array, " source"], within_deg: float) -> Array:
    """Whether each source has a better one so near to its direction."""
    chords = jnp.linalg.norm(places.direction[:, None] - places.direction[None], axis=-1)
    near = chords < 2 * jnp.sin(jnp.radians(within_deg) / 2)
    return jnp.any(near & (gains[None] > gains[:, None]), 1)


def place_source(
    rig: Rig,
    tables: SearchTables,
    evidence: Onsets,
    found: Findings,
    slot: Array,
    peaks: int = 1,
    criterion: Criterion = _STRICT,
    steps: np.ndarray = QUICK_STEPS,
) -> Findings:
    """Search afresh for one source, given the others. It stays only if it beats chance.

    The highest `peaks` of the grid are refined. With a nearly flat array, a source that lies
    between grid points can score lower there than its mirror image does.
    """
    onsets, _ = unit_trace(evidence.sums)
    samples = evidence.samples
    bands = (samples > 0) / jnp.maximum(jnp.sum(samples > 0), 1)
    threshold = criterion.least_gain + criterion.chance_gain * jnp.sum(bands / (samples + 1))
    nearness_cost = criterion.nearness_cost / (evidence.rises + _FEWEST_RISES)
    steer = functools.partial(band_steering, rig, tables.whitener)

    others = found.field._replace(strengths=found.field.strengths.at[:, slot].set(0))
    fit = fit_field(onsets, tables.white_noise, steer(found.places), others)
    scores = einsum("b,bp->p", bands[COARSE_BANDS], coarse_gains(fit, tables.table))
    starts = _highest_places(tables.places, scores, peaks)
    refine = functools.partial(_refine, rig, tables, fit, bands, nearness_cost, steps)
    refined = jax.vmap(refine)(starts)
    place, strength, gain = jax.tree.map(lambda x: x[jnp.argmax(refined[2])], refined)
    place = place._replace(direction=likeliest(tables.blind, place.direction))
    places = jax.tree.map(lambda many, one: many.at[slot].set(one), found.places, place)
    gains = found.gains.at[slot].set(gain)
    strengths = others.strengths.at[:, slot].set(strength * (gain > threshold))
    outdone = _is_outdone(places, gains * strengths.any(0), criterion.least_angle_deg)
    field = others._replace(strengths=strengths * ~outdone[None])
    field = fit_strengths(onsets, tables.white_noise, steer(places), field, width=8, rounds=2)
    return Findings(places, gains, field)


def find_sources(
    rig: Rig,
    tables: SearchTables,
    evidence: Onsets,
    most: int = MOST_SOURCES,
    criterion: Criterion = _STRICT,
    steps: np.ndarray = QUICK_STEPS,
) -> Findings:
    """Up to `most` sources, greedily; then the first again, since it was found among the others."""

    def place(turn: Array, found: Findings) -> Findings:
        return place_source(rig, tables, evidence, found, turn % most, 2, criterion, steps)

    return jax.lax.fori_loop(0, most + 1, place, nothing_found(tables, most))
