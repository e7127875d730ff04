"""Faults behind the microphones: channels in the wrong order, out of step, or copied."""

import itertools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from fovbsm_jax.microphones.bands import BIN_HZ, WINDOW_TICKS, Layout, as_coherence, narrow_bands
from fovbsm_jax.microphones.faults import ALL_SAME, OUT_OF_STEP, ROUTING_KINDS

# Which order of the channels a recording fits.
#
# Each window is modelled as reverberation, diffuse or mirrored, and the wave that fits best, plane
# or from a mouth nearby. Only coherence counts, so gains and head shadow matter little. No
# description predicts the wearer's voice well, so only bands that are about as loud everywhere are
# used. The mirror image of a symmetric array fits as well as the array, so no recording shows that.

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
        fields = np.stack([layout.diffuse, layout.mirrored])[:, _BANDS]
        self._precision = np.linalg.inv(fields + _MISMATCH * np.eye(mics))
        beams = self._precision @ waves
        growth = 1 + _SOURCE_OVER_DIFFUSE * np.sum(waves.conj() * beams, -2).real
        # By Sherman and Morrison, a source takes these beams' power off the whitened power.
        beams *= np.sqrt(_SOURCE_OVER_DIFFUSE / growth)[:, :, None]
        self._beams = beams.astype(np.complex64)
        self._log_determinant = np.log(growth) - np.linalg.slogdet(self._precision)[1][..., None]

    def _arranged(self, order: Sequence[int]) -> np.ndarray:
        return self._coherence[:, :, list(order)][..., list(order)]

    def _whitened_power(self, coherence: np.ndarray) -> Float[np.ndarray, "field band window 1"]:
        return _flat(coherence) @ _flat(self._precision)[..., None]

    def score(self, order: Sequence[int]) -> float:
        """The Gaussian log-likelihood at the best scale, per band and window, plus a constant."""
        coherence = self._arranged(order)
        if not coherence.size:
            return 0.0
        bands, windows = coherence.shape[:2]
        steered = coherence.astype(np.complex64).reshape(bands, -1, self.mics) @ self._beams
        steered = steered.reshape(-1, bands, windows, *self._beams.shape[2:])
        explained = np.einsum("fbwmd,fbmd->fbwd", steered, self._beams.conj()).real
        rest = np.maximum(self._whitened_power(coherence) - explained, 1e-6)
        likelihood = -self.mics * np.log(rest) - self._log_determinant[:, :, None]
        return float(np.einsum("bw,fbwd->fwd", self._weights, likelihood).max(-1).sum(-1).max())

    def _trials(self, order: list[int]) -> list[list[int]]:
        """The orders one swap, one shift or a reversal away that suit a diffuse field best."""
        trials = [order[::-1], *(order[k:] + order[:k] for k in range(1, self.mics))]
        for a, b in itertools.combinations(range(self.mics), 2):
            trials.append([order[{a: b, b: a}.get(k, k)] for k in range(self.mics)])
        if len(trials) <= _MOST_TRIALS:
            return trials
        mean = self._coherence.mean(1, keepdims=True)
        misfits = [np.log(self._whitened_power(mean[:, :, x][..., x])[0]).sum() for x in trials]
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


# A channel that is out of step, or copies another.
#
# Both show in the coherence γ of a pair of channels, bin by bin. A copy has γ = ±1 throughout. The
# inverse transform of γ is a cross-correlation, whose peak no direction can move further from 0
# than the time that sound takes to cross the array.

_LAGS_S = np.roll(np.arange(-256, 768), -256) / (1024 * BIN_HZ)
"""A tick's correlation repeats after 64 ms. It is read from -16 to 48 ms: late is likelier."""
_DETOUR, _SLACK_S = 1.2, 6e-5
"""Sound bends round a head that positions leave out, and the lags are 62 µs apart."""
_PEAK_OVER_RMS, _PEAK_OVER_RIVAL = 6, 1.5
_BASS_BINS = 96
"""To 1.5 kHz. Behind a head an echo can outdo the direct sound, but only in the treble."""
_SAME = 0.999
"""The squared real coherence of a copy, in most bins."""
_AUDIBLE, _FEWEST_BINS = 1e-4, 32
"""A copy takes 500 Hz within 40 dB of the peak: a tone can be in phase at any two microphones."""
_ONE_WAVE = 0.95
"""The share of the power that one wave explains where there is no room and no noise."""


class Routing(NamedTuple):
    """What is wrong with the channels."""

    twins: dict[int, int]
    """For each copy, the microphone whose signal it has."""
    lags_s: dict[int, float]
    """For each channel that is out of step, how late it is."""
    verdict: str | None = None
    """What is wrong, if no minority is to blame."""

    def flags(self, mics: int) -> Bool[np.ndarray, "kind mic"]:
        """In the order of `ROUTING_KINDS`."""
        kinds = {mic: "late" if lag_s > 0 else "early" for mic, lag_s in self.lags_s.items()}
        kinds |= dict.fromkeys(self.twins, "copy")
        return np.array([[kinds.get(mic) == x for mic in range(mics)] for x in ROUTING_KINDS])


def prevailing(findings: Sequence[Routing]) -> Routing:
    """All that was found in the course of a recording, and its most frequent verdict."""
    return Routing(
        {mic: twin for found in findings for mic, twin in found.twins.items()},
        {mic: lag_s for found in findings for mic, lag_s in found.lags_s.items()},
        statistics.mode(found.verdict for found in findings),
    )


class RoutingCheck:
    """Sums cross-spectra. Loud sound outweighs a pause, so a finding lasts through one."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._ticks = layout, 0
        self._possible = np.abs(_LAGS_S) <= _DETOUR * layout.crossing_s + _SLACK_S
        self._cross = np.zeros(())
        self._originals: set[int] = set()
        """The last choice among twins, which only a clear gain overturns."""

    def judge(self, spectra: Complex[np.ndarray, "mic tick bin"], kept: float) -> Routing:
        """Add new ticks to the share `kept` of the earlier ones."""
        by_bin = np.ascontiguousarray(spectra.transpose(2, 0, 1), complex)
        self._cross = kept * self._cross + by_bin @ by_bin.conj().swapaxes(1, 2)
        self._ticks += spectra.shape[1]
        if self._ticks < WINDOW_TICKS:
            return Routing({}, {})
        coherence = as_coherence(self._cross[1:])
        powers = np.einsum("bmm->b", self._cross).real
        broad = np.sum(powers > _AUDIBLE * powers.max()) >= _FEWEST_BINS
        same = (np.mean(coherence.real**2 > _SAME, 0) > 0.5) & broad
        copies = same.sum(1).max() - 1
        if copies > 0 and 2 * copies >= same.diagonal().sum():
            return Routing({}, {}, ALL_SAME)
        twins, lags_s = self._twins(same), self._lags_s(coherence)
        if 2 * len(lags_s) >= len(same):
            return Routing(twins, {}, OUT_OF_STEP)
        return Routing(twins, lags_s)

    def _is_one_wave(self, sounding: np.ndarray) -> bool:
        """A simulated wave reaches two microphones alike if it comes from between them."""
        covariance = narrow_bands(self._cross)[:, sounding][..., sounding]
        powers = np.einsum("bmm->b", covariance).real
        audible = powers >= _AUDIBLE * powers.max()
        phases = np.exp(1j * np.angle(self._layout.waves[audible][:, sounding]))
        steered = np.sum(phases.conj() * (as_coherence(covariance[audible]) @ phases), 1).real
        return bool(steered.mean(0).max() > _ONE_WAVE * sounding.sum() ** 2)

    def _twins(self, same: Bool[np.ndarray, "mic mic"]) -> dict[int, int]:
        """Of channels with one signal, the original is that at whose place the signal fits best."""
        groups = {tuple(np.flatnonzero(row).tolist()) for row in same if row.sum() > 1}
        if not groups or self._is_one_wave(same.diagonal()):
            return {}
        single = np.flatnonzero(same.sum(1) == 1).tolist()
        covariance = narrow_bands(self._cross)[None]

        def fit(mic: int) -> float:
            mics = [*single, mic]
            among = OrderFit(
                covariance[:, :, mics][..., mics], self._layout.select(mics), all_bands=True
            )
            return among.score(range(len(mics))) + CLEAR_GAIN * (mic in self._originals)

        originals = {group: max(group, key=fit) for group in groups}
        self._originals = set(originals.values())
        return {mic: x for group, x in originals.items() for mic in group if mic != x}

    def _lags_s(self, coherence: Complex[np.ndarray, "bin mic mic"]) -> dict[int, float]:
        """The channels that are out of step with two others or more, and in step with fewer."""
        pairs = np.triu_indices(coherence.shape[1], 1)
        spectra = np.pad(coherence[:, *pairs].T, ((0, 0), (1, 0)))
        correlation, bass = (
            np.abs(np.fft.irfft(spectra[:, :end], len(_LAGS_S))) for end in (None, _BASS_BINS)
        )
        best = correlation.argmax(1)
        peak, within = correlation.max(1), correlation[:, self._possible].max(1)
        clear = peak > _PEAK_OVER_RMS * np.sqrt(np.mean(correlation**2, 1))
        lag_s, apart, together = np.zeros((3, *coherence.shape[1:]))
        lag_s[pairs] = _LAGS_S[best]
        lag_s.T[pairs] = _LAGS_S[-best]
        in_bass = bass[np.arange(len(best)), best] > bass[:, self._possible].max(1)
        apart[pairs] = clear & in_bass & (peak > _PEAK_OVER_RIVAL * within)
        together[pairs] = clear & (peak == within)
        apart, together = apart + apart.T, together + together.T
        blamed = apart.sum(1) > np.maximum(together.sum(1), 1)
        return {
            mic: float(np.median(lag_s[mic, apart[mic] > 0]))
            for mic in np.flatnonzero(blamed).tolist()
        }
