"""A sound card, through sounddevice.

The card's callback only copies samples to and from two rings of fixed size. The rendering is done
outside it, a fixed buffer ahead, so the card's blocks may be far shorter than the work of one hop.
"""

import atexit
import gc
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np

from fovbsm_jax.errors import InputError

_MOST_BACKLOG_S = 4.0
"""Rendering catches up after a stall of up to this length, and skips the input of a longer one."""
_RING_S = 8.0
_GONE_S, _POLL_S = 5.0, 0.1
"""A card that asks for no sound for `_GONE_S` has been unplugged. Some drivers never say so."""
_CLOSING_S = 2.0
_SWITCH_S, _NEW_OBJECTS = 0.0005, 700
_LISTING = "`fovbsm live --list-devices` lists the devices."


def _sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError as error:
        raise InputError("live sound needs an extra: pip install 'fovbsm-jax[live]'") from error
    except OSError as error:
        raise InputError(f"{error}. On Debian or Ubuntu: apt install libportaudio2") from error
    return sounddevice


@contextmanager
def _short_pauses() -> Iterator[None]:
    """The callback needs Python's lock: hand that over sooner, and collect garbage in bits."""
    interval_s, thresholds = sys.getswitchinterval(), gc.get_threshold()
    sys.setswitchinterval(_SWITCH_S)
    gc.freeze()
    gc.set_threshold(_NEW_OBJECTS)
    try:
        yield
    finally:
        sys.setswitchinterval(interval_s)
        gc.set_threshold(*thresholds)
        gc.unfreeze()


def _close(stream: Any) -> None:
    """PortAudio waits ten minutes for a JACK server that has ended, and at exit would again."""
    closing = threading.Thread(target=stream.close, daemon=True)
    closing.start()
    closing.join(_CLOSING_S)
    if closing.is_alive():
        atexit.unregister(_sounddevice()._exit_handler)


def list_devices() -> str:
    """Every device's number, name, channels and rate, as a table."""
    sounddevice = _sounddevice()
    rows = ["number  inputs  outputs   rate  name"]
    for device in sounddevice.query_devices():
        driver = sounddevice.query_hostapis(device["hostapi"])["name"]
        defaults = zip(("input", "output"), sounddevice.default.device, strict=True)
        notes = "".join(f", default {kind}" for kind, x in defaults if x == device["index"])
        rows.append(
            f"{device['index']:6}{device['max_input_channels']:8}{device['max_output_channels']:9}"
            f"{device['default_samplerate']:7.0f}  {device['name']} ({driver}{notes})"
        )
    return "\n".join(rows) if rows[1:] else "There are no sound devices."


class SoundCard(NamedTuple):
    """The input or the output side of a card."""

    number: int
    name: str
    channels: int
    rate_hz: int


def find_device(wanted: str | None, kind: Literal["input", "output"]) -> SoundCard:
    """By its number or by words of its name. None is the system's default."""
    sounddevice = _sounddevice()
    key = int(wanted) if wanted and wanted.isdecimal() and len(wanted) < 6 else wanted
    try:
        found = sounddevice.query_devices(key, kind)
    except ValueError as error:
        raise InputError(f"--{kind}: {error}\n{_LISTING}") from error
    except sounddevice.PortAudioError as error:
        raise InputError(
            f"--{kind}: there is no {kind} device {wanted or 'by default'}. {_LISTING}"
        ) from error
    channels, rate_hz = found[f"max_{kind}_channels"], round(found["default_samplerate"])
    return SoundCard(found["index"], found["name"], channels, rate_hz)


class Card:
    """Input to `take` and output to `give`, sample for sample. Sound given too late is dropped.

    Attributes:
        dropped: The blocks that were silent because the rendering was late, or the driver was.
        skipped_samples: The input that was never handed over, after a stall of seconds.
        delay_samples: From the input to the output: the buffer, rounded up to whole blocks.
    """

    def __init__(
        self, rate_hz: int, inputs: Sequence[int], outputs: Sequence[int], buffer_s: float
    ) -> None:
        self.rate_hz, self._inputs, self._outputs = rate_hz, list(inputs), list(outputs)
        self.blocks = self.dropped = self.skipped_samples = self.block_samples = 0
        self.delay_samples = self._buffer = max(1, round(buffer_s * rate_hz))
        self.driver_latency_s = 0.0
        self._size = round(_RING_S * rate_hz)
        self._input = np.zeros((self._size, len(inputs)), np.float32)
        self._output = np.zeros((self._size, len(outputs)), np.float32)
        # Counts of samples since the start. The callback alone writes the first.
        self._captured = self._rendered = 0
        self._arrived, self._name = threading.Event(), "the sound card"

    def _places(self, start: int, count: int) -> np.ndarray:
        return np.arange(start, start + count) % self._size

    def exchange(self, recorded: np.ndarray, played: np.ndarray, driver_late: bool) -> None:
        """The callback's work, for blocks shaped (sample, channel)."""
        count = self.block_samples = len(played)
        self.delay_samples = max(self.delay_samples, math.ceil(self._buffer / count) * count)
        self._input[self._places(self._captured, count)] = recorded[:, self._inputs]
        start = self._captured - self.delay_samples
        ready = start + count <= self._rendered
        played.fill(0)
        if ready:
            played[:, self._outputs] = self._output[self._places(start, count)]
        self.blocks += 1
        self.dropped += driver_late or not ready
        self._captured += count
        self._arrived.set()

    def take(self) -> np.ndarray:
        """Wait for input that has not been answered by `give`, as (channel, sample)."""
        for _ in range(round(_GONE_S / _POLL_S)):
            self._arrived.clear()
            if self._captured > self._rendered:
                break
            self._arrived.wait(_POLL_S)
        else:
            raise InputError(f"{self._name} has stopped. Was it unplugged, or its server ended?")
        count = self._captured - self._rendered
        if count > _MOST_BACKLOG_S * self.rate_hz:
            skipped, count = count - self.block_samples, self.block_samples
            self._output.fill(0)
            self._rendered += skipped
            self.skipped_samples += skipped
        # Catching up in small steps lets the first of the sound be played meanwhile.
        return self._input[self._places(self._rendered, min(count, self.delay_samples))].T

    def give(self, block: np.ndarray) -> None:
        """The output for what `take` last gave, as (channel, sample)."""
        self._output[self._places(self._rendered, block.shape[1])] = block.T
        self._rendered += block.shape[1]

    @contextmanager
    def running(
        self, source: SoundCard | None, sink: SoundCard, block_samples: int
    ) -> Iterator[None]:
        """Start the sound. With no `source` the input has no channels. 0 is the card's block."""
        sounddevice = _sounddevice()
        self._name = " and ".join(dict.fromkeys(repr(x.name) for x in (source, sink) if x))
        self._name = f"the sound card {self._name}"

        def duplex(recorded: np.ndarray, played: np.ndarray, *report: Any) -> None:
            self.exchange(recorded, played, bool(report[-1]))

        def output_only(played: np.ndarray, *report: Any) -> None:
            duplex(played, played, *report)

        settings = {"samplerate": self.rate_hz, "blocksize": block_samples, "latency": "low"}
        outputs = max(self._outputs) + 1
        try:
            if source:
                devices, channels = (source.number, sink.number), (max(self._inputs) + 1, outputs)
                stream = sounddevice.Stream(
                    device=devices, channels=channels, callback=duplex, **settings
                )
            else:
                stream = sounddevice.OutputStream(
                    device=sink.number, channels=outputs, callback=output_only, **settings
                )
            self.driver_latency_s = float(np.sum(stream.latency))
            stream.start()
        except sounddevice.PortAudioError as error:
            raise InputError(
                f"{self._name} would not start at {self.rate_hz} Hz ({error.args[0]}). Close other "
                "programs that use it, try another --rate, and take input and output from one "
                f"driver. {_LISTING}"
            ) from error
        try:
            with _short_pauses():
                yield
        finally:
            _close(stream)
