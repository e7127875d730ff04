"""A method that recognises the wearer, and leaves everyone else to the method that it wraps."""

import dataclasses
import math
import numbers
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.acoustics.stft import analyse
from fovbsm_jax.compiling import running_ahead, stored_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.methods.engine import Adapter, adapt, prepared
from fovbsm_jax.methods.interface import (
    CHUNK,
    PAUSE_RATIO,
    Event,
    Heard,
    Hops,
    Moment,
    Plan,
    Spectra,
    Stretch,
    check_plan,
)
from fovbsm_jax.methods.voice.enrolled import Voice, load_voice
from fovbsm_jax.methods.voice.recognition import (
    TURN_GAP,
    Activity,
    Ears,
    Places,
    Signature,
    Template,
    judge,
    learn,
)
from fovbsm_jax.methods.voice.separation import Separation, VoicePath
from fovbsm_jax.methods.voice.tables import Tables, prepare_tables, typical_ears

# One pass over a recording or a training clip, to find the wearer and learn the signature.

_BLOCK = 12 * CHUNK
"""Hops that are surveyed at once: 3 s."""
_LEAD_IN = 8
"""Hops. A word is recognised by its vowel, and may have begun 130 ms before."""

Flags = TypeVar("Flags", np.ndarray, Array)
"""A truth value for each hop. NumPy's stay on the host, so that no length is compiled for."""


class WearerSurvey(NamedTuple):
    """For each hop: whether the wearer speaks, and whether the voice or its echo covers it."""

    speaks: Bool[np.ndarray, " hop"]
    covered: Bool[np.ndarray, " hop"]
    learned: Signature

    def turns(self) -> list[tuple[int, int]]:
        """The first hop of each of the wearer's turns, and the hop after its last."""
        hops = np.flatnonzero(self.speaks)
        runs = np.split(hops, 1 + np.flatnonzero(np.diff(hops) > TURN_GAP))
        return [(max(int(run[0]) - _LEAD_IN // 2, 0), int(run[-1]) + 1) for run in runs if run.size]

    def without_wearer(self, hops: Hops) -> Hops:
        """The recording with the covered hops silent, and a fade of one hop at each side."""
        edges = _open_edges(self.covered)

        def muted(size: int) -> Iterator[np.ndarray]:
            for number, block in enumerate(hops(size)):
                gains = edges[np.minimum(number * size + np.arange(size + 1), len(edges) - 1)]
                rise = np.linspace(0, 1, block.shape[2], endpoint=False, dtype=block.dtype)
                yield block * (gains[:-1, None] * (1 - rise) + gains[1:, None] * rise)

        return muted


def _with_lead_in(speaks: Flags, covered: Flags) -> Flags:
    """The covered hops, and those just before the wearer speaks."""
    xp = speaks.__array_namespace__()
    later = xp.concat([speaks, xp.zeros(_LEAD_IN, dtype=bool)])
    for lead in range(1, _LEAD_IN + 1):
        covered = covered | later[lead : lead + len(speaks)]
    return covered


def _open_edges(covered: Flags) -> Flags:
    """For each edge of a hop, the last included: whether neither hop beside it is covered."""
    xp = covered.__array_namespace__()
    outside = xp.zeros(1, dtype=bool)
    return ~(xp.concat([outside, covered]) | xp.concat([covered, outside]))


def recognise(
    places: Places, activity: Activity, spectra: Spectra
) -> tuple[Activity, Array, Array]:
    """The activity after these frames, and for each whether the wearer speaks and covers it."""

    def step(before: Activity, frame: tuple[Array, Array]) -> tuple[Activity, tuple[Any, Any]]:
        now = before.after(*frame)
        return now, (now.silent_for == 0, now.covers(frame[1]))

    frames = judge(places, spectra), power(spectra).sum((0, 2))
    activity, (speaks, covered) = jax.lax.scan(step, activity, frames)
    return activity, speaks, covered


@stored_jit
def _recognise(places: Places, activity: Activity, hops: Array) -> tuple[Activity, Array, Array]:
    return recognise(places, activity, analyse(hops))


@stored_jit
def _learn(template: Template, learned: Signature, hops: Array, speaks: Array) -> Signature:
    spectra = analyse(hops)
    chunks = jnp.moveaxis(spectra.reshape(len(spectra), -1, CHUNK, spectra.shape[2]), 1, 0)

    def step(learned: Signature, chunk: tuple[Array, Array]) -> tuple[Signature, None]:
        return learn(template, learned, *chunk), None

    return jax.lax.scan(step, learned, (chunks, speaks.reshape(-1, CHUNK)))[0]


def _recognised(tables: Tables, hops: Hops, count: int) -> Iterator[tuple[np.ndarray, list[Array]]]:
    """Each block with the hop before it, and where the wearer speaks in it and covers it."""
    mics, bins = tables.template.start.shape
    before = np.zeros((mics, 1, bins - 1), np.float32)
    activity = Activity.start(tables.places.dtype)
    for _, block in zip(range(0, count, _BLOCK), hops(_BLOCK), strict=False):
        samples, before = np.concatenate([before, block], 1), block[:, -1:]
        activity, *found = _recognise(tables.places, activity, samples)
        yield samples, found


def survey(tables: Tables, hops: Hops, count: int) -> WearerSurvey:
    """Listen to a recording of `count` hops. Memory grows by two bytes a hop."""
    template, flags = tables.template, []
    learned: Signature = np.zeros(template.start.shape, template.start.dtype)  # type: ignore[assignment]
    for samples, found in running_ahead(_recognised(tables, hops, count)):
        flags.append(np.stack(jax.device_get(found)))
        if flags[-1][0].any():
            learned = _learn(template, learned, samples, flags[-1][0])
    speaks, covered = np.concatenate(flags, 1)[:, :count]
    return WearerSurvey(speaks, _with_lead_in(speaks, covered), learned)


# The wearer in one training clip: what `survey` and `Wearing.plan` do, as traced functions.


class Parted(NamedTuple):
    """A clip, divided between a method and the wearer."""

    others: Spectra
    """What the method gets to hear."""
    separation: Separation
    """What renders the wearer's frames. It has no `others` yet."""


def part_clip(rig: Rig, tables: Tables, spectra: Spectra) -> Parted:
    """Recognise the wearer as an offline renderer does."""
    _, speaks, covered = recognise(tables.places, Activity.start(tables.places.dtype), spectra)
    present: Bool[Array, ""] = speaks.any()
    learned = learn(tables.template, jnp.zeros_like(tables.template.start), spectra, speaks)
    path = VoicePath.solve(rig, tables, learned, typical_ears(rig))
    # A frame is centred on the edge before its hop.
    heard = _open_edges(_with_lead_in(speaks, covered))[:-1]
    separation = Separation(None, present, path, tables.whitener, jnp.ones((), rig.grid.dtype))
    return Parted(spectra * heard[None, :, None], separation)


# The method.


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


class VoiceTrack(NamedTuple):
    """What a stream knows."""

    others: Any
    activity: Activity
    level: Float[Array, ""]
    """The recent power of the frames that the voice does not cover."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wearing:
    """`WithWearer`, ready for one rig."""

    others: Adapter
    """The wrapped method."""
    tables: Tables
    gain: Float[Array, ""]
    enrolled: Bool[Array, ""]

    network = property(lambda self: self.others.network)
    searcher = property(lambda self: self.others.searcher)
    view = property(lambda self: self.others.view)
    most_sources = property(lambda self: self.others.most_sources)
    glides_briskly = property(lambda self: self.others.glides_briskly)

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        """The wrapped method's estimate, from the frames that are not the wearer's."""
        others = jnp.where(judge(self.tables.places, spectra)[None, :, None], 0, spectra)
        return self.others.estimate(rig, others)

    def plan(self, rig: Rig, estimate: Any) -> Plan:
        if not isinstance(estimate, WithVoice):
            return self.others.plan(rig, estimate)
        plan = self.others.plan(rig, estimate.others)
        filters, variation = check_plan(self.others.name, rig, plan)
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
        if not found.speaks.any():
            yield from self.others.stretches(rig, hops, count)
            return
        ears, turns, hop_s, start = _typical_ears(rig), found.turns(), rig.hop / rig.rate_hz, 0
        present: Any = np.array(True)
        for stretch in self.others.stretches(rig, found.without_wearer(hops), count):
            stop = stretch.stop * CHUNK
            events = [
                Event(EVENT, max(first, start) * hop_s, min(last, stop) * hop_s)
                for first, last in turns
                if first < stop and last > start
            ]
            estimate = WithVoice(stretch.estimate, present, found.learned, ears)
            yield stretch._replace(estimate=estimate, events=(*stretch.events, *events))
            start = stop

    def start_track(self, rig: Rig) -> tuple[VoiceTrack, WithVoice]:
        track, estimate = self.others.start_track(rig)
        activity = jax.tree.map(jnp.asarray, Activity.start(self.tables.places.dtype))
        nothing = jnp.zeros_like(self.tables.template.start)
        return (
            VoiceTrack(track, activity, jnp.zeros_like(activity.echo)),
            WithVoice(estimate, jnp.asarray(self.enrolled), nothing, typical_ears(rig)),
        )

    def follow(
        self, rig: Rig, track: VoiceTrack, estimate: WithVoice, moment: Moment
    ) -> tuple[VoiceTrack, WithVoice, Array]:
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
        inner, others, changed = self.others.follow(
            rig, track.others, estimate.others, moment._replace(sounding=sounding)
        )
        return (
            VoiceTrack(inner, activity, level),
            WithVoice(others, estimate.present | speaks, learned, estimate.typical_ears),
            changed | speaks,
        )

    def heard(self, track: VoiceTrack) -> Heard:
        return self.others.heard(track.others)

    def happening(self, track: VoiceTrack) -> list[str]:
        kinds = self.others.happening(track.others)
        return [*kinds, EVENT] if int(track.activity.silent_for) < TURN_GAP // 2 else kinds


@dataclass(frozen=True)
class WithWearer:
    """A method, and what the user has said of the wearer. Made by `with_wearer`."""

    method: Adapter
    voice: Voice | None
    gain: float
    mics: tuple[int, ...] | None = None
    """Those of the enrolment's microphones that are in use, if not all."""

    default_regularisation = property(lambda self: self.method.default_regularisation)
    default_near_field = property(lambda self: self.method.default_near_field)
    one_array = property(lambda self: self.method.one_array)

    def estimate(self, rig: Rig, spectra: Spectra) -> Estimate:
        """The wrapped method's. The wearer is looked for once `prepare` has been called."""
        return self.method.estimate(rig, spectra)

    def for_microphones(self, mics: tuple[int, ...]) -> "WithWearer":
        """For some of the array's microphones, when others have failed."""
        method = adapt(self.method.name, self.method.for_microphones(mics))
        return dataclasses.replace(self, method=method, mics=mics)

    def prepare(self, rig: Rig) -> Wearing:
        others = prepared(self.method, rig)
        if others.makes_audio:
            raise InputError(
                f"{others.name} makes its own audio with `render_hops`, so only it can treat the "
                "wearer's voice. Give it `with_voice`, or leave the voice and its gain out."
            )
        tables, gain = (
            prepare_tables(rig, self.voice, self.mics),
            np.array(self.gain, rig.grid.dtype),
        )
        return Wearing(others, tables, gain, np.array(self.voice is not None))  # type: ignore[arg-type]


def with_wearer(method: Adapter, voice: Any = None, gain_db: float = 0.0) -> Adapter:
    """The method, made to recognise the wearer and to render that voice by its own path.

    Args:
        method: Any method. Unless it has `with_voice`, it hears the recording without the wearer.
        voice: A `Voice` or its file; None or "auto" for no enrolment; "off" for no wearer.
        gain_db: How much louder the voice is made.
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
    gain = 10 ** (float(gain_db) / 20)
    if "with_voice" in method.parts:
        return adapt(method.name, method.with_voice(voice, gain))
    return adapt(method.name, WithWearer(method, voice, gain))
