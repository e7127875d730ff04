"""One pass over a recording or a training clip, to find the wearer and learn the signature."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.acoustics.stft import analyse
from fovbsm_jax.compiling.running_ahead import running_ahead
from fovbsm_jax.compiling.stored import stored_jit
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.interface import CHUNK, Hops, Spectra
from fovbsm_jax.methods.voice.mouth import typical_ears
from fovbsm_jax.methods.voice.recognition import TURN_GAP, Activity, Places, judge
from fovbsm_jax.methods.voice.separation import Separation, VoicePath
from fovbsm_jax.methods.voice.signature import Signature, Template, learn
from fovbsm_jax.methods.voice.tables import Tables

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
        edges = open_edges(self.covered)

        def muted(size: int) -> Iterator[np.ndarray]:
            for number, block in enumerate(hops(size)):
                gains = edges[np.minimum(number * size + np.arange(size + 1), len(edges) - 1)]
                rise = np.linspace(0, 1, block.shape[2], endpoint=False, dtype=block.dtype)
                yield block * (gains[:-1, None] * (1 - rise) + gains[1:, None] * rise)

        return muted


def with_lead_in(speaks: Flags, covered: Flags) -> Flags:
    """The covered hops, and those just before the wearer speaks."""
    xp = speaks.__array_namespace__()
    later = xp.concat([speaks, xp.zeros(_LEAD_IN, dtype=bool)])
    for lead in range(1, _LEAD_IN + 1):
        covered = covered | later[lead : lead + len(speaks)]
    return covered


def open_edges(covered: Flags) -> Flags:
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
    return WearerSurvey(speaks, with_lead_in(speaks, covered), learned)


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
    heard = open_edges(with_lead_in(speaks, covered))[:-1]
    separation = Separation(None, present, path, tables.whitener, jnp.ones((), rig.grid.dtype))
    return Parted(spectra * heard[None, :, None], separation)
