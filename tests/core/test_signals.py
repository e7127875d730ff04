"""The STFT, applying filters, and the fast trigonometry, against NumPy and SciPy."""

import functools

import jax
import numpy as np
import pytest
import scipy.signal
from checked import call, random_complex

from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size, istft, stft
from fovbsm_jax.acoustics.trigonometry import arctan2, cos_sin
from fovbsm_jax.filters.apply import apply_filters, convolve, fir_taps, sum_over_frames
from fovbsm_jax.methods.net.features import salsa_features

SIGNALS = np.random.default_rng(0).normal(size=(3, 1000))


def test_the_stft_has_bartlett_windows_of_32_ms_centred_on_each_hop():
    assert (hop_size(16000), hop_size(48000), bin_frequencies()[1]) == (256, 768, 31.25)
    window = scipy.signal.get_window("bartlett", 512)
    expected = scipy.signal.ShortTimeFFT(window, 256, 16000, phase_shift=None).stft(SIGNALS)
    np.testing.assert_allclose(call(stft, SIGNALS), expected.mT, atol=1e-4)


@pytest.mark.usefixtures("quick_compiling")
@pytest.mark.parametrize(("length", "hop"), [(1, 256), (512, 256), (1000, 705)])
def test_the_inverse_stft_restores_every_sample(length, hop):
    spectra = call(stft, SIGNALS[:, :length], hop=hop)
    np.testing.assert_allclose(call(istft, spectra, length=length), SIGNALS[:, :length], atol=1e-5)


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


def test_fast_cosine_and_sine_and_their_slopes_match_numpy():
    x = np.linspace(-300, 300, 100001, dtype=np.float32)
    values, slopes = jax.jit(lambda x: jax.jvp(cos_sin, (x,), (1 + 0 * x,)))(x)
    cos, sin = np.cos(x.astype(float)), np.sin(x.astype(float))
    np.testing.assert_allclose([*values, *slopes], [cos, sin, -sin, cos], atol=5e-7)


def test_fast_arctan2_and_its_slopes_match_numpy_in_every_octant():
    points = random_complex(0, 10000) * np.geomspace(1e-9, 1e9, 10000)
    points = np.append(points, [1, -1, 1j, -1j, 1 + 1j, complex(-1, -0.0)]).astype(np.complex64)
    angle, (by_y, by_x) = jax.jit(jax.vmap(jax.value_and_grad(arctan2, (0, 1))))(
        points.imag, points.real
    )
    np.testing.assert_allclose(angle, np.angle(points.astype(complex)), atol=5e-7)
    np.testing.assert_allclose(np.asarray(by_y) + 1j * np.asarray(by_x), 1 / points, rtol=1e-5)


@pytest.mark.parametrize("level", [1e-15, 1.0, 1e15])
def test_features_are_the_papers_at_any_level_and_pass_over_silent_frames(level):
    spectra = random_complex(0, 3, 5, 9)
    logs = np.log(np.abs(spectra))
    nlms = (logs - logs.mean((1, 2), keepdims=True)) / logs.std((1, 2), keepdims=True)
    expected = np.concatenate([nlms, np.angle(spectra[1:] / spectra[:1]) / np.pi])
    silent_frames = ((0, 0), (0, 2), (0, 0))
    features, live = jax.jit(salsa_features)(level * np.pad(spectra, silent_frames))
    np.testing.assert_allclose(features, np.pad(expected, silent_frames), atol=1e-4)
    assert np.sum(live, 1).tolist() == [9] * 5 + [0] * 2


def test_a_measure_summed_frame_by_frame_is_that_of_the_whole_output():
    filters, spectra = random_complex(0, 9, 2, 3), random_complex(1, 3, 4, 9)
    reference = random_complex(2, 2, 4, 9)

    def squared_error(output, wanted):
        return (abs(output - wanted) ** 2).sum(1)

    total = jax.jit(functools.partial(sum_over_frames, squared_error))(filters, spectra, reference)
    output = np.einsum("fem,mtf->etf", filters.conj(), spectra)
    np.testing.assert_allclose(total, squared_error(output, reference), rtol=1e-5)
