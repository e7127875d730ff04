"""How the learned stage of `focus` learns. Its context is the rig's searcher."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
from flax import nnx

from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.focus.lessons import BareRig, Lesson, make_lesson
from fovbsm_jax.methods.focus.losses import scene_losses
from fovbsm_jax.methods.focus.plan import make_plan
from fovbsm_jax.methods.focus.refiner import Refiner
from fovbsm_jax.methods.focus.search import Searcher, prepare_searcher
from fovbsm_jax.methods.focus.summary import summarise_clip
from fovbsm_jax.methods.interface import Plan, Spectra
from fovbsm_jax.methods.learning import Batch, Learning, Terms


@dataclass(frozen=True)
class FocusLearning(Learning):
    """The summary is the result of the source search, which costs far more than a step."""

    revision: int = 1
    summary_version = "focus 2"

    def build(self, seed: int, dtype: Any = None) -> Refiner:
        return Refiner(nnx.Rngs(seed), self.revision)

    def context(self, rig: Rig) -> Searcher:
        return prepare_searcher(rig)

    def summarise(self, rig: Rig, context: Searcher, spectra: Spectra) -> Lesson:
        return make_lesson(rig, summarise_clip(rig, context, spectra))

    def reduce(self, rig: Rig, context: Searcher) -> tuple[Rig, Searcher]:
        """The plan needs the searcher's whiteners, but not its tables of places."""
        dropped: dict[str, Any] = {"places": None, "table": None}
        return BareRig.of(rig), dataclasses.replace(context, **dropped)

    def losses(self, module: Refiner, rig: Rig, context: Searcher, batch: Batch) -> Terms:
        def one_scene(scene: Batch) -> Terms:
            _, plan = self.attempt(module, rig, context, scene)
            return scene_losses(rig, scene.summary, plan, scene.microphones, scene.ears)

        return jax.vmap(one_scene)(batch)

    def attempt(
        self, module: Refiner, rig: Rig, context: Searcher, scene: Batch
    ) -> tuple[Estimate, Plan]:
        rig = BareRig.of(rig).for_lesson(scene.summary)
        controls = module(rig, scene.summary.summary)
        return controls.estimate, make_plan(rig, context, controls)
