"""Which order of the channels a recording fits.

Each window is modelled as a diffuse field and the wave that fits best, plane or from the mouth.
Only coherence counts, so gains, head shadow and a talker's distance matter little. No description
predicts the wearer's voice well, so only bands that are about as loud everywhere are used. The
mirror image of a symmetric array fits as well as the array, so no recording can show that mistake.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from fovbsm_jax.microphones.bands import Layout, as_coherence

_BANDS = slice(2, None)
"""From 200 Hz. Below it all microphones hear the same."""
_MISMATCH = 0.05
"""What the description may be wrong by, as a share of each microphone's power."""
_SOURCE_OVER_DIFFUSE = 2.0
CLEAR_GAIN, GREAT_GAIN = 0.1, 0.5
"""Nats in each band: enough to choose between two known orders, and to doubt a given one."""
_MOST_TRIALS = 32
_MOST_LEVEL_RANGE = 3.2
"""5 dB. On four front microphones of real glasses, the wearer makes at least 6.6."""
_MOST_BAND_LEVEL_RANGE = 2.5
"""4 dB. Where two people talk, each has bands of their own, and those of the wearer are uneven."""
_LEAST_BANDS = 56
"""Those of four windows. Fewer count for less, so that one faint window decides nothing."""

Examples = Complex[np.ndarray, "window band mic mic"]


def is_distant(examples: Examples, healthy: np.ndarray) -> np.ndarray:
    """Whether the bass is about as loud everywhere. The wearer's mouth makes no plane wave."""
    bass = np.einsum("wbmm->wm", examples[:, 1:5]).real
    loudest = bass.max(1, where=healthy, initial=0)
    return loudest < _MOST_LEVEL_RANGE * bass.min(1, where=healthy, initial=np.inf)


def _flat(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices as real vectors, whose dot product is the trace of their product."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1).astype(np.float32)


class OrderFit:
    """Scores orders of the channels against a layout. `order[k]` is microphone k's channel."""

    def __init__(self, examples: Examples, layout: Layout, all_bands: bool = False) -> None:
        self.mics = mics = layout.waves.shape[1]
        self._coherence = as_coherence(examples[:, _BANDS].astype(complex)).swapaxes(0, 1)
        self._coherence += _MISMATCH * np.eye(mics)
        powers = np.einsum("wbmm->bwm", examples[:, _BANDS]).real
        even = all_bands | (powers.max(-1) < _MOST_BAND_LEVEL_RANGE * powers.min(-1))
        self._weights = even / max(even.sum(), _LEAST_BANDS)

        waves = layout.waves[_BANDS]
        self._precision = np.linalg.inv(layout.diffuse[_BANDS] + _MISMATCH * np.eye(mics))
        beams = self._precision @ waves
        growth = 1 + _SOURCE_OVER_DIFFUSE * np.sum(waves.conj() * beams, 1).real
        # By Sherman and Morrison, a source takes these beams' power off the whitened power.
        self._beams = beams * np.sqrt(_SOURCE_OVER_DIFFUSE / growth)[:, None]
        self._log_determinant = np.log(growth) - np.linalg.slogdet(self._precision)[1][:, None]

    def _arranged(self, order: Sequence[int]) -> np.ndarray:
        return self._coherence[:, :, list(order)][..., list(order)]

    def _whitened_power(self, coherence: np.ndarray) -> Float[np.ndarray, "band window 1"]:
        return _flat(coherence) @ _flat(self._precision)[..., None]

    def score(self, order: Sequence[int]) -> float:
        """The Gaussian log-likelihood at the best scale, per band and window, plus a constant."""
        coherence = self._arranged(order)
        if not coherence.size:
            return 0.0
        bands, windows = coherence.shape[:2]
        steered = coherence.reshape(bands, -1, self.mics) @ self._beams
        steered = steered.reshape(bands, windows, *self._beams.shape[1:])
        explained = np.einsum("bwmd,bmd->bwd", steered, self._beams.conj()).real
        rest = np.maximum(self._whitened_power(coherence) - explained, 1e-6)
        likelihood = -self.mics * np.log(rest) - self._log_determinant[:, None]
        return float(np.einsum("bw,bwd->wd", self._weights, likelihood).max(-1).sum())

    def _trials(self, order: list[int]) -> list[list[int]]:
        """The orders one swap, one shift or a reversal away that suit a diffuse field best."""
        trials = [order[::-1], *(order[k:] + order[:k] for k in range(1, self.mics))]
        for a, b in itertools.combinations(range(self.mics), 2):
            trials.append([order[{a: b, b: a}.get(k, k)] for k in range(self.mics)])
        if len(trials) <= _MOST_TRIALS:
            return trials
        mean = self._coherence.mean(1, keepdims=True)
        misfits = [np.log(self._whitened_power(mean[:, :, x][..., x])).sum() for x in trials]
        return [trials[k] for k in np.argsort(misfits)[:_MOST_TRIALS]]

    def better_order(self) -> list[int] | None:
        """An order that fits much better than the given one, found step by step, or None."""
        if not self._coherence.size:
            return None
        order = list(range(self.mics))
        given = best = self.score(order)
        for _ in range(self.mics):
            trials = self._trials(order)
            scores = np.array([self.score(trial) for trial in trials])
            if scores.max() < best + CLEAR_GAIN:
                break
            # Of an order and its mirror image, the one with fewer moves is the likelier.
            moves = np.sum(np.array(trials) != np.arange(self.mics), 1)
            chosen = int(np.argmax(scores - CLEAR_GAIN / 2 * moves))
            order, best = trials[chosen], scores[chosen]
        return order if best > given + GREAT_GAIN else None
