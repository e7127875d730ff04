"""How the learned stage of `focus` learns. Its context is the rig's searcher."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from flax import nnx

from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.focus.losses import focus_losses
from fovbsm_jax.methods.focus.plan import make_plan
from fovbsm_jax.methods.focus.refiner import Refiner
from fovbsm_jax.methods.focus.search import Searcher, prepare_searcher
from fovbsm_jax.methods.focus.summary import Summary, summarise_clip
from fovbsm_jax.methods.interface import Plan, Spectra
from fovbsm_jax.methods.learning import Batch, Learning, Terms

LATEST_REVISION = 1


@dataclass(frozen=True)
class FocusLearning(Learning):
    """The summary is the result of the source search, which costs far more than a step."""

    revision: int = 1
    summary_version = "focus 1"

    def build(self, seed: int, dtype: Any = None) -> Refiner:
        later = () if self.revision == 1 else (self.revision,)
        return Refiner(nnx.Rngs(seed), *later)

    def context(self, rig: Rig) -> Searcher:
        return prepare_searcher(rig)

    def summarise(self, rig: Rig, context: Searcher, spectra: Spectra) -> Summary:
        return summarise_clip(rig, context, spectra)

    def reduce(self, rig: Rig, context: Searcher) -> tuple[Rig, Searcher]:
        """The plan needs the searcher's whiteners, but not its tables of places."""
        dropped: dict[str, Any] = {"places": None, "table": None}
        return rig, dataclasses.replace(context, **dropped)

    def losses(self, module: Refiner, rig: Rig, context: Searcher, batch: Batch) -> Terms:
        return focus_losses(module, rig, context, batch)

    def attempt(
        self, module: Refiner, rig: Rig, context: Searcher, scene: Batch
    ) -> tuple[Estimate, Plan]:
        refined = module(rig, scene.summary)
        return refined.estimate, make_plan(rig, context, refined)
