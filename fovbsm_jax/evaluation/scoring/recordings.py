"""Every method on a user's recordings, block by block, so that memory does not grow."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.results import CLIP_S, REFERENCE, Clip, ItemScores, Problem
from fovbsm_jax.evaluation.scoring.entries import MICROPHONES, Entry, read_entries, serving
from fovbsm_jax.evaluation.scoring.folders import ChannelMap, RecordingFiles, find_outputs
from fovbsm_jax.evaluation.scoring.localisation import main_segment
from fovbsm_jax.evaluation.scoring.measures import (
    HIGH_BAND_RATE_HZ,
    LONGEST_EXCERPT_S,
    RECORDED_HZ,
    Scores,
    direct_measures,
    predicted_quality,
    scores_of,
    sum_blocks,
)
from fovbsm_jax.evaluation.scoring.signals import (
    LEAST_MATCH,
    LONGEST_DELAY_S,
    SHORTEST_S,
    Alignment,
    ArraySignal,
    DrySources,
    OnSegment,
    Signal,
    as_signal,
    at_rate,
    clock_drift,
    coarse_delay,
    cut,
    fit_alignment,
    gathered,
    keeping,
    loudest_start,
    read_dry_file,
)
from fovbsm_jax.evaluation.scoring.systems import Bench, build_bench
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.methods.registry import BASELINE, DEFAULT, TUNED_BASELINE
from fovbsm_jax.methods.reports import Segment

_ANCHORS = (TUNED_BASELINE, DEFAULT, MICROPHONES)
"""What references are aligned with, whichever methods are compared. The baseline alone would not
do: with a talker in front of glasses its output is 0.1 ms early, which is 36° at 1 kHz."""
_SWAPPED_RATIO = 1.2
"""Exchanged ears must match this much better to be worth a warning."""
_LATE_S = 1e-3
"""An offset of this size ruins the complex error, and no HRTF set explains it."""
_LEAST_SHARED = 0.9


class _OpenRecording(NamedTuple):
    """A recording, ready to score from sample `start` up to `stop`."""

    files: RecordingFiles
    microphones: ArraySignal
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


class RecordedCorpus:
    """Recordings with references. One that cannot be scored is a `Problem` among its scores."""

    def __init__(
        self,
        folder: Path,
        recordings: Sequence[RecordingFiles],
        channel_map: ChannelMap,
        entries: Sequence[Entry],
        outputs: Mapping[str, StrPath],
        align: bool = True,
        perceptual: bool = False,
    ) -> None:
        self.folder, self.recordings, self.count = folder, recordings, len(recordings)
        self.channel_map, self.perceptual = channel_map, perceptual
        # Held-out microphones share the others' clock and gain, so there is nothing to fit.
        self.align = align and not channel_map.held_out
        self.entries, self.notes = serving(entries, [channel_map.array], simulated=False)
        labels = [REFERENCE, *(entry.label for entry in self.entries)]
        self.outputs = find_outputs(outputs, [x.stem for x in recordings], labels)
        self._bench = functools.cache(self._build_bench)

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "recordings",
            "name": self.folder.resolve().name,
            "split": None,
            "scenes": self.count,
            "array": self.channel_map.array_name,
            "hrtf": self.channel_map.hrtf_name,
            "as_paper": False,
            "gain_db": 0.0,
            "hold_out": self.channel_map.held_out or None,
            "aligned": self.align,
        }

    def _build_bench(self, rate_hz: int, anchors: bool = False) -> Bench:
        # Where nothing is fitted, one anchor is enough to tell an unrelated reference.
        names = _ANCHORS if self.align else _ANCHORS[:1]
        entries = read_entries(None, names, ()) if anchors else self.entries
        array, hrtf = self.channel_map.array, self.channel_map.hrtf
        return build_bench(entries, array, hrtf, rate_hz, check_microphones=True)

    def _fit(
        self, microphones: ArraySignal, ears: Signal, stack: ExitStack
    ) -> tuple[Signal, Alignment]:
        """The reference, on the recording's clock if it is to be aligned, and what fits it."""
        rate_hz, frames = microphones.signal.recording.rate_hz, microphones.signal.frames
        systems = self._bench(rate_hz, anchors=True).systems
        anchors = [functools.partial(x.blocks, microphones, _ignore) for x in systems.values()]
        delay = coarse_delay(anchors[0], ears, rate_hz)
        # The default method follows the talkers. BSM's timing moves with one who walks, by 0.5 ms.
        drift = clock_drift(anchors[1], frames, ears, delay, rate_hz) if self.align else 0.0
        if drift:
            ears = as_signal(stack.enter_context(at_rate(ears.recording, rate_hz, drift)), (0, 1))
            delay = coarse_delay(anchors[0], ears, rate_hz)
        return ears, fit_alignment(anchors, frames, ears, delay, rate_hz)._replace(drift=drift)

    def _accepted(
        self, files: RecordingFiles, fit: Alignment, rate_hz: int, notes: list[str]
    ) -> Alignment:
        """What to apply, given what was fitted."""
        if fit.swapped_match > max(_SWAPPED_RATIO * fit.match, LEAST_MATCH):
            notes.append(
                f"{files.ears}: its ears seem to be swapped. The left one must come first."
            )
        if fit.drift:
            pace = f"{1e6 * abs(fit.drift):.1f} ppm {'fast' if fit.drift > 0 else 'slow'}"
            notes.append(f"{files.ears}: its clock runs {pace}. That drift is taken out.")
        unrelated = (
            f"{files.ears}: it does not match {files.path.name} at any delay up to "
            f"{LONGEST_DELAY_S:g} s, so it seems unrelated."
        )
        if self.align and fit.match < LEAST_MATCH:
            as_it_is = "--no-align" if self.channel_map.prefix else "align=False"
            raise InputError(
                f"{unrelated} Check that both were recorded together, and the array's channel "
                f"order; or score it as it is with {as_it_is}."
            )
        if self.align:
            return fit
        if fit.match < LEAST_MATCH:
            notes.append(unrelated)
        elif abs(delay_s := fit.delay_samples / rate_hz) > _LATE_S:
            notes.append(f"{files.ears}: it seems {_late(delay_s)}, and is scored as it is.")
        return Alignment(match=fit.match)

    @contextmanager
    def _open(self, files: RecordingFiles, notes: list[str]) -> Iterator[_OpenRecording]:
        with ExitStack() as stack:
            microphones, ears, ears_rate_hz = stack.enter_context(self.channel_map.open(files))
            rate_hz, frames = microphones.signal.recording.rate_hz, microphones.signal.frames
            bench, alignment = self._bench(rate_hz), Alignment()
            if ears.frames < SHORTEST_S * rate_hz:
                raise InputError(f"{files.ears}: too short. Give {SHORTEST_S:g} s or more.")
            if not self.channel_map.held_out:
                ears, fit = self._fit(microphones, ears, stack)
                alignment = self._accepted(files, fit, rate_hz, notes)
            start, stop = alignment.shared(frames, ears.frames)
            if stop - start < _LEAST_SHARED * frames:
                notes.append(
                    f"{files.ears}: it covers {(stop - start) / rate_hz:.1f} s of the recording's "
                    f"{frames / rate_hz:.1f} s. Only that part is scored."
                )
            high_band = min(rate_hz, ears_rate_hz) >= HIGH_BAND_RATE_HZ
            dry, delay = None, round(alignment.delay_samples)
            try:
                if files.dry:
                    dry = read_dry_file(files.dry, ears, delay, (start, stop), rate_hz)
            except InputError as error:
                notes.append(f"{error} The direct sound is not scored.")
            yield _OpenRecording(
                files, microphones, ears, bench, alignment, start, stop, high_band, dry
            )

    def _output(
        self, opened: _OpenRecording, label: str, on_segment: OnSegment = _ignore
    ) -> Iterator[np.ndarray]:
        """One method's output for the whole recording."""
        frames = opened.microphones.signal.frames
        if label in self.outputs:
            with self.outputs[label].open(opened.files.stem, opened.rate_hz, frames) as signal:
                yield from signal.between(0, frames)
        else:
            render = opened.bench.systems[label].blocks
            yield from render(opened.microphones, on_segment)

    def _scores(self, opened: _OpenRecording, label: str) -> Scores:
        longest: list[Segment] = []

        def keep_longest(segment: Segment) -> None:
            both = [*longest, segment]
            longest[:] = [both[main_segment(both)]]

        span, delay = (opened.start, opened.stop), opened.alignment.delay_samples
        excerpts: list[tuple[tuple[int, int], Callable]] = []
        if dry := opened.dry:
            excerpts.append((dry.span, functools.partial(direct_measures, dry=dry.signals)))
        if self.perceptual:
            excerpts.append((opened.loudest(LONGEST_EXCERPT_S), predicted_quality))
        kept: dict[tuple[int, int], list[np.ndarray]] = {part: [] for part, _ in excerpts}
        output = cut(keeping(self._output(opened, label, keep_longest), kept), *span)
        sums = sum_blocks(output, opened.reference(*span), opened.rate_hz, delay - round(delay))
        scores = scores_of(sums, opened.rate_hz, RECORDED_HZ, opened.high_band)
        if longest and opened.bench.systems[label].listens:
            scores.measures["sources"] = len(longest[0].sources)
            for source in longest[0].sources[:1]:
                scores.measures.update({x: source[x] for x in ("azimuth_deg", "elevation_deg")})
        for part, measure in excerpts:
            heard, wanted = gathered(kept[part]), gathered(opened.reference(*part))
            scores.measures.update(measure(heard, wanted, opened.rate_hz))
        return scores

    def _lateness(self, opened: _OpenRecording, label: str) -> list[str]:
        """A note if an outside method has left its latency in."""
        output = functools.partial(self._output, opened, label)
        ears, frames = opened.ears, opened.microphones.signal.frames
        delay = coarse_delay(output, ears, opened.rate_hz)
        fit = fit_alignment([output], frames, ears, delay, opened.rate_hz)
        late_s = (opened.alignment.delay_samples - fit.delay_samples) / opened.rate_hz
        if fit.match < LEAST_MATCH or abs(late_s) <= _LATE_S:
            return []
        path = self.outputs[label].files[opened.files.stem]
        return [f"{path}: it seems {_late(late_s)}, which spoils its NMSE. Take that delay out."]

    def _item(self, index: int) -> ItemScores:
        files = self.recordings[index]
        name, item = files.path.relative_to(self.folder).as_posix(), ItemScores(index)
        try:
            with self._open(files, item.notes) as opened:
                item.rate_hz, item.conditions = opened.rate_hz, _conditions(name, opened)
                for label in (*opened.bench.systems, *self.outputs):
                    try:
                        item.scores[label] = self._scores(opened, label)
                    except InputError as error:
                        if label in (BASELINE, TUNED_BASELINE):
                            raise
                        item.problems.append(Problem(name, label, _naming(files, error)))
                for label in self.outputs.keys() & item.scores.keys():
                    # Worse than silence in the bass is what a delay looks like.
                    if item.scores[label].measures["nmse_low_db"] > 0:
                        item.notes += self._lateness(opened, label)
        except (InputError, OSError) as error:
            return ItemScores(index, problems=[Problem(name, None, _naming(files, error))])
        return item

    def scores(self) -> Iterator[ItemScores]:
        return map(self._item, range(self.count))

    def clip(self, index: int, labels: list[str]) -> Clip:
        with self._open(self.recordings[index], []) as opened:
            span = opened.loudest(CLIP_S)
            outputs = {label: gathered(cut(self._output(opened, label), *span)) for label in labels}
            return Clip(opened.rate_hz, {REFERENCE: gathered(opened.reference(*span)), **outputs})


def _late(delay_s: float) -> str:
    return f"{1000 * abs(delay_s):.1f} ms {'late' if delay_s > 0 else 'early'}"


def _naming(files: RecordingFiles, error: Exception) -> str:
    """The message, with the recording's path unless it starts with a file of that name."""
    return (
        str(error) if files.path.stem in str(error).partition(": ")[0] else f"{files.path}: {error}"
    )


def _conditions(name: str, opened: _OpenRecording) -> dict[str, Any]:
    delay, gain, match, _, drift = opened.alignment
    return {
        "recording": name,
        "rate_hz": opened.rate_hz,
        "scored_s": (opened.stop - opened.start) / opened.rate_hz,
        "reference_delay_ms": 1000 * delay / opened.rate_hz,
        "reference_gain_db": float(20 * np.log10(abs(gain))),
        "reference_inverted": gain < 0,
        "reference_match": match,
        "reference_drift_ppm": 1e6 * drift,
    }
