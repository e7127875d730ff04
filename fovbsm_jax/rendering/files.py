"""Rendering files: which array and channels a recording means, its faults, and its outputs."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fovbsm_jax.acoustics.arrays import BUILT_IN, MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.audio import Recording, audio_writer, parse_channels
from fovbsm_jax.methods.model import Model
from fovbsm_jax.rendering.channels import inspect_channels
from fovbsm_jax.rendering.head import HeadTrack
from fovbsm_jax.rendering.live import StreamRenderer
from fovbsm_jax.rendering.offline import Blocks, Renderer
from fovbsm_jax.rendering.reports import Segment

REPORT_VERSION = 1
_READ_SAMPLES = 2**16


class Opened(NamedTuple):
    """A checked recording: its renderer, its blocks without offsets, and the microphones in use."""

    renderer: Any
    blocks: Blocks
    mics: int
    live: list[int]


@dataclass
class FileRenderer:
    """Settings that hold for many files. With no `array`, 7 channels mean `aria7`, else `aria5`."""

    method: str
    head: HeadTrack
    array: MicrophoneArray | None = None
    array_name: str | None = None
    hrtf: Responses | None = None
    model: Model | None = None
    channels: str | None = None
    stream: bool = False
    steady: bool = False
    view: FieldOfView = FieldOfView()
    most_sources: int = 3

    def __post_init__(self) -> None:
        self.renderer = functools.lru_cache(maxsize=4)(self._renderer)

    def _renderer(self, name: str, rate_hz: int, live: tuple[int, ...] | None = None) -> Any:
        array, method, model = self.array or BUILT_IN[name], self.method, self.model
        if live is not None:
            array = array.select(live)
            method, model = ("bsm", None) if method == "net" else (method, model)
        kind: Any = (
            StreamRenderer if self.stream else functools.partial(Renderer, steady=self.steady)
        )
        return kind(
            method,
            array,
            self.hrtf,
            rate_hz,
            model,
            view=self.view,
            most_sources=self.most_sources,
            array_name=name,
        )

    def _array_and_channels(self, recording: Recording) -> tuple[str, list[int]]:
        chosen = list(
            parse_channels(self.channels, recording.channels)
            if self.channels
            else range(recording.channels)
        )
        name = self.array_name or "aria5"
        if self.array is None and len(chosen) == BUILT_IN["aria7"].count:
            five = self.method == "net" and (
                self.model is None or self.model.architecture.mics == 5
            )
            name, chosen = ("aria5", chosen[:5]) if five else ("aria7", chosen)
        if (needed := (self.array or BUILT_IN[name]).count) != len(chosen):
            picked = "--channels picks" if self.channels else "it has"
            raise InputError(
                f"{recording.name}: {picked} {len(chosen)} channel{'s' * (len(chosen) > 1)}, "
                f"but the array {name} has {needed} microphones. Name your array with --array, or "
                f"pick {needed} channels with --channels."
            )
        return name, chosen

    def open(self, recording: Recording) -> Opened:
        """Read a recording through once, and warn of its faults."""
        name, chosen = self._array_and_channels(recording)
        health = inspect_channels(recording.blocks(_READ_SAMPLES, chosen))
        live = [mic for mic in range(len(chosen)) if mic not in health.dead]

        def called(mic: int) -> str:
            path = recording.paths[chosen[mic] if len(recording.paths) > 1 else 0]
            return f"{path}: channel {chosen[mic]} (microphone {mic} of {name})"

        for mic in health.clipped:
            warnings.warn(
                f"{called(mic)} is clipped; the output will be distorted.",
                InputWarning,
                stacklevel=2,
            )
        if len(live) < 2:
            live = list(range(len(chosen)))
        remedy = "it is left out" + (", and bsm stands in for net" if self.method == "net" else "")
        for mic in health.dead:
            outcome = "the output will be wrong" if mic in live else remedy
            warnings.warn(f"{called(mic)} is dead; {outcome}.", InputWarning, stacklevel=2)

        def blocks(size: int) -> Iterator[np.ndarray]:
            for long in recording.blocks(
                -(-_READ_SAMPLES // size) * size, [chosen[mic] for mic in live]
            ):
                long -= health.offsets[live, None]
                yield from (
                    long[:, start : start + size] for start in range(0, long.shape[1], size)
                )

        renderer = self.renderer(
            name, recording.rate_hz, tuple(live) if len(live) < len(chosen) else None
        )
        return Opened(renderer, blocks, len(chosen), live)

    def render(
        self,
        recording: Recording,
        output: Path,
        report: Path | None = None,
        sample_format: str = "float32",
        gain_db: float = 0.0,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        """Write the audio and, if a path is given, the report: both or neither."""
        segments: list[Segment] = []
        with ExitStack() as stack:
            draft = stack.enter_context(atomic_path(report)) if report else None
            writer = stack.enter_context(
                audio_writer(output, recording.rate_hz, 2, recording.frames, sample_format)
            )
            renderer, blocks, *_ = self.open(recording)
            keep = (lambda segment, _: segments.append(segment)) if report else (lambda *_: None)
            done = 0
            for block in renderer.render_blocks(blocks, recording.frames, self.head, keep):
                writer.write(block * np.float32(10 ** (gain_db / 20)))
                progress(done := done + block.shape[1], recording.frames)
            if draft:
                rows = [segment._asdict() for segment in segments]
                write_json(
                    draft,
                    {"version": REPORT_VERSION, "method": renderer.engine.method, "segments": rows},
                )
