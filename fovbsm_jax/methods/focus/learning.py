"""How the learned stage of `focus` learns.

From revision 2 on it meets the wearer as it does in a renderer: the search does not hear the frames
that are recognised, and the loss is taken on an output in which the voice's own path renders them.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from fovbsm_jax.methods.voice.clip import part_clip
from fovbsm_jax.methods.voice.tables import Tables, prepare_tables


class Context(NamedTuple):
    """What is worked out once for a rig."""

    searcher: Searcher
    wearer: Tables | None


@dataclass(frozen=True)
class FocusLearning(Learning):
    """The summary is the result of the source search, which costs far more than a step."""

    revision: int = 1

    @property
    def summary_version(self) -> str:  # type: ignore[override]
        return "focus 2" if self.revision == 1 else "focus 3, with the wearer"

    def build(self, seed: int, dtype: Any = None) -> Refiner:
        return Refiner(nnx.Rngs(seed), self.revision)

    def context(self, rig: Rig) -> Context:
        return Context(prepare_searcher(rig), None if self.revision == 1 else prepare_tables(rig))

    def summarise(self, rig: Rig, context: Context, spectra: Spectra) -> Lesson:
        separation = None
        if context.wearer is not None:
            spectra, separation = part_clip(rig, context.wearer, spectra)
        return make_lesson(rig, summarise_clip(rig, context.searcher, spectra), separation)

    def reduce(self, rig: Rig, context: Context) -> tuple[Rig, Context]:
        """The plan needs the searcher's whiteners, but not its tables of places."""
        dropped: dict[str, Any] = {"places": None, "table": None}
        return BareRig.of(rig), Context(dataclasses.replace(context.searcher, **dropped), None)

    def losses(self, module: Refiner, rig: Rig, context: Context, batch: Batch) -> Terms:
        def one_scene(scene: Batch) -> Terms:
            _, plan = self.attempt(module, rig, context, scene)
            return scene_losses(rig, scene.summary, plan, scene.microphones, scene.ears)

        return jax.vmap(one_scene)(batch)

    def attempt(
        self, module: Refiner, rig: Rig, context: Context, scene: Batch
    ) -> tuple[Estimate, Plan]:
        lesson: Lesson = scene.summary
        rig = BareRig.of(rig).for_lesson(lesson)
        controls = module(rig, lesson.summary)
        plan = make_plan(rig, context.searcher, controls)
        if lesson.wearer is not None:
            separation: Any = lesson.wearer._replace(others=plan.variation)
            plan = Plan(plan.filters, separation)
        return controls.estimate, plan
