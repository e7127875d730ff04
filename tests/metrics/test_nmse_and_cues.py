"""The five metrics and the loss's own terms, on inputs whose answers are known."""

import jax
import numpy as np
import pytest
from checked import call, random_complex

from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.metrics.cues import (
    cue_errors,
    gammatone_bands,
    icld_db,
    ild_db,
    ipd_deg,
    itd_s,
    soft_itd_samples,
)
from fovbsm_jax.metrics.nmse import nmse_db

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
HZ = np.arange(257) * 31.25


def pair(later_s, quieter_db):
    """Noise that reaches the right ear later and quieter."""
    right = 10 ** (-quieter_db / 20) * np.exp(-2j * np.pi * HZ * later_s)
    return random_complex(0, 257, 1) * np.stack([np.ones(257), right], 1)


def test_nmse_counts_phase_below_the_crossover_and_magnitude_alone_from_it_up():
    reference = random_complex(0, 2, 4, 257)
    errors = call(nmse_db, np.array([0.5j, -0.9])[:, None, None] * reference, reference, HZ)
    expected = np.where(HZ < 1500, [[1.25], [1.9**2]], [[0.25], [0.01]])
    np.testing.assert_allclose(errors, 10 * np.log10(expected), atol=1e-3)


def test_nmse_sums_over_frames_before_it_divides():
    reference, estimate = np.array([[3, 4], [3, 3]], complex)[:, None, :, None]
    assert call(nmse_db, estimate, reference, HZ[:1]) == pytest.approx(10 * np.log10(1 / 25))


def test_cues_are_positive_where_the_left_ear_is_earlier_and_louder():
    ears = pair(250e-6, 6)
    assert call(itd_s, ears, frequencies_hz=HZ) == pytest.approx(250e-6)
    np.testing.assert_allclose(call(ild_db, ears, frequencies_hz=HZ), np.full(14, 6), atol=1e-4)
    np.testing.assert_allclose(call(icld_db, ears), 6, atol=1e-4)
    np.testing.assert_allclose(call(ipd_deg, ears)[:60], 360 * HZ[:60] * 250e-6, atol=1e-3)


def test_each_cue_error_is_a_mean_over_its_own_band_and_silence_has_none():
    errors = jax.jit(lambda estimate, reference: cue_errors(estimate, reference, HZ))
    estimate = pair(np.where(HZ <= 1500, 375e-6, 0), np.where(HZ > 700, 2, 30))
    found = jax.tree.map(float, errors(estimate, pair(250e-6, 5)))
    expected = {"itd_us": 125, "ild_db": 3, "icld_db": 3, "ipd_deg": 360 * 750 * 125e-6}
    assert found == pytest.approx(expected, rel=1e-3)
    assert max(errors(0 * estimate, 0 * estimate).values()) < 1e-4


def test_gammatone_bands_are_one_erb_wide_and_even_in_erb_rate():
    bands = gammatone_bands(np.arange(16000.0))
    centres_hz = bands.argmax(1)
    erb_rates = 21.4 * np.log10(1 + 0.00437 * centres_hz)
    assert (centres_hz[0], centres_hz[-1]) == (1500, 8000)
    np.testing.assert_allclose(np.diff(erb_rates), np.ptp(erb_rates) / 13, rtol=0.01)
    np.testing.assert_allclose(bands.sum(1), 24.7 * (1 + 0.00437 * centres_hz), rtol=0.01)


def test_the_soft_itd_follows_the_hard_one_around_the_ku100():
    azimuths = np.radians(np.arange(-90, 91, 10))
    directions = np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], 1)
    pairs = call(load_hrtf().at, HZ, directions)
    both = jax.vmap(lambda x: (soft_itd_samples(x, HZ), 16000 * itd_s(x, HZ)), 2)
    soft, hard = jax.device_get(jax.jit(both)(pairs))
    np.testing.assert_allclose(soft, hard, atol=0.3)
    assert 10 < hard[-1] < 14 and -14 < hard[0] < -10
