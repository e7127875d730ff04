"""Streaming for audio callbacks: blocks of any size in, blocks of the same size out."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.compiling.stored import announce_compiling
from fovbsm_jax.methods.checks import check_output, output_channels
from fovbsm_jax.methods.interface import CHUNK, Event, Method
from fovbsm_jax.methods.model import Model
from fovbsm_jax.microphones.faults import MicrophoneFault, describe_fault, warn, warn_of_faults
from fovbsm_jax.microphones.watch import Watch
from fovbsm_jax.rendering.blocks import Blocks, checked_signals, realigned
from fovbsm_jax.rendering.failover import Failover
from fovbsm_jax.rendering.head import HeadTrack, as_orientation
from fovbsm_jax.rendering.inputs import Input
from fovbsm_jax.rendering.mixer import make_plan, turned_rig
from fovbsm_jax.rendering.reports import Log, OnSegment, Segment
from fovbsm_jax.rendering.setup import ONE_ARRAY, EngineOptions, load_setup, warn_of_stand_in
from fovbsm_jax.rendering.streaming import StreamState


class StreamRenderer:
    """A causal renderer that has compiled everything by the time it is built.

    Args:
        method: A built-in name, "module:Class", any object with `estimate`, or a trained `Model`.
            With none it is the kind of `model`, or else the default method.
        array: An array, a built-in one's name, or a file of positions or measured responses.
        hrtf: An HRTF set or its SOFA file. The default is the KU100.
        rate_hz: The sample rate of the stream.
        model: The method's weights, or their folder. The default is the shipped model.
        smoothing: Without it new filters take over at once, which clicks.
        check_microphones: Leave out faulty microphones and correct inverted ones, and warn of
            them and of an array that confuses directions.
        **options: The keyword arguments of `prepare_engine`, such as `regularisation`,
            `near_field`, `voice`, `voice_gain_db` and `ambisonics`.

    Attributes:
        latency_samples: How late the output is: just under 32 ms.
        channels: How many the output has: two ears, or those of Ambisonics.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.StreamRenderer("bsm", "aria5", rate_hz=16000).latency_samples
        511
    """

    def __init__(
        self,
        method: Method | Model | str | None = None,
        array: MicrophoneArray | str | Path = "aria5",
        hrtf: Responses | str | Path | None = None,
        rate_hz: int = 16000,
        model: Model | str | Path | None = None,
        *,
        smoothing: bool = True,
        check_microphones: bool = True,
        **options: Unpack[EngineOptions],
    ) -> None:
        self._setup = load_setup(method, array, hrtf, rate_hz, model, **options)
        self.engine, self._checks = self._setup.engine, check_microphones
        self._hop, self._mics = self.engine.rig.hop, self.engine.rig.array.count
        self.latency_samples = 2 * self._hop - 1
        self.channels = output_channels(self.engine.rig)
        self._stream = Failover(self._setup, smoothing)
        announce_compiling()
        self.reset()
        announce_compiling()
        for hop in self._stream.warm_up(check_microphones):
            if self._watch:
                self._watch.take(hop)
        self.reset()
        if check_microphones:
            self._setup.warn_of_ambiguity()

    @property
    def state(self) -> StreamState:
        """The state of `stream_step`. The next hop reuses its memory, so copy what you keep.

        If the method makes its own audio, the plan is worked out now: not for an audio callback.
        """
        engine, state = self._stream.engine, self._stream.state
        if not engine.tracker.makes_audio:
            return state
        rig = turned_rig(engine.rig, np.array(state.head["deg"]))
        return state._replace(plan=make_plan(engine, rig, state.estimate, None))

    @state.setter
    def state(self, state: StreamState) -> None:
        has_plan = not self._stream.engine.tracker.makes_audio
        self._stream.state = state if has_plan else state._replace(plan=None)

    @property
    def faults(self) -> tuple[MicrophoneFault, ...]:
        """What has been wrong with which microphone, timed from the last `reset`."""
        return tuple(self._watch.faults) if self._watch else ()

    def reset(self, head_deg: ArrayLike = (0, 0, 0)) -> None:
        """Forget all sound and all faults so far.

        Args:
            head_deg: The listener's yaw, pitch and roll to start with.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").reset(head_deg=(30, 0, 0))
        """
        rig = self.engine.rig
        self._head_deg = as_orientation(head_deg)
        self._stream.reset(self._head_deg)
        self._watch = Watch(self._setup.layout, rig.hop / rig.rate_hz) if self._checks else None
        self._faults_told, self._told = 0, set[object]([self.engine.method])
        self._waiting = np.zeros((self._mics, 0), np.float32)
        late = self._hop - 1 + round(rig.hrtf.bulk_delay_s * rig.rate_hz)
        self._ready = np.zeros((self.channels, late), np.float32)

    def process(self, block: ArrayLike, head_deg: ArrayLike | None = None) -> np.ndarray:
        """Render the next samples. A microphone's first fault of each kind gives an `InputWarning`.

        Args:
            block: Any number of samples, as (mic, sample).
            head_deg: The listener's yaw, pitch and roll, which hold until they are given again.

        Returns:
            As many samples of output, as (channel, sample), `latency_samples` late.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").process(np.zeros((5, 480)), head_deg=(20, 0, 0)).shape
            (2, 480)
        """
        output = self._process(block, head_deg)
        if self._watch:
            self._tell(self._watch)
        return output

    def _process(self, block: ArrayLike, head_deg: ArrayLike | None) -> np.ndarray:
        samples = checked_signals(block, self._mics)
        if head_deg is not None:
            self._head_deg = as_orientation(head_deg)
        waiting, outputs = np.concatenate([self._waiting, samples], 1), [self._ready]
        while waiting.shape[1] >= self._hop:
            hop, waiting = waiting[:, : self._hop], waiting[:, self._hop :]
            if self._watch:
                self._watch.take(hop)
            output = self._stream.step(
                hop, self._head_deg, self._watch.wiring if self._watch else None
            )
            outputs.append(check_output(self.engine.method, np.asarray(output)))
        if (method := self._stream.engine.method) not in self._told:
            self._told.add(method)
            warn_of_stand_in(method, self.engine.method, ONE_ARRAY)
        ready, count = np.concatenate(outputs, 1), samples.shape[1]
        self._waiting, self._ready = waiting, ready[:, count:]
        return ready[:, :count]

    def _tell(self, watch: Watch) -> None:
        new, self._faults_told = watch.faults[self._faults_told :], len(watch.faults)
        for mic, kind, start_s, _, remedy in new:
            if (mic, kind) not in self._told:
                self._told.add((mic, kind))
                warn(f"microphone {mic} {describe_fault(kind, f'from {start_s:.1f} s on', remedy)}")
        if watch.verdict and watch.verdict not in self._told:
            self._told.add(watch.verdict)
            warn(f"the stream: {watch.verdict}")

    def heard(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """What the method hears now.

        Returns:
            The sources and the minor sources, as in a `Segment`.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").heard()
            ([], [])
        """
        return self._stream.engine.tracker.heard(self._stream.state.track)

    def happening(self) -> list[str]:
        """What else the method notices now, such as the wearer speaking.

        Returns:
            The kinds of `Event` that are under way.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.StreamRenderer("bsm").happening()
            []
        """
        return self._stream.engine.tracker.happening(self._stream.state.track)

    def _render(self, source: Input, head: HeadTrack, log: Log) -> Iterator[np.ndarray]:
        """As `Renderer._render`, but the stream finds faults for itself, as it would live."""
        recording = source.recording
        if self._checks:
            source.survey._replace(faults=()).tell(recording.name, source.called)
        yield from self.render_blocks(
            source.blocks,
            recording.frames,
            head,
            log.on_segment,
            log.events.append,
            plans=log.plans,
        )
        end_s, log.method = round(recording.duration_s, 3), self.engine.method
        log.faults = tuple(x._replace(end_s=min(x.end_s, end_s)) for x in self.faults)
        warn_of_faults(log.faults, source.called)

    def render_blocks(
        self,
        blocks: Blocks,
        frames: int,
        head: HeadTrack,
        on_segment: OnSegment,
        on_event: Callable[[Event], None] = lambda event: None,
        *,
        plans: bool = True,
    ) -> Iterator[np.ndarray]:
        """A whole recording through the stream, with the latency taken out.

        Faults give no warnings here. Read `faults` afterwards.

        Args:
            blocks: Given a size, yields the recording in blocks (mic, sample) of that size.
            frames: The recording's length in samples.
            head: The listener's head.
            on_segment: Called every 256 ms with what is heard, and the plan.
            on_event: Called for each hop in which an event is under way.
            plans: False gives `on_segment` None for the plan, which can spare its solve.

        Returns:
            Blocks (channel, sample) of any size, `frames` samples in all.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> blocks = lambda size: iter([np.zeros((5, 100), np.float32)])
            >>> head = fb.HeadTrack(np.zeros(1), np.zeros((1, 3)))
            >>> output = fb.StreamRenderer("bsm").render_blocks(blocks, 100, head, lambda *_: None)
            >>> sum(block.shape[1] for block in output)
            100
        """
        rate_hz, hop = self.engine.rig.rate_hz, self._hop
        moves = np.ptp(head.angles_deg, 0).any()

        def take(samples: np.ndarray, start: int) -> np.ndarray:
            output = self._process(samples, head.at(start / rate_hz) if moves else None)
            for kind in self.happening():
                on_event(Event(kind, start / rate_hz, (start + hop) / rate_hz))
            return output

        def outputs() -> Iterator[np.ndarray]:
            self.reset(head.at(0))
            for start, block in zip(itertools.count(0, CHUNK * hop), blocks(CHUNK * hop)):
                length = block.shape[1]
                parts = [take(block[:, k : k + hop], start + k) for k in range(0, length, hop)]
                segment = Segment(start / rate_hz, (start + length) / rate_hz, *self.heard())
                on_segment(segment, self.state.plan if plans else None)
                yield np.concatenate(parts, 1)
            yield self._process(np.zeros((self._mics, 2 * hop), np.float32), None)

        return realigned(outputs(), self.latency_samples, frames)
