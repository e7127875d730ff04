"""Rendering files: from a recording to its audio, its report or its filters."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.audio import Recording, audio_writer
from fovbsm_jax.methods.interface import Event, Plan
from fovbsm_jax.microphones.blindness import ambiguity
from fovbsm_jax.microphones.faults import MicrophoneFault, warn, warn_of_faults
from fovbsm_jax.rendering.head import HeadTrack
from fovbsm_jax.rendering.inputs import Input, InputReader
from fovbsm_jax.rendering.offline import Renderer
from fovbsm_jax.rendering.reports import Segment, as_report, joined
from fovbsm_jax.rendering.stream_renderer import StreamRenderer

_KEPT_RENDERERS = 4


@dataclass
class _Log:
    """What is learnt while a recording is rendered."""

    method: str = ""
    segments: list[Segment] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    faults: tuple[MicrophoneFault, ...] = ()


@dataclass
class FileRenderer:
    """Settings that hold for many files."""

    reader: InputReader
    hrtf: Responses | None = None
    regularisation: float | None = None
    near_field: bool | None = None
    stream: bool = False
    steady: bool = False

    def __post_init__(self) -> None:
        self.renderer = functools.lru_cache(_KEPT_RENDERERS)(self._renderer)
        self._warned_of_array = False

    def _renderer(self, array_name: str, rate_hz: int) -> Any:
        kind: Any = (
            StreamRenderer if self.stream else functools.partial(Renderer, steady=self.steady)
        )
        return kind(
            self.reader.choice,
            self.reader.array_of(array_name),
            self.hrtf,
            rate_hz,
            array_name=array_name,
            check_microphones=self.reader.check_microphones,
            regularisation=self.regularisation,
            near_field=self.near_field,
        )

    def _streamed(
        self, source: Input, head: HeadTrack, on_segment: Callable, log: _Log
    ) -> Iterator[np.ndarray]:
        """The stream finds faults for itself, as it would live."""
        recording = source.recording
        if self.reader.check_microphones:
            source.survey._replace(faults=()).tell(recording.name, source.called)
        renderer = self.renderer(source.array_name, recording.rate_hz)
        yield from renderer.render_blocks(
            source.blocks, recording.frames, head, on_segment, log.events.append, plans=False
        )
        end_s = round(recording.duration_s, 3)
        log.method = renderer.engine.method
        log.faults = tuple(x._replace(end_s=min(x.end_s, end_s)) for x in renderer.faults)
        warn_of_faults(log.faults, source.called)

    def _offline(
        self, source: Input, head: HeadTrack, on_segment: Callable, log: _Log, plans: bool = False
    ) -> Iterator[np.ndarray]:
        recording, found, checks = source.recording, source.survey, self.reader.check_microphones
        if checks:
            found.tell(recording.name, source.called)
        renderer = self.renderer(source.array_name, recording.rate_hz)
        doubt = ambiguity(self.reader.array_of(source.array_name))
        if checks and doubt and renderer.engine.listens and not self._warned_of_array:
            self._warned_of_array = True
            warn(f"{source.array_name}: {doubt}")
        yield from renderer.render_blocks(
            source.blocks,
            recording.frames,
            head,
            on_segment,
            log.events.append,
            found.parts,
            plans=plans,
        )
        used, own = renderer._methods_used(found.parts), renderer.engine.method
        log.method, log.faults = own if own in used else used.pop(), found.faults

    def render(
        self,
        recording: Recording,
        head: HeadTrack,
        output: Path,
        report: Path | None = None,
        sample_format: str = "float32",
        gain_db: float = 0.0,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        """Write the audio and, if a path is given, the report: both or neither."""
        log, done = _Log(), 0
        with ExitStack() as stack:
            draft = stack.enter_context(atomic_path(report)) if report else None
            writer = stack.enter_context(
                audio_writer(output, recording.rate_hz, 2, recording.frames, sample_format)
            )
            source = self.reader.read(recording)
            keep = (lambda segment, _: log.segments.append(segment)) if report else lambda *_: None
            for block in (self._streamed if self.stream else self._offline)(
                source, head, keep, log
            ):
                writer.write(block * np.float32(10 ** (gain_db / 20)))
                progress(done := done + block.shape[1], recording.frames)
            if draft:
                events = joined(log.events, recording.duration_s)
                about = log.method, source.array_name, source.channels
                write_json(draft, as_report(*about, log.segments, events, log.faults))

    def longest_filters(self, source: Input, head: HeadTrack) -> tuple[str, Filters]:
        """The method used, and its filters for the longest segment. Sources count double."""
        log, longest = _Log(), list[Any]([-1.0, None])

        def keep(segment: Segment, plan: Plan) -> None:
            length = (segment.end_s - segment.start_s) * (1 + bool(segment.sources))
            if length > longest[0]:
                longest[:] = length, plan.filters

        for _ in self._offline(source, head, keep, log, plans=True):
            pass
        return log.method, longest[1]
