import functools
import json
import warnings

import jax
import numpy as np
import pytest
import scipy.io
import scipy.signal
import soundfile

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.microphones.bands import layout_of
from fovbsm_jax.microphones.survey import survey
from fovbsm_jax.microphones.watch import Watch
from fovbsm_jax.rendering.inputs import PartReader, blocks_of
from fovbsm_jax.simulation.description import Fault
from fovbsm_jax.simulation.noise import add_faults
from fovbsm_jax.simulation.sources import read_speech

ARIA = fb.load_array("aria5")
FAULTS = [
    Fault(2, "hiss", -10),
    Fault(2, "dead", start_s=1.5),
    Fault(2, "dead"),
    Fault(2, "inverted"),
    Fault(2, "wind", 0),
]
stream = functools.cache(fb.StreamRenderer)


def spoiled(signals, *faults):
    signals = signals.copy()
    add_faults(signals, faults, signals.std(), 16000, np.random.default_rng(0))
    return signals


def nmse_db(binaural, ears):
    return float(fb.nmse_db(fb.stft(binaural), fb.stft(ears), fb.bin_frequencies()).mean())


def streamed(renderer, signals):
    renderer.reset()
    return renderer.process(np.pad(signals, ((0, 0), (0, 511))))[:, 511:]


def surveyed(signals, layout, rate_hz=16000):
    signals = signals.astype(np.float32)
    return survey(blocks_of(signals), signals.shape[1], rate_hz, layout)


def watched(signals, layout, hop=256):
    watch = Watch(layout, 0.016)
    for start in range(0, signals.shape[1] - hop + 1, hop):
        watch.take(signals[:, start : start + hop].astype(np.float32))
    return watch


@pytest.fixture(scope="module")
def layout():
    return layout_of(ARIA)


@pytest.fixture(scope="module")
def left_out_db(near):
    renderer = fb.Renderer("bsm", ARIA.select([0, 1, 3, 4]))
    return nmse_db(renderer.render(near.microphones[[0, 1, 3, 4]]).binaural, near.ears)


@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_a_faulty_microphone_is_named_and_costs_no_more_than_leaving_it_out(
    renderer, near, left_out_db, fault
):
    signals = spoiled(near.microphones, fault)
    with pytest.warns(fb.InputWarning, match=f"microphone 2 .* from {fault.start_s:.1f} to"):
        result = renderer("bsm").render(signals)
    assert [(found.microphone, found.kind) for found in result.faults] == [(2, fault.kind)]
    healthy_db = nmse_db(renderer("bsm").render(near.microphones).binaural, near.ears)
    wanted_db = healthy_db if fault.kind == "inverted" else left_out_db
    assert nmse_db(result.binaural, near.ears) == pytest.approx(wanted_db, abs=0.01)
    unchecked = fb.Renderer("bsm", check_microphones=False).render(signals)
    assert nmse_db(unchecked.binaural, near.ears) > left_out_db + 0.5 and not unchecked.faults


@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_a_stream_drops_a_faulty_microphone_without_compiling(near, left_out_db, fault, caplog):
    renderer, signals = stream("bsm"), spoiled(near.microphones, fault)
    before = jax.config.jax_log_compiles
    jax.config.update("jax_log_compiles", True)  # For all threads.
    try:
        with pytest.warns(fb.InputWarning, match=r"microphone 2 .* from \d\.\d s on") as told:
            binaural = streamed(renderer, signals)
    finally:
        jax.config.update("jax_log_compiles", before)
    assert len(told) == 1 and not caplog.records
    (found,) = renderer.faults
    assert found.kind == fault.kind and found.start_s == pytest.approx(fault.start_s, abs=0.3)
    assert nmse_db(binaural[:, 8000:], near.ears[:, 8000:]) < left_out_db + 1


def test_a_fault_cannot_reach_back_in_a_stream_nor_depend_on_the_block_size(near):
    renderer, signals = stream("bsm"), spoiled(near.microphones, FAULTS[1])
    healthy = streamed(renderer, near.microphones)
    with pytest.warns(fb.InputWarning):
        whole = streamed(renderer, signals)
        renderer.reset()
        parts = [renderer.process(block) for block in blocks_of(signals)(333)]
    np.testing.assert_array_equal(whole[:, : 24000 - 511], healthy[:, : 24000 - 511])
    np.testing.assert_array_equal(np.concatenate(parts, 1)[:, 511:], whole[:, :-511])


def test_a_microphone_is_used_again_after_a_gust(renderer, near):
    signals = np.tile(near.microphones, 4)
    windy = signals.copy()
    windy[:, 80000:104000] = spoiled(signals[:, 80000:104000], Fault(3, "wind", 10))
    with pytest.warns(fb.InputWarning, match="microphone 3 has wind on it"):
        result = renderer("bsm").render(windy)
        live = streamed(stream("bsm"), windy)
    for (fault,) in (result.faults, stream("bsm").faults):
        assert (fault.start_s, fault.end_s) == pytest.approx((5, 6.5), abs=0.3)
    assert [bool(np.any(filters[..., 3])) for filters in result.filters] == [True, False, True]
    wanted = renderer("bsm").render(signals).binaural[:, -24000:-1000]
    for binaural in (result.binaural, live):
        assert np.std(binaural[:, -24000:-1000] - wanted) < 0.01 * np.std(wanted)


def test_two_faults_at_once_are_both_found(near, layout):
    signals = spoiled(near.microphones, Fault(0, "inverted"), Fault(4, "dead", start_s=1))
    for faults in (surveyed(signals, layout).faults, watched(signals, layout).faults):
        assert [(x.microphone, x.remedy) for x in faults] == [(0, "flipped"), (4, "left out")]


@pytest.mark.parametrize("level_db", [-50, -20, 0])
def test_a_microphone_that_gives_only_hiss_is_left_out_throughout(near, layout, level_db):
    signals = spoiled(spoiled(near.microphones, Fault(1, "dead")), Fault(1, "hiss", level_db))
    assert [part.wiring.used for part in surveyed(signals, layout).parts] == [(0, 2, 3, 4)]
    assert watched(signals, layout).wiring.used == (0, 2, 3, 4)


def test_tuned_bsm_stands_in_for_a_method_of_one_array_offline_and_streamed(renderer, near):
    signals = spoiled(near.microphones, FAULTS[2])
    with pytest.warns(fb.InputWarning, match="microphone 2 is dead"):
        wanted = renderer("bsm-tuned").render(signals).binaural[:, 16000:-1000]
    for render in (
        lambda: renderer("net").render(signals)[0],
        lambda: streamed(stream("net"), signals),
    ):
        with pytest.warns(fb.InputWarning) as told:
            output = render()[:, 16000:-1000]
        assert "bsm-tuned stands in for net" in str([x.message for x in told])
        assert np.std(output - wanted) < 0.05 * np.std(wanted)
    assert stream("net").heard() == ([], [])


def test_a_stream_keeps_its_talker_when_a_microphone_dies_in_a_pause(near):
    pause = 1e-4 * np.random.default_rng(0).normal(size=(5, 20000))
    pause[2, 12000:] = 0
    with pytest.warns(fb.InputWarning, match="microphone 2 is dead"):
        streamed(stream("focus"), np.hstack([near.microphones[:, :24000], pause]))
    assert stream("focus").state.routing[2, 2] == 0
    assert stream("focus").heard()[0][0]["azimuth_deg"] == pytest.approx(40, abs=5)


def test_a_recording_with_no_working_microphone_gets_a_message(renderer, near):
    hiss = 0.03 * np.random.default_rng(0).normal(size=(5, 40000))
    wind = spoiled(near.microphones, *(Fault(mic, "wind", 10) for mic in range(5)))
    for signals, message in (
        (hiss, "no two microphones hear the same sound"),
        (0 * hiss + 0.1, "every microphone is silent"),
        (wind, "every microphone is faulty"),
    ):
        for render in (renderer("bsm").render, functools.partial(streamed, stream("bsm"))):
            with pytest.warns(fb.InputWarning) as told:
                render(signals)
            assert any(message in str(warning.message) for warning in told)
    with pytest.raises(fb.InputError, match="every microphone but microphone 1 is dead"):
        renderer("bsm").render(near.microphones * np.eye(5)[1][:, None])


@pytest.mark.parametrize("flags", [(), ("--stream",)])
def test_the_command_names_the_channel_and_reports_the_time(fovbsm, near, tmp_path, flags):
    soundfile.write("a.wav", spoiled(near.microphones, FAULTS[1])[::-1].T, 16000, "FLOAT")
    signals = soundfile.read("a.wav")[0]
    soundfile.write("a.wav", np.column_stack([signals[:, 0], signals]), 16000, "FLOAT")
    options = "--method", "bsm", "--report", "--channels", "5-1", *flags
    code, message = fovbsm("render", "a.wav", "b.wav", *options)
    assert code == 0 and message.count("warning") == 1
    assert "channel 3 (microphone 2 of aria5) is dead from 1.5 to 3.0 s; it is left out" in message
    (line,) = json.loads((tmp_path / "b.json").read_text())["faults"]
    assert (line["channel"], line["kind"], line["end_s"]) == (3, "dead", 3)
    assert line["start_s"] == pytest.approx(1.5, abs=0.064)
    assert fovbsm("render", "a.wav", "b.wav", *options, "--no-check-microphones") == (0, "")


def test_gains_offsets_and_a_mouth_beside_one_microphone_are_no_faults(
    renderer, simulate, near, layout
):
    mouth = simulate(fb.Talker(-26, 3, 0.125), sensor_snr_db=40).microphones
    assert mouth[0].std() > 4 * mouth[3].std()
    uneven = near.microphones * [[1], [1.4], [0.7], [1], [1]] + [[0.5], [0], [-0.8], [0.3], [0]]
    for signals in (mouth, uneven):
        with warnings.catch_warnings(action="error"):
            assert not renderer("bsm").render(signals).faults
        assert not watched(signals, layout).faults


def test_healthy_real_glasses_raise_no_alarm(test_data):
    data = scipy.io.loadmat(test_data / "glasses/glasses_on_HATS_ATFs_hor.mat")
    angles_deg = data["atfGridAziEleDeg"].T.astype(float)
    layout = layout_of(fb.measured_array(data["atfIrs"].T, *angles_deg, 48000))
    speech = read_speech(default_speech_path(), 3 * 48000, 48000, 0)
    for name in ("leftLsp", "mouthSimulator"):
        room = scipy.io.loadmat(test_data / f"glasses/meetingRoom_{name}.mat")["roomIRs"].T
        signals = scipy.signal.fftconvolve(room, speech[None], axes=1)[:, : len(speech)]
        signals += 0.003 * signals[0].std() * np.random.default_rng(0).normal(size=signals.shape)
        for mics in (list(range(8)), [2, 3, 4, 5], [0, 3, 7]):
            found = surveyed(signals[mics], layout.select(mics), 48000)
            assert not (found.faults or found.verdict or found.better_order(layout.select(mics)))
            assert not watched(signals[mics], layout.select(mics), 768).faults
    noise = soundfile.read(next((test_data / "aria").glob("*.wav")))[0].T
    layout = layout_of(fb.load_array("aria7-meta"))
    assert not (surveyed(noise, layout, 48000).faults or watched(noise, layout, 768).faults)


@pytest.mark.parametrize("count", [1, 5, 16, 40])
def test_parts_are_read_whole_and_the_recording_only_once(count):
    samples, openings = np.arange(2 * 700, dtype=np.float32).reshape(2, 700), []

    def blocks(size):
        openings.append(size)
        return blocks_of(samples)(size)

    reader = PartReader(blocks, 2, 4)
    for start, stop in ((0, 3), (3, 4), (4, 11)):
        wanted, hops = samples[:, 64 * start : 64 * stop], reader.hops(start, stop, None)(count)
        read = np.concatenate([next(hops) for _ in range(0, wanted.shape[1], 4 * count)], 1)
        read = read.reshape(2, -1)
        np.testing.assert_array_equal(read[:, : wanted.shape[1]], wanted)
        assert not read[:, wanted.shape[1] :].any()
    assert len(openings) == 1
