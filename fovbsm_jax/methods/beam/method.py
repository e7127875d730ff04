"""`beam` as a method: the search says where the sources are, and `render.py` makes the sound."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fovbsm_jax.compiling import stored_jit
from fovbsm_jax.filters.ambisonics import ambisonic_encoder, is_ambisonic
from fovbsm_jax.filters.rig import Estimate, Rig, Sources, design_filters
from fovbsm_jax.locating.evidence import (
    Evidence,
    Onsets,
    clip_evidence,
    evidence_shapes,
    gather_evidence,
)
from fovbsm_jax.locating.search import (
    FINE_STEPS,
    MOST_SOURCES,
    QUICK_STEPS,
    Findings,
    SearchTables,
    as_talkers,
    find_sources,
    search_tables,
)
from fovbsm_jax.locating.tracking import (
    SourceTrack,
    add_onsets,
    has_news,
    search_next,
    start_tracking,
)
from fovbsm_jax.methods.beam.network import BeamNetwork, Constants
from fovbsm_jax.methods.beam.render import analyse
from fovbsm_jax.methods.beam.streaming import Memory, advance, start_memory
from fovbsm_jax.methods.beam.tables import ArrayTables, array_tables
from fovbsm_jax.methods.beam.wearer import BeamWithWearer
from fovbsm_jax.methods.engine import adapt
from fovbsm_jax.methods.fixed import TUNED_REGULARISATION
from fovbsm_jax.methods.interface import Heard, Hops, Moment, Plan, Spectra, Stretch
from fovbsm_jax.methods.reports import describe_sources
from fovbsm_jax.methods.segments import CutCosts, stretches


class BeamTrack(NamedTuple):
    """What a stream knows, and the talkers that it last made of that."""

    search: SourceTrack
    talkers: Sources


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Beam:
    """Its `Estimate` holds the sources. Solved as it stands, that gives the steady filters."""

    network: BeamNetwork
    most_sources: int = field(default=MOST_SOURCES, metadata={"static": True})
    search: Any = None
    """This and `array` are the tables for the rig, which `prepare` adds."""
    array: Any = None

    makes_ambisonics: ClassVar[bool] = True

    def with_voice(self, voice: Any, gain: float) -> BeamWithWearer:
        return BeamWithWearer(adapt("beam", self), voice, gain)

    def prepare(self, rig: Rig) -> "Beam":
        search, array = _tables(rig, self.network.constants)
        return dataclasses.replace(self, search=search, array=array)

    def _talkers(self, rig: Rig, found: Findings) -> Sources:
        return as_talkers(rig, found, *self.network.constants.reflections)

    def _as_estimate(self, rig: Rig, talkers: Sources) -> Estimate:
        regularisation = jnp.maximum(rig.design.regularisation, TUNED_REGULARISATION)
        return Estimate(None, talkers, regularisation)

    def _find(self, rig: Rig, onsets: Onsets) -> Findings:
        """Harmonics of a high order show an error of a few degrees far more than ears do."""
        steps = FINE_STEPS if is_ambisonic(rig) else QUICK_STEPS
        criterion = self.network.constants.search_criterion
        return find_sources(rig, self.search, onsets, self.most_sources, criterion, steps)

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        if self.search is None:
            return self.prepare(rig).estimate(rig, spectra)
        onsets = clip_evidence(rig, self.search.bin_whitener, spectra).of_onsets
        found = self._find(*jax.lax.stop_gradient((rig, onsets)))
        return self._as_estimate(rig, self._talkers(rig, found))

    def stretches(self, rig: Rig, hops: Hops, count: int) -> Iterator[Stretch]:
        _listen.ahead(self, rig, evidence_shapes(rig))
        listen = functools.partial(_listen, self, rig)
        costs = CutCosts(*np.asarray(self.network.constants.cut_costs))
        return stretches(rig, self.search, listen, hops, count, costs)

    def start_track(self, rig: Rig) -> tuple[BeamTrack, Estimate]:
        search = start_tracking(rig, self.search, self.most_sources)
        talkers = self._talkers(rig, search.findings)
        return BeamTrack(search, talkers), self._as_estimate(rig, talkers)

    def follow(
        self, rig: Rig, track: BeamTrack, estimate: Estimate, moment: Moment
    ) -> tuple[BeamTrack, Estimate, Array]:
        """Every hop adds its onsets, and one in four may search."""
        counts = moment.sounding & (moment.hops_done > 0)
        new = gather_evidence(rig, self.search.bin_whitener, moment.spectra, counts).of_onsets
        known = add_onsets(track.search, new, self.network.constants.remembered_onsets)

        def searched() -> BeamTrack:
            later = search_next(rig, self.search, known, self.network.constants.search_criterion)
            return BeamTrack(later, self._talkers(rig, later.findings))

        due = (moment.phase == 0) & has_news(known)
        track = jax.lax.cond(due, searched, lambda: BeamTrack(known, track.talkers))
        return track, self._as_estimate(rig, track.talkers), due

    def heard(self, track: BeamTrack) -> Heard:
        talkers, gains = jax.device_get((track.talkers, track.search.findings.gains))
        return describe_sources(*_strongest_first(talkers, gains))

    def plan(self, rig: Rig, estimate: Estimate) -> Plan:
        if is_ambisonic(rig):
            return Plan(ambisonic_encoder(rig, estimate.regularisation))
        return Plan(design_filters(rig, estimate))

    def start_output(self, rig: Rig, estimate: Estimate, head_deg: Array) -> Memory:
        sources: Any = estimate.sources
        return start_memory(rig, self.array, sources)

    def render_hops(
        self, rig: Rig, memory: Memory, estimate: Estimate, hops: Array, head_deg: Array
    ) -> tuple[Memory, Array]:
        sources: Any = estimate.sources
        return advance(self.network, rig, self.array, memory, sources, analyse(hops), head_deg)


@stored_jit
def _tables(rig: Rig, constants: Constants) -> tuple[SearchTables, ArrayTables]:
    return search_tables(rig), array_tables(rig, constants)


def _strongest_first(sources: Sources, gains: Array) -> tuple[Sources, Array]:
    order = (-gains * (sources.strengths[0] > 0)).argsort()
    directions, nearness, strengths = sources
    return Sources(directions[order], nearness[order], strengths[:, order]), gains[order]


@stored_jit
def _listen(beam: Beam, rig: Rig, evidence: Evidence) -> tuple[Estimate, Sources, Array]:
    found = beam._find(rig, evidence.of_onsets)
    talkers = beam._talkers(rig, found)
    return beam._as_estimate(rig, talkers), *_strongest_first(talkers, found.gains)
