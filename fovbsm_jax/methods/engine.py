"""The one adapter, which declares every optional part of a method, and a method with its rig."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Estimate, Rig, Sources, design_filters
from fovbsm_jax.filters.solve import REGULARISATION
from fovbsm_jax.methods.interface import (
    Heard,
    Hops,
    Moment,
    Plan,
    Spectra,
    Stretch,
    check_plan,
    check_shapes,
    check_stretches,
)
from fovbsm_jax.methods.reports import describe_sources
from fovbsm_jax.methods.windows import Unchanging, Windowed, listens

Part = TypeVar("Part", bound=Callable)
OPTIONAL_PARTS: list[str] = []
"""Their names, as `Adapter` declares them."""
_NEEDS = {"follow": "start_track", "render_hops": "start_output"}
_BESIDE_FOLLOW = ("start_track", "heard", "happening")
"""These read the method's own track, so they mean nothing without its `follow`."""


def _optional(default: Part) -> Part:
    """Declare a function that a method may have. The body serves a method that has not."""
    OPTIONAL_PARTS.append(name := default.__name__)

    @functools.wraps(default)
    def part(self: "Adapter", *arguments: Any) -> Any:
        if name in self.parts:
            return getattr(self.method, name)(*arguments)
        return default(self, *arguments)

    return cast(Part, part)


class _Attribute:
    """Declare an attribute that a method may have, with its default."""

    def __init__(self, default: Any) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        OPTIONAL_PARTS.append(name)

    def __get__(self, adapter: Any, owner: type) -> Any:
        given = adapter is not None and self.name in adapter.parts
        return getattr(adapter.method, self.name) if given else self.default


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Constant:
    """Carries an object that is not a pytree of arrays into compiled code, as a constant."""

    wrapped: Any
    foreign: ClassVar[bool] = True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adapter:
    """A method with every optional part: its own where it has one, or else the default below."""

    name: str = field(metadata={"static": True})
    held: Any
    parts: tuple[str, ...] = field(metadata={"static": True})
    """The optional parts that are the method's own."""
    listens: bool = field(default=True, metadata={"static": True})

    default_regularisation = _Attribute(REGULARISATION)
    """The rig's λ, unless the user gives one."""
    default_near_field = _Attribute(True)
    """Whether near sources get near-field ears, unless the user says."""
    one_array = _Attribute(False)
    """Whether it needs all the microphones that it was made for."""
    makes_ambisonics = _Attribute(False)
    """Whether it serves a rig whose ears are spherical harmonics."""
    glides_briskly = _Attribute(False)
    """Whether a stream reaches new filters in four equal steps, sooner than it otherwise does."""
    # These only inform: `Engine` shows them.
    network = _Attribute(None)
    searcher = _Attribute(None)
    view = _Attribute(None)
    most_sources = _Attribute(None)

    @property
    def method(self) -> Any:
        """The object that was wrapped."""
        return self.held.wrapped if isinstance(self.held, _Constant) else self.held

    @property
    def makes_audio(self) -> bool:
        """Whether `render_hops` takes the place of the plan and the mixer."""
        return "render_hops" in self.parts

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        """The one function that every method has."""
        return self.method.estimate(rig, spectra)

    # Before any sound. Each gives a method, and none is traced.

    @_optional
    def with_voice(self, voice: Any, gain: float) -> Any:
        """For a method that treats the wearer itself: with a `Voice` or None, and a linear gain.

        Any other method is wrapped by `with_wearer`.
        """
        return self

    @_optional
    def for_microphones(self, mics: tuple[int, ...]) -> Any:
        """For these of the array's microphones, when others have failed. They may repeat."""
        return self

    @_optional
    def prepare(self, rig: Rig) -> Any:
        """With the work that depends on the rig alone done. `InputError` if it cannot serve it."""
        return self

    # One window of sound.

    @_optional
    def observe(self, rig: Rig, spectra: Spectra) -> tuple[Estimate, Any]:
        """`estimate`, and a pytree of details for the report."""
        estimate = check_shapes(self.name, rig, self.estimate(rig, spectra))
        return estimate, estimate.sources

    @_optional
    def describe(self, details: Any) -> Heard:
        """The details as rows of the report. Not traced."""
        if details is None:
            return [], []
        directions, nearness, strengths = jax.device_get(details)
        order = np.argsort(-strengths.mean(0))
        ranked = Sources(directions[order], nearness[order], strengths[:, order])
        return describe_sources(ranked, np.ones(len(order)))

    # Tracking.

    @property
    def _windows(self) -> Windowed | Unchanging:
        return (Windowed if self.listens else Unchanging)(self)

    @_optional
    def stretches(self, rig: Rig, hops: Hops, count: int) -> Iterator[Stretch]:
        """The estimates for a whole recording of `count` hops, in order. Not traced."""
        return self._windows.stretches(rig, hops, count)

    @_optional
    def start_track(self, rig: Rig) -> tuple[Any, Any]:
        """A stream's track, which is any pytree, and the estimate before any sound."""
        return self._windows.start_track(rig)

    @_optional
    def follow(self, rig: Rig, track: Any, estimate: Any, moment: Moment) -> tuple[Any, Any, Array]:
        """The track and the estimate one hop later, and whether the estimate has changed."""
        return self._windows.follow(rig, track, estimate, moment)

    @_optional
    def heard(self, track: Any) -> Heard:
        """The track as rows of the report. Not traced."""
        return ([], []) if "follow" in self.parts else self._windows.heard(track)

    @_optional
    def happening(self, track: Any) -> list[str]:
        """The kinds of event that are under way in a stream. Not traced."""
        return []

    # From an estimate to sound.

    @_optional
    def plan(self, rig: Rig, estimate: Any) -> Plan:
        """The filters and any frame-by-frame control. `rig` has the head as it is turned now."""
        return Plan(design_filters(rig, check_shapes(self.name, rig, estimate)))

    @_optional
    def start_output(self, rig: Rig, estimate: Any, head_deg: Float[Array, "3"]) -> Any:
        """The memory of `render_hops` before any sound: a pytree of arrays."""
        return None

    @_optional
    def render_hops(
        self,
        rig: Rig,
        memory: Any,
        estimate: Any,
        hops: Float[Array, "mic hop_before_and_new n"],
        head_deg: Float[Array, "new 3"],
    ) -> tuple[Any, Float[Array, "channel new n"]]:
        """The memory after the new hops, and as many hops of output, one hop late.

        `rig` is not turned. A method without this part is rendered by the mixer, from its plan.
        """
        raise InputError(f"{self.name} has no `render_hops`; the mixer renders its plan.")


def adapt(name: str, method: Any) -> Adapter:
    """Wrap a method. This is the only place that looks for its optional parts."""
    if isinstance(method, Adapter):
        return method
    parts = [part for part in OPTIONAL_PARTS if hasattr(method, part)]
    for part, needed in _NEEDS.items():
        if part in parts and needed not in parts:
            raise InputError(f"{name} has `{part}`, so it needs `{needed}` too.")
    if "follow" not in parts:
        parts = [part for part in parts if part not in _BESIDE_FOLLOW]
    traceable = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(method))
    return Adapter(name, method if traceable else _Constant(method), tuple(parts))


def prepared(method: Adapter, rig: Rig) -> Adapter:
    """The method ready for this rig, with the shapes of what it estimates checked."""
    method = adapt(method.name, method.prepare(rig))
    tracks = "follow" in method.parts and "stretches" in method.parts
    return dataclasses.replace(method, listens=tracks or listens(method, rig))


@dataclass(frozen=True)
class Engine:
    """A method and its rig. It is a pytree, so it goes into compiled functions as an argument.

    Attributes:
        method: The method's name.
        rig: The array, the HRTFs and the rate.
        estimator: The method itself.
        listens: False if its estimate is the same for every recording.
        least_regularisation: The floor under an estimate's own λ, if the user has given one.
        tracker: The method with every optional part, its own or the default.

    Example:
        >>> import fovbsm_jax as fb
        >>> engine = fb.Renderer("bsm", "aria5").engine
        >>> engine.method, engine.listens, engine.rig.rate_hz
        ('bsm', False, 16000)
    """

    method: str
    rig: Rig
    estimator: Any
    listens: bool
    least_regularisation: Float[Array, ""] | None = None
    tracker: Any = field(init=False, repr=False)

    def __post_init__(self) -> None:
        adapter = dataclasses.replace(
            adapt(self.method, self.estimator), name=self.method, listens=self.listens
        )
        object.__setattr__(self, "tracker", adapter)
        object.__setattr__(self, "estimator", adapter.method)

    @property
    def network(self) -> Any:
        """The method's network, or None."""
        return self.tracker.network

    @property
    def searcher(self) -> Any:
        """The method's `Searcher`, or None."""
        return self.tracker.searcher

    @property
    def view(self) -> Any:
        """The method's fixed field of view, or None."""
        return self.tracker.view

    @property
    def most_sources(self) -> int | None:
        """The most point sources that the method looks for, or None."""
        return self.tracker.most_sources

    def stretches(self, hops: Hops, count: int) -> Iterator[Stretch]:
        """The estimates for a recording, in order.

        Args:
            hops: Given a size, yields the recording as blocks (mic, hop, sample) of so many hops.
            count: The recording's length in hops.

        Returns:
            The stretches, which leave no gap.
        """
        return check_stretches(self.method, self.tracker.stretches(self.rig, hops, count), count)

    def plan(self, rig: Rig, estimate: Any) -> Plan:
        """The filters, and any frame-by-frame control, for an estimate.

        Args:
            rig: The engine's, with the head as it is turned.
            estimate: That of a stretch or of the tracker.

        Returns:
            The method's own plan, or else the solve's filters.
        """
        if self.least_regularisation is not None:
            estimate = _floored(estimate, self.least_regularisation)
        return check_plan(self.method, rig, self.tracker.plan(rig, estimate))


def _unflatten(_: None, children: Any) -> Engine:
    rig, adapter, least = children
    return Engine(adapter.name, rig, adapter, adapter.listens, least)


jax.tree_util.register_pytree_node(
    Engine, lambda x: ((x.rig, x.tracker, x.least_regularisation), None), _unflatten
)


def _floored(estimate: Any, least: Array) -> Any:
    """With no λ below `least`, in an `Estimate` or in a method's own record that holds one."""

    def floored(part: Any) -> Any:
        if not isinstance(part, Estimate) or part.regularisation is None:
            return part
        return part._replace(regularisation=jnp.maximum(jnp.asarray(part.regularisation), least))

    return jax.tree.map(floored, estimate, is_leaf=lambda part: isinstance(part, Estimate))
