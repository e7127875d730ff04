import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import sofar
import soundfile

import fovbsm_jax as fb

FIXTURES = Path(__file__).parents[1] / "fixtures"


def write(path, samples, rate_hz=16000, subtype="FLOAT"):
    soundfile.write(path, np.transpose(samples), rate_hz, subtype)


def read(path):
    return soundfile.read(path)[0].T


def test_a_models_method_gives_the_inputs_rate_and_length_and_a_report(fovbsm, near, tmp_path):
    write("é a.flac", near.microphones, subtype="PCM_24")
    assert fovbsm("render", "é a.flac", "new folder/b.wav", "--report", "--model", "focus") == (
        0,
        "",
    )
    info = soundfile.info("new folder/b.wav")
    assert (info.channels, info.frames, info.samplerate, info.subtype) == (2, 48000, 16000, "FLOAT")
    report = json.loads((tmp_path / "new folder/b.json").read_text())
    assert (report["method"], report["segments"][-1]["end_s"]) == ("focus", 3)
    assert report["segments"][0]["sources"][0]["azimuth_deg"] == pytest.approx(40, abs=2)


def test_mono_files_and_reordered_channels_give_the_same_output(fovbsm, near, renderer):
    wanted = renderer("bsm").render(near.microphones, (-40, 0, 0)).binaural
    write("mixed.wav", near.microphones[[4, 3, 2, 1, 0, 0]])
    monos = [f"{mic}.wav" for mic in range(5)]
    for name, signal in zip(monos, near.microphones, strict=True):
        write(name, signal)
    for inputs in (monos, ["--channels", "4-0", "mixed.wav"]):
        assert fovbsm("render", *inputs, "out.wav", "--method", "bsm", "--yaw", "-40")[0] == 0
        np.testing.assert_allclose(read("out.wav"), wanted, atol=1e-6)
    assert "Name the output last" in fovbsm("render", *monos)[1]


def test_streaming_a_file_takes_the_latency_out_and_follows_a_head_track(
    fovbsm, near, renderer, tmp_path
):
    write("a.wav", near.microphones)
    (tmp_path / "head.csv").write_text("time_s,yaw_deg\n0,0\n0.5,50\n")
    assert (
        fovbsm(
            "render", "a.wav", "b.wav", "--method", "fov", "--stream", "--head-track", "head.csv"
        )[0]
        == 0
    )
    wanted = renderer("fov").render(near.microphones, (50, 0, 0)).binaural[:, 24000:]
    assert np.std(read("b.wav")[:, 24000:] - wanted) < 0.01 * np.std(wanted)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("three.wav out.wav", "three.wav: it has 3 channels, but the array aria5 has 5"),
        ("absent.wav out.wav", "absent.wav"),
        ("text.wav out.wav", "not an audio file"),
        ("empty.wav out.wav", "no samples"),
        ("nan.wav out.wav --report", "NaN"),
        ("a.wav a.wav", "would overwrite the input"),
        ("a.wav", "an input and an output"),
        ("a.wav out.mp3", "WAV or FLAC"),
        ("a.wav out.wav --yaw nan", "finite"),
        ("a.wav out.wav --model absent", "uses no model"),
        ("a.wav out.wav --regularisation 0", "--regularisation 0.0: give"),
        ("a.wav out.wav --voice-gain-db 60", "decibels up to 20"),
        ("a.wav out.wav --track-offset 6", "--head-track"),
        ("a.wav out.wav --format int16 --gain-db 60 --report", "would clip"),
    ],
)
def test_a_mistake_exits_with_2_names_its_cause_and_leaves_nothing(
    fovbsm, near, tmp_path, arguments, cause
):
    short = near.microphones[:, 8000:9000]
    for name, samples in {
        "a": short,
        "three": short[:3],
        "empty": short[:, :0],
        "nan": short * np.nan,
    }.items():
        write(f"{name}.wav", samples)
    (tmp_path / "text.wav").write_text("words")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, message = fovbsm("render", *arguments.split(), "--method", "bsm")
    assert code == 2 and cause in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_in_a_folder_bad_files_are_reported_and_the_rest_rendered(fovbsm, near, tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    for name in ("deep/a.flac", "twin.flac", "twin.wav", "z.wav"):
        write(f"in/{name}", near.microphones[:, :4000], subtype="PCM_24")
    (tmp_path / "in/bad.wav").write_text("words")
    for _ in range(2):
        code, message = fovbsm("render", "in", "in/out", "--method", "bsm")
        assert (
            code == 2 and "bad.wav" in message and "Rename one" in message and "3 of 5" in message
        )
    assert sorted(path.name for path in (tmp_path / "in/out").rglob("*.*")) == ["a.wav", "z.wav"]


def test_dead_and_clipped_channels_are_named_and_a_dead_one_is_left_out(fovbsm, near):
    faulty = near.microphones.copy()
    faulty[1] = 0.2
    write("dead.wav", faulty)
    code, message = fovbsm("render", "dead.wav", "out.wav", "--method", "bsm")
    assert (
        code == 0
        and "channel 1 (microphone 1 of aria5) is dead" in message
        and "clipped" not in message
    )
    assert np.std(read("out.wav")) < 1.5 * np.std(near.ears)
    write(
        "clipped.wav",
        np.clip(near.microphones * [[1], [1], [1], [30], [1]], -1, 1),
        subtype="PCM_16",
    )
    message = fovbsm("render", "clipped.wav", "out.wav", "--method", "bsm")[1]
    assert (
        "channel 3 (microphone 3 of aria5) is clipped" in message and message.count("warning") == 1
    )


@pytest.mark.parametrize(("method", "rate_hz"), [("bsm", 44100), ("focus", 16000)])
def test_exported_filters_convolve_to_what_render_gives(fovbsm, near, method, rate_hz, tmp_path):
    write("a.wav", near.microphones, rate_hz)
    assert fovbsm("render", "a.wav", "b.wav", "--method", method, "--steady")[0] == 0
    source = ("--rate", rate_hz) if method == "bsm" else ("--input", "a.wav", "--method", method)
    for name in ("f.sofa", "f.wav"):
        assert fovbsm("export", name, *source)[0] == 0
    sofa = sofar.read_sofa("f.sofa", verify=True, verbose=False)
    latency = json.loads((tmp_path / "f.json").read_text())["latency_samples"]
    np.testing.assert_allclose(read("f.wav").reshape(5, 2, -1), sofa.Data_IR, atol=1e-7)
    output = scipy.signal.fftconvolve(sofa.Data_IR, near.microphones[:, None], axes=2).sum(0)
    assert np.std(output[:, latency : latency + 48000] - read("b.wav")) < 1e-4 * np.std(output)
    assert "--input" in fovbsm("export", "g.wav", "--method", "focus")[1]


def test_the_matrix_layout_has_each_ears_filters_end_to_end(fovbsm, renderer, near, tmp_path):
    assert fovbsm("export", "f.wav", "--rate", 16000, "--matrix") == (0, "")
    facts = json.loads((tmp_path / "f.json").read_text())
    assert facts == json.loads((FIXTURES / "filters/matrix.json").read_text())
    taps = read("f.wav").reshape(2, facts["microphones"], facts["taps"])
    output = scipy.signal.fftconvolve(taps, near.microphones[None], axes=2).sum(1)[:, 256:48256]
    wanted = renderer("bsm").render(near.microphones).binaural
    assert np.std(output - wanted) < 1e-4 * np.std(wanted)
    code, message = fovbsm("export", "f.sofa", "--matrix")
    assert code == 2 and "End the name in .wav" in message


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs FFmpeg")
def test_the_manuals_ffmpeg_command_plays_the_exported_filters(fovbsm, renderer, near):
    write("in.wav", near.microphones)
    assert fovbsm("export", "filters.wav", "--rate", 16000)[0] == 0
    manual = (FIXTURES.parents[1] / "docs/rendering.md").read_text(encoding="utf-8")
    command = re.search(r"^ffmpeg .*", manual.replace("\\\n", ""), re.MULTILINE)[0]
    subprocess.run(shlex.split(command), check=True, capture_output=True)
    wanted = renderer("bsm").render(near.microphones).binaural[:, :-256]
    assert np.std(read("out.wav")[:, 256:48000] - wanted) < 1e-3 * np.std(wanted)


def test_a_second_process_reuses_stored_code_and_survives_its_damage(near, tmp_path):
    write(tmp_path / "a.wav", near.microphones[:, :8000])
    environment = os.environ | {"FOVBSM_CACHE": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def render():
        command = [
            sys.executable,
            "-m",
            "fovbsm_jax",
            "render",
            "a.wav",
            "b.wav",
            "--method",
            "bsm",
        ]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        assert ("a.wav: compiling" in done.stderr) == ("tracing flat" in done.stderr)
        return "tracing flat" in done.stderr, read(tmp_path / "b.wav")

    first, second = render(), render()
    for path in (tmp_path / "cache").glob("code-*/**/*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:-40])
    third = render()
    assert [traced for traced, _ in (first, second, third)] == [True, False, True]
    wanted = fb.Renderer("bsm").render(near.microphones[:, :8000]).binaural
    for _, output in (first, second, third):
        np.testing.assert_allclose(output, wanted, atol=1e-5)
