"""A method made ready for one array, one HRTF set and one rate."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import jax
from jaxtyping import Array, Complex

from fovbsm_jax.filters.masks import FieldOfView, hard_mask, soft_mask
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.focus.refiner import Refined
from fovbsm_jax.methods.focus.search import Searcher
from fovbsm_jax.methods.focus.summary import Summary, search_estimate

Method = Literal["bsm", "fov", "net", "focus", "focus-search"]
METHODS: tuple[Method, ...] = get_args(Method)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Engine:
    """A pytree, so that it goes into compiled functions as an argument."""

    method: Method = field(metadata={"static": True})
    rig: Rig
    searcher: Searcher | None = None
    network: Any = None
    view: FieldOfView | None = None
    """The fixed field of view of `fov`."""
    most_sources: int = field(default=3, metadata={"static": True})

    def fixed_estimate(self) -> Estimate:
        """What the method says without hearing anything."""
        return Estimate(None if self.view is None else hard_mask(self.view, self.rig.grid))

    def view_estimate(
        self, spectra: Complex[Array, "mic frame bin"]
    ) -> tuple[FieldOfView, Estimate]:
        """`net`: the predicted field of view, and its soft mask."""
        view = jax.tree.map(lambda x: x[0], self.network(spectra[None]))
        return view, Estimate(soft_mask(view, self.rig.grid))

    def source_estimate(self, summary: Summary) -> Estimate | Refined:
        """`focus`: the learned stage's controls, or for `focus-search` the fitted model."""
        if self.network is None:
            return search_estimate(self.rig, summary)
        return self.network(self.rig, summary)
