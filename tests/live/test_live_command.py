"""`fovbsm live` against a JACK server with the dummy driver. Nothing here is timed."""

import re
import secrets
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import soundfile
from pythonosc.udp_client import SimpleUDPClient

import fovbsm_jax as fb
from fovbsm_jax.cli import live as command
from fovbsm_jax.cli.main import main
from fovbsm_jax.live.card import SoundCard

RATE_HZ = 16000
PATIENCE_S = 600


@contextmanager
def process(*words, **options):
    with subprocess.Popen(list(map(str, words)), text=True, **options) as started:
        try:
            yield started
        finally:
            started.terminate()
            try:
                started.wait(30)
            except subprocess.TimeoutExpired:
                started.kill()


@pytest.fixture
def jack(monkeypatch):
    """A server of this test's own, to which the processes that it starts connect."""
    if not shutil.which("jackd"):
        pytest.skip("needs a JACK server: apt install jackd2 libportaudio2")
    name = f"fovbsm-{secrets.token_hex(4)}"
    monkeypatch.setenv("JACK_DEFAULT_SERVER", name)
    monkeypatch.setenv("JACK_NO_START_SERVER", "1")
    monkeypatch.setenv("JACK_NO_AUDIO_RESERVATION", "1")
    words = f"jackd --no-realtime -n {name} -d dummy -r {RATE_HZ} -p 512 -C 6 -P 4".split()
    with process(*words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        subprocess.run(["jack_wait", "-w"], check=True, capture_output=True, timeout=PATIENCE_S)
        yield server
    for left in Path("/dev/shm").glob(f"jack*{name}*"):  # By a client whose server went first.
        left.unlink()


def live(*words):
    program = sys.executable, "-m", "fovbsm_jax", "live", "--method", "bsm-tuned"
    return process(*program, *words, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def read_until(running, pattern):
    lines = []
    for line in running.stderr:
        if match := re.search(pattern, line):
            return match
        lines.append(line)
    pytest.fail(f"it ended without {pattern!r}:\n{''.join(lines)}")


def whole_files(folder):
    microphones, rate_hz = soundfile.read(folder / "microphones.wav")
    track = fb.load_head_track(folder / "head.csv")
    assert rate_hz == RATE_HZ and microphones.shape == (256 * len(track.times_s), 5)
    return microphones.T, track.angles_deg


def test_a_file_with_osc_reaches_the_chosen_outputs_and_ctrl_c_leaves_whole_files(jack, tmp_path):
    time_s = np.arange(8000)[:, None] / 8000
    soundfile.write(tmp_path / "in.wav", np.sin(2000 * np.pi * time_s) * np.full(5, 0.5), 8000)
    words = "--output system --output-channels 3,1 --limit-db -40 --buffer-ms 1000 --tracker osc"
    files = "--file", tmp_path / "in.wav", "--record", tmp_path / "take"
    with live(*words.split(), *files, "--port", 0, "--no-check-microphones") as running:
        port = int(read_until(running, r"waiting on 127\.0\.0\.1:(\d+)")[1])
        with SimpleUDPClient("127.0.0.1", port) as tracker:
            tracker.send_message("/ypr", "nonsense")
            tracker.send_message("/ypr", [30.0, 10.0, 5.0])
        read_until(running, "silent, holding the last pose")

        ports = subprocess.check_output(["jack_lsp"], text=True).split()
        ours = [port for port in ports if ":out_" in port]
        deadline, peaks = time.monotonic() + PATIENCE_S, np.zeros(4)
        while not peaks.any() and time.monotonic() < deadline:
            words = ["jack_rec", "-f", tmp_path / "out.wav", "-d", "1", "-b", "32", *ours]
            subprocess.run(words, capture_output=True, timeout=PATIENCE_S)
            peaks = np.abs(soundfile.read(tmp_path / "out.wav")[0]).max(0, initial=0)
        running.send_signal(signal.SIGINT)
        summary, messages = running.communicate(timeout=PATIENCE_S)
    assert running.returncode == 0, messages
    assert (peaks > 0).tolist() == [False, True, False, True] and peaks.max() < 0.01001
    assert "1 malformed packets" in summary and "fovbsm render" in summary
    microphones, head_deg = whole_files(tmp_path / "take")
    assert head_deg[0].tolist() == [0, 0, 0] and head_deg[-1].tolist() == [30, -10, 5]
    tone = 0.5 * np.sin(2000 * np.pi * np.arange(microphones.shape[1]) / RATE_HZ)
    np.testing.assert_allclose(microphones[0, 1000:], tone[1000:], atol=1e-3)


def test_a_card_that_goes_leaves_whole_files_and_a_message(jack, tmp_path):
    words = "--input system --output system --channels 5-1 --tracker opentrack --port 0 --yaw 10"
    with live(*words.split(), "--ambisonics", 1, "--record", tmp_path) as running:
        port = int(read_until(running, r"waiting on 127\.0\.0\.1:(\d+)")[1])
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as tracker:
            tracker.sendto(struct.pack("<6d", 0, 0, 0, 30, 0, 0), ("127.0.0.1", port))
        read_until(running, "silent, holding the last pose")
        jack.terminate()
        summary, messages = running.communicate(timeout=PATIENCE_S)
    assert running.returncode == 2 and "Traceback" not in messages and "--ambisonics 1" in summary
    assert "the sound card 'system' has stopped. Was it unplugged" in messages
    assert whole_files(tmp_path)[1][-1].tolist() == [-20, 0, 0]


def test_devices_are_listed_and_a_missing_one_is_refused(jack):
    with live("--list-devices") as running:
        assert re.search(rf"\d +6 +4 +{RATE_HZ}  system \(JACK", running.communicate()[0])
    for wanted in ("no such card", 999):
        with live("--input", wanted) as running:
            messages = running.communicate()[1]
        assert running.returncode == 2 and str(wanted) in messages and "--list-devices" in messages


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--limit-db 3", "--limit-db 3.0: it must be from -200 to 0"),
        ("--buffer-ms nan", "--buffer-ms nan: it must be from"),
        ("--seconds 0", "must be above 0"),
        ("--file a.wav --input 1", "in place of --input"),
        ("--file missing.wav", "missing.wav"),
        ("--tracker osc --head-track a.csv", "Give only one"),
        ("--port 9000", "Add --tracker"),
        ("--tracker osc --track-axes rub", "need an --osc-address"),
        ("--tracker osc --osc-address head", "such as /head/ypr"),
        (f"--record {Path(__file__).name}", "this is a file"),
    ],
)
def test_mistakes_are_refused_before_any_device_is_looked_for(words, message, capsys, monkeypatch):
    monkeypatch.chdir(Path(__file__).parent)
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert main(["live", *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_without_the_extra_it_says_what_to_install(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert main(["live"]) == 2
    assert "pip install 'fovbsm-jax[live]'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "count", "message"),
    [
        (None, 5, "it needs them, but the device 'card' has 4"),
        ("0-2", 2, "it needs them, but --output-channels 0-2 picks 3"),
        ("3,4", 2, "--output-channels 3,4: there is no channel 4. The device's 4 channels"),
    ],
)
def test_channels_that_do_not_fit_the_device_are_refused(text, count, message):
    with pytest.raises(fb.InputError, match=message):
        command._channels(
            SoundCard(0, "card", 4, 48000), "--output-channels", text, count, "it needs them"
        )
