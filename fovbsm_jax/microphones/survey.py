"""One pass over a whole recording, to find when which microphone is faulty."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from fovbsm_jax.acoustics.stft import hop_size
from fovbsm_jax.errors import InputError
from fovbsm_jax.microphones.bands import (
    NARROW,
    TICK_HOPS,
    WINDOW_TICKS,
    Blocks,
    Layout,
    Levels,
    analyse_ticks,
    inspect_channels,
    pool_ticks,
)
from fovbsm_jax.microphones.faults import (
    ALL_FAULTY,
    ALL_SILENT,
    FLIPPED,
    HOLD_TICKS,
    KEPT,
    KINDS,
    LEFT_OUT,
    NOTHING_SHARED,
    USELESS_KINDS,
    MicrophoneFault,
    Symptoms,
    Wiring,
    find_symptoms,
    typical,
    usable,
    warn,
    warn_of_faults,
)
from fovbsm_jax.microphones.routing import OrderFit, Routing, RoutingCheck, is_distant, prevailing

_BATCH = 16
"""Windows that are judged at once: 4 s. A window is as long as a chunk."""
_LOUDNESS_KEPT = 0.4
"""From batch to batch: 1 dB a second."""
_EXAMPLES = 24
_EDGE_TICKS = 12
"""A fault that is seen within 0.8 s of an end of the recording is taken to reach it."""
_MARGIN_TICKS = dict.fromkeys(USELESS_KINDS, 1) | {"wind": 16, "hiss": 16}
"""A microphone is left out this much earlier and longer. Noise shows only when speech lets it."""
_SHORTEST_PART = 12
"""Chunks. A microphone is not worth a change of filters for less than 3 s."""
_DEAD = KINDS.index("dead")


class Part(NamedTuple):
    """Chunks in which the same microphones are used."""

    start: int
    stop: int
    wiring: Wiring


class Survey(NamedTuple):
    """What is known of a recording before it is rendered."""

    levels: Levels
    faults: tuple[MicrophoneFault, ...]
    parts: list[Part]
    examples: Complex[np.ndarray, "window band mic mic"]
    """The covariances of a few windows with sound, after any correction of polarity."""
    verdict: str | None = None
    """What is wrong with the recording as a whole."""
    routing: Routing = Routing({}, {})

    @property
    def healthy(self) -> list[int]:
        """The microphones that are never left out."""
        return sorted(set.intersection(*(set(part.wiring.used) for part in self.parts)))

    def unchecked(self) -> "Survey":
        """As if no fault had been looked for."""
        wiring = Wiring(tuple(range(len(self.levels.offsets))))
        return self._replace(faults=(), parts=[Part(0, self.parts[-1].stop, wiring)], verdict=None)

    def order_fit(self, layout: Layout) -> OrderFit:
        """For the healthy microphones, counted among themselves."""
        mics = self.healthy
        examples = self.examples.reshape(-1, *layout.diffuse.shape)[:, :, mics][..., mics]
        return OrderFit(examples, layout.select(mics))

    def better_order(self, layout: Layout) -> list[int] | None:
        """The channel of each microphone, if that fits much better than their own order."""
        if len(self.healthy) < 3 or self.routing.verdict:
            return None
        if not (among := self.order_fit(layout).better_order()):
            return None
        order = np.arange(len(self.levels.offsets))
        order[self.healthy] = np.array(self.healthy)[among]
        return order.tolist()

    def tell(self, name: str, called: Callable[[int], str]) -> None:
        """Warn of all that was found. Raise if nothing binaural can be made of the recording."""
        if len(used := {mic for part in self.parts for mic in part.wiring.used}) < 2:
            raise InputError(
                f"{name}: every microphone but microphone {min(used)} is dead, and binaural audio "
                "takes at least two. Check the device and the choice of channels."
            )
        for mic in self.levels.clipped:
            warn(f"{called(mic)} is clipped; the output will be distorted.")
        symptoms = {
            (mic, "copy"): f"has the same signal as {called(twin)}"
            for mic, twin in self.routing.twins.items()
        }
        for mic, lag_s in self.routing.lags_s.items():
            kind = "late" if lag_s > 0 else "early"
            symptoms[mic, kind] = f"is about {1000 * abs(lag_s):.1f} ms {kind}"
        warn_of_faults(self.faults, called, symptoms)
        if self.verdict:
            warn(f"{name}: {self.verdict}")


class _Inspection:
    """Judges blocks as they pass, and keeps a few bytes for each window."""

    def __init__(self, layout: Layout, hop: int) -> None:
        self.close, self.tick = layout.close, TICK_HOPS * hop
        self.found: list[Symptoms] = []
        self.examples: list[tuple[float, np.ndarray]] = []
        self.loudness = 0.0
        self.routing_check, self.routings = RoutingCheck(layout), list[Routing]()

    def passing(self, blocks: Blocks) -> Iterator[np.ndarray]:
        size = WINDOW_TICKS * self.tick
        before = np.zeros((self.close.shape[1], 0), np.float32)
        for block in blocks(_BATCH * size):
            whole = block.shape[1] // size * size
            judged = block[:, :whole]
            # The last, short window borrows from the one before it.
            last = np.concatenate([before, block[:, -size:]], 1)[:, -size:]
            if whole < block.shape[1] and last.shape[1] == size:
                judged = np.concatenate([judged, last], 1)
            if judged.size:
                self._judge(judged.reshape(len(block), -1, WINDOW_TICKS, self.tick).swapaxes(0, 1))
            before = last.copy()
            yield block

    def _judge(self, samples: np.ndarray) -> None:
        ticks = analyse_ticks(samples)
        window = pool_ticks(ticks)
        routing = self.routing_check.judge(np.concatenate(ticks.spectra, 1), _LOUDNESS_KEPT)
        self.routings.append(routing)
        levels = typical(window.variances.mean(-1))[:, 0]
        self.loudness = max(_LOUDNESS_KEPT * self.loudness, levels.max())
        found = find_symptoms(
            window, self.close, np.asarray(self.loudness), routing.flags(samples.shape[1])
        )
        self.found.append(found._replace(polarity=found.polarity.astype(np.int8)))
        healthy = np.asarray(~found.faults.any(1) & ~found.silent.any(1))
        telling = found.sharing.any(1) & is_distant(window.covariance, healthy)
        for k in np.flatnonzero(telling).tolist():
            signs = np.where(found.polarity[k] < 0, -1, 1)
            self.examples.append((levels[k], window.covariance[k, NARROW] * np.outer(signs, signs)))
        self.examples = sorted(self.examples, key=lambda example: -example[0])[:_EXAMPLES]


def _spoiled_spans(
    seen: Bool[np.ndarray, "tick kind"], silent: np.ndarray, sharing: np.ndarray
) -> Iterator[tuple[str, int, int]]:
    """One microphone's kinds of fault, first ticks and ends. Sightings close together are one."""
    sightings, heard = np.flatnonzero(seen.any(1)), np.cumsum(sharing & ~silent)
    breaks = np.flatnonzero(np.diff(heard[sightings]) > HOLD_TICKS) + 1
    for run in np.split(sightings, breaks) if sightings.size else ():
        # One window can mislead. Silence cannot.
        if len(run) <= WINDOW_TICKS and not silent[run].any():
            continue
        counts = seen[run].sum(0)
        # In a pause, what a dead microphone puts out can look like hiss.
        kind = _DEAD if 4 * counts[_DEAD] > counts.sum() else int(np.argmax(counts))
        start, stop = int(run[0]), int(run[-1]) + 1
        if KINDS[kind] in USELESS_KINDS:
            before, after, slack = heard[start], heard[-1] - heard[stop - 1], 1
        else:
            before, after, slack = start, len(seen) - stop, _EDGE_TICKS
        yield KINDS[kind], start * int(before >= slack), stop if after >= slack else len(seen)


def _inverted(polarity: np.ndarray) -> Bool[np.ndarray, " window"]:
    """By the next window that can tell, unless both of its neighbours disagree with it."""
    known = np.flatnonzero(polarity)
    if len(known) < 2:
        return np.zeros(len(polarity), bool)
    votes = np.convolve(np.pad(polarity[known], 1, "reflect"), np.ones(3), "valid")
    if len(known) == 2:
        votes[:] = polarity[known].sum()
    return votes[np.minimum(np.searchsorted(known, np.arange(len(polarity))), len(known) - 1)] < 0


def _runs(values: np.ndarray) -> list[tuple[int, int]]:
    """The starts and stops of equal rows."""
    changes = np.any(values[1:] != values[:-1], tuple(range(1, values.ndim)))
    return list(itertools.pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(values)]))


def _parts(dead: np.ndarray, noisy: np.ndarray, inverted: np.ndarray) -> list[Part]:
    """From flags shaped (chunk, mic). A fault spreads over a short part beside it."""
    out = np.stack([dead, noisy], 1)
    for start, stop in _runs(out):
        if stop - start < _SHORTEST_PART:
            beside = [out[k] for k in (start - 1, stop) if 0 <= k < len(out)]
            worse = [flags for flags in beside if np.all(flags >= out[start])]
            out[start:stop] = worse[0] if worse else out[start]
    parts: list[Part] = []
    for start, stop in _runs(np.concatenate([out, inverted[:, None]], 1)):
        used = usable(*out[start])
        wiring = Wiring(used, tuple(mic for mic in used if inverted[start, mic]))
        joins = bool(parts) and parts[-1].wiring == wiring
        parts.append(Part(parts.pop().start if joins else start, stop, wiring))
    return parts


def _diagnose(
    found: Symptoms, constant: list[int], tick_s: float, duration_s: float
) -> tuple[list[MicrophoneFault], list[Part]]:
    chunks, mics = found.polarity.shape
    silent = found.silent.reshape(-1, mics)
    silent[:, constant] = True
    seen, sharing = (np.repeat(x, WINDOW_TICKS, 0) for x in (found.faults, found.sharing))
    seen[:, _DEAD] |= silent
    inverted = np.stack([_inverted(signs) for signs in found.polarity.T], 1)
    dead, noisy = np.zeros((2, chunks, mics), bool)
    spans = []
    for mic in range(mics):
        for kind, start, stop in _spoiled_spans(seen[..., mic], silent[:, mic], sharing[:, mic]):
            spans.append((mic, kind, start, stop))
            first, last = max(start - _MARGIN_TICKS[kind], 0), stop + _MARGIN_TICKS[kind] - 1
            flags = dead if kind in USELESS_KINDS else noisy
            flags[first // WINDOW_TICKS : last // WINDOW_TICKS + 1, mic] = True
        for start, stop in _runs(inverted[:, mic]):
            if inverted[start, mic]:
                spans.append((mic, "inverted", start * WINDOW_TICKS, stop * WINDOW_TICKS))

    faults = []
    for mic, kind, start, stop in sorted(spans, key=lambda span: span[2]):
        middle = (start + stop) // 2 // WINDOW_TICKS
        remedy = KEPT if mic in usable(dead[middle], noisy[middle]) else LEFT_OUT
        remedy = FLIPPED if kind == "inverted" else remedy
        start_s, end_s = (round(min(tick * tick_s, duration_s), 3) for tick in (start, stop))
        faults.append(MicrophoneFault(mic, kind, start_s, end_s, remedy))
    return faults, _parts(dead, noisy, inverted)


def whole(mics: int, frames: int, rate_hz: int) -> list[Part]:
    """One part, with all the microphones as they are."""
    chunk = WINDOW_TICKS * TICK_HOPS * hop_size(rate_hz)
    return [Part(0, -(-frames // chunk), Wiring(tuple(range(mics))))]


def survey(blocks: Blocks, frames: int, rate_hz: int, layout: Layout | None) -> Survey:
    """Read the recording once. Without a `layout`, only its offsets and clipping are measured."""
    if layout is None:
        levels = inspect_channels(blocks(2**16))
        return Survey(levels, (), whole(len(levels.offsets), frames, rate_hz), np.zeros((0,) * 4))
    inspection = _Inspection(layout, hop_size(rate_hz))
    levels = inspect_channels(inspection.passing(blocks))
    mics, examples = len(levels.offsets), np.array([x for _, x in inspection.examples])
    all_silent = len(levels.constant) == mics
    if not inspection.found:  # It is shorter than a window.
        return Survey(levels, (), whole(mics, frames, rate_hz), examples)
    found = Symptoms(*map(np.concatenate, zip(*inspection.found, strict=True)))
    constant = [] if all_silent else levels.constant
    faults, parts = _diagnose(found, constant, inspection.tick / rate_hz, frames / rate_hz)

    spoiled_s = np.zeros(mics)
    for fault in faults:
        spoiled_s[fault.microphone] += (fault.end_s - fault.start_s) * (fault.remedy != FLIPPED)
    routing = prevailing(inspection.routings)
    verdict = routing.verdict
    if all_silent:
        verdict = ALL_SILENT
    elif spoiled_s.min() > frames / rate_hz / 2:
        verdict = ALL_FAULTY
    elif not found.sharing.any() and layout.close.any():
        verdict = NOTHING_SHARED
    return Survey(levels, tuple(faults), parts, examples, verdict, routing)
