"""An array and an HRTF set at one rate, and the one path from an estimate to filters."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.directions import to_head_frame
from fovbsm_jax.acoustics.near_field import near_responses
from fovbsm_jax.acoustics.numerics import safe_angle
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.shapes import check_shape
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.apply import blend
from fovbsm_jax.filters.design import REGULARISATION, Design, prepare_design, with_hrtf
from fovbsm_jax.filters.solve import Columns, Filters, solve_variants

GRID_SIZE = 400
_FINE_BINS = 256


def solved_bins(rate_hz: int) -> np.ndarray | slice:
    """Every bin up to 8 kHz, and every fourth above, between which filters are interpolated."""
    if (last := hop_size(rate_hz)) <= _FINE_BINS:
        return slice(None)
    return np.r_[:_FINE_BINS, _FINE_BINS:last:4, last]


class Sources(NamedTuple):
    """Point sources in the array's frame. A source of strength 0 is absent."""

    directions: Float[Array, "source 3"]
    nearness: Float[Array, " source"]
    """One over the distance from the origin, in 1/m."""
    strengths: Float[Array, "#bin source"]
    """ρ: a source's power over that of the diffuse field, in each bin or in all."""


class Estimate(NamedTuple):
    """Which directions matter, and how much. The empty estimate is BSM."""

    weights: Float[Array, " direction"] | None = None
    sources: Sources | None = None
    regularisation: Float[Array, " bin"] | Float[Array, "#bin mic"] | None = None
    phase_share: Float[Array, " bin"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rig:
    """Everything that stays the same from one recording to the next. Made by `prepare_rig`."""

    array: MicrophoneArray
    hrtf: Responses
    grid: Float[Array, "direction 3"]
    design: Design
    head_deg: Float[Array, "3"]
    rate_hz: int = field(metadata={"static": True})
    near_field: bool = field(default=False, metadata={"static": True})

    @property
    def frequencies_hz(self) -> np.ndarray:
        """The frequency of each bin."""
        return bin_frequencies(self.rate_hz)

    @property
    def hop(self) -> int:
        """The STFT's hop in samples."""
        return hop_size(self.rate_hz)

    def ears(
        self, directions: ArrayLike, bins: np.ndarray | slice = slice(None), nearness: ArrayLike = 0
    ) -> Array:
        """The HRTFs, as (bin, ear, direction), of the turned head for directions of the array."""
        heard_from = to_head_frame(directions, self.head_deg)
        nearness = nearness if self.near_field else 0
        return near_responses(self.hrtf, self.frequencies_hz[bins], heard_from, nearness)


@functools.partial(jax.jit, static_argnames=("rate_hz", "near_field"))
def rig_on_grid(
    array: MicrophoneArray,
    hrtf: Responses,
    grid: Array,
    rate_hz: int,
    regularisation: ArrayLike = REGULARISATION,
    near_field: bool = False,
) -> Rig:
    """The compiled part of `prepare_rig`."""
    frequencies_hz = bin_frequencies(rate_hz)[solved_bins(rate_hz)]
    steering, ears = array.steering(frequencies_hz, grid), hrtf.at(frequencies_hz, grid)
    design = prepare_design(steering, ears, frequencies_hz, regularisation)
    array = array.with_distance() if near_field else array
    return Rig(array, hrtf, grid, design, jnp.zeros(3, grid.dtype), rate_hz, near_field)


def prepare_rig(
    array: MicrophoneArray,
    hrtf: Responses,
    rate_hz: int = 16000,
    directions: int = GRID_SIZE,
    regularisation: ArrayLike = REGULARISATION,
    near_field: bool = False,
) -> Rig:
    """The paper's design grid for this array and these ears, with the listener facing the front."""
    return rig_on_grid(array, hrtf, array.grid(directions), rate_hz, regularisation, near_field)


def turn_head(rig: Rig, head_deg: Float[ArrayLike, "3"]) -> Rig:
    """The rig for a listener whose head has this yaw, pitch and roll relative to the array."""
    turned = dataclasses.replace(rig, head_deg=jnp.asarray(head_deg, rig.grid.dtype))
    ears = turned.ears(rig.grid, solved_bins(rig.rate_hz))
    return dataclasses.replace(turned, design=with_hrtf(rig.design, ears))


def source_columns(rig: Rig, sources: Sources) -> Columns:
    """Each source's spherical wave, HRTF and squared weight Qρ, in the solved bins."""
    bins = solved_bins(rig.rate_hz)
    steering = rig.array.steering(rig.frequencies_hz[bins], sources.directions, sources.nearness)
    strengths = jnp.broadcast_to(sources.strengths, (rig.hop + 1, len(sources.directions)))
    ears = rig.ears(sources.directions, bins, sources.nearness)
    return Columns(steering, ears, len(rig.grid) * strengths[bins])


def _in_solved_bins(rig: Rig, values: ArrayLike) -> Array:
    """Values for each bin, or one for all, on the first axis."""
    values = jnp.atleast_1d(values)
    return jnp.broadcast_to(values, (rig.hop + 1, *values.shape[1:]))[solved_bins(rig.rate_hz)]


def _all_columns(rig: Rig, sources: Sources | None, further: Columns | None) -> Columns | None:
    """The sources' columns and then the further ones, in the solved bins."""
    parts = [] if sources is None else [source_columns(rig, sources)]
    if further is not None:
        parts.append(Columns(*(_in_solved_bins(rig, x) for x in further)))
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), *parts) if parts else None


def _design(
    rig: Rig, estimate: Estimate, magls: bool, further: Columns | None, strengths: Array | None
) -> tuple[Filters, Array | None]:
    """`solve_variants` in the solved bins."""
    columns = _all_columns(rig, estimate.sources, further)
    regularisation, share = (
        None if values is None else _in_solved_bins(rig, values)
        for values in (estimate.regularisation, estimate.phase_share)
    )
    variants = None
    if strengths is not None and columns is not None:
        # The sources' weights change, and those of any further columns stay.
        changed = len(rig.grid) * jax.vmap(functools.partial(_in_solved_bins, rig))(strengths)
        kept = columns.squared_weights[None, :, changed.shape[2] :].repeat(len(changed), 0)
        variants = jnp.concatenate([changed, kept], 2)
    return solve_variants(
        rig.design, estimate.weights, columns, regularisation, share, magls, variants
    )


def _in_every_bin(rig: Rig, filters: Filters) -> Filters:
    """Filters of the solved bins, interpolated to those between."""
    if rig.hop <= _FINE_BINS:
        return filters
    every_bin = np.arange(rig.hop + 1)
    place = np.interp(every_bin, every_bin[solved_bins(rig.rate_hz)], np.arange(len(filters)))
    below, above = filters[np.floor(place).astype(int)], filters[np.ceil(place).astype(int)]
    angle = safe_angle(jnp.sum(above * jnp.conj(below), -1, keepdims=True))
    return blend(below, above, jnp.asarray(place % 1, rig.grid.dtype)[:, None, None], angle)


def design_filters(
    rig: Rig, estimate: Estimate = Estimate(), magls: bool = True, columns: Columns | None = None
) -> Filters:
    """The filters for an estimate, as `solve` gives them. Differentiable in all of its parts."""
    return _in_every_bin(rig, _design(rig, estimate, magls, columns, None)[0])


def design_variants(
    rig: Rig,
    estimate: Estimate,
    strengths: Float[Array, "variant #bin source"],
    columns: Columns | None = None,
) -> tuple[Filters, Complex[Array, "variant bin ear mic"]]:
    """`design_filters`, and its filters without MagLS for other strengths of the same sources.

    All share the sums over the grid and the inverse, so the variants add little to its time.
    """
    if estimate.sources is None:
        raise InputError("`estimate` has no sources whose `strengths` could vary.")
    sizes = {"bin": rig.hop + 1, "source": len(estimate.sources.directions)}
    check_shape("strengths", strengths, "variant #bin source", **sizes)
    filters, variants = _design(rig, estimate, True, columns, jnp.asarray(strengths))
    assert variants is not None
    return _in_every_bin(rig, filters), jax.vmap(functools.partial(_in_every_bin, rig))(variants)
