import json
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.methods.learning import plan_output
from fovbsm_jax.methods.registry import Settings, choose_method
from fovbsm_jax.methods.voice.method import WithWearer, part_clip
from fovbsm_jax.simulation.sources import read_speech

RATE = 16000
FIXTURE = Path(__file__).parents[1] / "fixtures/voice/version1.voice"
SMALL, LARGE = fb.Room((4, 3, 2.5), 0.15, (1.5, 1.4, 1.3)), fb.Room((6, 5, 3), 0.25, (2, 2, 1.6))
INNER = "bsm-tuned"


@pytest.fixture(scope="module")
def scene():
    simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf(), near_field=True)
    speech = read_speech(default_speech_path(), 4 * RATE, RATE, 0)

    def run(*talkers, wearer=None, room=LARGE, duration_s=2.0, start=0):
        described = fb.Scene(room, talkers, duration_s, sensor_snr_db=70, wearer=wearer)
        count = len(talkers) + (wearer is not None)
        return simulator.simulate(described, [np.roll(speech, -start)] * count)

    return run


@pytest.fixture(scope="module")
def enrolment(scene):
    return scene(wearer=fb.Wearer(), room=SMALL, duration_s=4.0, start=2 * RATE)


@pytest.fixture(scope="module")
def voice(enrolment):
    return fb.enrol_voice(enrolment.microphones, RATE, enrolment.ears)


@pytest.fixture(scope="module")
def alone(scene):
    return scene(wearer=fb.Wearer())


@pytest.fixture(scope="module")
def conversation(scene):
    """A talker at 50° for 1 s, and the wearer from 1.2 s on."""
    talker = fb.Talker(50, 0, 0.8, turns_s=((0, 1),))
    return scene(talker, wearer=fb.Wearer(10, ((1.2, 2),)))


def render(signals, method=INNER, head_deg=(0, 0, 0), **options):
    renderer = fb.Renderer(method, check_microphones=False, **options)
    return renderer.render(signals.microphones, head_deg)


def error_db(output, ears):
    """The waveform's error below 1.5 kHz, where phase is kept."""
    spectra = np.fft.rfft([output - ears, ears])[..., : output.shape[1] * 1500 // RATE]
    return 10 * np.log10(np.sum(abs(spectra[0]) ** 2) / np.sum(abs(spectra[1]) ** 2))


def level_db(output, reference):
    return 10 * np.log10(np.sum(output**2) / np.sum(reference**2))


def test_the_voice_reaches_the_ears_with_no_set_up_and_better_once_enrolled(alone, voice):
    off, auto, enrolled = (render(alone, voice=x).binaural for x in ("off", "auto", voice))
    assert fb.colouration_db(auto, alone.ears) < min(4, fb.colouration_db(off, alone.ears) - 2)
    assert fb.colouration_db(enrolled, alone.ears) < 1.5
    assert error_db(enrolled, alone.ears) < min(-12, error_db(auto, alone.ears))


@pytest.mark.parametrize("talker", [fb.Talker(0, -20, 0.25), fb.Talker(20, 0, 2.0)])
def test_another_talker_is_left_alone_even_when_leaning_in(scene, talker, voice):
    signals = scene(talker)
    for given in ("auto", voice):
        rendering = render(signals, voice=given)
        assert not rendering.events
        np.testing.assert_array_equal(rendering.binaural, render(signals).binaural)


def test_the_voice_stays_centred_when_the_head_turns(alone, voice):
    left, right = render(alone, voice=voice, head_deg=(70, 0, 0)).binaural
    assert error_db(np.stack([left, right]), alone.ears) < -8
    assert abs(level_db(left, right) - level_db(*alone.ears)) < 1


@pytest.mark.parametrize("gain_db", [6, -15])
def test_the_gain_moves_the_wearer_and_not_the_talker(conversation, gain_db):
    plain = render(conversation, voice="auto").binaural
    changed = render(conversation, voice_gain_db=gain_db).binaural
    talker, wearer = np.s_[:, :RATE], np.s_[:, round(1.25 * RATE) :]
    np.testing.assert_allclose(changed[talker], plain[talker], atol=0.01 * plain[talker].std())
    assert level_db(changed[wearer], plain[wearer]) == pytest.approx(gain_db, abs=2)


def test_the_report_lists_the_wearer_apart_from_the_sources(conversation):
    rendering = render(conversation, "focus-search")
    ((kind, start_s, end_s),) = rendering.events
    assert kind == "wearer" and 1.1 < start_s < 1.4 and end_s > 1.8
    azimuths = [x["azimuth_deg"] for segment in rendering.segments for x in segment.sources]
    assert azimuths and np.allclose(azimuths, 50, atol=10)


def test_a_stream_recognises_the_wearer_causally(conversation, voice):
    def stream(signals, given):
        live, blocks, flags = fb.StreamRenderer(INNER, check_microphones=False, voice=given), [], []
        for block in np.split(signals, signals.shape[1] // 256, 1):
            blocks.append(live.process(block))
            flags.append(live.happening() == ["wearer"])
        return np.concatenate(blocks, 1), np.array(flags), live.latency_samples

    for given, most_db in (("auto", -3), (voice, -10)):
        output, flags, late = stream(conversation.microphones, given)
        assert not flags[:75].any() and flags[90:].mean() > 0.8
        start = round(1.45 * RATE)
        assert error_db(output[:, start + late :], conversation.ears[:, start:-late]) < most_db
    cut = conversation.microphones * (np.arange(2 * RATE) < 100 * 256)
    np.testing.assert_array_equal(stream(cut, voice)[0][:, : 100 * 256], output[:, : 100 * 256])


def test_a_stored_voice_of_another_rate_serves_and_survives_a_dead_microphone(alone):
    stored = fb.load_voice(FIXTURE)
    assert error_db(render(alone, voice=FIXTURE).binaural, alone.ears) < -12
    rig = fb.prepare_engine("bsm").rig
    method = choose_method(INNER, None, Settings(voice=stored)).method.method
    whole, routed = (x.prepare(rig) for x in (method, method.for_microphones((0, 1, 1, 3, 4))))
    np.testing.assert_array_equal(
        routed.tables.template.reference[2, :100], whole.tables.template.reference[1, :100]
    )


def test_only_focus_looks_for_the_wearer_unasked():
    def looks(method, model=None, **settings):
        return isinstance(
            choose_method(method, model, Settings(**settings)).method.method, WithWearer
        )

    assert looks("focus-search") and looks("bsm", voice="auto") and looks("fov", voice_gain_db=-3)
    assert not looks("bsm") and not looks("focus-search", voice="off")
    assert looks("focus", "focus") and not looks("focus", "focus-1")  # Revisions 2 and 1.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"voice": 3}, "this is a int"),
        ({"voice_gain_db": float("nan")}, "voice gain is nan"),
        ({"voice": "off", "voice_gain_db": -6}, "can have no gain"),
        ({"voice": "nobody.voice"}, "no such file"),
        ({"voice": __file__}, "not an enrolled voice"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.Renderer(INNER, **options)


def test_enrolment_recovers_known_gains_and_delays():
    speech = np.random.default_rng(0).normal(0, 0.1, 4 * RATE)
    gains, delays = np.array([1, 0.5, 0.25, 0.1, 0.2]), np.array([0, 2, 5, 3000, 3001])
    heard = np.stack([g * np.roll(speech, d) for g, d in zip(gains, delays, strict=True)])
    voice = fb.enrol_voice(heard[:3], RATE, heard[3:])
    taps = np.concatenate([voice.microphones, voice.ears])
    np.testing.assert_allclose(taps.max(1) / taps.max(), gains, rtol=0.01)
    late = taps.argmax(1) - 160 + voice.ears_delay_s * RATE * np.array([0, 0, 0, 1, 1])
    np.testing.assert_allclose(late, delays)


NOISE = np.random.default_rng(0).normal(0, 0.01, (5, 4 * RATE))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: 0 * x, "it is silent"),
        (lambda x: NOISE, "silent but for noise"),
        (lambda x: x * [[1], [1], [0], [1], [1]], "channel 2 is silent"),
        (lambda x: np.clip(x, -3 * x.std(), 3 * x.std()), "clipped"),
        (lambda x: x[:, :RATE], "too short, at 1.00 s"),
        (lambda x: x * (np.arange(4 * RATE) < RATE), "too short, with only"),
        (lambda x: x.T, "2 to 64 channels"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: "me.wav", "not an array"),
    ],
)
def test_a_bad_enrolment_is_refused_with_the_reason(enrolment, spoil, message):
    with pytest.raises(fb.InputError, match=f"recording: .*{message}"):
        fb.enrol_voice(spoil(enrolment.microphones), RATE)


def test_someone_across_the_room_and_another_take_are_refused(scene, enrolment):
    far = scene(fb.Talker(0, 0, 2.5), duration_s=4.0)
    with pytest.raises(fb.InputError, match="across the room"):
        fb.enrol_voice(far.microphones, RATE)
    with pytest.raises(fb.InputError, match="ears: this is not the same take"):
        fb.enrol_voice(enrolment.microphones, RATE, enrolment.ears[:, ::-1])


def test_a_voice_from_another_array_is_refused(enrolment):
    for channels, message in (([0, 1, 2], "with 3 microphones"), ([3, 0, 4, 1, 2], "no mouth")):
        other = fb.enrol_voice(enrolment.microphones[channels], RATE)
        with pytest.raises(fb.InputError, match=message):
            fb.Renderer(INNER, voice=other)
    moved = fb.FreeFieldArray(fb.load_array("aria5").positions_m + 0.003)
    with pytest.raises(fb.InputError, match=r"version1\.voice: it was enrolled on another array"):
        fb.Renderer(INNER, moved, voice=FIXTURE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2.*Upgrade"),
        ({"rate_hz": "fast"}, "damaged"),
        ({"ears": np.zeros((3, 4))}, "damaged"),
        ({"microphones": np.full((5, 160), np.nan)}, "damaged"),
        ({"microphones": np.array([{}])}, "damaged"),
        ({"format": "other"}, "not an enrolled voice"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, message):
    with np.load(FIXTURE) as arrays:
        np.savez(tmp_path / "a.npz", **dict(arrays) | change)
    with pytest.raises(fb.InputError, match=message):
        fb.load_voice(tmp_path / "a.npz")


def test_the_commands_enrol_and_render(fovbsm, enrolment, conversation, voice):
    takes = {"me": enrolment.microphones, "ears": enrolment.ears, "a": conversation.microphones}
    for name, samples in (takes | {"short": takes["me"][:, :RATE]}).items():
        soundfile.write(f"{name}.wav", samples.T, RATE, "FLOAT")
    code, message = fovbsm("enrol", "short.wav", "--out", "me.voice")
    assert code == 2 and "short.wav: it is too short" in message and not Path("me.voice").exists()
    assert fovbsm("enrol", "me.wav", "--out", "me.wav")[0] == 2
    assert fovbsm("enrol", "me.wav", "--out", "me.voice", "--ears", "ears.wav") == (0, "")
    np.testing.assert_allclose(fb.load_voice("me.voice").ears, voice.ears, atol=1e-5)
    options = "--method", INNER, "--voice", "me.voice", "--voice-gain-db", -6, "--report"
    assert fovbsm("render", "a.wav", "out.wav", *options)[0] == 0
    assert [x["kind"] for x in json.loads(Path("out.json").read_bytes())["events"]] == ["wearer"]


def test_training_parts_and_renders_a_conversation_as_the_renderer_does(conversation):
    renderer = fb.Renderer(INNER, voice="auto", check_microphones=False)
    rendering, engine = renderer.render(conversation.microphones), renderer.engine

    @jax.jit
    def as_in_training(engine, microphones, filters):
        spectra = fb.stft(microphones)
        others, separation = part_clip(engine.rig, engine.estimator.tables, spectra)
        output = plan_output(fb.Plan(filters, separation), spectra)
        return [fb.istft(x, microphones.shape[1]) for x in (others, output)]

    heard, output = jax.device_get(
        as_in_training(engine, conversation.microphones, rendering.filters[0])
    )
    talker, wearer = np.s_[:, : RATE - 1000], np.s_[:, int(1.3 * RATE) : -1000]
    assert error_db(heard[talker], conversation.microphones[talker]) < -60
    assert heard[wearer].std() < 0.05 * conversation.microphones[wearer].std()
    for turn in (talker, wearer):
        assert error_db(output[turn], rendering.binaural[turn]) < -20
