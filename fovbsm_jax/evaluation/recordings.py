"""Every method on a user's recordings, block by block, so that memory does not grow."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation import perceptual
from fovbsm_jax.evaluation.alignment import (
    LEAST_MATCH,
    LONGEST_DELAY_S,
    SHORTEST_S,
    Alignment,
    fit_alignment,
)
from fovbsm_jax.evaluation.contenders import Bench, Conditions, build_bench
from fovbsm_jax.evaluation.dry import DrySources, read_dry_file
from fovbsm_jax.evaluation.entries import MICROPHONES, Entry, read_entries, serving
from fovbsm_jax.evaluation.outputs import find_outputs
from fovbsm_jax.evaluation.scores import main_segment
from fovbsm_jax.evaluation.signals import (
    OnSegment,
    Signal,
    Surveyed,
    cut,
    gathered,
    keeping,
    loudest_start,
)
from fovbsm_jax.evaluation.sums import HIGH_BAND_RATE_HZ, RECORDED_HZ, Scores, scores_of, take_sums
from fovbsm_jax.evaluation.takes import Take, Wiring
from fovbsm_jax.evaluation.trial import CLIP_S, REFERENCE, Clip, Problem, Trial
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.methods.registry import BASELINE, DEFAULT, TUNED_BASELINE
from fovbsm_jax.rendering.reports import Segment

_ANCHORS = (TUNED_BASELINE, DEFAULT, MICROPHONES)
"""What references are aligned with, whichever methods are compared. The baseline alone would not
do: with a talker in front of glasses its output is 0.1 ms early, which is 36° at 1 kHz."""
_SWAPPED_RATIO = 1.2
"""Exchanged ears must match this much better to be worth a warning."""
_LATE_S = 1e-3
"""An offset of this size ruins the complex error, and no HRTF set explains it."""
_LEAST_SHARED = 0.9


class _Opened(NamedTuple):
    """A recording, ready to score from sample `start` up to `stop`."""

    take: Take
    microphones: Surveyed
    ears: Signal
    bench: Bench
    alignment: Alignment
    start: int
    stop: int
    high_band: bool
    dry: DrySources | None

    @property
    def rate_hz(self) -> int:
        return self.bench.rig.rate_hz

    def reference(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The reference for these samples of the recording, aligned to the nearest sample."""
        delay, gain = round(self.alignment.delay_samples), np.float32(self.alignment.gain)
        return (block / gain for block in self.ears.between(start + delay, stop + delay))

    def loudest(self, seconds: float) -> tuple[int, int]:
        """The start and the end of the loudest stretch of this length."""
        count, delay = round(seconds * self.rate_hz), round(self.alignment.delay_samples)
        start = loudest_start(self.ears, self.start + delay, self.stop + delay, count) - delay
        return start, min(start + count, self.stop)


def _ignore(segment: Segment) -> None:
    """For renderings whose sources are not wanted."""


class Recordings:
    """Recordings with references. One that cannot be scored is a `Problem` of its trial."""

    def __init__(
        self,
        folder: Path,
        takes: Sequence[Take],
        wiring: Wiring,
        entries: Sequence[Entry],
        outputs: Mapping[str, StrPath],
        align: bool = True,
        perceptual: bool = False,
    ) -> None:
        self.folder, self.takes, self.wiring, self.perceptual = folder, takes, wiring, perceptual
        # Held-out microphones share the others' clock and gain, so there is nothing to fit.
        self.align = align and not wiring.held_out
        self.order = list(range(len(takes)))
        self.entries, self.notes = serving(entries, [wiring.array], simulated=False)
        labels = [REFERENCE, *(entry.label for entry in self.entries)]
        self.outputs = find_outputs(outputs, [take.stem for take in takes], labels)
        self._bench = functools.cache(self._build_bench)

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "recordings",
            "name": self.folder.resolve().name,
            "split": None,
            "scenes": len(self.takes),
            "array": self.wiring.array_name,
            "hrtf": self.wiring.hrtf_name,
            "as_paper": False,
            "gain_db": 0.0,
            "hold_out": self.wiring.held_out or None,
            "aligned": self.align,
        }

    def _build_bench(self, slot: int, rate_hz: int, anchors: bool = False) -> Bench:
        conditions = Conditions(self.wiring.array, self.wiring.hrtf, rate_hz, None, True)
        # Where nothing is fitted, one anchor is enough to tell an unrelated reference.
        names = _ANCHORS if self.align else _ANCHORS[:1]
        return build_bench(read_entries(None, names, ()) if anchors else self.entries, conditions)

    def _alignment(self, take: Take, fit: Alignment, rate_hz: int, notes: list[str]) -> Alignment:
        """What to apply, given what was fitted."""
        if fit.swapped_match > max(_SWAPPED_RATIO * fit.match, LEAST_MATCH):
            notes.append(f"{take.ears}: its ears seem to be swapped. The left one must come first.")
        unrelated = (
            f"{take.ears}: it does not match {take.path.name} at any delay up to "
            f"{LONGEST_DELAY_S:g} s, so it seems unrelated."
        )
        if self.align and fit.match < LEAST_MATCH:
            as_it_is = "--no-align" if self.wiring.prefix else "align=False"
            raise InputError(
                f"{unrelated} Check that it is of the same take, and the array's channel order; "
                f"or score it as it is with {as_it_is}."
            )
        if self.align:
            return fit
        if fit.match < LEAST_MATCH:
            notes.append(unrelated)
        elif abs(delay_s := fit.delay_samples / rate_hz) > _LATE_S:
            notes.append(f"{take.ears}: it seems {_late(delay_s)}, and is scored as it is.")
        return Alignment(match=fit.match)

    @contextmanager
    def _open(self, slot: int, take: Take, notes: list[str]) -> Iterator[_Opened]:
        with self.wiring.open(take) as (microphones, ears, ears_rate_hz):
            rate_hz, frames = microphones.signal.recording.rate_hz, microphones.signal.frames
            bench, alignment = self._bench(slot, rate_hz), Alignment()
            if ears.frames < SHORTEST_S * rate_hz:
                raise InputError(f"{take.ears}: too short. Give {SHORTEST_S:g} s or more.")
            if not self.wiring.held_out:
                anchors = [
                    functools.partial(contender.blocks, microphones, _ignore)
                    for contender in self._bench(slot, rate_hz, anchors=True).contenders.values()
                ]
                fit = fit_alignment(anchors, frames, ears, rate_hz)
                alignment = self._alignment(take, fit, rate_hz, notes)
            start, stop = alignment.shared(frames, ears.frames)
            if stop - start < _LEAST_SHARED * frames:
                notes.append(
                    f"{take.ears}: it covers {(stop - start) / rate_hz:.1f} s of the recording's "
                    f"{frames / rate_hz:.1f} s. Only that part is scored."
                )
            high_band = min(rate_hz, ears_rate_hz) >= HIGH_BAND_RATE_HZ
            dry, delay = None, round(alignment.delay_samples)
            try:
                dry = take.dry and read_dry_file(take.dry, ears, delay, (start, stop), rate_hz)
            except InputError as error:
                notes.append(f"{error} The direct sound is not scored.")
            yield _Opened(take, microphones, ears, bench, alignment, start, stop, high_band, dry)

    def _output(
        self, opened: _Opened, label: str, on_segment: OnSegment = _ignore
    ) -> Iterator[np.ndarray]:
        """One method's output for the whole recording."""
        frames = opened.microphones.signal.frames
        if label in self.outputs:
            with self.outputs[label].open(opened.take.stem, opened.rate_hz, frames) as signal:
                yield from signal.between(0, frames)
        else:
            render = opened.bench.contenders[label].blocks
            yield from render(opened.microphones, on_segment)

    def _scores(self, opened: _Opened, label: str) -> Scores:
        longest: list[Segment] = []

        def keep_longest(segment: Segment) -> None:
            both = [*longest, segment]
            longest[:] = [both[main_segment(both)]]

        span, delay = (opened.start, opened.stop), opened.alignment.delay_samples
        excerpts = [(opened.dry.span, opened.dry.errors)] if opened.dry else []
        if self.perceptual:
            excerpts.append((opened.loudest(perceptual.LONGEST_S), perceptual.predicted_quality))
        kept: dict[tuple[int, int], list[np.ndarray]] = {part: [] for part, _ in excerpts}
        output = cut(keeping(self._output(opened, label, keep_longest), kept), *span)
        sums = take_sums(output, opened.reference(*span), opened.rate_hz, delay - round(delay))
        scores = scores_of(sums, opened.rate_hz, RECORDED_HZ, opened.high_band)
        if longest and opened.bench.contenders[label].listens:
            scores.measures["sources"] = len(longest[0].sources)
            for source in longest[0].sources[:1]:
                scores.measures.update({x: source[x] for x in ("azimuth_deg", "elevation_deg")})
        for part, measure in excerpts:
            heard, wanted = gathered(kept[part]), gathered(opened.reference(*part))
            scores.measures.update(measure(heard, wanted, opened.rate_hz))
        return scores

    def _lateness(self, opened: _Opened, label: str) -> list[str]:
        """A note if an outside method has left its latency in."""
        output = functools.partial(self._output, opened, label)
        fit = fit_alignment([output], opened.microphones.signal.frames, opened.ears, opened.rate_hz)
        late_s = (opened.alignment.delay_samples - fit.delay_samples) / opened.rate_hz
        if fit.match < LEAST_MATCH or abs(late_s) <= _LATE_S:
            return []
        path = self.outputs[label].files[opened.take.stem]
        return [f"{path}: it seems {_late(late_s)}, which spoils its NMSE. Take that delay out."]

    def score(self, slot: int, index: int) -> Trial:
        take = self.takes[index]
        name, trial = take.path.relative_to(self.folder).as_posix(), Trial(index)
        try:
            with self._open(slot, take, trial.notes) as opened:
                trial.rate_hz, trial.conditions = opened.rate_hz, _conditions(name, opened)
                for label in (*opened.bench.contenders, *self.outputs):
                    try:
                        trial.scores[label] = self._scores(opened, label)
                    except InputError as error:
                        if label in (BASELINE, TUNED_BASELINE):
                            raise
                        trial.problems.append(Problem(name, label, _naming(take, error)))
                for label in self.outputs.keys() & trial.scores.keys():
                    # Worse than silence in the bass is what a delay looks like.
                    if trial.scores[label].measures["nmse_low_db"] > 0:
                        trial.notes += self._lateness(opened, label)
        except (InputError, OSError) as error:
            return Trial(index, problems=[Problem(name, None, _naming(take, error))])
        return trial

    def clip(self, index: int, labels: list[str]) -> Clip:
        with self._open(0, self.takes[index], []) as opened:
            span = opened.loudest(CLIP_S)
            outputs = {label: gathered(cut(self._output(opened, label), *span)) for label in labels}
            return Clip(opened.rate_hz, {REFERENCE: gathered(opened.reference(*span)), **outputs})


def _late(delay_s: float) -> str:
    return f"{1000 * abs(delay_s):.1f} ms {'late' if delay_s > 0 else 'early'}"


def _naming(take: Take, error: Exception) -> str:
    """The message, with the recording's path unless it starts with a file of that name."""
    return (
        str(error) if take.path.stem in str(error).partition(": ")[0] else f"{take.path}: {error}"
    )


def _conditions(name: str, opened: _Opened) -> dict[str, Any]:
    delay, gain, match, _ = opened.alignment
    return {
        "recording": name,
        "rate_hz": opened.rate_hz,
        "scored_s": (opened.stop - opened.start) / opened.rate_hz,
        "reference_delay_ms": 1000 * delay / opened.rate_hz,
        "reference_gain_db": float(20 * np.log10(abs(gain))),
        "reference_inverted": gain < 0,
        "reference_match": match,
    }
