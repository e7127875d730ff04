"""Applying filters to spectra and to signals."""

import functools

import jax
import numpy as np
import pytest
import scipy.signal
from checked import call, random_complex

from fovbsm_jax.filters.apply import apply_filters, convolve, fir_taps, sum_over_frames

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

SIGNALS = np.random.default_rng(0).normal(size=(3, 1000))


def test_each_ear_hears_the_conjugate_filter_times_the_microphones():
    filters, spectra = random_complex(0, 9, 2, 3), random_complex(1, 3, 4, 9)
    expected = np.einsum("fem,mtf->etf", filters.conj(), spectra)
    np.testing.assert_allclose(call(apply_filters, filters, spectra), expected, atol=1e-5)


def test_convolve_is_scipys_linear_convolution_without_the_latency():
    filters = random_complex(0, 33, 2, 3)
    full = scipy.signal.fftconvolve(call(fir_taps, filters), SIGNALS[None], axes=-1).sum(1)
    np.testing.assert_allclose(call(convolve, filters, SIGNALS), full[:, 32:1032], atol=1e-5)


def test_a_filter_with_a_rising_phase_delays():
    filters = np.zeros((33, 2, 3), complex)
    filters[:, 0, 1], filters[:, 1, 2] = np.exp(2j * np.pi * np.arange(33) * 5 / 64), 1
    expected = [np.pad(SIGNALS[1, :-5], (5, 0)), SIGNALS[2]]
    np.testing.assert_allclose(call(convolve, filters, SIGNALS), expected, atol=1e-5)


def test_a_measure_summed_frame_by_frame_is_that_of_the_whole_output():
    filters, spectra = random_complex(0, 9, 2, 3), random_complex(1, 3, 4, 9)
    reference = random_complex(2, 2, 4, 9)

    def squared_error(output, wanted):
        return (abs(output - wanted) ** 2).sum(1)

    total = jax.jit(functools.partial(sum_over_frames, squared_error))(filters, spectra, reference)
    output = np.einsum("fem,mtf->etf", filters.conj(), spectra)
    np.testing.assert_allclose(total, squared_error(output, reference), rtol=1e-5)
