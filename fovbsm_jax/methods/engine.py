"""A method made ready for one rig, with stand-ins for the optional parts that it lacks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np

from fovbsm_jax.filters.rig import Rig, design_filters
from fovbsm_jax.methods.interface import Hops, Method, Plan, Stretch, Tracks
from fovbsm_jax.methods.windows import Unchanging, Windowed, listens


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Constant:
    """Carries an object that is not a pytree of arrays into compiled code, as a constant."""

    wrapped: Any
    foreign: ClassVar[bool] = True

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "wrapped"), name)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Engine:
    """A method and its rig. It is a pytree, so it goes into compiled functions as an argument.

    The method's own attributes, such as `network`, can be read from the engine too.

    Attributes:
        method: The method's name.
        rig: The array, the HRTFs and the rate.
        estimator: The method itself.
        listens: False if its estimate is the same for every recording.

    Example:
        >>> import fovbsm_jax as fb
        >>> engine = fb.Renderer("bsm", "aria5").engine
        >>> engine.method, engine.listens, engine.rig.rate_hz
        ('bsm', False, 16000)
    """

    method: str = field(metadata={"static": True})
    rig: Rig
    estimator: Any
    listens: bool = field(metadata={"static": True})

    def __getattr__(self, name: str) -> Any:
        if name in ("network", "searcher", "view", "most_sources"):
            return getattr(self.estimator, name, None)
        raise AttributeError(f"an Engine has no attribute {name!r}")

    @property
    def _stand_in(self) -> Windowed | Unchanging:
        return (Windowed if self.listens else Unchanging)(self.method, self.estimator)

    @property
    def tracker(self) -> Tracks:
        """What follows a stream: the method, or else its estimates on the recent frames."""
        return self.estimator if hasattr(self.estimator, "follow") else self._stand_in

    def stretches(self, hops: Hops, count: int) -> Iterator[Stretch]:
        """The estimates for a recording, in order.

        Args:
            hops: Given a size, yields the recording as blocks (mic, hop, sample) of so many hops.
            count: The recording's length in hops.

        Returns:
            The stretches, which leave no gap.
        """
        source = self.estimator if hasattr(self.estimator, "stretches") else self._stand_in
        return source.stretches(self.rig, hops, count)

    def plan(self, rig: Rig, estimate: Any) -> Plan:
        """The filters, and any frame-by-frame control, for an estimate.

        Args:
            rig: The engine's, with the head as it is turned.
            estimate: That of a stretch or of the tracker.

        Returns:
            The method's own plan, or else the solve's filters.
        """
        if hasattr(self.estimator, "plan"):
            return self.estimator.plan(rig, estimate)
        return Plan(design_filters(rig, estimate))


def start_engine(name: str, method: Method, rig: Rig) -> Engine:
    """Prepare the method for the rig, and check the shapes of what it returns."""
    estimator: Any = method.prepare(rig) if hasattr(method, "prepare") else method
    if not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(estimator)):
        estimator = _Constant(estimator)
    tracks = hasattr(estimator, "follow") and hasattr(estimator, "stretches")
    return jax.device_put(Engine(name, rig, estimator, tracks or listens(name, estimator, rig)))
