"""How the learned stage of `focus` learns.

From revision 2 on it meets the wearer as it does in a renderer: the search does not hear the frames
that are recognised, and the loss is taken on an output in which the voice's own path renders them.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.stft import istft, stft
from fovbsm_jax.filters.apply import reproduced_hrtf
from fovbsm_jax.filters.rig import Estimate, Rig, source_columns
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.focus.device import Searcher, prepare_searcher
from fovbsm_jax.methods.focus.plan import make_plan
from fovbsm_jax.methods.focus.refiner import Refiner, Summary, summarise_clip
from fovbsm_jax.methods.interface import HISTORY, Plan, Spectra
from fovbsm_jax.methods.learning import Batch, Learning, Terms, plan_output
from fovbsm_jax.methods.voice.method import part_clip
from fovbsm_jax.methods.voice.separation import Separation
from fovbsm_jax.methods.voice.tables import Tables, prepare_tables
from fovbsm_jax.metrics.cues import icld_db, stft_ild_db
from fovbsm_jax.metrics.nmse import nmse_db
from fovbsm_jax.metrics.timbre import timbre_errors

# A training scene without its device, so that all devices of one size share a compiled step.
#
# Arrays and HRTF sets come in many shapes, and each shape would be compiled anew. But once the
# search has placed the sources, a plan needs only their responses, and those can be cached with the
# summary.


class SceneSummary(NamedTuple):
    """A summary, the responses for its sources, and what renders any wearer."""

    summary: Summary
    steering: Complex[Array, "bin mic source"]
    ears: Complex[Array, "bin ear source"]
    wearer: Separation | None = None


def summarise_scene(rig: Rig, summary: Summary, wearer: Separation | None = None) -> SceneSummary:
    """Look the sources up in the rig's array and HRTF set."""
    sources = summary.sources._replace(strengths=summary.sources.strengths[:1])
    steering, ears, _ = source_columns(rig, sources)
    return SceneSummary(summary, steering, ears, wearer)


@dataclass(frozen=True)
class _LookedUp:
    """Stands in for an array, and answers with the responses for one scene's sources."""

    located: SceneSummary

    @property
    def count(self) -> int:
        return self.located.steering.shape[1]

    def steering(self, *_: Any) -> Array:
        return self.located.steering


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BareRig(Rig):
    """A rig's grid and design, without its array and its HRTF set."""

    @classmethod
    def of(cls, rig: Rig) -> "BareRig":
        absent: Any = None
        return cls(absent, absent, rig.grid, rig.design, rig.head_deg, rig.rate_hz)

    def for_scene(self, located: SceneSummary) -> "BareRig":
        """The rig that can design filters for this scene's sources, and for no others."""
        looked_up: Any = _LookedUp(located)
        return dataclasses.replace(self, array=looked_up)

    def ears(self, *_: Any, **__: Any) -> Array:
        assert isinstance(self.array, _LookedUp)
        return self.array.located.ears


# The losses of the learned stage of `focus`. It is scored on resynthesised waveforms.

_WHOLE_FRAMES = slice(1, -2)
"""The frames that the edges of a crop do not touch."""
_STEADY_SHARE = 0.25
"""The steady filters' share of the colouration term. They are all that an export holds."""
_DULLNESS_COST = 2.0
"""Too little treble costs this much more than too much, which offsets the NMSE's pull."""

Ears = Complex[Array, "ear frame bin"]


def _source_level_error_db(rig: Rig, located: SceneSummary, filters: Filters) -> Array:
    """The error of the strongest source's level difference above the crossover, or 0 for none."""
    reproduced = reproduced_hrtf(filters, located.steering[..., :1])[..., 0]
    error_db = icld_db(reproduced) - icld_db(located.ears[..., 0])
    present = located.summary.sources.strengths[0, 0] > 0
    return jnp.abs(error_db[rig.design.crossover_bin :]).mean() * present


def _timbre_terms(rig: Rig, output: Ears, steady: Ears, reference: Ears) -> Terms:
    errors = timbre_errors(output, reference, rig.frequencies_hz)
    steady_db = timbre_errors(steady, reference, rig.frequencies_hz)["colouration_db"]
    return {
        "colouration": (1 - _STEADY_SHARE) * errors["colouration_db"] + _STEADY_SHARE * steady_db,
        "treble": jnp.maximum(errors["treble_db"], -_DULLNESS_COST * errors["treble_db"]),
        "coherence": errors["coherence_error"],
        "band_ild": errors["band_ild_error_db"],
    }


def scene_losses(
    rig: Rig,
    located: SceneSummary,
    plan: Plan,
    microphones: Float[Array, "mic sample"],
    ears: Float[Array, "2 sample"],
) -> Terms:
    """NMSE with and without the frame-by-frame part, timbre, coherence and level differences."""
    frequencies_hz, spectra = rig.frequencies_hz, stft(microphones, rig.hop)
    # The steady filters are not blamed for the wearer's frames, which they never render.
    only_wearer: Any = located.wearer
    steady = plan_output(Plan(plan.filters, only_wearer), spectra)[:, HISTORY:]
    waveform = istft(plan_output(plan, spectra)[:, HISTORY:], microphones.shape[-1])
    output, steady, reference = (
        x[:, _WHOLE_FRAMES]
        for x in (stft(waveform, rig.hop), steady, stft(ears, rig.hop)[:, HISTORY:])
    )
    heard_db, wanted_db = (stft_ild_db(x, frequencies_hz) for x in (output, reference))
    return _timbre_terms(rig, output, steady, reference) | {
        "nmse": nmse_db(output, reference, frequencies_hz).mean(),
        "steady": nmse_db(steady, reference, frequencies_hz).mean(),
        "output_ild": jnp.abs(heard_db - wanted_db).mean(),
        "ild": _source_level_error_db(rig, located, plan.filters),
    }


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

    def summarise(self, rig: Rig, context: Context, spectra: Spectra) -> SceneSummary:
        separation = None
        if context.wearer is not None:
            spectra, separation = part_clip(rig, context.wearer, spectra)
        return summarise_scene(rig, summarise_clip(rig, context.searcher, spectra), separation)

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
        located: SceneSummary = scene.summary
        rig = BareRig.of(rig).for_scene(located)
        controls = module(rig, located.summary)
        plan = make_plan(rig, context.searcher, controls)
        if located.wearer is not None:
            separation: Any = located.wearer._replace(others=plan.variation)
            plan = Plan(plan.filters, separation)
        return controls.estimate, plan
