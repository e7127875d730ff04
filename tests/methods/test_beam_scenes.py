"""The shipped `beam` on simulated scenes, as a file, as a stream and in training."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.signal
import soxr

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.methods.beam.learning import BeamLearning, Located
from fovbsm_jax.methods.beam.tables import talker_responses
from fovbsm_jax.methods.learning import Batch
from fovbsm_jax.simulation.sources import read_speech

RATE, HOP = 16000, 256
render_beam = jax.jit(fb.render_beam)


def gap_db(ours, theirs):
    return 10 * np.log10(np.sum((ours - theirs) ** 2) / np.sum(theirs**2) + 1e-30)


@pytest.fixture(scope="module")
def stream():
    return fb.StreamRenderer("beam", "aria5")


def streamed(stream, signals, head_at=lambda hop: (0, 0, 0), look=lambda: None):
    """The output in time with the input, and what `look` saw after each hop."""
    stream.reset(head_at(0))
    hops = np.split(np.pad(signals, ((0, 0), (0, 2 * HOP))), signals.shape[1] // HOP + 2, 1)
    blocks, seen = zip(
        *((stream.process(x, head_at(k)), look()) for k, x in enumerate(hops)), strict=True
    )
    return np.hstack(blocks)[:, stream.latency_samples :][:, : signals.shape[1]], seen


def plane_wave(dry, azimuth_deg):
    early_s = fb.load_array("aria5").positions_m @ np.asarray(fb.unit_vector(azimuth_deg, 0.0))
    cycles = np.outer(early_s / 343, np.fft.rfftfreq(len(dry), 1 / RATE))
    return np.fft.irfft(np.fft.rfft(dry) * np.exp(2j * np.pi * cycles)).astype(np.float32)


def test_a_file_a_stream_and_training_compute_render_beam(renderer, stream, near):
    recording, head_deg = near.microphones[:, : 60 * HOP], (25, -10, 0)
    engine = renderer("beam").engine
    network, rig = engine.network, jax.jit(fb.turn_head)(engine.rig, np.float32(head_deg))

    def per_frame(sources):
        return jax.tree.map(lambda *x: np.stack(x), *sources[:61])

    heard, sources = streamed(
        stream,
        recording,
        lambda _: head_deg,
        lambda: jax.tree.map(np.array, stream.state.estimate.others.sources),
    )
    assert np.ptp(per_frame(sources).directions, 0).any()
    assert gap_db(heard, render_beam(network, rig, recording, per_frame(sources))) < -45

    def hops(size):
        yield np.pad(recording, ((0, 0), (0, (size - 60) * HOP))).reshape(5, size, HOP)

    (stretch,) = engine.stretches(hops, 60)
    wanted = render_beam(network, rig, recording, per_frame(61 * [stretch.estimate.sources]))
    assert gap_db(renderer("beam").render(recording, head_deg).binaural, wanted) < -60

    learning, found = BeamLearning(), stretch.estimate.sources
    summary = Located(found, jax.jit(talker_responses)(rig, found))
    scene = Batch(recording, None, None, None, None, summary)
    trained_on = jax.jit(learning.output)(network, rig, learning.context(rig), scene, None)
    assert gap_db(fb.istft(trained_on, 60 * HOP), wanted) < -60


def test_near_talkers_are_found_and_gain_on_bsm(renderer, simulate, gain_db):
    one = simulate(fb.Talker(40, 10, 0.5), near_field=True)
    rendering = renderer("beam").render(one.microphones)
    (talker,) = rendering.segments[0].sources
    assert [talker["azimuth_deg"], talker["elevation_deg"]] == pytest.approx([40, 10], abs=1.5)
    assert talker["distance_m"] == pytest.approx(0.5, rel=0.15)
    assert gain_db(rendering.binaural, one) > 5 and not rendering.events
    assert fb.colouration_db(rendering.binaural, one.ears) < 0.7

    places = (-50, 0.5), (15, 0.6), (70, 0.5)
    three = simulate(*(fb.Talker(a, 0, d) for a, d in places), near_field=True)
    rendering = renderer("beam").render(three.microphones)
    found = {round(x["azimuth_deg"]) for each in rendering.segments for x in each.sources}
    assert all(any(abs(x - azimuth) < 5 for x in found) for azimuth, _ in places)
    assert gain_db(rendering.binaural, three) > 3


def test_a_stream_follows_a_walker(stream, simulate, gain_db):
    walk = simulate(fb.Talker(-30, 0, 0.6, walk_deg_per_s=20), duration_s=2.048, near_field=True)
    heard, _ = streamed(stream, walk.microphones)
    assert stream.heard()[0][0]["azimuth_deg"] == pytest.approx(11, abs=12)
    assert gain_db(heard, walk) > 3


def test_sources_that_come_and_go_make_no_click(renderer):
    """A click would spread a tone's power over the spectrum."""
    engine, frames = renderer("beam").engine, np.arange(61)
    tone = plane_wave(np.sin(2 * np.pi * 500 * np.arange(60 * HOP) / RATE), 60.0)
    directions = np.stack([fb.unit_vector(np.array([60.0, -20, 150]), np.zeros(3))] * 61)
    present = np.float32(frames[:, None] // 10 % 3 != np.arange(3))[:, None]
    sources = fb.Sources(directions, np.zeros((61, 3), np.float32), present)
    heard = render_beam(engine.network, engine.rig, tone, sources)[:, 4 * HOP : -4 * HOP]
    hz, powers = scipy.signal.periodogram(heard, RATE, "hann")
    assert powers[:, hz > 1500].sum() < 1e-6 * powers.sum()


@pytest.mark.filterwarnings("ignore:.*no two microphones hear the same sound")
@pytest.mark.parametrize("level", [1e-5, 1e-2])
def test_sensor_noise_alone_is_not_amplified_and_is_no_source(renderer, stream, level):
    noise = level * np.random.default_rng(0).normal(size=(5, 128 * HOP)).astype(np.float32)
    rendering = renderer("beam").render(noise)
    heard, seen = streamed(stream, noise, look=stream.heard)
    assert not any(x.sources for x in rendering.segments) and not any(x for x, _ in seen[32:])
    hz, sent = scipy.signal.welch(noise, RATE, nperseg=512)
    for output in (rendering.binaural, heard):
        given = scipy.signal.welch(output, RATE, nperseg=512)[1]
        for low_hz in 62.5 * 2 ** np.arange(7):
            octave = (hz >= low_hz) & (hz < 2 * low_hz)
            assert given[:, octave].mean() < sent[:, octave].mean(), low_hz


def nobody_is_near(rendering, seen):
    sources = [x for each in rendering.segments for x in (*each.sources, *each.minor_sources)]
    sources += [x for (main, minor), _ in seen for x in (*main, *minor)]
    near = [x for x in sources if (x["distance_m"] or np.inf) < 0.5]
    assert sources and not near
    assert not rendering.events and not any(kinds for _, kinds in seen)


def test_a_decay_is_no_near_talker_and_no_wearer(renderer, stream, simulate):
    talker = fb.Talker(25, 0, 2.0, turns_s=((0, 1),))
    signals = simulate(talker, duration_s=2.56, gain_error_db=1.0, sensor_snr_db=70).microphones
    _, seen = streamed(stream, signals, look=lambda: (stream.heard(), stream.happening()))
    nobody_is_near(renderer("beam").render(signals), seen[64:])


def test_nor_is_a_real_rooms_decay(test_data):
    stored = scipy.io.loadmat(test_data / "glasses/glasses_on_HATS_ATFs_hor.mat")
    array = fb.measured_array(stored["atfIrs"].T, *stored["atfGridAziEleDeg"].T, 48000)
    offline, live = (x("beam", array, rate_hz=48000) for x in (fb.Renderer, fb.StreamRenderer))
    dry = soxr.resample(read_speech(default_speech_path(), 4 * RATE, RATE, 0), RATE, 48000)
    for source in ("left", "center", "right"):
        room = scipy.io.loadmat(test_data / f"glasses/meetingRoom_{source}Lsp.mat")["roomIRs"].T
        wet = np.pad(scipy.signal.fftconvolve(room, dry[None], axes=1), ((0, 0), (0, 4 * 48000)))
        wet = 0.02 * wet[:, : 8 * 48000] / wet[:, : len(dry)].std()
        wet += 0.02 * 10 ** (-70 / 20) * np.random.default_rng(0).normal(size=wet.shape)
        live.reset()
        seen = [
            (live.process(x), (live.heard(), live.happening()))[1] for x in np.split(wet, 80, 1)
        ]
        nobody_is_near(offline.render(wet), seen)


def test_talkers_follow_a_jump_of_the_head_within_40_ms(stream):
    noise = plane_wave(0.05 * np.random.default_rng(1).normal(size=72 * HOP), 40.0)
    jump = 49

    def level_difference_db(head_at):
        heard, _ = streamed(stream, noise, head_at)
        # The stream is 32 ms late, so this is what plays from 40 to 56 ms after the jump.
        left, right = np.mean(heard[:, jump * HOP + 129 :][:, :HOP] ** 2, 1)
        return 10 * np.log10(left / right)

    before, after, jumped = (
        level_difference_db(lambda hop, first=first: (80 * (hop >= first), 0, 0))
        for first in (np.inf, 0, jump)
    )
    assert before - after > 10 and abs(jumped - after) < (before - after) / 10


@pytest.fixture(scope="module")
def third_order():
    return fb.Renderer("beam", ambisonics=3)


@pytest.mark.parametrize("azimuth_deg", [40.0, 60.0, 75.0, 105.0, -105.0, -120.0])
def test_dry_speech_comes_out_as_its_ideal_third_order_encoding(third_order, azimuth_deg):
    dry = read_speech(default_speech_path(), 2 * RATE, RATE, 0)
    ambix, (segment,), _ = third_order.render(plane_wave(dry, azimuth_deg))
    assert [x["azimuth_deg"] for x in segment.sources] == pytest.approx([azimuth_deg], abs=3)
    x, y = np.cos(np.radians(azimuth_deg)), np.sin(np.radians(azimuth_deg))
    third = np.sqrt(5 / 8) * np.array([y * (3 * x**2 - y**2), x * (x**2 - 3 * y**2)])
    gains = [1, y, 0, x, 3**0.5 * x * y, 0, -0.5, 0, 3**0.5 / 2 * (x**2 - y**2)]
    gains += [third[0], 0, -((3 / 8) ** 0.5) * y, 0, -((3 / 8) ** 0.5) * x, 0, third[1]]
    assert gap_db(ambix, np.outer(gains, dry)) < -12


def test_the_wearer_is_heard_as_by_their_own_ears_and_can_be_turned_down(renderer):
    room = fb.Room((6, 5, 3), 0.25, (2, 2, 1.6))
    scene = fb.Scene(room, (), 2.0, sensor_snr_db=70, wearer=fb.Wearer())
    simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf(), near_field=True)
    own = simulator.simulate(scene, [read_speech(default_speech_path(), 2 * RATE, RATE, 0)])
    with_voice = functools.partial(fb.Renderer, "beam")
    plain, quieter = (
        x.render(own.microphones) for x in (renderer("beam"), with_voice(voice_gain_db=-10))
    )
    assert [event.kind for event in plain.events] == ["wearer"]
    assert fb.colouration_db(plain.binaural, own.ears) < 1.5
    assert 20 * np.log10(quieter.binaural.std() / plain.binaural.std()) == pytest.approx(-10, abs=2)


def test_the_steady_filters_are_what_a_steady_rendering_applies(simulate, gain_db):
    one = simulate(fb.Talker(40, 10, 0.5), near_field=True)
    binaural, _, (filters,) = fb.Renderer("beam", steady=True).render(one.microphones)
    assert gap_db(binaural, fb.convolve(filters, one.microphones)) < -60
    assert gain_db(binaural, one) > 3


def test_the_shipped_model_keeps_its_sound(renderer, stream):
    fixtures = Path(__file__).parents[1] / "fixtures"
    recording = np.load(fixtures / "focus_2_sound.npz")["recording"].astype("f4")
    pinned = {name: x.astype("f4") for name, x in np.load(fixtures / "beam_sound.npz").items()}
    stream.reset()
    assert gap_db(stream.process(recording), pinned["streamed"]) < -45
    assert gap_db(renderer("beam").render(recording).binaural, pinned["offline"]) < -45
