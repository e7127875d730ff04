"""Reading a crop of a stored scene straight into its row of a batch.

Copying is nearly all that the input pipeline does, so each sample is copied once: from the
system's file cache to memory that a device can take as it is.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fovbsm_jax.errors import InputError

_ALIGNMENT_BYTES = 64
"""JAX's CPU devices use an array in place if it starts at a multiple of this."""
_SAMPLE_BYTES = np.dtype(np.float32).itemsize


class Buffers:
    """Aligned float32 arrays, whose memory is used again once nothing refers to it any more.

    The system maps and clears new memory page by page, which costs more than filling it.
    """

    def __init__(self) -> None:
        self._free: defaultdict[int, list[np.ndarray]] = defaultdict(list)

    def empty(self, *shape: int) -> np.ndarray:
        """Like `np.empty`. Several threads may call it."""
        size = math.prod(shape) * _SAMPLE_BYTES
        try:
            memory = self._free[size].pop()
        except IndexError:
            memory = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
        skipped = -memory.ctypes.data % _ALIGNMENT_BYTES
        # Every view of `lent` keeps it alive, as does a device that has yet to read it.
        lent = np.frombuffer(memory.data[skipped : skipped + size], np.float32)
        weakref.finalize(lent, self._free[size].append, memory)
        return lent.reshape(shape)


class SampleFile(NamedTuple):
    """A local file that holds channels of `length` float32 samples, one after another."""

    path: str
    header_bytes: int
    length: int

    @classmethod
    def behind(cls, channels: np.ndarray) -> "SampleFile | None":
        """The file whose first channels these are, if they are mapped from one of this kind."""
        plain = channels.dtype == np.float32 and channels.flags.c_contiguous
        if not (isinstance(channels, np.memmap) and plain):
            return None
        return cls(str(channels.filename), channels.offset, channels.shape[1])

    def read(self, start: int, targets: Sequence[np.ndarray]) -> None:
        """Fill the targets, (channel, sample), with one channel after another from `start` on."""
        # Whole channels lie end to end, in the file as in a target.
        whole = targets[0].shape[1] == self.length
        parts = targets if whole else [row[None] for target in targets for row in target]
        channel = 0
        with open(self.path, "rb", buffering=0) as file:
            for part in parts:
                file.seek(self.header_bytes + (channel * self.length + start) * _SAMPLE_BYTES)
                channel += len(part)
                if file.readinto(part.data) != part.nbytes:
                    raise InputError(
                        f"{self.path}: this scene was cut short during the run. Delete it and run "
                        "the same `fovbsm simulate` again."
                    )
