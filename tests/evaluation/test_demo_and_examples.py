"""`fovbsm demo`, and the examples that use the public API."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import soundfile

from fovbsm_jax.cli.main import main
from fovbsm_jax.evaluation.scoring.entries import main_names
from fovbsm_jax.methods.registry import DEFAULT


def run_example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def test_the_demo_writes_what_its_page_plays_and_states(tmp_path, monkeypatch, plain_nmse_db):
    monkeypatch.chdir(tmp_path)
    methods = main_names()
    assert {"bsm", "bsm-tuned", "fov", "net", "focus", DEFAULT} <= set(methods)
    assert "focus-search" not in methods
    assert main(["demo", "--out", "shown"]) == 0
    page = Path("shown/index.html").read_text(encoding="utf-8")
    prefixes = ("", "conversation-")
    played = re.findall(r'src="([\w-]+)\.wav"', page)
    assert played == [prefix + name for prefix in prefixes for name in ("reference", *methods)]
    measured = []
    for prefix in prefixes:
        names = ("reference", *methods, "microphones")
        sounds = {name: soundfile.read(f"shown/{prefix}{name}.wav")[0].T for name in names}
        assert 0.1 < max(np.abs(sound).max() for sound in sounds.values()) < 0.71
        left, right = sounds["reference"][:, :43200].std(1)
        assert (left > right) == (prefix == "")
        measured += [plain_nmse_db(sounds[name], sounds["reference"]).mean() for name in methods]
    stated = re.findall(r'<td class="text">[\w-]+</td><td[^>]*>(-?[\d.]+)<', page)
    np.testing.assert_allclose(np.array(stated, float), measured, atol=0.06)
    # In the second turn the wearer speaks: far louder at the microphones than at the ears.
    talker, wearer = (
        sounds["microphones"][:, turn].std() / sounds["reference"][:, turn].std()
        for turn in (slice(0, 43200), slice(48000, None))
    )
    assert wearer > 2 * talker


@pytest.mark.parametrize(("name", "message"), [("a.wav", "is silent"), ("bsm.wav", "overwrite")])
def test_the_demo_refuses_silence_and_keeps_its_input(tmp_path, capsys, name, message):
    soundfile.write(tmp_path / name, np.zeros(100), 16000)
    assert main(["demo", "--out", str(tmp_path), "--speech", str(tmp_path / name)]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_the_gradient_example_checks_three_parameters(capsys):
    run_example("gradient_check")
    assert capsys.readouterr().out.count("relative error") == 3


def test_the_sweep_example_turns_towards_the_talker():
    assert run_example("sweep")["result"].best()["azimuth_deg"] >= 30


def test_moving_the_microphones_lowers_the_error(capsys):
    run_example("optimise_microphones")
    first, *_, last = map(float, re.findall(r"(\S+) dB", capsys.readouterr().out))
    assert last < first - 0.2
