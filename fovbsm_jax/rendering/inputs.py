"""Which array and channels a recording means, and what is wrong with them."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fovbsm_jax.acoustics.arrays import BUILT_IN, MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import Recording, parse_channels
from fovbsm_jax.methods.registry import Choice, serves
from fovbsm_jax.microphones.bands import Layout, layout_of
from fovbsm_jax.microphones.faults import warn
from fovbsm_jax.microphones.order import CLEAR_GAIN
from fovbsm_jax.microphones.survey import Survey, survey
from fovbsm_jax.rendering.blocks import blocks_of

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
