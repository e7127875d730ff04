"""What goes into a rendering: the array and channels that are meant, and checked audio."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.arrays import BUILT_IN, MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import Recording, parse_channels
from fovbsm_jax.methods.interface import CHUNK, Hops
from fovbsm_jax.methods.registry import Choice, serves
from fovbsm_jax.microphones.bands import Blocks as Blocks, Layout, layout_of
from fovbsm_jax.microphones.faults import warn
from fovbsm_jax.microphones.routing import CLEAR_GAIN
from fovbsm_jax.microphones.survey import Survey, survey

# Audio in blocks: checked on the way in, cut into hops, and lined up on the way out.


def checked_signals(signals: ArrayLike, mics: int) -> np.ndarray:
    """The signals as float32, if they are finite and shaped (mic, sample)."""
    samples = np.asarray(signals, np.float32)
    if samples.ndim != 2 or len(samples) != mics:
        raise InputError(
            f"the signals have shape {samples.shape}; the array needs ({mics}, samples)."
        )
    if not np.isfinite(samples).all():
        raise InputError("the signals have NaN or infinite samples.")
    return samples


def blocks_of(samples: np.ndarray) -> Blocks:
    """Samples in memory as `Blocks`."""
    return lambda size: (samples[:, k : k + size] for k in range(0, samples.shape[1], size))


def in_hops(blocks: Iterator[np.ndarray], mics: int, count: int, hop: int) -> Iterator[np.ndarray]:
    """Blocks of `count` hops as (mic, hop, n), and then silence without end."""
    for block in itertools.chain(blocks, itertools.repeat(np.zeros((mics, 0), np.float32))):
        missing = count * hop - block.shape[1]
        yield (np.pad(block, ((0, 0), (0, missing))) if missing else block).reshape(
            mics, count, hop
        )


class PartReader:
    """Reads one part of a recording after another, without going back to its start for each."""

    def __init__(self, blocks: Blocks, mics: int, hop: int) -> None:
        self._blocks, self._mics, self._hop = blocks, mics, hop
        self._resting: dict[int, Iterator[np.ndarray]] = {}
        """Readers, by the chunk that they give next."""

    def _chunks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        reader = self._resting.pop(start, None)
        if reader is None:
            reader = itertools.islice(self._blocks(CHUNK * self._hop), start, None)
        for number, chunk in zip(range(start, stop), reader, strict=False):
            if number == stop - 1:
                self._resting = {stop: reader}
            yield chunk

    def hops(self, start: int, stop: int, routing: np.ndarray | None) -> Hops:
        """The chunks from `start` to `stop` as a recording of their own."""

        def blocks(size: int) -> Iterator[np.ndarray]:
            waiting, count = [], 0
            for chunk in self._chunks(start, stop):
                waiting.append(chunk if routing is None else routing @ chunk)
                count += chunk.shape[1]
                if count >= size:
                    samples, count = np.concatenate(waiting, 1), count % size
                    cut = samples.shape[1] - count
                    yield from blocks_of(samples[:, :cut])(size)
                    waiting = [samples[:, cut:]]
            if count:
                yield np.concatenate(waiting, 1)

        mics = self._mics if routing is None else len(routing)
        return lambda count: in_hops(blocks(count * self._hop), mics, count, self._hop)


def realigned(blocks: Iterator[np.ndarray], early: int, frames: int) -> Iterator[np.ndarray]:
    """Exactly `frames` samples of the blocks, `early` samples earlier (later, if negative)."""
    for block in blocks:
        kept = block[:, early:] if early >= 0 else np.pad(block, ((0, 0), (-early, 0)))
        kept = np.asarray(kept)[:, :frames]
        early, frames = max(early - block.shape[1], 0), frames - kept.shape[1]
        yield kept
        if not frames:
            return


# Which array and channels a recording means, and what is wrong with them.

_READ_SAMPLES = 2**16
_FRONT_FIVE, _CHIME, _META = "aria5", "aria7", "aria7-meta"
_ORDERS = {
    _META: "Meta's order (left rear, then right rear)",
    _CHIME: "CHiME's order (right rear, then left rear)",
}


class Input(NamedTuple):
    """A recording that has been read through once."""

    recording: Recording
    array_name: str
    """Empty for samples that were given in Python."""
    channels: list[int]
    """Each microphone's channel."""
    survey: Survey

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """The microphones' samples without their DC offsets."""
        for long in self.recording.blocks(-(-_READ_SAMPLES // size) * size, self.channels):
            long -= self.survey.levels.offsets[:, None]
            yield from blocks_of(long)(size)

    def called(self, mic: int) -> str:
        """What messages call a microphone."""
        if not self.array_name:
            return f"microphone {mic}"
        paths, channel = self.recording.paths, self.channels[mic]
        path = paths[channel if len(paths) > 1 else 0]
        return f"{path}: channel {channel} (microphone {mic} of {self.array_name})"


@dataclass
class InputReader:
    """With no `array`, seven channels are Aria's in either order, and others are `aria5`."""

    choice: Choice
    array: MicrophoneArray | None = None
    array_name: str | None = None
    channels: str | None = None
    check_microphones: bool = True
    note: Callable[[str], None] = warn
    """Tells the user of a decision that is probably right."""

    def __post_init__(self) -> None:
        self._layout = functools.cache(lambda name: layout_of(self.array_of(name)))

    @property
    def default_name(self) -> str:
        """The array's name if no recording says otherwise."""
        return self.array_name or _FRONT_FIVE

    def array_of(self, name: str) -> MicrophoneArray:
        """The user's array, or else the built-in one."""
        return self.array or BUILT_IN[name]

    def read(self, recording: Recording) -> Input:
        """Read a recording through once, and settle its array."""
        name, channels = self._array_and_channels(recording)
        open_order = name == _META and self.array is None and not self._names_array(recording)
        layout = self._layout(name) if self.check_microphones or open_order else None
        blocks = functools.partial(recording.blocks, channels=channels)
        found = survey(blocks, recording.frames, recording.rate_hz, layout)
        if open_order:
            name = self._aria_order(recording, channels, found)
        if not self.check_microphones:
            found = found.unchecked()
        elif order := found.better_order(self._layout(name)):
            mended = ",".join(str(channels[mic]) for mic in order)
            flags = f"--array {name} " * open_order + f"--channels {mended}"
            warn(
                f"{recording.name}: another order of its channels fits the array {name} much "
                f"better. Try {flags}."
            )
        return Input(recording, name, channels, found)

    def _names_array(self, recording: Recording) -> bool:
        return recording.array_name is not None and not self.channels

    def _array_and_channels(self, recording: Recording) -> tuple[str, list[int]]:
        if self.array is None:
            recording.check_built_in_array()
        count, name = recording.channels, self.default_name
        chosen = list(parse_channels(self.channels, count) if self.channels else range(count))
        if self.array is None and len(chosen) == BUILT_IN[_META].count:
            name = recording.array_name or _META if self._names_array(recording) else _META
            fits = [x for x in (_META, _CHIME, _FRONT_FIVE) if serves(self.choice, BUILT_IN[x])]
            if fits == [_FRONT_FIVE]:
                name, chosen = _FRONT_FIVE, chosen[: BUILT_IN[_FRONT_FIVE].count]
        if (needed := self.array_of(name).count) != len(chosen):
            picked = "--channels picks" if self.channels else "it has"
            raise InputError(
                f"{recording.name}: {picked} {len(chosen)} channel{'s' * (len(chosen) > 1)}, "
                f"but the array {name} has {needed} microphones. Name your array with --array, or "
                f"pick {needed} channels with --channels."
            )
        return name, chosen

    def _aria_order(self, recording: Recording, channels: list[int], found: Survey) -> str:
        def score(layout: Layout) -> float:
            return found.order_fit(layout).score(range(len(found.healthy)))

        gain = score(self._layout(_META)) - score(self._layout(_CHIME)) if found.healthy else 0.0
        if abs(gain) > CLEAR_GAIN:
            name, reason = _META if gain > 0 else _CHIME, "which the recording fits better"
        else:
            # Whoever has swapped the rear pair by hand has made CHiME's order.
            name = _CHIME if channels[5] > channels[6] else _META
            reason = "since the recording does not show which it has"
        self.note(
            f"{recording.name}: its seven channels are taken as the array {name}, in "
            f"{_ORDERS[name]}, {reason}. --array sets it."
        )
        return name
