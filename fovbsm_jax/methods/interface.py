"""What a method is: `Method`, and the records that its optional parts take and give.

`Adapter` in `engine.py` declares those parts. A method inherits from nothing: having the functions
is enough.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from fovbsm_jax.filters.rig import Estimate, Rig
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
