"""`focus` as a method: search, learned stage, tracking and frame-by-frame control."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.compiling import stored_jit
from fovbsm_jax.filters.rig import Estimate, Rig, Sources, design_filters
from fovbsm_jax.locating.evidence import Evidence, evidence_shapes, gather_evidence, unit_trace
from fovbsm_jax.locating.search import MOST_SOURCES, Findings, nothing_found, place_source
from fovbsm_jax.methods.focus.controls import Controls, with_floors
from fovbsm_jax.methods.focus.device import prepare_searcher
from fovbsm_jax.methods.focus.plan import make_plan
from fovbsm_jax.methods.focus.refiner import (
    Refiner,
    Summary,
    search_estimate,
    summarise_clip,
    summarise_evidence,
    summarise_found,
)
from fovbsm_jax.methods.interface import (
    HISTORY,
    Heard,
    Hops,
    Moment,
    Plan,
    Spectra,
    Stretch,
)
from fovbsm_jax.methods.reports import describe_sources
from fovbsm_jax.methods.segments import CutCosts, stretches

# Causal tracking: evidence that fades, and updates that each search afresh for one source.


class Fading(NamedTuple):
    """The share of some evidence that one hop of sound leaves."""

    steady: float
    """In steady sound."""
    per_onset: float
    """A strong onset, such as a new talker's, pushes old sound out: this much per unit of news."""
    least: float

    def kept(self, news: Array, sounding: Array) -> Array:
        """`news` is the weight of this hop's onsets over that of all that are remembered."""
        return jnp.where(sounding, jnp.maximum(self.steady - self.per_onset * news, self.least), 1)


# Time constants of 0.13 and 0.2 s. The rest was tuned on validation scenes of talkers in turn.
_ENERGY = Fading(steady=0.88, per_onset=1.5, least=0.4)
_ONSETS = Fading(steady=0.92, per_onset=0.5, least=0.8)
# 0.4 s: the balance needs more frames than the search, since it has no model to lean on.
_PLAIN = Fading(steady=0.96, per_onset=1.5, least=0.4)


_NEWS = 0.1
"""The scene may have changed when the onsets' covariance has moved this far (squared, in the mean
band). On four simulated scenes, this spared three updates in four at no cost in error."""
_LONGEST_WAIT = 24
"""Hops of sound after which there is an update in any case: 384 ms."""


class Pace(NamedTuple):
    """When a stream searches and solves again. That is most of its work, and seldom needed."""

    seen: Complex[Array, "band mic mic"]
    """The onsets' covariance at the last update."""
    waited: Int[Array, ""]
    """Hops of sound since then."""
    updates: Int[Array, ""]
    due: Bool[Array, ""]
    """Whether these four hops make an update."""


def start_pace(evidence: Evidence) -> Pace:
    """The first sound is due at once."""
    none = jnp.zeros((), jnp.int32)
    return Pace(unit_trace(evidence.onsets)[0], none + _LONGEST_WAIT - 1, none, none > 0)


def keep_pace(pace: Pace, evidence: Evidence, moment: Moment, always: bool = False) -> Pace:
    """The pace one hop later. Whether to update is decided in the first hop of each four."""
    onsets, waited = unit_trace(evidence.onsets)[0], pace.waited + moment.sounding
    moved = jnp.mean(jnp.sum(power(onsets - pace.seen), (1, 2)))
    decides = moment.phase == 0
    starts = decides & (always | (moved > _NEWS) | (waited >= _LONGEST_WAIT))
    return Pace(
        jnp.where(starts, onsets, pace.seen),
        jnp.where(starts, 0, waited),
        pace.updates + starts,
        jnp.where(decides, starts, pace.due),
    )


class FocusTrack(NamedTuple):
    """What a stream knows."""

    evidence: Evidence
    findings: Findings
    sources: Sources
    gains: Float[Array, " source"]
    pace: Pace


def remember(old: Evidence, new: Evidence, sounding: Array) -> Evidence:
    """The old evidence, faded, and the new. Nothing fades in a pause."""
    news = unit_trace(new.onsets)[1].sum() / (unit_trace(old.onsets)[1].sum() + 1e-30)
    energy, onsets = _ENERGY.kept(news, sounding), _ONSETS.kept(news, sounding)
    return Evidence(
        onsets * old.onsets + new.onsets,
        energy * old.energy + new.energy,
        onsets**2 * old.squares + new.squares,
        _PLAIN.kept(news, sounding) * old.plain + new.plain,
        onsets * old.rises + new.rises,
    )


# The method.


_prepare_searcher = stored_jit(prepare_searcher)


@jax.tree_util.register_pytree_node_class
class _ControlledEstimate(Estimate):
    """An `Estimate` that also carries the other controls, from `estimate` to `plan`."""

    others: tuple

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "_ControlledEstimate":
        estimate = cls(*children[0])
        estimate.others = children[1]
        return estimate

    def tree_flatten(self) -> tuple[tuple, None]:
        return (Estimate(*self), self.others), None

    def _replace(self, **changes: Any) -> Estimate:  # type: ignore[override]
        """The controls hold for as long as there are weights, and as many sources."""
        new = Estimate(*self)._replace(**changes)
        old_sources, new_sources = (x.sources and jnp.shape(x.sources[0]) for x in (self, new))
        if new.weights is None or new_sources != old_sources:
            return new
        return self.tree_unflatten(None, (new, self.others))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Focus:
    """Point sources over a diffuse field. With no `network` it is `focus-search`."""

    network: Refiner | None = None
    most_sources: int = field(default=MOST_SOURCES, metadata={"static": True})
    searcher: Any = None
    """The `Searcher` for the rig, which `prepare` adds."""

    @property
    def first_revision(self) -> bool:
        """Such a network sounds as it always did: far-field ears, and an update every 64 ms."""
        return self.network is not None and self.network.revision == 1

    @property
    def default_near_field(self) -> bool:
        return not self.first_revision

    @property
    def glides_briskly(self) -> bool:
        return not self.first_revision

    def prepare(self, rig: Rig) -> "Focus":
        return dataclasses.replace(self, searcher=_prepare_searcher(rig))

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        """What the steady filters are solved for. `plan` adds the balance and the variation."""
        if self.searcher is None:
            return dataclasses.replace(self, searcher=prepare_searcher(rig)).estimate(rig, spectra)
        summary = summarise_clip(rig, self.searcher, spectra, self.most_sources)
        controls = self._controls(rig, summary)
        if isinstance(controls, Estimate):
            return controls
        return _ControlledEstimate.tree_unflatten(None, (controls.estimate, controls[1:]))

    def plan(self, rig: Rig, estimate: Estimate | Controls) -> Plan:
        if isinstance(estimate, _ControlledEstimate):
            estimate = Controls(Estimate(*estimate), *estimate.others)
        if isinstance(estimate, Estimate):
            return Plan(design_filters(rig, estimate))
        return make_plan(rig, self.searcher or prepare_searcher(rig), estimate)

    def _controls(self, rig: Rig, summary: Summary) -> Estimate | Controls:
        if self.network is None:
            return search_estimate(rig, summary)
        controls = self.network(rig, summary)
        return controls if self.first_revision else with_floors(rig, self.searcher.traits, controls)

    def stretches(self, rig: Rig, hops: Hops, count: int) -> Iterator[Stretch]:
        _listen.ahead(self, rig, evidence_shapes(rig))
        listen = functools.partial(_listen, self, rig)
        return stretches(rig, self.searcher, listen, hops, count, CutCosts())

    def start_track(self, rig: Rig) -> tuple[FocusTrack, Any]:
        silence = jnp.zeros((rig.array.count, HISTORY + 1, rig.hop + 1), rig.design.whitener.dtype)
        evidence = gather_evidence(rig, self.searcher.bin_whitener, silence)
        found = nothing_found(self.searcher, self.most_sources)
        return self._conclude(rig, evidence, found, start_pace(evidence))

    def follow(
        self, rig: Rig, track: FocusTrack, estimate: Any, moment: Moment
    ) -> tuple[FocusTrack, Any, Array]:
        """Every hop adds evidence. In an update, one hop searches and the next estimates."""
        counts = moment.sounding & (moment.hops_done > 0)
        new = gather_evidence(rig, self.searcher.bin_whitener, moment.spectra, counts)
        evidence = remember(track.evidence, new, moment.sounding)
        pace = keep_pace(track.pace, evidence, moment, always=self.first_revision)
        track = track._replace(evidence=evidence, pace=pace)

        def search() -> tuple[FocusTrack, Any]:
            slot = (pace.updates - 1) % self.most_sources
            found = place_source(rig, self.searcher, evidence.of_onsets, track.findings, slot)
            return track._replace(findings=found), estimate

        def conclude() -> tuple[FocusTrack, Any]:
            return self._conclude(rig, evidence, track.findings, pace)

        step = jnp.where(pace.due, moment.phase, 2)
        later, newest = jax.lax.switch(step, (search, conclude, lambda: (track, estimate)))
        return later, newest, step == 1

    def _conclude(
        self, rig: Rig, evidence: Evidence, found: Findings, pace: Pace
    ) -> tuple[FocusTrack, Any]:
        summary = summarise_found(rig, self.searcher, evidence, found)
        track = FocusTrack(evidence, found, summary.sources, summary.gains, pace)
        return track, self._controls(rig, summary)

    def heard(self, track: FocusTrack) -> Heard:
        return describe_sources(track.sources, track.gains)


@stored_jit
def _listen(focus: Focus, rig: Rig, evidence: Evidence) -> tuple[Any, Sources, Array]:
    summary = summarise_evidence(rig, focus.searcher, evidence, focus.most_sources)
    return focus._controls(rig, summary), summary.sources, summary.gains
