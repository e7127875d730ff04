"""One live session's signal path: microphones and head in, limited sound out."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.signal

from fovbsm_jax.acoustics.near_field import place_channels
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.live.files import Recorder
from fovbsm_jax.rendering.stream_renderer import StreamRenderer

# What the listener hears: one of several renderings at equal loudness, through a limiter.

Render = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a block (mic, sample) and the head's three angles to as many samples of output."""

_LOUDNESS_S = 3.0
"""The span of EBU R 128's short-term loudness."""
_MOST_MATCHING_DB = 30.0
_FADE_S = 0.02
_UNHEARD_TURN_S = 0.5
"""A rendering that is only metered gets a new head this often, which spares most of its solves."""
_RELEASE_DB_PER_S = 40.0
_DC_CUTOFF_HZ = 20.0


class _Filter:
    """Second-order sections that remember their state from block to block."""

    def __init__(self, sections: np.ndarray, shape: tuple[int, ...]) -> None:
        self._sections, self._state = sections, np.zeros((len(sections), *shape, 2))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        output, self._state = scipy.signal.sosfilt(self._sections, block, zi=self._state)
        return output


def _k_weighting(rate_hz: int) -> np.ndarray:
    """ITU-R BS.1770's high-pass at 38 Hz and shelf of 4 dB at 1.7 kHz, from analogue filters."""
    low, high, gain = 2 * math.pi * 38, 2 * math.pi * 1682, 10 ** (4 / 20)
    shelf = high * np.exp(0.75j * math.pi * np.array([1, -1]))
    zeros, poles = [0, 0, *shelf / math.sqrt(gain)], [-low, -low, *shelf]
    return scipy.signal.zpk2sos(*scipy.signal.bilinear_zpk(zeros, poles, gain, rate_hz))


class NearestPair:
    """The microphone nearest to each ear, without its DC offset and as late as the renderer."""

    def __init__(self, rig: Rig, latency_samples: int) -> None:
        def positions_m(rig: Rig) -> Any:
            return place_channels(rig.hrtf).positions_m, rig.array.positions_m

        ears_m, microphones_m = jax.device_get(jax.jit(positions_m)(rig))
        distances_m = np.linalg.norm(ears_m[:, None] - microphones_m, axis=-1)
        self.microphones = np.resize(scipy.optimize.linear_sum_assignment(distances_m)[1], 2)
        high_pass = scipy.signal.butter(1, _DC_CUTOFF_HZ, "high", fs=rig.rate_hz, output="sos")
        self._without_dc, self._late = _Filter(high_pass, (2,)), np.zeros((2, latency_samples))

    def __call__(self, block: np.ndarray, head_deg: np.ndarray) -> np.ndarray:
        samples = np.concatenate([self._late, self._without_dc(block[self.microphones])], 1)
        output, self._late = np.split(samples, [block.shape[1]], 1)
        return output


class Comparison:
    """Runs every rendering, and plays the `chosen` one as loud as the first, which is unchanged.

    Loudness is K-weighted power in the first `measured` channels: both ears, or Ambisonics' W.
    """

    def __init__(self, renderings: dict[str, Render], rate_hz: int, measured: int) -> None:
        self.names, self.chosen = list(renderings), 0
        self._renderings, self._rate_hz, self._measured = [*renderings.values()], rate_hz, measured
        self._weighting = _Filter(_k_weighting(rate_hz), (len(renderings), measured))
        self._powers, self._shares = np.zeros(len(renderings)), np.eye(len(renderings))[0]
        self._gains = np.ones(len(renderings))
        self._unheard_deg, self._unheard_s = np.zeros(3), math.inf

    def _matching_gains(self, outputs: np.ndarray) -> np.ndarray:
        energies = np.sum(self._weighting(outputs[:, : self._measured]) ** 2, (1, 2))
        kept = math.exp(-outputs.shape[2] / self._rate_hz / _LOUDNESS_S)
        self._powers = kept * self._powers + energies + 1e-30
        most = 10 ** (_MOST_MATCHING_DB / 20)
        return np.sqrt(self._powers[0] / self._powers).clip(1 / most, most)

    def _heads_deg(self, head_deg: np.ndarray, length_s: float) -> list[np.ndarray]:
        if self._unheard_s >= _UNHEARD_TURN_S:
            self._unheard_deg, self._unheard_s = head_deg, 0.0
        self._unheard_s += length_s
        follows = (k in (0, self.chosen) or share > 0 for k, share in enumerate(self._shares))
        return [head_deg if x else self._unheard_deg for x in follows]

    def __call__(self, block: np.ndarray, head_deg: np.ndarray) -> np.ndarray:
        heads_deg = self._heads_deg(head_deg, block.shape[1] / self._rate_hz)
        pairs = zip(self._renderings, heads_deg, strict=True)
        outputs = np.stack([render(block, angles) for render, angles in pairs])
        steps = np.arange(1, block.shape[1] + 1)
        before, self._gains = self._gains, self._matching_gains(outputs)
        gains = before[:, None] + np.outer(self._gains - before, steps / len(steps))
        towards = np.where(np.arange(len(outputs)) == self.chosen, 1, -1)
        shares = self._shares[:, None] + np.outer(towards, steps / (_FADE_S * self._rate_hz))
        shares = shares.clip(0, 1)
        self._shares = shares[:, -1]
        return np.einsum("rn,rcn->cn", gains * shares, outputs)


class Limiter:
    """No sample passes the ceiling. All channels get one gain, so that directions are kept.

    The gain falls at once, which needs no delay, and recovers steadily.
    """

    def __init__(self, ceiling_db: float, rate_hz: int) -> None:
        self._ceiling, self._release_db = 10 ** (ceiling_db / 20), _RELEASE_DB_PER_S / rate_hz
        self.reduction_db = 0.0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        needed_db = 20 * np.log10(np.maximum(np.abs(block).max(0) / self._ceiling, 1))
        # r[n] = max(needed[n], r[n - 1] - release) is a running maximum once the slope is added.
        slope_db = self._release_db * np.arange(1, block.shape[1] + 1)
        held_db = np.maximum.accumulate(np.maximum(needed_db + slope_db, self.reduction_db))
        self.reduction_db = float(held_db[-1] - slope_db[-1])
        return block * 10 ** ((slope_db - held_db) / 20)


# The whole path.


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
