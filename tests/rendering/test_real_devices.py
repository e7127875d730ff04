import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile

import fovbsm_jax as fb
from fovbsm_jax import compiling
from fovbsm_jax.cli.main import main
from fovbsm_jax.io.audio import default_speech_path

EXAMPLES = Path(__file__).parents[2] / "examples"


def plane_wave(array, azimuth_deg, rate_hz):
    """Bursts of white noise from one direction, by exact delays."""
    envelope = np.arange(rate_hz) % (rate_hz // 4) > rate_hz // 8
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=rate_hz) * envelope)
    early_s = fb.load_array(array).positions_m @ np.asarray(fb.unit_vector(azimuth_deg, 0.0)) / 343
    return 0.05 * np.fft.irfft(
        spectrum * np.exp(2j * np.pi * np.outer(early_s, np.arange(len(spectrum))))
    )


def level_errors_db(binaural, recording, azimuth_deg, rate_hz, edges_hz):
    """Each band and ear's level, over that of the HRTF's response to the plane wave."""
    frequencies_hz, heard = scipy.signal.welch(binaural, rate_hz, nperseg=rate_hz * 32 // 1000)
    sent = scipy.signal.welch(recording[0], rate_hz, nperseg=rate_hz * 32 // 1000)[1]
    hrtf = fb.load_hrtf().at(frequencies_hz, fb.unit_vector(azimuth_deg, 0.0)[None])[..., 0].T
    wanted = np.abs(hrtf) ** 2 * sent
    bands = [(frequencies_hz > low) & (frequencies_hz < high) for low, high in pairwise(edges_hz)]
    return 10 * np.log10([heard[:, band].sum(1) / wanted[:, band].sum(1) for band in bands])


@pytest.mark.parametrize("azimuth_deg", range(-170, 180, 40))
def test_an_anechoic_source_keeps_its_level_in_every_band(renderer, azimuth_deg):
    recording = plane_wave("aria5", azimuth_deg, 16000)
    rendering, edges_hz = renderer("focus").render(recording), (100, 1500, 4000, 7500)
    errors_db = level_errors_db(rendering.binaural, recording, azimuth_deg, 16000, edges_hz)
    assert np.abs(errors_db).max() < 2 and not rendering.faults


def test_seven_channels_at_48_khz_render_over_the_full_band(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "keep_compiled_code", lambda *_: None)
    recording = plane_wave("aria7", 50.0, 48000)
    soundfile.write(tmp_path / "a.wav", recording.T, 48000, "PCM_32")
    assert (
        main(["render", str(tmp_path / "a.wav"), str(tmp_path / "b.wav"), "--method", "focus"]) == 0
    )
    binaural = soundfile.read(tmp_path / "b.wav")[0].T
    errors_db = level_errors_db(binaural, recording, 50.0, 48000, range(0, 20001, 4000))
    assert np.abs(errors_db).max() < 1


def test_a_long_delay_in_the_hrtf_reaches_the_output_and_the_stream(renderer, near):
    hrtf = fb.load_hrtf()
    late = type(hrtf)(hrtf.taps, hrtf.delays_s, hrtf.rate_hz, bulk_delay_s=0.05)
    usual = renderer("bsm").render(near.microphones).binaural
    delayed = fb.Renderer("bsm", hrtf=late).render(near.microphones).binaural
    np.testing.assert_allclose(delayed[:, 800:], usual[:, :-800], atol=1e-6)
    streamed = fb.StreamRenderer("bsm", hrtf=late).process(near.microphones)
    np.testing.assert_allclose(streamed[:, 1311:], usual[:, :-1311], atol=2e-3)


def test_every_real_hrtf_set_puts_a_source_at_50_degrees_on_the_left(test_data):
    recording, frequencies_hz = plane_wave("aria5", 50.0, 16000), np.fft.rfftfreq(16000, 1 / 16000)
    paths = sorted((test_data / "sofa").glob("*.sofa"))
    assert paths
    for path in paths:
        left, right = fb.Renderer("fov", hrtf=path).render(recording).binaural
        assert 3 < 20 * np.log10(left.std() / right.std()) < 20, path
        cross = np.fft.rfft(right) * np.fft.rfft(left).conj() * (frequencies_hz < 1500)
        assert 300e-6 < np.argmax(np.fft.irfft(cross)) / 16000 < 700e-6, path


def test_real_aria_noise_with_its_offsets_renders_quietly(test_data, tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "keep_compiled_code", lambda *_: None)
    path = next((test_data / "aria").glob("*.wav"))
    assert main(["render", str(path), str(tmp_path / "b.wav"), "--method", "focus"]) == 0
    recording, output = soundfile.read(path)[0], soundfile.read(tmp_path / "b.wav")[0]
    assert 0 < np.sqrt(np.mean(output**2)) < 10 * recording.std(0).max()


def test_focus_finds_real_loudspeakers_with_smaller_cue_errors_than_bsm(
    test_data, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(EXAMPLES)
    scores = runpy.run_path(str(EXAMPLES / "real_glasses.py"))["score"](
        test_data / "glasses", tmp_path, default_speech_path()
    )
    names = "left", "center", "right"
    assert max(scores[name, "focus"]["off_deg"] for name in names) < 6
    for cue, share in {"icld_db": 0.4, "ipd_deg": 0.7}.items():
        bsm, focus = (
            np.array([scores[n, method][cue] for n in names]) for method in ("bsm", "focus")
        )
        assert focus.mean() < share * bsm.mean() and np.all(focus < bsm), cue
