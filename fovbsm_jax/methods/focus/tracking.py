"""Causal tracking: evidence that fades, and one source searched afresh in each update."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from fovbsm_jax.filters.rig import Sources
from fovbsm_jax.methods.focus.evidence import Evidence, unit_trace
from fovbsm_jax.methods.focus.search import Findings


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


class Track(NamedTuple):
    """What a stream knows."""

    evidence: Evidence
    findings: Findings
    sources: Sources
    gains: Float[Array, " source"]


def remember(old: Evidence, new: Evidence, sounding: Array) -> Evidence:
    """The old evidence, faded, and the new. Nothing fades in a pause."""
    news = unit_trace(new.onsets)[1].sum() / (unit_trace(old.onsets)[1].sum() + 1e-30)
    energy, onsets = _ENERGY.kept(news, sounding), _ONSETS.kept(news, sounding)
    return Evidence(
        onsets * old.onsets + new.onsets,
        energy * old.energy + new.energy,
        onsets**2 * old.squares + new.squares,
        _PLAIN.kept(news, sounding) * old.plain + new.plain,
    )
