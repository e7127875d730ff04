"""What a method is: `Method`, the records that its parts take and give, and checks on them.

`Adapter` in `engine.py` declares the optional parts. A method inherits from nothing: having the
functions is enough.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Estimate, Rig, Sources
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.locating.evidence import HISTORY as HISTORY

CHUNK = 16
"""Hops. Offline, a recording is cut into stretches of whole chunks, of 256 ms."""
PERIOD = 4
"""Hops. A stream spreads one update over these: two for the method, the head's turn, the solve."""
PAUSE_RATIO = 3e-3
"""Sound 25 dB below the recent power is a pause, through which the last estimate holds."""

Spectra = Complex[Array, "mic frame bin"]
Heard = tuple[list[dict[str, Any]], list[dict[str, Any]]]
"""What a report lists: the sources, strongest first, and the minor sources."""
Hops = Callable[[int], Iterator[np.ndarray]]
"""Gives the recording anew, as blocks (mic, hop, n) of so many hops, then silence without end."""


@runtime_checkable
class Method(Protocol):
    """Any object that says which directions matter in a recording, and how much.

    With `estimate` alone it renders, streams, exports and is evaluated; as a Flax NNX module it
    also trains. `estimate` is traced by `jax.jit`, so it uses `jax.numpy`.

    Example:
        >>> import jax.numpy as jnp
        >>> import fovbsm_jax as fb
        >>> class Frontal:
        ...     def estimate(self, rig, spectra):
        ...         return fb.Estimate(weights=jnp.where(rig.grid[:, 0] > 0, 1.0, 0.2))
        >>> isinstance(Frontal(), fb.Method)
        True
    """

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        """Which directions matter in a recording.

        Args:
            rig: The array, the HRTFs, the rate and the grid of directions.
            spectra: The STFT of a few seconds, shaped (mic, frame, bin).

        Returns:
            What the solve turns into filters.
        """


class Plan(NamedTuple):
    """What turns a stretch of a recording into binaural audio.

    Attributes:
        filters: The steady filters, shaped (bin, ear, mic).
        variation: Frame-by-frame control, or None. It is a callable pytree, such as a
            `jax.tree_util.Partial`. Given an STFT, it returns what to add to the filters' output,
            as (ear, frame, bin), for all frames but the first four. It must not look ahead.
            It may return a pair instead: that, and the share of the filters' output that stays in
            each of those frames.

    Example:
        >>> import fovbsm_jax as fb
        >>> class Quieter:
        ...     def estimate(self, rig, spectra):
        ...         return fb.Estimate()
        ...
        ...     def plan(self, rig, estimate):
        ...         return fb.Plan(fb.design_filters(rig, estimate) / 2)
        >>> isinstance(Quieter(), fb.Method)
        True
    """

    filters: Filters
    variation: Callable[[Spectra], Complex[Array, "ear later_frame bin"]] | None = None


class Event(NamedTuple):
    """Something that a report lists apart from the sources, such as the wearer speaking.

    Attributes:
        kind: What happened, in a word or two.
        start_s: When it began, from the start of the recording.
        end_s: When it ended.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.Event("door", 1.5, 2.0).kind
        'door'
    """

    kind: str
    start_s: float
    end_s: float


class Stretch(NamedTuple):
    """A part of a recording with one estimate.

    Attributes:
        stop: The chunk of 256 ms before which it ends.
        estimate: An `Estimate`, or whatever the method's own `plan` takes.
        sources: What the report lists for it, strongest first.
        minor_sources: Further arrivals for the report.
        events: What else happened in it, timed from the start of the recording.

    Example:
        >>> import fovbsm_jax as fb
        >>> def stretches(self, rig, hops, count):  # One estimate for the whole recording.
        ...     yield fb.Stretch(-(-count // 16), fb.Estimate(), [], [])
        >>> next(stretches(None, None, None, count=40)).stop
        3
    """

    stop: int
    estimate: Any
    sources: list[dict[str, Any]]
    minor_sources: list[dict[str, Any]]
    events: tuple[Event, ...] = ()


class Moment(NamedTuple):
    """One hop of a stream, as a tracker sees it.

    Attributes:
        spectra: The newest frame and the four before it, oldest first.
        sounding: False in a pause.
        hops_done: How many hops came before this one.
        phase: Counts 0 to 3 and round again. The stream turns the head at 2 and solves at 3, so
            heavy work is best done at 0 and 1.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> def follow(self, rig, level, estimate, moment):  # The track is a running level.
        ...     newest = abs(moment.spectra[:, -1]).mean()
        ...     return 0.75 * level + 0.25 * newest, estimate, False
        >>> moment = fb.Moment(np.ones((5, 5, 257)), sounding=True, hops_done=0, phase=0)
        >>> float(follow(None, None, 0.0, fb.Estimate(), moment)[0])
        0.25
    """

    spectra: Spectra
    sounding: Bool[Array, ""]
    hops_done: Int[Array, ""]
    phase: Int[Array, ""]


# Checks on what a method returns, with messages that name the method and the part.


def _parts(estimate: Estimate) -> dict[str, Any]:
    parts = {name: x for name, x in estimate._asdict().items() if name != "sources"}
    if estimate.sources is not None:
        parts |= {f"sources.{name}": x for name, x in estimate.sources._asdict().items()}
    return {name: x for name, x in parts.items() if x is not None}


def _fills(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    return len(shape) == len(full) and all(x in (1, y) for x, y in zip(shape, full, strict=True))


def check_shapes(method: str, rig: Rig, estimate: Any) -> Estimate:
    """The estimate in the rig's precision, if every part has a shape that the solve takes."""
    if not isinstance(estimate, Estimate):
        raise InputError(
            f"{method}: `estimate` returned {type(estimate).__name__}. Return an Estimate, such "
            "as fb.Estimate(weights=...)."
        )
    if not isinstance(estimate.sources, Sources | None):
        raise InputError(f"{method}: the estimate's sources must be fb.Sources.")
    count = 0
    if estimate.sources is not None:
        count = max(jnp.asarray(estimate.sources.directions).size // 3, 1)
    bins = rig.hop + 1
    # The full shape, and the fewer axes that it may have. An axis of 1 is broadcast.
    layouts = {
        "regularisation": [(bins,), (bins, rig.array.count), ()],
        "phase_share": [(bins,), ()],
        "sources.nearness": [(count,), ()],
        "sources.strengths": [(bins, count), (count,), ()],
    }
    exact = {"weights": (len(rig.grid),), "sources.directions": (count, 3)}
    for name, part in _parts(estimate).items():
        values, allowed = jnp.asarray(part), layouts.get(name, [])
        if values.shape != exact.get(name) and not any(_fills(values.shape, x) for x in allowed):
            raise InputError(
                f"{method}: the estimate's {name} has the shape {values.shape}; it must be "
                f"{exact.get(name) or allowed[0]}."
            )
        if jnp.iscomplexobj(values):
            raise InputError(f"{method}: the estimate's {name} is complex; it must be real.")

    def as_real(part: Any) -> Any:
        return None if part is None else jnp.asarray(part, rig.grid.dtype)

    sources = estimate.sources
    if sources is not None:
        directions, nearness, strengths = map(as_real, sources)
        rows = len(jnp.atleast_2d(strengths))
        sources = Sources(
            directions,
            jnp.broadcast_to(nearness, (count,)),
            jnp.broadcast_to(strengths, (rows, count)),
        )
    return estimate._replace(  # A subclass may carry more.
        weights=as_real(estimate.weights),
        sources=sources,
        regularisation=as_real(estimate.regularisation),
        phase_share=as_real(estimate.phase_share),
    )


def check_values(method: str, estimate: Estimate, time_s: float) -> None:
    """Raise if the estimate for the sound from `time_s` on is not finite, or negative powers."""
    for name, part in _parts(jax.device_get(estimate)).items():
        if not np.isfinite(part).all():
            raise InputError(
                f"{method}: the estimate's {name} has NaN or infinite values, for the sound from "
                f"{time_s:.1f} s on. Guard its divisions and logarithms: bins can be silent."
            )
        if name in ("regularisation", "sources.strengths") and np.any(part < 0):
            raise InputError(f"{method}: the estimate's {name} is negative; it is a power.")


def check_stretches(method: str, stretches: Iterable[Stretch], count: int) -> Iterator[Stretch]:
    """The stretches, if they go forward and cover `count` hops. The last is cut to the end."""
    reached, chunks = 0, -(-count // CHUNK)
    for stretch in stretches:
        if not isinstance(stretch, Stretch):
            raise InputError(
                f"{method}: `stretches` gave {type(stretch).__name__}. Yield fb.Stretch(...)."
            )
        if stretch.stop < reached:
            raise InputError(
                f"{method}: `stretches` went back from chunk {reached} to {stretch.stop}. Count "
                "each `stop` from the start of the recording."
            )
        reached = min(stretch.stop, chunks)
        yield stretch._replace(stop=reached)
        if reached == chunks:
            return
    raise InputError(
        f"{method}: `stretches` ended at chunk {reached} of {chunks}. The last `stop` must be "
        f"count / {CHUNK}, rounded up."
    )


def output_channels(rig: Rig) -> int:
    """Two ears, or the channels of Ambisonics."""
    return rig.design.magnitudes.shape[1]


def check_plan(method: str, rig: Rig, plan: Any) -> Plan:
    """The plan in the rig's precision, if its filters have the right shape."""
    if not isinstance(plan, Plan):
        raise InputError(
            f"{method}: `plan` returned {type(plan).__name__}. Return fb.Plan(filters)."
        )
    if jnp.shape(plan.filters) != (wanted := (rig.hop + 1, output_channels(rig), rig.array.count)):
        raise InputError(
            f"{method}: the plan's filters have the shape {jnp.shape(plan.filters)}; they "
            f"must be (bin, ear, mic) = {wanted}."
        )
    return plan._replace(filters=jnp.asarray(plan.filters, rig.design.whitener.dtype))


def check_variation(
    variation: Callable[[Spectra], Any], spectra: Spectra, ears: int
) -> tuple[Array, Array | None]:
    """What frame-by-frame control adds, and any share of the filters' output that it keeps."""
    added, wanted = variation(spectra), (ears, spectra.shape[1] - HISTORY, spectra.shape[2])
    added, kept = added if isinstance(added, tuple) else (added, None)
    if jnp.shape(added) != wanted:
        raise InputError(
            f"the method's plan: its variation returned the shape {jnp.shape(added)} for spectra "
            f"of {spectra.shape}; it must be (ear, frame, bin) = {wanted}."
        )
    if kept is not None and jnp.shape(kept) != wanted[1:2]:
        raise InputError(
            f"the method's plan: its variation returned shares of the shape {jnp.shape(kept)}; "
            f"there must be one for each of the {wanted[1]} frames."
        )
    return added, kept


def check_hops(method: str, rig: Rig, output: Array, count: int) -> Array:
    """What `render_hops` made of `count` new hops, if it has the right shape."""
    if jnp.shape(output) != (wanted := (output_channels(rig), count, rig.hop)):
        raise InputError(
            f"{method}: `render_hops` returned the shape {jnp.shape(output)}; it must be "
            f"(channel, new hop, sample) = {wanted}."
        )
    return output


def check_output(method: str, samples: np.ndarray) -> np.ndarray:
    """The samples, if they are finite. This catches what compiled tracking cannot report."""
    if not np.isfinite(samples).all():
        raise InputError(
            f"{method}: its estimate or its plan has NaN or infinite values, so the output would "
            "too. Guard its divisions and logarithms: bins can be silent."
        )
    return samples
