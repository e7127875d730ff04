"""A method that recognises the wearer, and leaves everyone else to the method that it wraps."""

import dataclasses
import math
import numbers
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.compiling.stored import stored_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.engine import Engine, start_engine
from fovbsm_jax.methods.interface import (
    CHUNK,
    PAUSE_RATIO,
    Event,
    Heard,
    Hops,
    Method,
    Moment,
    Plan,
    Spectra,
    Stretch,
)
from fovbsm_jax.methods.voice.enrolled import Voice, load_voice
from fovbsm_jax.methods.voice.mouth import typical_ears
from fovbsm_jax.methods.voice.recognition import TURN_GAP, Activity, judge
from fovbsm_jax.methods.voice.separation import Separation, VoicePath
from fovbsm_jax.methods.voice.signature import Ears, Signature, learn
from fovbsm_jax.methods.voice.survey import survey
from fovbsm_jax.methods.voice.tables import Tables, prepare_tables

EVENT = "wearer"
"""The kind of the events that say when the wearer speaks."""
AUTO, OFF = "auto", "off"
"""Values of `voice` that ask for recognition with no enrolment, and for none at all."""
MOST_GAIN_DB = 20.0
_RECENT_HOPS = 625
"""For 10 s after the wearer has spoken, the stream's own measure of level is too high."""
_KEPT = 1 - 1 / 600
"""A stream forgets the signature over 10 s of the voice, since glasses slip."""
_LEVEL_KEPT = 10 ** (-0.3 * 0.016)
"""The other talkers' level sinks by 3 dB a second."""

_typical_ears = stored_jit(typical_ears)


class WithVoice(NamedTuple):
    """The wrapped method's estimate, and what is known of the voice."""

    others: Any
    present: Bool[Array, ""]
    learned: Signature
    typical_ears: Ears


class Track(NamedTuple):
    """What a stream knows."""

    others: Any
    activity: Activity
    level: Float[Array, ""]
    """The recent power of the frames that the voice does not cover."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wearing:
    """`WithWearer`, ready for one rig."""

    others: Engine
    """The wrapped method. Its rig is left out, so that compiled code is handed only one."""
    tables: Tables
    gain: Float[Array, ""]
    enrolled: Bool[Array, ""]

    def __getattr__(self, name: str) -> Any:
        if name in ("network", "searcher", "view", "most_sources"):
            return getattr(self.others, name)
        if name == "glides_briskly":
            return getattr(self.others.estimator, name)
        raise AttributeError(name)

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        """The wrapped method's estimate, from the frames that are not the wearer's."""
        others = jnp.where(judge(self.tables.places, spectra)[None, :, None], 0, spectra)
        return self.others.estimator.estimate(rig, others)

    def plan(self, rig: Rig, estimate: Any) -> Plan:
        if not isinstance(estimate, WithVoice):
            return self.others.plan(rig, estimate)
        filters, variation = self.others.plan(rig, estimate.others)
        path = jax.lax.cond(
            estimate.present,
            lambda: VoicePath.solve(rig, self.tables, estimate.learned, estimate.typical_ears),
            lambda: VoicePath.empty(filters),
        )
        whitener = self.tables.whitener
        separation: Any = Separation(variation, estimate.present, path, whitener, self.gain)
        return Plan(filters, separation)

    def stretches(self, rig: Rig, hops: Hops, count: int) -> Iterator[Stretch]:
        """A recording in which the wearer never speaks is wholly the wrapped method's."""
        found = survey(self.tables, hops, count)
        others = dataclasses.replace(self.others, rig=rig)
        if not found.speaks.any():
            yield from others.stretches(hops, count)
            return
        ears, turns, hop_s, start = _typical_ears(rig), found.turns(), rig.hop / rig.rate_hz, 0
        present: Any = np.array(True)
        for stretch in others.stretches(found.without_wearer(hops), count):
            stop = stretch.stop * CHUNK
            events = [
                Event(EVENT, max(first, start) * hop_s, min(last, stop) * hop_s)
                for first, last in turns
                if first < stop and last > start
            ]
            estimate = WithVoice(stretch.estimate, present, found.learned, ears)
            yield stretch._replace(estimate=estimate, events=(*stretch.events, *events))
            start = stop

    def start_track(self, rig: Rig) -> tuple[Track, WithVoice]:
        track, estimate = self.others.tracker.start_track(rig)
        activity = jax.tree.map(jnp.asarray, Activity.start(self.tables.places.dtype))
        nothing = jnp.zeros_like(self.tables.template.start)
        return (
            Track(track, activity, jnp.zeros_like(activity.echo)),
            WithVoice(estimate, jnp.asarray(self.enrolled), nothing, typical_ears(rig)),
        )

    def follow(
        self, rig: Rig, track: Track, estimate: WithVoice, moment: Moment
    ) -> tuple[Track, WithVoice, Array]:
        """To the wrapped method, the wearer's frames are a pause."""
        newest = moment.spectra[:, -1:]
        now = jnp.sum(power(newest))
        activity = track.activity.after(judge(self.tables.places, newest)[0], now)
        speaks, recent = activity.silent_for == 0, activity.silent_for < _RECENT_HOPS
        learned = jax.lax.cond(
            speaks,
            lambda: learn(self.tables.template, _KEPT * estimate.learned, newest, speaks[None]),
            lambda: estimate.learned,
        )

        # The stream judges pauses by the loudest sound, beside which the others would be one.
        covered = activity.covers(now)
        level = jnp.maximum(_LEVEL_KEPT * track.level, track.level + 0.1 * (now - track.level))
        level = jnp.where(covered, track.level, level)
        sounding = jnp.where(recent, ~covered & (now > PAUSE_RATIO * level), moment.sounding)
        inner, others, changed = self.others.tracker.follow(
            rig, track.others, estimate.others, moment._replace(sounding=sounding)
        )
        return (
            Track(inner, activity, level),
            WithVoice(others, estimate.present | speaks, learned, estimate.typical_ears),
            changed | speaks,
        )

    def heard(self, track: Track) -> Heard:
        return self.others.tracker.heard(track.others)

    def happening(self, track: Track) -> list[str]:
        tracker = self.others.tracker
        kinds = tracker.happening(track.others) if hasattr(tracker, "happening") else []
        return [*kinds, EVENT] if int(track.activity.silent_for) < TURN_GAP // 2 else kinds


@dataclass(frozen=True)
class WithWearer:
    """A method, and what the user has said of the wearer. Made by `with_wearer`."""

    name: str
    method: Any
    voice: Voice | None
    gain_db: float
    mics: tuple[int, ...] | None = None
    """Those of the enrolment's microphones that are in use, if not all."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("default_"):
            return getattr(self.method, name)
        raise AttributeError(name)

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        """The wrapped method's. The wearer is looked for once `prepare` has been called."""
        return self.method.estimate(rig, spectra)

    def for_microphones(self, mics: tuple[int, ...]) -> "WithWearer":
        """For some of the array's microphones, when others have failed."""
        method = self.method
        if hasattr(method, "for_microphones"):
            method = method.for_microphones(mics)
        return dataclasses.replace(self, method=method, mics=mics)

    def prepare(self, rig: Rig) -> Wearing:
        tables = prepare_tables(rig, self.voice, self.mics)
        gain = np.array(10 ** (self.gain_db / 20), rig.grid.dtype)
        others = dataclasses.replace(start_engine(self.name, self.method, rig), rig=None)  # type: ignore[arg-type]
        return Wearing(others, tables, gain, np.array(self.voice is not None))  # type: ignore[arg-type]


def with_wearer(
    method: Method, voice: Any = None, gain_db: float = 0.0, name: str | None = None
) -> Method:
    """The method, made to recognise the wearer and to render that voice by its own path.

    Args:
        method: Any method. It hears the recording without the wearer.
        voice: A `Voice` or its file; None or "auto" for no enrolment; "off" for no wearer.
        gain_db: How much louder the voice is made.
        name: What messages call the method.
    """
    if not isinstance(gain_db, numbers.Real) or math.isnan(gain_db) or gain_db > MOST_GAIN_DB:
        raise InputError(
            f"the voice gain is {gain_db!r}; give a number of decibels up to {MOST_GAIN_DB:g}."
        )
    if isinstance(voice, str | os.PathLike):
        if os.fspath(voice) == OFF:
            if gain_db:
                raise InputError(f"the voice is {OFF}, so it can have no gain. Leave one out.")
            return method
        voice = None if os.fspath(voice) == AUTO else load_voice(voice)
    if not isinstance(voice, Voice | None):
        raise InputError(
            f"voice: this is a {type(voice).__name__}. Give what enrol_voice returned, its file, "
            f"{AUTO!r} or {OFF!r}."
        )
    return WithWearer(name or type(method).__name__, method, voice, float(gain_db))
