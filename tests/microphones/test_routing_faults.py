"""Channels that are late, copied or in another order."""

import functools
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.signal
import soundfile

import fovbsm_jax as fb
from fovbsm_jax.io.audio import open_recording
from fovbsm_jax.microphones.bands import layout_of
from fovbsm_jax.microphones.faults import ALL_SAME, OUT_OF_STEP
from fovbsm_jax.microphones.survey import survey
from fovbsm_jax.microphones.watch import Watch

ARIA = fb.load_array("aria5")


@pytest.fixture(scope="module")
def layout():
    return layout_of(ARIA)


@functools.cache
def heard(azimuth_deg, echoes=12):
    """Noise as a plane wave, and as echoes from all around that are together 3 dB down."""
    random, count = np.random.default_rng(azimuth_deg), 16384
    directions = random.normal(size=(echoes + 1, 3))
    directions[0] = np.cos(np.radians(azimuth_deg)), np.sin(np.radians(azimuth_deg)), 0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    delays_s = np.r_[0, random.uniform(0.003, 0.1, echoes)] - ARIA.positions_m @ directions.T / 343
    gains = np.r_[1, np.full(echoes, (2 * max(echoes, 1)) ** -0.5)]
    turns = np.fft.rfftfreq(count, 1 / 16000)[:, None, None] * np.asarray(delays_s)
    responses = (np.exp(-2j * np.pi * turns) @ gains).T
    return np.fft.irfft(responses * np.fft.rfft(0.03 * random.normal(size=count)))


def surveyed(signals, layout):
    return survey(
        open_recording(np.float32(signals), 16000).blocks, signals.shape[1], 16000, layout
    )


def watched(signals, layout):
    watch = Watch(layout, 0.016)
    for hop in np.split(np.float32(signals), signals.shape[1] // 256, 1):
        watch.take(hop)
    return watch


def told(found):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found.tell("a", "mic {}".format)
    return [str(warning.message) for warning in caught]


def shifted(signals, mics, samples):
    signals = signals.copy()
    signals[mics] = np.roll(signals[mics], samples, 1)
    return signals


@pytest.mark.parametrize(
    ("mics", "lag_ms"), [([2], 1), ([0], -1), ([4], 16), ([1], 23), ([3, 4], 2)], ids=str
)
def test_channels_out_of_step_are_named_and_left_out(layout, mics, lag_ms):
    signals, kind = shifted(heard(40), mics, 16 * lag_ms), "late" if lag_ms > 0 else "early"
    found, watch = surveyed(signals, layout), watched(signals, layout)
    others = tuple(mic for mic in range(5) if mic not in mics)
    assert [part.wiring.used for part in found.parts] == [others] == [watch.wiring.used]
    assert [(x.microphone, x.kind) for x in found.faults] == [(mic, kind) for mic in mics]
    assert watch.faults[-1].kind == kind and not found.better_order(layout)
    for mic, message in zip(mics, told(found), strict=True):
        assert found.routing.lags_s[mic] == pytest.approx(lag_ms / 1000, abs=layout.crossing_s)
        assert message.startswith(f"mic {mic} is about") and f"ms {kind} from 0.0 to" in message


def test_sound_crosses_an_array_in_the_time_that_its_width_gives(layout):
    positions_m = np.asarray(ARIA.positions_m)
    width_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=-1).max()
    assert layout.crossing_s == pytest.approx(width_m / 343, rel=0.02)


def test_a_channel_that_slips_is_used_until_then(layout):
    signals = np.hstack([np.tile(heard(40), 8), np.tile(shifted(heard(40), [1], 48), 8)])
    (fault,) = surveyed(signals, layout).faults
    assert fault == (1, "late", 8.192, 16.384, "left out")


@pytest.mark.parametrize(("copy", "original", "gain"), [(2, 0, 1), (0, 2, 1), (1, 3, -0.5)])
def test_a_copy_is_told_from_its_original_and_left_out(layout, copy, original, gain):
    signals = heard(40).copy()
    signals[copy] = np.round(gain * signals[original] * 2**15) / 2**15
    found = surveyed(signals, layout)
    assert told(found) == [
        f"mic {copy} has the same signal as mic {original} from 0.0 to 1.0 s; it is left out."
    ]
    assert not found.better_order(layout)
    assert watched(signals, layout).faults[-1][:2] == (copy, "copy")


def test_where_no_minority_is_to_blame_the_recording_is(layout):
    four = layout.select([0, 1, 2, 3])
    for signals, among, verdict in (
        (heard(40)[[0] * 5], layout, ALL_SAME),
        (shifted(heard(40), [2, 3], 32)[:4], four, OUT_OF_STEP),
    ):
        for found in surveyed(signals, among), watched(np.tile(signals, 3), among):
            assert found.verdict == verdict
        assert not surveyed(signals, among).better_order(among)


@pytest.mark.parametrize(("azimuth_deg", "echoes"), [(0, 0), (90, 0), (0, 12), (250, 12)])
def test_healthy_channels_pass_even_if_a_wave_reaches_two_alike(layout, azimuth_deg, echoes):
    signals = heard(azimuth_deg, echoes)
    assert np.allclose(signals[0], signals[2]) == (not azimuth_deg and not echoes)
    assert not told(surveyed(signals, layout)) and not watched(signals, layout).faults


def test_a_tone_is_no_fault_even_if_it_is_in_phase_at_two_microphones(layout):
    random, times_s = np.random.default_rng(0), np.arange(8192) / 16000
    for azimuth in random.uniform(0, 2 * np.pi, 12):
        leads_s = np.asarray(ARIA.positions_m) @ [np.cos(azimuth), np.sin(azimuth), 0] / 343
        tone_hz = min(0.5 / np.ptp(leads_s), 7000) * random.integers(1, 3) % 8000
        signals = 0.1 * np.sin(2 * np.pi * tone_hz * (times_s + leads_s[:, None]))
        for found in surveyed(signals, layout), watched(signals, layout):
            assert not {fault.kind for fault in found.faults} & {"copy", "late", "early"}


def test_the_wearers_voice_casts_no_doubt_on_the_order_and_hides_no_swap(test_data):
    data = scipy.io.loadmat(test_data / "glasses/glasses_on_HATS_ATFs_hor.mat")
    angles_deg = data["atfGridAziEleDeg"].T.astype(float)
    front = layout_of(fb.measured_array(data["atfIrs"].T, *angles_deg, 48000)).select([2, 3, 4, 5])
    speech, random = sorted(test_data.glob("librispeech/**/*.flac")), np.random.default_rng(0)

    def said(source, path):
        room = scipy.io.loadmat(test_data / f"glasses/meetingRoom_{source}.mat")["roomIRs"].T[2:6]
        dry = soundfile.read(path, 48000, fill_value=0)[0][None]
        wet = scipy.signal.fftconvolve(scipy.signal.resample_poly(room, 1, 3, 1), dry)[:, :48000]
        return 0.03 * wet / wet.std() + 1e-4 * random.normal(size=wet.shape)

    for own, other in zip(speech[:6], speech[6:12], strict=True):
        wearer, talker = said("mouthSimulator", own), said("centerLsp", other)
        for signals in (wearer, wearer + talker / 2, wearer + talker):
            assert not surveyed(signals, front).better_order(front)
        assert surveyed(talker[[1, 0, 2, 3]], front).better_order(front) == [1, 0, 2, 3]
