"""What the reader of each kind of audio file offers."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float


class Decoder(Protocol):
    """One open file. `notes` are what its user should be warned of."""

    rate_hz: int
    frames: int
    channels: int
    notes: Sequence[str] = ()
    array_name: str | None = None

    def read(self, start: int, count: int) -> Float[np.ndarray, "channel sample"]:
        """`count` samples from `start` on, or fewer if the file is damaged there."""

    def close(self) -> None:
        """Let go of the file."""
