"""`direct_errors`, on filters whose answer is known and against float64 NumPy."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import fovbsm_jax as fb

NAMES = ("direct_colouration_db", "direct_ild_error_db", "direct_ipd_error_deg")
DRY = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=16000))
DRY[12000:] = 0
measure = jax.jit(fb.direct_errors, static_argnums=3)


def errors(output, reference, dry=DRY, rate_hz=16000):
    found = measure(*map(np.float32, (output, reference, dry)), rate_hz)
    return [float(found[name]) for name in NAMES]


def heard(left, right):
    """The source through a response for each ear, given as {delay in samples: gain}."""
    return np.array([sum(x * np.roll(DRY, k) for k, x in ear.items()) for ear in (left, right)])


EARS = heard({100: 1}, {104: 0.5})
MEAN_HZ = np.arange(10, 49).mean() * 31.25


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ({100: 1}, {104: 0.5}, (0, 0, 0)),
        ({100: 2}, {104: 1}, (6.02, 0, 0)),
        ({100: 1}, {104: 0.25}, (6.02 / 2**0.5, 6.02, 0)),
        ({100: 1}, {106: 0.5}, (0, 0, 360 * MEAN_HZ * 2 / 16000)),
        ({100: 1}, {104: -0.5}, (0, 0, 180)),
        ({105: 1}, {109: 0.5}, (0, 0, 0)),
    ],
)
def test_gains_and_delays_give_their_errors(left, right, expected):
    found = errors(heard(left, right), EARS)
    assert found[:2] == pytest.approx(expected[:2], abs=0.05)
    assert found[2] == pytest.approx(expected[2], abs=0.5)


def test_a_reflection_counts_only_within_3_ms():
    late, early = (errors(heard({100: 1, k: 0.8}, {104: 0.5}), EARS) for k in (300, 108))
    assert max(late[:2]) < 0.3 and late[2] < 2
    assert min(early[:2]) > 3


def test_the_onset_is_the_first_arrival_and_not_the_strongest():
    reference = heard({100: 1, 400: 1.5}, {104: 0.5, 400: 1.5})
    output = heard({100: 1, 400: 1.5}, {104: 0.25, 400: 1.5})
    assert errors(output, reference)[1] == pytest.approx(6.02, abs=0.5)


def plain_errors(output, reference, dry, rate_hz):
    size = 8 * len(dry)
    source = np.fft.rfft(dry, size)
    smooth = scipy.ndimage.uniform_filter1d(abs(source) ** 2, round(30 * size / rate_hz) | 1)
    responses = np.fft.irfft(np.fft.rfft([output, reference], size) * source.conj() / smooth)
    envelope = abs(responses[1, :, : size // 2]).max(0)
    onset, ms = np.flatnonzero(envelope > envelope.max() / 2)[0], rate_hz // 1000
    cut = responses[..., onset - 2 * ms : onset + 3 * ms + 1]
    spectra = np.fft.rfft(cut * scipy.signal.windows.tukey(5 * ms + 1, 0.4), 32 * ms)
    hz = np.fft.rfftfreq(32 * ms, 1 / rate_hz).clip(1)
    bands = [abs(np.log2(hz / 500) - k / 3) < 1 / 6 for k in range(12)]
    powers = np.stack([(abs(spectra[..., band]) ** 2).sum(-1) for band in bands], -1)
    level_db = 10 * np.log10(powers[0] / powers[1])
    ratios = (spectra[:, 0] / spectra[:, 1])[:, (hz >= 300) & (hz <= 1500)]
    phase_deg = np.degrees(np.angle(ratios[0] / ratios[1]))
    return (
        np.sqrt(np.mean(level_db**2)),
        abs(np.diff(level_db, axis=0)).mean(),
        abs(phase_deg).mean(),
    )


@pytest.mark.parametrize("rate_hz", [16000, 48000])
def test_rooms_match_numpy_at_any_level(rate_hz):
    tails = np.random.default_rng(1).normal(size=(4, 2000)) * np.exp(-np.arange(2000) / 400)
    responses = np.pad(0.1 * tails + np.eye(4, 2000), ((0, 0), (200, 0)))
    wet = scipy.signal.fftconvolve(responses, DRY[None], axes=1)[:, : len(DRY)]
    expected = plain_errors(wet[:2], wet[2:], DRY, rate_hz)
    for scale in (1, 1e-12):
        found = errors(scale * wet[:2], scale * wet[2:], DRY / scale, rate_hz)
        assert found == pytest.approx(expected, rel=0.01)


def test_silence_gives_finite_errors():
    for arguments in ((0 * EARS, EARS), (EARS, 0 * EARS), (EARS, EARS, 0 * DRY)):
        assert np.isfinite(errors(*arguments)).all()


def test_noise_where_the_source_is_silent_is_no_onset():
    dry = scipy.signal.resample(DRY, 3 * len(DRY))  # It has nothing above 8 kHz.
    ears = np.stack([np.roll(dry, 300), np.roll(dry, 312)])
    noise = 0.3 * np.random.default_rng(2).normal(size=ears.shape)
    found = errors(ears * [[1], [0.5]] + noise, ears + noise, dry, 48000)
    assert found[1] == pytest.approx(6.02, abs=0.5)
