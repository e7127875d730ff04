"""What the listener hears: one of several renderings at equal loudness, through a limiter."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.signal

from fovbsm_jax.acoustics.near_field import place_channels
from fovbsm_jax.filters.rig import Rig

Render = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a block (mic, sample) and the head's three angles to as many samples of output."""

_LOUDNESS_S = 3.0
"""The span of EBU R 128's short-term loudness."""
_MOST_MATCHING_DB = 30.0
_FADE_S = 0.02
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

    def _matching_gains(self, outputs: np.ndarray) -> np.ndarray:
        energies = np.sum(self._weighting(outputs[:, : self._measured]) ** 2, (1, 2))
        kept = math.exp(-outputs.shape[2] / self._rate_hz / _LOUDNESS_S)
        self._powers = kept * self._powers + energies + 1e-30
        most = 10 ** (_MOST_MATCHING_DB / 20)
        return np.sqrt(self._powers[0] / self._powers).clip(1 / most, most)

    def __call__(self, block: np.ndarray, head_deg: np.ndarray) -> np.ndarray:
        outputs = np.stack([render(block, head_deg) for render in self._renderings])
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
