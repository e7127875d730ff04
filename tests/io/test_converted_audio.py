"""What FFmpeg and SoX write, videos among it, and Broadcast WAV's time code."""

import gc
import shutil
import struct
import subprocess
import tempfile

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio import audio_writer, open_recording

SAMPLES = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 4800)).astype(np.float32)
TEN_O_CLOCK, DAY = 10 * 3600 * 48000, 24 * 3600 * 48000
pytestmark = pytest.mark.filterwarnings("error::fovbsm_jax.errors.InputWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in a folder that has SAMPLES as in.wav. Gives its output."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", SAMPLES.T, 48000, "FLOAT")

    def command(line):
        if not shutil.which(program := line.split()[0]):
            pytest.skip(f"needs {program}")
        return subprocess.run(line.split(), check=True, capture_output=True).stdout

    return command


def test_what_ffmpeg_writes_is_what_went_in(run, tmp_path):
    codecs = {
        "w64": "pcm_s16le pcm_s24le pcm_s64le pcm_f32le pcm_f64le",
        "wav": "pcm_s64le pcm_f32le",
        "caf": "pcm_s24be pcm_f32le alac",
        "aiff": "pcm_s24be pcm_f32be",
    }
    names = [f"{codec}.{suffix}" for suffix in codecs for codec in codecs[suffix].split()]
    run("ffmpeg -i in.wav " + " ".join(f"-c:a {name.split('.')[0]} {name}" for name in names))
    for name in "piped.w64", "piped.flac":
        (tmp_path / name).write_bytes(run(f"ffmpeg -i in.wav -f {name[6:]} -"))
        names.append(name)
    for name in names:
        np.testing.assert_allclose(open_recording(name).read(), SAMPLES, atol=2**-15, err_msg=name)


def test_ffmpegs_vorbis_keeps_the_order_of_its_channels(run):
    run("ffmpeg -i in.wav -c:a libvorbis -q:a 10 a.ogg")
    with pytest.warns(InputWarning, match="vorbis, is lossy"):
        heard = open_recording("a.ogg").read()[:, :4000]
    assert (heard @ SAMPLES[:, :4000].T).argmax(1).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("name", ["a.w64", "a.caf", "a.aifc"])
@pytest.mark.parametrize("bits", [32, 64])
def test_what_sox_writes_is_what_went_in(run, name, bits):
    run(f"sox in.wav -e float -b {bits} {name} pad 5000s")
    np.testing.assert_allclose(open_recording(name).read()[:, 5000:], SAMPLES, atol=1e-6)


@pytest.mark.parametrize("name", ["-Zoë's;$1.mov", "a:b.mkv"])
def test_a_video_gives_the_array_with_a_track_for_each_microphone(run, name, monkeypatch, tmp_path):
    for mic, samples in enumerate(SAMPLES):
        soundfile.write(f"{mic}.wav", samples, 48000, "FLOAT")
    inputs, maps = (" ".join(map(x.format, range(5))) for x in ("-i {}.wav", "-map {}"))
    picture = "-f lavfi -i color=s=16x16:d=0.1"
    run(f"ffmpeg {inputs} {picture} -map 5 {maps} -c:v mjpeg -c:a pcm_f32le file:{name}")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    recording = open_recording(name)
    np.testing.assert_array_equal(recording.read(), SAMPLES)
    assert recording.name == name and list(tmp_path.glob("fovbsm-*"))
    del recording
    gc.collect(0)
    assert not list(tmp_path.glob("fovbsm-*"))


def test_a_guide_track_is_named_and_left_out(run):
    run("ffmpeg -i in.wav -map 0 -map 0 -ac:a:0 2 -c:a pcm_f32le a.mov")
    with pytest.warns(InputWarning, match=r"track 1 \(5 ch\), and left out is track 0 \(2 ch\)"):
        np.testing.assert_array_equal(open_recording("a.mov").read(), SAMPLES)


def test_no_playlist_is_followed_and_a_missing_ffmpeg_is_named(run, tmp_path, monkeypatch):
    (tmp_path / "list.mov").write_text("ffconcat version 1.0\nfile in.wav\n")
    assert run("ffmpeg -i list.mov -f f32le -")
    with pytest.raises(InputError, match=r"list\.mov: this is not an audio file"):
        open_recording("list.mov")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="install FFmpeg"):
        open_recording("list.mov")


def stamped(path, samples, time_reference):
    """With the `bext` chunk first, as recorders write it."""
    soundfile.write(path, samples, 48000, "FLOAT")
    if time_reference is not None:
        bext = b"bext" + struct.pack("<I338xQ256x", 602, time_reference)
        body = b"WAVE" + bext + path.read_bytes()[12:]
        path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return path


@pytest.mark.parametrize("first", [TEN_O_CLOCK, DAY - 100, 0])
def test_mono_files_are_lined_up_by_their_time_code(tmp_path, first):
    spans = [(160, 4800), (0, 4000), (700, 4500)]
    paths = [
        stamped(tmp_path / f"{mic}.wav", SAMPLES[mic, start:stop], (first + start) % DAY)
        for mic, (start, stop) in enumerate(spans)
    ]
    with pytest.warns(InputWarning, match=r"2\.wav: .* starts 0\.0146 s after \S*1\.wav"):
        recording = open_recording(paths)
    np.testing.assert_array_equal(recording.read(), SAMPLES[:3, 700:4000])
    assert recording.time_reference == (first + 700) % DAY


def test_time_codes_that_cannot_line_files_up_are_named(tmp_path):
    first = stamped(tmp_path / "a.wav", SAMPLES[0], TEN_O_CLOCK)
    with pytest.raises(InputError, match="no time in common"):
        open_recording([first, stamped(tmp_path / "b.wav", SAMPLES[1], TEN_O_CLOCK + 4800)])
    for absent in (None, 0):
        with pytest.warns(InputWarning, match=r"b\.wav: it has no time code"):
            recording = open_recording([stamped(tmp_path / "b.wav", SAMPLES[1], absent), first])
        assert (recording.frames, recording.time_reference) == (4800, TEN_O_CLOCK)


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
@pytest.mark.parametrize("name", ["a.wav", "a.rf64"])
def test_other_programs_read_the_time_code_that_is_written(run, name):
    with audio_writer(name, 48000, 1, 4799, "int24", DAY - 1) as writer:  # An odd number of bytes.
        writer.write(SAMPLES[0, 1:])
    assert open_recording(name).time_reference == DAY - 1
    np.testing.assert_allclose(scipy.io.wavfile.read(name)[1] / 2**31, SAMPLES[0, 1:], atol=1e-6)
    assert f"time_reference={DAY - 1}".encode() in run(f"ffprobe -show_format {name}")
    with (
        pytest.warns(InputWarning, match="FLAC does not keep"),
        audio_writer("a.flac", 48000, 1, 1, time_reference=5) as writer,
    ):
        writer.write([0])
