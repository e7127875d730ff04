"""How near the rendering of a simulated scene comes to its reference."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from fovbsm_jax.acoustics.stft import in_band
from fovbsm_jax.evaluation.sums import (
    HIGH_BAND_RATE_HZ,
    SIMULATED_HZ,
    Scores,
    scores_of,
    take_sums,
)
from fovbsm_jax.evaluation.truth import spectra_of
from fovbsm_jax.filters.apply import mix
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.metrics.nmse import nmse_db
from fovbsm_jax.rendering.offline import Rendering
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.simulation.scenes import Signals

DOMAINS = ("stft", "waveform")


def aligned(rig: Rig, microphones: Any, ears: Any) -> tuple[Any, Any]:
    """Both signals without the HRTFs' bulk delay between them, as filters see them."""
    bulk = round(rig.hrtf.bulk_delay_s * rig.rate_hz)
    return microphones[..., : microphones.shape[-1] - bulk], ears[..., bulk:]


def segment_at(segments: list[Segment], times_s: np.ndarray) -> np.ndarray:
    """The index of the segment that holds at each time."""
    return np.searchsorted([segment.start_s for segment in segments], times_s, "right") - 1


def main_segment(segments: list[Segment]) -> int:
    """The index of the longest segment; of equally long ones, the last."""
    return max((round(s.end_s - s.start_s, 6), k) for k, s in enumerate(segments))[1]


@jax.jit
def _filtered_nmse_db(responses: Array, spectra: Array, reference: Array, bins_hz: Array) -> Array:
    return nmse_db(mix(responses, spectra), reference, bins_hz).mean(0)


class Scorer:
    """Scores any number of renderings of one scene, whose input was scaled by `gain`."""

    def __init__(self, rig: Rig, signals: Signals, gain: float = 1.0) -> None:
        self._rig, self._gain = rig, gain
        microphones, self._ears = aligned(rig, *signals[:2])
        self._spectra, self._reference = (spectra_of(x, rig.hop) for x in (microphones, self._ears))

    def waveform(self, binaural: np.ndarray) -> Scores:
        """The measures of the audio alone."""
        rate_hz, heard = self._rig.rate_hz, binaural[:, -self._ears.shape[1] :] / self._gain
        sums = take_sums([heard], [self._ears], rate_hz)
        return scores_of(sums, rate_hz, SIMULATED_HZ, rate_hz >= HIGH_BAND_RATE_HZ)

    def __call__(self, rendering: Rendering) -> Scores:
        """Those, and the paper's measure: each segment's steady filters applied to the STFT."""
        rig, scores = self._rig, self.waveform(rendering.binaural)
        responses = np.conj(np.asarray(rendering.filters)).transpose(2, 3, 0, 1)
        if len(rendering.filters) > 1:
            times_s = np.arange(self._spectra.shape[1]) * rig.hop / rig.rate_hz
            responses = responses[:, :, segment_at(rendering.segments, times_s)]
        by_bin_db = np.asarray(
            _filtered_nmse_db(responses, self._spectra, self._reference, rig.frequencies_hz)
        )
        scores.nmse_by_bin_db["stft"] = by_bin_db
        scored = in_band(rig.frequencies_hz, SIMULATED_HZ)
        scores.measures["nmse_stft_db"] = float(by_bin_db[scored].mean(dtype=float))
        return scores
