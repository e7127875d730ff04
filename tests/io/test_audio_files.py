"""Reading and writing audio, checked against SciPy's WAV code."""

import os

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io import audio

SAMPLES = np.random.default_rng(0).uniform(-0.9, 0.9, (3, 8000)).astype(np.float32)
pytestmark = pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")


def save(path, samples=SAMPLES, rate=16000, subtype="FLOAT", container=None):
    soundfile.write(path, samples.T, rate, subtype, format=container)
    return path


@pytest.mark.parametrize(
    ("container", "subtype"),
    [
        ("WAV", "PCM_16"),
        ("WAV", "PCM_32"),
        ("WAVEX", "PCM_24"),
        ("RF64", "FLOAT"),
        ("FLAC", "PCM_24"),
    ],
)
def test_each_format_reads_in_blocks_and_is_not_cut_short_in_silence(tmp_path, container, subtype):
    path = save(tmp_path / "é a.wav", subtype=subtype, container=container)
    blocks = list(audio.open_recording(path).blocks(3000, [2, 0]))
    assert [block.shape for block in blocks] == [(2, 3000), (2, 3000), (2, 2000)]
    np.testing.assert_allclose(np.hstack(blocks), SAMPLES[[2, 0]], atol=2**-15)
    whole = audio.open_recording(path).read()
    path.write_bytes(path.read_bytes()[:-9000])
    if container == "FLAC":
        with pytest.raises(InputError, match=r"a\.wav: the file is truncated"):
            audio.open_recording(path).read()
        return
    with pytest.warns(InputWarning, match=r"a\.wav: .*states 8,000 samples.*truncated"):
        rest = audio.open_recording(path).read()
    frame_bytes = 3 * {"PCM_16": 2, "PCM_24": 3}.get(subtype, 4)
    np.testing.assert_array_equal(rest, whole[:, : -(9000 // frame_bytes)])


def test_a_wav_that_was_written_to_a_pipe_is_read_to_its_end(tmp_path):
    data = save(tmp_path / "a.wav").read_bytes()
    size = data.index(b"data") + 4
    (tmp_path / "a.wav").write_bytes(data[:size] + b"\xff" * 4 + data[size + 4 :])
    np.testing.assert_array_equal(audio.open_recording(tmp_path / "a.wav").read(), SAMPLES)


def test_mono_files_make_one_recording_if_they_agree(tmp_path):
    paths = [save(tmp_path / f"{i}.wav", channel) for i, channel in enumerate(SAMPLES)]
    np.testing.assert_array_equal(audio.open_recording(paths).read(), SAMPLES)
    with pytest.raises(InputError, match=r"short\.wav: 100 samples.*has 8000"):
        audio.open_recording([*paths, save(tmp_path / "short.wav", SAMPLES[0, :100])])
    with pytest.raises(InputError, match="one mono file per microphone"):
        audio.open_recording([*paths, save(tmp_path / "wide.wav")])


def test_mono_files_a_few_samples_apart_are_cut_to_the_shortest(tmp_path):
    paths = [save(tmp_path / f"{i}.wav", SAMPLES[i, : 8000 - 3 * (i == 1)]) for i in range(3)]
    with pytest.warns(InputWarning, match=r"1\.wav: 3 sample.* shorter"):
        np.testing.assert_array_equal(audio.open_recording(paths).read(), SAMPLES[:, :-3])
    with pytest.raises(InputError, match="same rate"):
        audio.open_recording([paths[0], save(tmp_path / "fast.wav", SAMPLES[0], 16001)])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("é.ogg", {}),
        ("é.opus", {"format": "OGG", "subtype": "OPUS"}),
        ("é.mp3", {"bitrate_mode": "CONSTANT", "compression_level": 0.9}),
    ],
)
def test_lossy_sources_give_the_same_samples_wherever_they_are_entered(tmp_path, name, settings):
    speech = audio.open_recording(audio.default_speech_path()).read()
    soundfile.write(tmp_path / name, np.tile(speech, 3).T, 48000, **settings)
    assert not audio.find_audio(tmp_path)
    (path,) = audio.find_audio(tmp_path, audio.SOURCE_SUFFIXES)
    whole, recording = soundfile.read(path, always_2d=True)[0].T, audio.open_recording(path)
    np.testing.assert_allclose(np.hstack(list(recording.blocks(5000))), whole, atol=1e-6)
    for start in (0, 30_000, recording.frames - 9000, recording.frames - 5000):
        excerpt = recording.excerpt(start, 6000)
        np.testing.assert_allclose(excerpt, whole[:, start : start + 6000], atol=1e-6)


def test_an_mp3_is_as_long_as_what_can_be_decoded(tmp_path):
    path = save(tmp_path / "a.mp3", np.tile(SAMPLES[0], 4), subtype=None)
    path.write_bytes(path.read_bytes()[:-2000])
    expected = soundfile.read(path)[0]
    assert len(expected) < soundfile.info(path).frames
    np.testing.assert_allclose(audio.open_recording(path).read()[0], expected, atol=1e-6)


def test_samples_in_memory_are_a_recording_like_any_other():
    recording = audio.open_recording(SAMPLES, 16000)
    assert (recording.channels, recording.duration_s) == (3, 0.5)
    np.testing.assert_array_equal(np.hstack(list(recording.blocks(3000, [2, 0]))), SAMPLES[[2, 0]])


def test_nan_is_reported_with_its_time_and_channel_unless_that_channel_is_left_out(tmp_path):
    samples = SAMPLES.copy()
    samples[2, 4000] = np.nan
    recording = audio.open_recording(save(tmp_path / "a.wav", samples))
    assert recording.read([0, 1]).shape == (2, 8000)
    with pytest.raises(InputError, match=r"channel 2 has a NaN .* at 0\.250 s"):
        list(recording.blocks(1024, [2, 1]))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "a folder"),
        (lambda path: path.write_text("hello"), "not an audio file"),
        (lambda path: save(path, SAMPLES[:, :0]), "no samples"),
        (lambda path: save(path, rate=192000), "from 8000 to 96000 Hz"),
        (lambda path: save(path, np.zeros((65, 9))), "limit is 64"),
    ],
)
def test_unusable_audio_is_refused(tmp_path, make, cause):
    make(tmp_path / "a.wav")
    with pytest.raises(InputError, match=rf"a\.wav: .*{cause}"):
        audio.open_recording(tmp_path / "a.wav")


def test_channel_lists():
    assert audio.parse_channels("0, 1,6-4,2-3", 7) == (0, 1, 6, 5, 4, 2, 3)
    for text, cause in {
        "1-7": "numbered 0 to 6",
        "0,0-1": "twice",
        "-1": "no channel",
        "": "like",
    }.items():
        with pytest.raises(InputError, match=cause):
            audio.parse_channels(text, 7)


@pytest.mark.parametrize(
    ("sample_format", "scale"),
    [("float32", 1), ("int16", 2**15), ("int24", 2**31), ("int32", 2**31)],
)
def test_scipy_reads_what_is_written_up_to_full_scale(tmp_path, sample_format, scale):
    samples = np.hstack([SAMPLES, np.tile([1, -1], (3, 1))])
    audio.write_audio(tmp_path / "new/a.wav", samples, 44100, sample_format)
    rate, data = scipy.io.wavfile.read(tmp_path / "new/a.wav")
    assert rate == 44100
    np.testing.assert_allclose(data.T / scale, samples, atol=2**-15)


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_clipping_names_the_peak_of_the_whole_file_and_leaves_nothing(tmp_path, name):
    with (
        pytest.raises(InputError, match=r"\+6\.02 dBFS.*--gain-db.*6\.1 dB.*float32"),
        audio.audio_writer(tmp_path / name, 8000, 1, 2, "int16") as writer,
    ):
        writer.write([[1.1]])
        writer.write([[-2.0]])
    assert not os.listdir(tmp_path)


def test_a_wav_that_would_pass_4_gb_is_rf64(tmp_path):
    with audio.audio_writer(tmp_path / "a.wav", 48000, 3, 2**29) as writer:
        writer.write(SAMPLES)
    assert (tmp_path / "a.wav").read_bytes().startswith(b"RF64")


def test_folders_are_searched_in_depth_without_hidden_files_or_loops(tmp_path):
    for name in ["b.WAV", "a/c.flac", "._b.wav", ".trash/d.wav", "notes.txt"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert audio.find_audio(tmp_path) == [tmp_path / "a/c.flac", tmp_path / "b.WAV"]


def test_a_folder_offers_every_recording_but_a_video_that_was_extracted(tmp_path):
    wanted = ["a.wav", "b.W64", "c.caf", "d.aiff", "e.vrs", "f.mov", "g.ogg"]
    for name in [*wanted, "a.mp4", "a.json"]:
        (tmp_path / name).touch()
    assert [path.name for path in audio.find_recordings(tmp_path)] == wanted


def test_the_default_speech_is_mono():
    assert audio.open_recording(audio.default_speech_path()).channels == 1


def test_a_real_aria_recording_reads(test_data):
    path = test_data / "aria/aria_gen1_aea_7ch_48k.wav"
    expected = scipy.io.wavfile.read(path)[1].T / 2**31
    np.testing.assert_allclose(audio.open_recording(path).read(), expected, rtol=1e-6)
