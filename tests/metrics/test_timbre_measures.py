"""The measures of whole waveforms, against float64 NumPy and cases whose answers are known."""

import re

import jax
import numpy as np
import pytest
import scipy.signal

import fovbsm_jax as fb
from fovbsm_jax.evaluation.scoring.measures import RECORDED_HZ, scores_of, sum_blocks

TIMBRE = ("colouration_db", "treble_db", "band_ild_error_db", "coherence_error")
HZ = fb.bin_frequencies()


def two_renderings(samples):
    """Coloured noises whose level and coherence differ by ear, by band and over time."""
    noise = np.random.default_rng(0).normal(size=(4, samples)) * np.linspace(0.2, 1, samples)
    shaped = scipy.signal.lfilter([1, 0.9], [1, -0.5], noise)
    reference = np.stack([noise[0] + shaped[1], np.roll(noise[0], 3) + noise[2]])
    output = np.stack([0.3 * shaped[0] + 0.1 * noise[3], 1.5 * noise[0] + 0.2 * shaped[2]])
    return np.float32(output), np.float32(reference)


def plain_spectra(signal, rate_hz):
    size = 2 * (16 * rate_hz // 1000)
    return scipy.signal.stft(np.float64(signal), rate_hz, "bartlett", size)[::2]


def plain_bands(signal, rate_hz, centres_hz):
    hz, spectra = plain_spectra(signal, rate_hz)
    powers, coherences = [], []
    for centre_hz in centres_hz:
        left, right = spectra[:, 1:][:, np.abs(np.log2(hz[1:] / centre_hz)) < 1 / 6]
        powers.append([np.vdot(left, left).real, np.vdot(right, right).real])
        coherences.append(abs(np.vdot(left, right)) / np.sqrt(np.prod(powers[-1])))
    return 10 * np.log10(powers), np.array(coherences)


def plain_timbre(output, reference, rate_hz):
    centres_hz = [1000 * 2 ** (k / 3) for k in range(-8, 9)]
    heard, wanted = (plain_bands(x, rate_hz, centres_hz) for x in (output, reference))
    level_db = heard[0] - wanted[0]
    return {
        "colouration_db": np.sqrt(np.mean(level_db**2)),
        "treble_db": level_db[-5:].mean(),
        "band_ild_error_db": np.abs(np.diff(level_db)).mean(),
        "coherence_error": np.abs(heard[1] - wanted[1]).mean(),
    }


def timbre(output, reference, rate_hz=16000):
    return {name: getattr(fb, name)(output, reference, rate_hz) for name in TIMBRE}


@pytest.mark.parametrize("rate_hz", [16000, 44100])
def test_timbre_matches_numpy_for_each_of_a_batch(rate_hz):
    output, reference = two_renderings(8000)
    batch = np.stack([output, reference])
    found = jax.jit(timbre, static_argnums=2)(batch, batch[::-1], rate_hz)
    for place, pair in enumerate([(output, reference), (reference, output)]):
        ours = {name: float(values[place]) for name, values in found.items()}
        assert ours == pytest.approx(plain_timbre(*pair, rate_hz), rel=1e-4)


def test_gradients_match_differences_and_are_finite_at_silence_and_at_perfection():
    output, reference = two_renderings(1000)

    @jax.jit
    def total(output, reference):
        return sum(timbre(output, reference).values()) + fb.ild_error_db(output, reference)

    assert fb.check_gradients(total, output, reference, argnums=0)["args[0]"] < 1e-5
    gradient = jax.jit(jax.grad(total))
    for pair in ((0 * output, reference), (output, 0 * output), (output, output)):
        assert np.isfinite(gradient(*pair)).all()
    assert np.isfinite(gradient(np.float32(1e-12) * output, reference)).all()


def test_a_late_and_quiet_ear_gives_its_itd_and_ild_at_any_level():
    noise = np.random.default_rng(0).standard_normal(8000, np.float32)
    ears = np.stack([noise, np.roll(noise, -2)])
    heard = np.stack([noise, 0.5 * np.roll(noise, 4)])
    both = jax.jit(lambda *pair: (fb.itd_error_us(*pair), fb.ild_error_db(*pair)))
    itd_us, ild_db = both(np.stack([heard, 1e-8 * ears]), np.stack([ears, 1e-8 * heard]))
    np.testing.assert_allclose(itd_us, 375, atol=8)
    np.testing.assert_allclose(ild_db, 6.02, atol=0.05)


def test_sums_taken_block_by_block_give_the_whole_signals_measures_at_48_khz():
    output, reference = two_renderings(192 * 768 * 2 - 100)
    sums = sum_blocks(np.array_split(output, 7, 1), np.array_split(reference, 3, 1), 48000)
    (hz, heard), (_, wanted) = (plain_spectra(x, 48000) for x in (output, reference))
    error = np.where(hz[:, None] < 1500, heard - wanted, abs(heard) - abs(wanted))
    nmse_db = 10 * np.log10((abs(error) ** 2).sum(2) / (abs(wanted) ** 2).sum(2))
    high_db = np.subtract(
        *(plain_bands(x, 48000, [8980, 11314, 14254])[0] for x in (output, reference))
    )
    expected = plain_timbre(output, reference, 48000) | {
        "nmse_waveform_db": nmse_db[:, (hz >= 100) & (hz <= 7500)].mean(),
        "nmse_low_db": nmse_db[:, (hz >= 100) & (hz < 1500)].mean(),
        "nmse_high_db": nmse_db[:, (hz >= 8000) & (hz <= 16000)].mean(),
    }
    measures = scores_of(sums, 48000, RECORDED_HZ, True).measures
    assert {name: measures[name] for name in expected} == pytest.approx(expected, abs=2e-4)
    assert measures["high_level_db"] == pytest.approx(high_db.mean(), abs=0.02)
    assert measures["high_colouration_db"] == pytest.approx(np.sqrt(np.mean(high_db**2)), abs=0.02)


def test_every_product_in_a_measure_asks_for_the_highest_precision():
    def everything(output, reference, pair):
        cues = fb.itd_error_us(output, reference), fb.ild_error_db(output, reference)
        return timbre(output, reference), cues, fb.cue_errors(pair, 2 * pair, HZ)

    program = jax.jit(everything).lower(*two_renderings(500), np.ones((257, 2), np.complex64))
    products = re.findall(r"dot_general.*", program.as_text())
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


SIGNAL, SPECTRA, PAIR = np.ones((2, 600)), np.ones((2, 4, 257), complex), np.ones((257, 2), complex)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("icld_db", (SPECTRA,), r"pair must be shaped \(bin, 2 ears\), not \(2, 4, 257\)"),
        ("ipd_deg", (PAIR.T,), "pair must be shaped"),
        ("ild_db", (SPECTRA, HZ), "pair must be shaped"),
        ("itd_s", (PAIR[:100], HZ), "100 bins"),
        ("cue_errors", (PAIR, PAIR[:100], HZ), "reference has 100 bins"),
        ("nmse_db", (SIGNAL, SIGNAL, HZ), "give its stft"),
        ("nmse_db", (SPECTRA, SPECTRA[:, :1], HZ), "same shape"),
        ("colouration_db", (SIGNAL.T, SIGNAL.T), "Transpose it"),
        ("treble_db", (SIGNAL, SIGNAL[:, 1:]), "same shape"),
        ("coherence_error", (SPECTRA[:, 0], SPECTRA[:, 0]), "not their spectra"),
        ("band_ild_error_db", (SIGNAL, SIGNAL, 16), "rate_hz"),
        ("itd_error_us", (SIGNAL[0], SIGNAL[0]), "2 ears"),
    ],
)
def test_wrong_shapes_are_named(name, arguments, message):
    with pytest.raises(fb.InputError, match=message):
        getattr(fb, name)(*arguments)
