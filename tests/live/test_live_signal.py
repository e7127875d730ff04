"""The signal path, with the test in the part of the card's driver."""

import errno
import warnings

import jax
import numpy as np
import pyloudnorm
import pytest
import soundfile

import fovbsm_jax as fb
from fovbsm_jax import compiling
from fovbsm_jax.cli import live as command
from fovbsm_jax.cli.main import main
from fovbsm_jax.io.audio import open_recording
from fovbsm_jax.live.card import Card
from fovbsm_jax.live.files import Loop, Recorder
from fovbsm_jax.live.session import Comparison, Limiter, NearestPair, Session
from fovbsm_jax.live.terminal import Terminal, status

RATE_HZ = 16000
NOISE = np.random.default_rng(0).normal(0, 0.01, (5, 2 * RATE_HZ)).astype(np.float32)
HEAD = np.zeros(3)


def in_blocks(process, samples, seed=0):
    """The output for blocks of random sizes."""
    ends = np.cumsum(np.random.default_rng(seed).integers(1, 700, samples.shape[1] // 100))
    return np.concatenate([*map(process, np.split(samples, ends[ends < samples.shape[1]], 1))], 1)


@pytest.fixture(scope="module")
def renderer():
    return fb.StreamRenderer("bsm-tuned", regularisation=2.0, check_microphones=False)


def exchange(card, recorded, driver_late=False):
    played = np.ones((len(recorded), 3), np.float32)
    card.exchange(recorded, played, driver_late)
    return played


@pytest.mark.parametrize("size", [16, 100, 300])
def test_the_card_picks_channels_and_is_late_by_whole_blocks(size):
    card, played = Card(1000, [3, 1], [2, 0], 0.15), []
    recorded = NOISE[:, :9600].T  # Longer than the rings.
    for block in np.split(recorded, len(recorded) // size):
        played.append(exchange(card, block))
        card.give(card.take())
    delay = {16: 160, 100: 200, 300: 300}[size]
    expected = np.pad(recorded[:-delay, [1, 0, 3]] * [1, 0, 1], ((delay, 0), (0, 0)))
    np.testing.assert_array_equal(np.concatenate(played), expected)
    assert (card.dropped, card.delay_samples) == (0, delay)


def test_late_sound_is_dropped_and_counted_but_no_input_is_lost_and_the_delay_stays():
    card, played, taken = Card(1000, [0], [0], 0.2), [], []
    for k, block in enumerate(np.split(NOISE[:, :2000].T, 20)):
        played.append(exchange(card, block, driver_late=k == 15)[:, 0])
        while not 5 <= k < 9 and 100 * (k + 1) > sum(map(len, taken)):
            card.give(block := card.take())
            taken.append(block[0])
    expected = np.pad(NOISE[0, :1800], (200, 0))
    expected[700:1000] = 0
    np.testing.assert_array_equal(np.concatenate(played), expected)
    np.testing.assert_array_equal(np.concatenate(taken), NOISE[0, :2000])
    assert card.dropped == 3 + 1


def test_after_a_stall_of_seconds_the_card_goes_on_from_the_present():
    card = Card(1000, [0], [0], 0.1)
    for block in np.split(NOISE[:, :20000].T, 200):
        exchange(card, block)
    np.testing.assert_array_equal(card.take(), NOISE[:1, 19900:20000])
    assert card.skipped_samples == 19900


def test_the_limiter_is_its_recursion_and_leaves_quiet_sound_alone():
    sound = NOISE[:2].astype(float)
    sound[:, 4000:6000] *= 300
    sound[0, 9000] = 1000
    limited, reduction_db, expected = in_blocks(Limiter(-6, RATE_HZ), sound), 0.0, []
    for frame in sound.T:
        reduction_db = max(0, 20 * np.log10(abs(frame).max()) + 6, reduction_db - 40 / RATE_HZ)
        expected.append(frame * 10 ** (-reduction_db / 20))
    np.testing.assert_allclose(limited, np.transpose(expected), rtol=1e-9)
    np.testing.assert_array_equal(limited[:, :4000], sound[:, :4000])
    assert abs(limited).max() == pytest.approx(10 ** (-6 / 20))


def test_renderings_of_other_levels_and_spectra_are_played_equally_loud():
    bass, treble = np.sin(2 * np.pi * np.outer([60, 5000], np.arange(2 * RATE_HZ)) / RATE_HZ)
    sound = np.stack([NOISE[0], 0.2 * bass, 0.002 * treble])
    renderings = {str(k): lambda block, _, k=k: block[[k, k]] for k in range(3)}
    meter, outputs = pyloudnorm.Meter(RATE_HZ), []
    for chosen in range(3):
        comparison = Comparison(renderings, RATE_HZ, 2)
        comparison.chosen = chosen
        outputs.append(in_blocks(lambda block, run=comparison: run(block, HEAD), sound))
    np.testing.assert_array_equal(outputs[0], sound[[0, 0]])
    assert np.ptp([meter.integrated_loudness(x[:, RATE_HZ:].T) for x in outputs]) < 0.3
    assert np.ptp([meter.integrated_loudness(x) for x in sound]) > 20


def test_a_switch_fades_in_20_ms():
    comparison = Comparison({"a": lambda x, _: x, "b": lambda x, _: -x}, RATE_HZ, 2)
    comparison.chosen = 1
    output = in_blocks(lambda block: comparison(block, HEAD), np.ones((2, 2000)))
    np.testing.assert_allclose(output[0], np.maximum(1 - np.arange(1, 2001) / 160, -1), atol=1e-9)


def test_what_is_heard_gets_every_head_and_what_is_only_metered_gets_few():
    yaws = {name: [] for name in "abc"}
    renderings = {k: lambda x, head, k=k: (yaws[k].append(head[0]), x)[1] for k in yaws}
    comparison = Comparison(renderings, RATE_HZ, 2)
    comparison.chosen = 1
    for yaw in range(20):
        comparison(np.ones((2, RATE_HZ // 16)), np.array([yaw, 0, 0]))
    assert yaws["a"] == yaws["b"] == list(range(20))
    assert yaws["c"] == 8 * [0] + 8 * [8] + 4 * [16]


def test_the_nearest_pair_is_left_then_right_in_time_with_the_renderer_and_without_dc(renderer):
    pair = NearestPair(renderer.engine.rig, 511)
    left, right = np.asarray(renderer.engine.rig.array.positions_m)[pair.microphones, 1]
    assert left > 0.04 and right < -0.04
    output = in_blocks(lambda block: pair(block, HEAD), NOISE + 0.3)
    assert np.std(output[:, 4511:] - NOISE[pair.microphones, 4000:-511]) < 0.1 * NOISE.std()


def test_a_file_goes_round_at_the_rate_of_the_card(tmp_path):
    tone = np.sin(2 * np.pi * 400 * np.arange(4000) / RATE_HZ)
    soundfile.write(tmp_path / "a.wav", np.outer(tone, [0.1, 0.2, 0.3]), RATE_HZ, "FLOAT")
    loop = Loop(open_recording(tmp_path / "a.wav"), [2, 0], 44100)
    played = in_blocks(lambda block: loop.read(block.shape[1]), np.zeros((0, 44100)))
    expected = np.outer([0.3, 0.1], np.sin(2 * np.pi * 400 * np.arange(44100) / 44100))
    np.testing.assert_allclose(played[:, 1000:], expected[:, 1000:], atol=1e-4)


def test_the_printed_command_renders_the_sound_again(renderer, tmp_path, monkeypatch):
    random, compiled = np.random.default_rng(1), []
    session = Session([renderer], lambda _: random.uniform(-180, 180, 3), True, -3.0, 0.0)
    session.start(recorder := Recorder(tmp_path, RATE_HZ, 5))
    card, sound = Card(RATE_HZ, [], [0, 1], 0.016), NOISE[:, : 40 * 256].copy()
    sound[2, 3000] = np.nan

    def note(event, *_, **__):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    heard = in_blocks(session.process, sound)
    status(session, card, None)
    jax.monitoring.unregister_event_duration_listener(note)
    recorder.close()
    assert not compiled

    monkeypatch.setattr(compiling, "keep_compiled_code", lambda: None)
    options = command.Options(
        method="bsm-tuned", regularisation=2.0, check_microphones=False, gain_db=-3.0, yaw=20.0
    )
    with warnings.catch_warnings(action="error", category=fb.InputWarning):
        assert main(command.render_command(options, tmp_path, "aria5")[1:]) == 0
    again = soundfile.read(tmp_path / "rendered.wav")[0].T
    late = renderer.latency_samples
    np.testing.assert_allclose(heard[:, late:], again[:, :-late], atol=1e-5 * again.std())


def test_the_keys_and_the_display(renderer, monkeypatch):
    session = Session([renderer], lambda _: np.array([30, -10, 5]), True, 60.0, -20.0)
    session.start(None)
    terminal = Terminal(session, card := Card(RATE_HZ, [], [0, 1], 0.016), None)
    for key, chosen in zip("  23c1x ", [1, 0, 1, 1, 1, 0, 0, 1], strict=True):
        terminal.press(key)
        assert (session.comparison.chosen, terminal.quit) == (chosen, False)
    terminal.press("q")
    assert terminal.quit
    session.process(0.1 * np.sign(NOISE[:, :2000]))
    talker = {"azimuth_deg": -35.2, "elevation_deg": 9.8, "strength_db": 3.0}
    monkeypatch.setattr(renderer, "heard", lambda: ([talker], []))
    rows = status(session, card, None)
    assert rows["playing"].startswith(" 1 bsm-tuned  [2 microphones")
    assert rows["in"] == " -20 dBFS  ▆▆▆▆▆"
    assert rows["out"].startswith(" -20 dBFS  ▆▆  limited by")
    assert rows["talkers"] == "35° right 10° up"
    assert rows["head"] == "yaw  +30°  pitch -10°  roll  +5°"


def test_a_full_disk_is_reported_and_what_was_written_is_kept(tmp_path, monkeypatch):
    write = soundfile.SoundFile.write

    def until_full(file, samples):
        if file.frames >= 512:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, samples)

    monkeypatch.setattr(soundfile.SoundFile, "write", until_full)
    recorder = Recorder(tmp_path, RATE_HZ, 5)
    for hop in np.split(NOISE[:, :768], 3, 1):
        recorder.write(hop, HEAD)
    with pytest.raises(fb.InputError, match="Is the disk full"):
        recorder.close()
    np.testing.assert_array_equal(
        open_recording(tmp_path / "microphones.wav").read(), NOISE[:, :512]
    )
    with pytest.raises(fb.InputError, match="has a recording already"):
        Recorder(tmp_path, RATE_HZ, 5)
