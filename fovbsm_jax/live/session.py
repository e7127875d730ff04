"""One live session's signal path: microphones and head in, limited sound out."""

import math
import time
from collections.abc import Callable

import numpy as np

from fovbsm_jax.live.files import Recorder
from fovbsm_jax.live.monitor import Comparison, Limiter, NearestPair, Render
from fovbsm_jax.rendering.stream_renderer import StreamRenderer

_METER_FALL_DB_PER_S = 20.0
_LOAD_S = 1.0
_HEAD_DECIMALS = 2


class Session:
    """Renders blocks of any size, and keeps the meters.

    The head is read once for each hop, as late as possible, and is recorded at the hop's start.
    That is where `render --stream` looks it up, so it gives the same sound again.

    Args:
        renderers: The method, and then any to compare it with.
        head_at: The head's three angles, given the seconds since the start. It must not wait.
        with_microphones: Compare with the two microphones nearest to the ears too, unless the
            output is Ambisonics.

    Attributes:
        peaks: The falling peak of each microphone, and then of each output.
        load: The share of the last second that rendering took.
    """

    def __init__(
        self,
        renderers: list[StreamRenderer],
        head_at: Callable[[float], np.ndarray],
        with_microphones: bool,
        gain_db: float,
        ceiling_db: float,
    ) -> None:
        self.renderer, self._renderers, self._head_at = renderers[0], renderers, head_at
        rig = self.renderer.engine.rig
        self.rate_hz, self.microphones, self._hop = rig.rate_hz, rig.array.count, rig.hop
        self.outputs = self.renderer.channels
        renderings: dict[str, Render] = {x.engine.method: x.process for x in renderers}
        if with_microphones and self.outputs == 2:
            pair = NearestPair(rig, self.renderer.latency_samples)
            renderings["microphones {} and {}".format(*pair.microphones)] = pair
        self.comparison = Comparison(renderings, rig.rate_hz, 2 if self.outputs == 2 else 1)
        self.limiter, self._gain = Limiter(ceiling_db, rig.rate_hz), 10 ** (gain_db / 20)
        self.peaks, self.load = np.zeros(self.microphones + self.outputs), 0.0
        self.samples, self.busy_s, self.head_deg = 0, 0.0, np.zeros(3)
        self._recorder: Recorder | None = None
        self._this_hop: list[np.ndarray] = []
        self.renderer.heard()  # The display will ask, and the first time may compile.

    @property
    def time_s(self) -> float:
        """How much sound has been rendered."""
        return self.samples / self.rate_hz

    def _read_head(self, start: int) -> None:
        self.head_deg = np.round(self._head_at(start / self.rate_hz).astype(float), _HEAD_DECIMALS)

    def start(self, recorder: Recorder | None) -> None:
        """Just before the first sound."""
        self._recorder = recorder
        self._read_head(0)
        for renderer in self._renderers:
            renderer.reset(self.head_deg)

    def _within_hop(self, part: np.ndarray) -> np.ndarray:
        self.samples += part.shape[1]
        self._this_hop.append(part)
        if self.samples % self._hop == 0:
            if self.samples > self._hop:
                self._read_head(self.samples - self._hop)
            if self._recorder:
                self._recorder.write(np.concatenate(self._this_hop, 1), self.head_deg)
            self._this_hop = []
        return self.comparison(part, self.head_deg)

    def process(self, block: np.ndarray) -> np.ndarray:
        """The output for the next samples (mic, sample). Any that are not finite count as 0."""
        began, count = time.perf_counter(), block.shape[1]
        block = np.where(np.isfinite(block), block, 0)
        parts = np.split(block, range(self._hop - self.samples % self._hop, count, self._hop), 1)
        output = self.limiter(self._gain * np.concatenate([*map(self._within_hop, parts)], 1))

        length_s, taken_s = count / self.rate_hz, time.perf_counter() - began
        fallen = self.peaks * 10 ** (-_METER_FALL_DB_PER_S * length_s / 20)
        self.peaks = np.maximum(fallen, np.abs(np.concatenate([block, output])).max(1))
        self.load += -math.expm1(-length_s / _LOAD_S) * (taken_s / length_s - self.load)
        self.busy_s += taken_s
        return output
