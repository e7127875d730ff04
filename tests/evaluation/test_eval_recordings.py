"""Scoring recordings: alignment, held-out microphones, outside outputs and bad files."""

import json
import sys
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.interpolate
import scipy.signal
import soundfile
import soxr

import fovbsm_jax as fb
from fovbsm_jax.cli.main import main
from fovbsm_jax.evaluation.scoring.measures import monaural_scores, predicted_quality
from fovbsm_jax.evaluation.scoring.signals import as_signal, coarse_delay
from fovbsm_jax.io.audio import open_recording
from fovbsm_jax.simulation.dataset import read_dry
from fovbsm_jax.simulation.rooms import PAPER_ROOMS

BASELINES = ["bsm-tuned"]
pytestmark = pytest.mark.filterwarnings("ignore::fovbsm_jax.InputWarning")


def write(path, signal, rate_hz=16000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.transpose(signal), rate_hz, "FLOAT")


def delayed(signal, samples):
    size = 2 * signal.shape[1]
    turns = np.exp(-2j * np.pi * samples * np.fft.rfftfreq(size))
    return np.fft.irfft(np.fft.rfft(signal, size) * turns)[:, : signal.shape[1] + int(samples)]


def row(results, recording, method="bsm-tuned"):
    (found,) = (x for x in results.rows if (x["recording"], x["method"]) == (recording, method))
    return found


@pytest.fixture(scope="module", autouse=True)
def _anchors_that_do_not_follow_the_default():
    with pytest.MonkeyPatch.context() as patch:
        anchors = ("bsm-tuned", "focus-search", "microphones")
        patch.setattr("fovbsm_jax.evaluation.scoring.recordings._ANCHORS", anchors)
        yield


@pytest.fixture(scope="module")
def signals(near_scenes):
    return tuple(map(np.array, fb.Dataset(near_scenes)[0].signals[:2]))


@pytest.fixture(scope="module")
def dry(near_scenes):
    return np.array(read_dry(near_scenes, "test", 0))


@pytest.fixture(scope="module")
def folder(signals, dry, tmp_path_factory):
    """One recording under many names, each with another reference."""
    folder, (microphones, ears) = tmp_path_factory.mktemp("recordings"), signals
    references = {
        "plain": ears,
        "late": -0.25 * delayed(ears, 4321.5),
        "part": ears[:, 8000:40000],
        "swapped": ears[::-1],
        "mono": ears[:1],
        "deaf": ears * [[1], [0]],
        "unrelated": ears[:, ::-1],
        "fast": None,
        "missing": None,
        "broken": ears,
        "narrow": ears,
    }
    for name, reference in references.items():
        write(folder / f"{name}.wav", microphones[:4] if name == "narrow" else microphones)
        if reference is not None:
            write(folder / f"{name}.ears.wav", reference)
    write(folder / "fast.ears.wav", soxr.resample(ears.T, 16000, 44100).T, 44100)
    write(folder / "plain.dry.wav", dry)
    early = np.pad(dry, ((0, 1), (400000, 5000)))
    write(folder / "late.DRY.wav", soxr.resample(early.T, 16000, 22050).T, 22050)
    write(folder / "part.dry.wav", dry[:, 10000:38000])
    write(folder / "fast.dry.wav", dry[:, ::-1])
    write(folder / "alone.dry.wav", dry)
    (folder / "broken.wav").write_bytes(b"RIFF")
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return fb.evaluate(BASELINES, recordings=folder, array="aria5")


def test_a_references_delay_gain_and_polarity_are_found_and_change_no_score(results):
    plain, late = row(results, "plain.wav"), row(results, "late.wav")
    assert abs(plain["reference_delay_ms"]) < 0.03 and abs(plain["reference_gain_db"]) < 0.7
    assert not plain["reference_inverted"]
    shift_ms = late["reference_delay_ms"] - plain["reference_delay_ms"]
    assert shift_ms == pytest.approx(4321.5 / 16, abs=0.004)
    assert late["reference_gain_db"] - plain["reference_gain_db"] == pytest.approx(-12.04, abs=0.02)
    assert late["reference_inverted"]
    for method in ("bsm", "bsm-tuned", "microphones"):
        for measure in ("nmse_waveform_db", "nmse_low_db", "colouration_db"):
            plain, late = (row(results, x, method)[measure] for x in ("plain.wav", "late.wav"))
            assert late == pytest.approx(plain, abs=0.03)


def test_a_reference_of_another_rate_or_length_is_used(results):
    plain, fast, part = (row(results, f"{name}.wav") for name in ("plain", "fast", "part"))
    assert fast["nmse_waveform_db"] == pytest.approx(plain["nmse_waveform_db"], abs=0.05)
    assert part["reference_delay_ms"] == pytest.approx(-500, abs=0.1)
    assert part["scored_s"] == pytest.approx(2, abs=0.001)
    notes = " ".join(results["notes"])
    assert "part.ears.wav: it covers 2.0 s" in notes
    assert notes.count("swapped.") == 2 and "swapped.ears.wav: its ears seem" in notes


def test_a_dry_source_of_any_rate_length_and_timing_gives_the_direct_errors(results, signals, dry):
    output = fb.Renderer("bsm-tuned").render(signals[0]).binaural
    reference = signals[1] / 10 ** (row(results, "plain.wav")["reference_gain_db"] / 20)
    expected = jax.tree.map(float, jax.jit(fb.direct_errors)(output, reference, dry[0]))
    for name, tolerance in (("plain", 0.02), ("late", 0.02), ("part", 0.15)):
        found = {key: row(results, f"{name}.wav")[key] for key in expected}
        assert found == pytest.approx(expected, rel=tolerance)
    assert not expected.keys() & row(results, "fast.wav").keys()
    notes = " ".join(results["notes"])
    assert "fast.dry.wav: no 0.5 s of it" in notes and "alone.dry.wav: no recording" in notes
    assert "Direct IPD" in str(results)


def on_faster_clock(signal, ppm):
    fine = scipy.signal.resample_poly(signal, 4, 1, axis=1, window=("kaiser", 10))
    places = np.arange(0, fine.shape[1] - 1, 4 / (1 + ppm * 1e-6))
    return scipy.interpolate.CubicSpline(np.arange(fine.shape[1]), fine, axis=1)(places)


def test_another_clocks_drift_is_found_taken_out_and_reported(results, signals, tmp_path):
    assert {x["reference_drift_ppm"] for x in results["recordings"]} == {0}
    gains = np.repeat([0.7, -0.4, 1, 0.5], 48000)
    microphones, ears = (gains * np.tile(signal, 4) for signal in signals)
    for ppm in (0, 20, -50):
        write(tmp_path / f"{ppm}.wav", microphones)
        write(tmp_path / f"{ppm}.ears.wav", np.pad(on_faster_clock(ears, ppm), ((0, 0), (900, 0))))
    found = fb.evaluate(BASELINES, recordings=tmp_path, array="aria5")
    for ppm in (0, 20, -50):
        drifting, shared = row(found, f"{ppm}.wav"), row(found, "0.wav")
        assert drifting["reference_drift_ppm"] == pytest.approx(ppm, abs=0.7)
        assert drifting["nmse_low_db"] == pytest.approx(shared["nmse_low_db"], abs=0.05)
    assert len(found["notes"]) == 2 and "ppm slow. That drift" in found["notes"][0]
    assert "their clocks drift by -" in str(found)


def test_a_delay_is_found_in_a_sound_that_repeats_at_other_levels(signals):
    sound = np.tile(signals[1], 15) * np.repeat(np.random.default_rng(0).normal(size=15), 48000)
    late = open_recording(np.float32(np.pad(sound, ((0, 0), (777, 0)))), 16000)
    assert coarse_delay(lambda: iter([sound]), as_signal(late, (0, 1)), 16000) == pytest.approx(
        777, abs=2
    )


def test_a_talker_who_walks_is_not_taken_for_a_drift(paper_rig, dry, tmp_path):
    scene = fb.Scene(PAPER_ROOMS[0], (fb.Talker(0, 0, 0.8, walk_deg_per_s=55),))
    signals = fb.Simulator(paper_rig.array, paper_rig.hrtf).simulate(scene, dry)
    write(tmp_path / "a.wav", signals.microphones)
    write(tmp_path / "a.ears.wav", signals.ears)
    assert not fb.evaluate(BASELINES, recordings=tmp_path, array="aria5")["notes"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mono", "mono.ears.wav: it is mono"),
        ("deaf", "deaf.ears.wav: the right ear is silent"),
        ("unrelated", "unrelated.ears.wav: it does not match"),
        ("missing", "missing.ears.wav is missing"),
        ("broken", "broken.wav: "),
        ("narrow", "narrow.wav: 4 channel"),
    ],
)
def test_a_bad_file_is_named_and_the_others_are_scored(results, name, message):
    (problem,) = (x for x in results["skipped"] if x["name"] == f"{name}.wav")
    assert message in problem["message"] and "--" not in problem["message"]
    assert results["data"]["scenes"] == 5


def test_the_command_scores_outside_outputs_as_they_are(signals, tmp_path, capsys):
    (microphones, ears), recordings = signals, tmp_path / "recordings"
    for name in ("a", "room/<b>"):
        write(recordings / f"{name}.wav", microphones)
        write(recordings / f"{name}.ears.wav", ears)
        write(recordings / f"half/{name}.wav", ears / 2)
    write(tmp_path / "slow/a.wav", soxr.resample(delayed(ears, 512).T, 16000, 48000).T, 48000)
    arguments = (
        f"--no-align --methods bsm --outputs half={recordings}/half --outputs slow={tmp_path}/slow"
    )
    command = ["eval", "--recordings", str(recordings), "--out", str(tmp_path / "out")]
    assert main(command + arguments.split()) == 2
    printed = capsys.readouterr()
    assert "slow/a.wav: it seems 32.0 ms late" in printed.err and "1 of 2" in printed.out
    results = json.loads((tmp_path / "out/results.json").read_bytes())
    half = results["methods"]["half"]
    assert half["groups"]["room/"]["waveform"]["nmse_db"] == pytest.approx(-6.02, abs=0.01)
    assert half["statistics"]["treble_db"]["mean"] == pytest.approx(-6.02, abs=0.01)
    assert [(x["name"], x["method"]) for x in results["skipped"]] == [("room/<b>.wav", "slow")]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "room/&lt;b&gt;.wav" in page and "<b>" not in page


@pytest.fixture(scope="module")
def measured():
    """A free-field array as measured responses, and a plane wave from 40° at it."""
    positions_m = 0.01 * np.array([[0, -8, 0], [5, -7, 1], [9, 0, 2], [5, 7, 1], [0, 8, 0]])
    azimuths_deg = np.arange(0, 360, 10.0)
    early = 16000 / 343 * np.asarray(fb.unit_vector(azimuths_deg, 0.0)) @ positions_m.T
    taps = np.arange(64) - 32 + early[..., None]
    responses = np.sinc(taps) * np.exp(-((taps / 10) ** 2))
    noise = 0.1 * np.random.default_rng(0).normal(size=16000)
    wave = np.array([np.convolve(noise, response, "same") for response in responses[4]])
    return fb.measured_array(responses, azimuths_deg, 0.0, 16000), np.float32(wave)


def test_held_out_microphones_are_predicted_from_the_others_alone(measured, tmp_path):
    array, wave = measured
    write(tmp_path / "a.wav", wave)
    results = fb.evaluate(BASELINES, recordings=tmp_path, array=array, hold_out="4, 0")
    renderer = fb.Renderer("bsm-tuned", array.select([1, 2, 3]), array.select([4, 0]).responses)
    expected = {"bsm-tuned": renderer.render(wave[1:4]).binaural, "microphones": wave[[3, 1]]}
    for method, output in expected.items():
        nmse_db = fb.nmse_db(fb.stft(output), fb.stft(wave[[4, 0]]), fb.bin_frequencies())
        found = row(results, "a.wav", method)["nmse_waveform_db"]
        assert found == pytest.approx(float(nmse_db[:, 4:241].mean()), abs=0.01)
    assert row(results, "a.wav")["nmse_low_db"] < -8


@pytest.mark.parametrize("hold_out", ["4", "4,4", "4,5", "-1,0", "left,right", (0, 1, 2), "0;4"])
def test_a_wrong_pair_is_refused(measured, folder, hold_out):
    with pytest.raises(fb.InputError, match=r"hold_out .*two different microphones from 0 to 4"):
        fb.evaluate(BASELINES, recordings=folder, array=measured[0], hold_out=hold_out)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--hold-out 0,1", "--hold-out needs the array's measured responses"),
        ("--methods oracle", "oracle: it must be told"),
        ("--outputs theirs", "write NAME=DIR"),
        ("--outputs bsm=.", "is a method's"),
        ("--outputs theirs=.", "none of its files is named after an input"),
        ("--gain-db 3", "--gain-db goes only with --data"),
        ("--data elsewhere", "either --data or --recordings"),
        ("--scenes 1", "broken.wav"),
        ("--perceptual", "PESQ needs the package pesq. Install fovbsm-jax[perceptual]"),
    ],
)
def test_mistakes_get_a_message_and_no_files(
    folder, tmp_path, capsys, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "pesq", None)
    monkeypatch.setitem(sys.modules, "zimtohrli", sys)
    arguments = f"eval --recordings {folder} --array aria5 --out out --methods bsm {options}"
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.*"))


def test_memory_does_not_grow_with_the_length(results, signals, tmp_path):
    peaks = []
    for repeats in (11, 25):
        gains = np.repeat(np.random.default_rng(0).uniform(0.1, 1, repeats), 48000)
        for name, signal in zip(("a.wav", "a.ears.wav"), signals, strict=True):
            write(tmp_path / str(repeats) / name, gains * np.tile(signal, repeats))
        tracemalloc.start()
        fb.evaluate(BASELINES, recordings=tmp_path / str(repeats), array="aria5", align=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Two channels of the added 42 s would signals 5.4 MB.
    assert peaks[1] - peaks[0] < 2e6


def test_the_auditory_models_hear_a_collapsed_image_and_a_dull_sound(signals):
    pytest.importorskip("auditory_models", reason="needs the extra `perceptual`")
    ears = signals[1][:, 8000:24100]
    dull = (ears + np.roll(ears, 1, 1) + np.roll(ears, 2, 1) + np.roll(ears, 3, 1)) / 4
    narrow, dull = (predicted_quality(x, ears, 16000) for x in (ears[[0, 0]], dull))
    assert narrow["bamq"] < dull["bamq"] - 10
    assert 0 < dull["gpsmq"] < 100


def test_pesq_and_zimtohrli_are_means_over_the_ears(signals):
    pesq = pytest.importorskip("pesq", reason="needs the extra `perceptual`")
    pytest.importorskip("zimtohrli", reason="needs the extra `perceptual`")
    ears = signals[1][:, 8000:32000]
    noisy = ears + 0.1 * ears.std() * np.random.default_rng(0).normal(size=ears.shape)
    same, one, both = (
        monaural_scores(np.array([ears, x], float), 16000)
        for x in (ears, [noisy[0], ears[1]], noisy)
    )
    assert same == pytest.approx({"pesq": 4.64, "zimtohrli": 5}, abs=0.01)
    assert one["pesq"] == pytest.approx((pesq.pesq(16000, ears[0], noisy[0]) + 4.64) / 2, abs=0.01)
    assert both["zimtohrli"] < one["zimtohrli"] < 4.9
