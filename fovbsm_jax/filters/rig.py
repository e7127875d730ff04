"""An array and an HRTF set at one rate, and the one path from an estimate to filters."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.directions import to_head_frame
from fovbsm_jax.acoustics.near_field import near_responses
from fovbsm_jax.acoustics.numerics import safe_angle
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.shapes import check_count, check_not_negative, check_shape, check_waves
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.apply import blend
from fovbsm_jax.filters.solve import (
    REGULARISATION,
    Columns,
    Design,
    Filters,
    Magls,
    check_magls,
    full_columns,
    prepare_design,
    solve_variants,
    with_hrtf,
)

GRID_SIZE = 400
_FINE_BINS = 256


def solved_bins(rate_hz: int) -> np.ndarray | slice:
    """Every bin up to 8 kHz, and every fourth above, between which filters are interpolated."""
    if (last := hop_size(rate_hz)) <= _FINE_BINS:
        return slice(None)
    return np.r_[:_FINE_BINS, _FINE_BINS:last:4, last]


class Sources(NamedTuple):
    """Point sources in the array's frame. A source of strength 0 is absent.

    Attributes:
        directions: Unit vectors, as (source, 3).
        nearness: One over each distance from the origin, in 1/m. 0 is a plane wave.
        strengths: ρ, a source's power over that of the diffuse field, as (bin, source), or as
            (1, source) for all bins.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> talker = fb.Sources(np.array([[1.0, 0, 0]]), np.array([1 / 0.5]), np.array([[10.0]]))
        >>> talker.nearness.tolist()
        [2.0]
    """

    directions: Float[Array, "source 3"]
    nearness: Float[Array, " source"]
    strengths: Float[Array, "#bin source"]


class Estimate(NamedTuple):
    """Which directions matter, and how much. The empty estimate is BSM.

    Attributes:
        weights: One for each direction of `rig.grid`. None weights all alike, with 1.
        sources: Point sources on top of that field.
        regularisation: λ in place of the rig's, as (bin,), or as (bin, mic) for each microphone.
        phase_share: For each bin, mixes the MagLS target (0) with the HRTF itself (1).

    Example:
        >>> import fovbsm_jax as fb
        >>> front = fb.fibonacci_grid(400)[:, 0] > 0
        >>> estimate = fb.Estimate(weights=0.2 + 0.8 * front)
        >>> estimate.weights.shape, estimate.sources
        ((400,), None)
    """

    weights: Float[Array, " direction"] | None = None
    sources: Sources | None = None
    regularisation: Float[Array, " bin"] | Float[Array, "#bin mic"] | None = None
    phase_share: Float[Array, " bin"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rig:
    """Everything that stays the same from one recording to the next. Made by `prepare_rig`.

    It is a pytree, so it can be an argument of a compiled function.

    Attributes:
        array: The microphones.
        hrtf: The listener's ears.
        grid: The directions that the filters are designed on, as (direction, 3).
        design: The steering and the HRTFs on that grid, in the bins that are solved: all up to
            8 kHz, and every fourth above.
        head_deg: The listener's yaw, pitch and roll relative to the array. See `turn_head`.
        rate_hz: The sample rate.
        near_field: Whether the ears, and a measured array, follow a source's distance.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = fb.Responses(np.ones((1, 2, 1)), np.zeros((1, 2)), 4000.0)  # Or fb.load_hrtf().
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), ears, 4000, directions=20)
        >>> rig.hop, rig.grid.shape, rig.array.count
        (64, (20, 3), 5)
    """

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
        """The HRTFs of the turned head, for directions in the array's frame.

        Args:
            directions: Unit vectors, as (direction, 3).
            bins: Which of the STFT's bins to give.
            nearness: One over the distance in 1/m, for all or for each. Far-field ears ignore it.

        Returns:
            The responses, as (bin, ear, direction).
        """
        check_waves(self.frequencies_hz[bins], directions, nearness)
        heard_from = to_head_frame(directions, self.head_deg)
        nearness = nearness if self.near_field else 0
        return near_responses(self.hrtf, self.frequencies_hz[bins], heard_from, nearness)


@functools.partial(jax.jit, static_argnames=("rate_hz", "near_field", "magls"))
def rig_on_grid(
    array: MicrophoneArray,
    hrtf: Responses,
    grid: Array,
    rate_hz: int,
    regularisation: ArrayLike = REGULARISATION,
    near_field: bool = False,
    magls: Magls = "chain",
) -> Rig:
    """The compiled part of `prepare_rig`."""
    frequencies_hz = bin_frequencies(rate_hz)[solved_bins(rate_hz)]
    steering, ears = array.steering(frequencies_hz, grid), hrtf.at(frequencies_hz, grid)
    design = prepare_design(steering, ears, frequencies_hz, regularisation, magls=magls)
    array = array.with_distance() if near_field else array
    return Rig(array, hrtf, grid, design, jnp.zeros(3, grid.dtype), rate_hz, near_field)


def prepare_rig(
    array: MicrophoneArray,
    hrtf: Responses,
    rate_hz: int = 16000,
    directions: int = GRID_SIZE,
    regularisation: ArrayLike = REGULARISATION,
    near_field: bool = False,
    magls: Magls = "chain",
) -> Rig:
    """The paper's design grid for this array and these ears, with the listener facing the front.

    Args:
        array: From `load_array`, or any other `MicrophoneArray`.
        hrtf: From `load_hrtf`.
        rate_hz: The sample rate of the recordings.
        directions: The size of the grid.
        regularisation: λ, for estimates that bring none of their own.
        near_field: Carry the ears, and a measured array, to each point source's distance. False
            gives the paper's far-field ears.
        magls: "chain" is the paper's MagLS, in which each bin takes its phase from the one before.
            "parallel" takes it from the rig's unweighted filters, and solves all bins at once. That
            is faster for batches and gradients, but less true to level differences.

    Returns:
        The `Rig` for `design_filters` and for methods.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = fb.Responses(np.ones((1, 2, 1)), np.zeros((1, 2)), 4000.0)  # Or fb.load_hrtf().
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), ears, 4000, directions=20)
        >>> rig.frequencies_hz[[1, -1]].tolist()
        [31.25, 2000.0]
    """
    if not hasattr(array, "steering"):
        raise InputError(f"`array` is a {type(array).__name__}. Make one with fb.load_array.")
    if not hasattr(hrtf, "at"):
        raise InputError(f"`hrtf` is a {type(hrtf).__name__}. Make one with fb.load_hrtf.")
    check_count("directions", directions, least=array.count)
    check_not_negative("regularisation", regularisation)
    check_magls(magls)
    grid = array.grid(directions)
    return rig_on_grid(array, hrtf, grid, rate_hz, regularisation, near_field, magls)


def turn_head(rig: Rig, head_deg: Float[ArrayLike, "3"]) -> Rig:
    """The rig for a listener whose head has this yaw, pitch and roll relative to the array.

    Args:
        rig: Its own `head_deg` is replaced, not added to.
        head_deg: Positive yaw turns left, positive pitch looks up, and positive roll lowers the
            right ear.

    Returns:
        A rig with the same array and grid, and turned ears.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = fb.Responses(np.ones((1, 2, 1)), np.zeros((1, 2)), 4000.0)  # Or fb.load_hrtf().
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), ears, 4000, directions=20)
        >>> jax.jit(fb.turn_head)(rig, [30, 0, 0]).head_deg.tolist()
        [30.0, 0.0, 0.0]
    """
    check_shape("head_deg", head_deg, "3")
    turned = dataclasses.replace(rig, head_deg=jnp.asarray(head_deg, rig.grid.dtype))
    ears = turned.ears(rig.grid, solved_bins(rig.rate_hz))
    return dataclasses.replace(turned, design=with_hrtf(rig.design, ears))


def source_columns(rig: Rig, sources: Sources) -> Columns:
    """Each source's spherical wave, HRTF and squared weight Qρ, in the solved bins."""
    bins = solved_bins(rig.rate_hz)
    steering = rig.array.steering(rig.frequencies_hz[bins], sources.directions, sources.nearness)
    strengths = jnp.broadcast_to(
        jnp.asarray(sources.strengths), (rig.hop + 1, len(sources.directions))
    )
    ears = rig.ears(sources.directions, bins, sources.nearness)
    return Columns(steering, ears, len(rig.grid) * strengths[bins])


def _in_solved_bins(rig: Rig, values: ArrayLike) -> Array:
    """Values for each bin, or one for all, on the first axis."""
    values = jnp.atleast_1d(jnp.asarray(values))
    return jnp.broadcast_to(values, (rig.hop + 1, *values.shape[1:]))[solved_bins(rig.rate_hz)]


def _all_columns(rig: Rig, sources: Sources | None, further: Columns | None) -> Columns | None:
    """The sources' columns and then the further ones, in the solved bins."""
    parts = [] if sources is None else [source_columns(rig, sources)]
    if further is not None:
        further = full_columns(
            further, rig.hop + 1, rig.array.count, rig.design.magnitudes.shape[1]
        )
        parts.append(Columns(*(_in_solved_bins(rig, x) for x in further)))
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), *parts) if parts else None


def _check_estimate(rig: Rig, estimate: Estimate) -> None:
    """Raise an `InputError` unless each part has a shape that suits the rig."""
    if not isinstance(estimate, Estimate):
        raise InputError("`estimate` must be an Estimate, such as fb.Estimate(weights=...).")
    sizes = {"bin": rig.hop + 1, "mic": rig.array.count, "direction": len(rig.grid)}
    parts: list[tuple[str, Any, tuple[str, ...]]] = [
        ("weights", estimate.weights, ("direction",)),
        ("regularisation", estimate.regularisation, ("", "#bin", "#bin #mic")),
        ("phase_share", estimate.phase_share, ("", "#bin")),
    ]
    if estimate.sources is not None:
        directions, nearness, strengths = estimate.sources
        sizes["source"], _ = check_shape("estimate.sources.directions", directions, "source 3")
        parts.append(("sources.nearness", nearness, ("", "#source")))
        parts.append(("sources.strengths", strengths, ("", "#source", "#bin #source")))
    for name, value, layouts in parts:
        if value is not None:
            check_shape(f"estimate.{name}", value, *layouts, **sizes)


def _design(
    rig: Rig, estimate: Estimate, magls: bool, columns: Columns | None, variants: Array | None
) -> tuple[Filters, Array | None]:
    """`solve_variants` for the estimate's field and these columns, in the solved bins."""
    regularisation, share = (
        None if values is None else _in_solved_bins(rig, values)
        for values in (estimate.regularisation, estimate.phase_share)
    )
    return solve_variants(
        rig.design, estimate.weights, columns, regularisation, share, magls, variants
    )


def in_every_bin(rig: Rig, filters: Filters) -> Filters:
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
    """The filters for an estimate, as `solve` gives them. Differentiable in all of its parts.

    Args:
        rig: From `prepare_rig`.
        estimate: Which directions matter. The default is BSM.
        magls: False gives least squares above the crossover too.
        columns: Sources known by their responses in the STFT's bins, such as the wearer's mouth.

    Returns:
        The filters in every bin of the STFT, as (bin, ear, mic).

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = fb.Responses(np.ones((1, 2, 1)), np.zeros((1, 2)), 4000.0)  # Or fb.load_hrtf().
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), ears, 4000, directions=20)
        >>> fb.design_filters(rig, fb.Estimate(weights=np.linspace(0.2, 1, 20))).shape
        (65, 2, 5)
    """
    _check_estimate(rig, estimate)
    columns = _all_columns(rig, estimate.sources, columns)
    return in_every_bin(rig, _design(rig, estimate, magls, columns, None)[0])


class Variants(NamedTuple):
    """What `design_variants` gives."""

    filters: Filters
    others: Complex[Array, "variant fine_bin ear mic"]
    """Filters without MagLS for each variant, in the bins up to 8 kHz."""
    columns: Columns
    """The `source_columns` that were solved for."""


def design_variants(
    rig: Rig, estimate: Estimate, strengths: Float[Array, "variant #bin source"]
) -> Variants:
    """`design_filters`, and its filters for other strengths of the same sources.

    All share the sums over the grid and the inverse, so the variants add little to its time.
    """
    _check_estimate(rig, estimate)
    if estimate.sources is None:
        raise InputError("`estimate` has no sources whose `strengths` could vary.")
    sizes = {"bin": rig.hop + 1, "source": len(estimate.sources.directions)}
    count, _, _ = check_shape("strengths", strengths, "variant #bin source", **sizes)
    fine = jnp.broadcast_to(strengths, (count, *sizes.values()))[:, : _FINE_BINS + 1]
    columns = source_columns(rig, estimate.sources)
    filters, others = _design(rig, estimate, True, columns, len(rig.grid) * fine)
    assert others is not None
    return Variants(in_every_bin(rig, filters), others, columns)
