"""How `beam` learns: on its waveform, with the sources that the search finds in each scene."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fovbsm_jax.acoustics.numerics import TINY, power
from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.filters.rig import Estimate, Rig, Sources, design_filters
from fovbsm_jax.locating.evidence import clip_evidence
from fovbsm_jax.locating.search import (
    SearchTables,
    as_talkers,
    find_sources,
    search_tables,
)
from fovbsm_jax.methods.beam.network import BeamNetwork, Constants
from fovbsm_jax.methods.beam.render import render_clip
from fovbsm_jax.methods.beam.tables import (
    ArrayTables,
    EarTables,
    Encoder,
    Talkers,
    array_tables,
    output_tables,
    talker_responses,
)
from fovbsm_jax.methods.interface import Plan, Spectra
from fovbsm_jax.methods.learning import Batch, Learning, Terms
from fovbsm_jax.metrics.direct import direct_errors
from fovbsm_jax.metrics.nmse import nmse_db
from fovbsm_jax.metrics.timbre import timbre_errors

_WHOLE_FRAMES = slice(1, -2)
"""The frames that the edges of a crop do not touch."""
_DULLNESS_COST = 2.0
"""Too little treble costs this much more than too much, which offsets the NMSE's pull."""
_COMPRESSION = 0.3
"""Loudness grows with about this power of intensity."""


class RigTables(NamedTuple):
    """What is worked out once for a device."""

    search: SearchTables | None
    array: ArrayTables
    ears: EarTables | Encoder


class Located(NamedTuple):
    """What the search found in a scene."""

    sources: Sources
    talkers: Talkers


def _bare(rig: Rig, *parts: str) -> Rig:
    """Without the parts whose shapes differ between devices, so that they share compiled code."""
    return dataclasses.replace(rig, **dict.fromkeys(parts))  # type: ignore[arg-type]


@jax.jit
def _tables(rig: Rig) -> tuple[ArrayTables, EarTables | Encoder]:
    array = array_tables(rig, Constants(horizon_lift_db=0))  # Training would learn to undo a lift.
    return array, output_tables(rig, array)


_search_tables = jax.jit(search_tables)


def _compressed_error(output: Spectra, reference: Spectra) -> Array:
    """The mean error of loudness, point by point, over the mean loudness."""
    floor = 1e-8 * power(reference).mean() + TINY
    heard, wanted = ((power(x) + floor) ** (_COMPRESSION / 2) for x in (output, reference))
    return jnp.mean((heard - wanted) ** 2) / jnp.mean(wanted**2)


def _scene_losses(rig: Rig, binaural: Float[Array, "2 sample"], scene: Batch) -> Terms:
    output, reference = (stft(x, rig.hop)[:, _WHOLE_FRAMES] for x in (binaural, scene.ears))
    timbre = timbre_errors(output, reference, rig.frequencies_hz)
    terms = {
        "nmse": nmse_db(output, reference, rig.frequencies_hz).mean(),
        "colouration": timbre["colouration_db"],
        "treble": jnp.maximum(timbre["treble_db"], -_DULLNESS_COST * timbre["treble_db"]),
        "coherence": timbre["coherence_error"],
        "band_ild": timbre["band_ild_error_db"],
        "compressed": _compressed_error(output, reference),
    }
    if scene.dry is None:
        return terms
    direct, known = direct_errors(binaural, scene.ears, scene.dry, rig.rate_hz), scene.dry.any()
    return terms | {
        "direct_colouration": known * direct["direct_colouration_db"],
        "direct_ild": known * direct["direct_ild_error_db"],
        "direct_ipd": known * direct["direct_ipd_error_deg"],
    }


class BeamLearning(Learning):
    """The summary is where the sources are, and the device's responses to them."""

    summary_version = f"beam 2, {Constants().criterion}, {Constants().reflections}"

    def build(self, seed: int, dtype: Any = None) -> BeamNetwork:
        return BeamNetwork(seed)

    def outline(self, dtype: Any = None) -> BeamNetwork:
        return BeamNetwork()

    def context(self, rig: Rig) -> RigTables:
        return RigTables(_search_tables(_bare(rig, "hrtf")), *_tables(_bare(rig, "array", "hrtf")))

    def summarise(self, rig: Rig, context: RigTables, spectra: Spectra) -> Located:
        assert context.search is not None
        onsets = clip_evidence(rig, context.search.bin_whitener, spectra).of_onsets
        constants = Constants()
        found = find_sources(rig, context.search, onsets, criterion=constants.search_criterion)
        sources = as_talkers(rig, found, *constants.reflections)
        return Located(sources, talker_responses(rig, sources))

    def reduce(self, rig: Rig, context: RigTables) -> tuple[Rig, RigTables]:
        return _bare(rig, "array", "hrtf", "design"), context._replace(search=None)

    def _binaural(self, module: BeamNetwork, rig: Rig, context: RigTables, scene: Batch) -> Array:
        tables = context.array, context.ears, scene.summary.talkers
        return render_clip(module, rig.rate_hz, *tables, scene.microphones)

    def losses(self, module: BeamNetwork, rig: Rig, context: RigTables, batch: Batch) -> Terms:
        def one_scene(scene: Batch) -> Terms:
            return _scene_losses(rig, self._binaural(module, rig, context, scene), scene)

        return jax.vmap(one_scene)(batch)

    def attempt(
        self, module: BeamNetwork, rig: Rig, context: RigTables, scene: Batch
    ) -> tuple[Estimate, Plan]:
        estimate = Estimate(sources=scene.summary.sources)
        return estimate, Plan(design_filters(rig, estimate))

    def output(
        self, module: BeamNetwork, rig: Rig, context: RigTables, scene: Batch, plan: Plan
    ) -> Spectra:
        return stft(self._binaural(module, rig, context, scene), rig.hop)
