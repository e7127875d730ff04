"""Rendering files: from a recording to its audio, its report or its filters."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.audio import Recording, audio_writer
from fovbsm_jax.methods.interface import Plan
from fovbsm_jax.methods.reports import Log, Segment, as_report, joined
from fovbsm_jax.rendering.head import HeadTrack
from fovbsm_jax.rendering.inputs import Input, InputReader
from fovbsm_jax.rendering.offline import Renderer
from fovbsm_jax.rendering.stream_renderer import StreamRenderer

_KEPT_RENDERERS = 4


@dataclass
class FileRenderer:
    """Settings that hold for many files."""

    reader: InputReader
    hrtf: Responses | None = None
    regularisation: float | None = None
    near_field: bool | None = None
    ambisonics: int | None = None
    stream: bool = False
    steady: bool = False

    def __post_init__(self) -> None:
        self.renderer = functools.lru_cache(_KEPT_RENDERERS)(self._renderer)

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
            ambisonics=self.ambisonics,
        )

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
        segments: list[Segment] = []
        log = Log(lambda segment, _: segments.append(segment) if report else None, plans=False)
        channels = 2 if self.ambisonics is None else (self.ambisonics + 1) ** 2
        shape, done = (recording.rate_hz, channels, recording.frames), 0
        with ExitStack() as stack:
            draft = stack.enter_context(atomic_path(report)) if report else None
            writer = stack.enter_context(
                audio_writer(output, *shape, sample_format, recording.time_reference)
            )
            source = self.reader.read(recording)
            for block in self._blocks(source, head, log):
                writer.write(block * np.float32(10 ** (gain_db / 20)))
                progress(done := done + block.shape[1], recording.frames)
            if draft:
                events = joined(log.events, recording.duration_s)
                about = log.method, source.array_name, source.channels
                write_json(draft, as_report(*about, segments, events, log.faults))

    def _blocks(self, source: Input, head: HeadTrack, log: Log) -> Iterator[np.ndarray]:
        return self.renderer(source.array_name, source.recording.rate_hz)._render(source, head, log)

    def longest_filters(self, source: Input, head: HeadTrack) -> tuple[str, Filters]:
        """The method used, and its filters for the longest segment. Sources count double."""
        longest = list[Any]([-1.0, None])

        def keep(segment: Segment, plan: Plan) -> None:
            length = (segment.end_s - segment.start_s) * (1 + bool(segment.sources))
            if length > longest[0]:
                longest[:] = length, plan.filters

        for _ in self._blocks(source, head, log := Log(keep, plans=True)):
            pass
        return log.method, longest[1]
