"""The STFT, applying filters, and the fast trigonometry, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy.signal
from checked import call, random_complex

from fovbsm_jax.acoustics.numerics import arctan2, cos_sin
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size, istft, stft

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

SIGNALS = np.random.default_rng(0).normal(size=(3, 1000))


def test_the_stft_has_bartlett_windows_of_32_ms_centred_on_each_hop():
    assert (hop_size(16000), hop_size(48000), bin_frequencies()[1]) == (256, 768, 31.25)
    window = scipy.signal.get_window("bartlett", 512)
    expected = scipy.signal.ShortTimeFFT(window, 256, 16000, phase_shift=None).stft(SIGNALS)
    np.testing.assert_allclose(call(stft, SIGNALS), expected.mT, atol=1e-4)


@pytest.mark.parametrize(("length", "hop"), [(1, 256), (512, 256), (1000, 705)])
def test_the_inverse_stft_restores_every_sample(length, hop):
    spectra = call(stft, SIGNALS[:, :length], hop=hop)
    np.testing.assert_allclose(call(istft, spectra, length=length), SIGNALS[:, :length], atol=1e-5)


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
