"""Causal tracking: evidence that fades, and updates that each search afresh for one source."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.filters.rig import Sources
from fovbsm_jax.locating.evidence import Evidence, unit_trace
from fovbsm_jax.locating.search import Findings
from fovbsm_jax.methods.interface import Moment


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
