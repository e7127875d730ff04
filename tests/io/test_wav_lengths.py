"""WAV files whose recorder died or lied."""

import io
import itertools
import warnings

import numpy as np
import pytest
import soundfile

from fovbsm_jax.cli.main import main
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.audio import open_recording

SAMPLES = np.random.default_rng(0).uniform(-0.9, 0.9, (1001, 3))


def chunk(name, body):
    return name + len(body).to_bytes(4, "little") + body + bytes(len(body) % 2)


AFTER_THE_AUDIO = {
    "nothing": b"",
    "a list": chunk(b"LIST", b"INFO" + chunk(b"ISFT", b"a recorder\0") * 4),
    "odd and unknown chunks": chunk(b"iXML", b"<a/>\n") + chunk(b"vndr", bytes(range(71))),
    "a bare ID3 tag": b"ID3\x03\x00" + b"a title " * 9,
    "an ID3v1 tag": b"TAG".ljust(128),
}


def wav(subtype="PCM_16", container="WAV", samples=SAMPLES):
    """The file, what libsndfile reads from it, and where its audio starts."""
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, 16000, subtype, format=container)
    data = buffer.getvalue()
    expected = soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True)[0].T
    return data, expected, data.index(b"data") + 8


def stating(data, place, size):
    return data[:place] + size.to_bytes(4, "little") + data[place + 4 :]


def read(path, data):
    path.write_bytes(data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        samples = open_recording(path).read()
    return samples, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("after", AFTER_THE_AUDIO)
@pytest.mark.parametrize(
    ("subtype", "container"),
    [("PCM_U8", "WAV"), ("PCM_16", "WAV"), ("PCM_24", "WAVEX"), ("FLOAT", "WAVEX")],
)
def test_all_the_audio_is_read_and_nothing_else(tmp_path, subtype, container, after):
    data, expected, start = wav(subtype, container)
    true_size = int.from_bytes(data[start - 4 : start], "little")
    data += AFTER_THE_AUDIO[after]
    sizes = [true_size, 0, true_size // 2, true_size + 32, true_size + 44, len(data), 2**32 - 1]
    sizes += [len(data) - start] * (after != "nothing")
    for size, riff_size in itertools.product(sizes, (0, len(data) - 8)):
        lying = stating(stating(data, start - 4, size), 4, riff_size)
        samples, notes = read(tmp_path / "a.wav", lying)
        np.testing.assert_array_equal(samples, expected, f"{size=}")
        assert len(notes) == (size not in (true_size, 2**32 - 1)), size


@pytest.mark.parametrize("subtype", ["PCM_32", "DOUBLE"])
def test_an_rf64_that_died_within_a_sample(tmp_path, subtype):
    data, expected, _ = wav(subtype, "RF64")
    (tmp_path / "a.wav").write_bytes(stating(data, data.index(b"ds64") + 16, 0)[:-1])
    with pytest.warns(InputWarning, match="states 0 samples, but it holds 1,000"):
        recording = open_recording(tmp_path / "a.wav")
    np.testing.assert_array_equal(recording.excerpt(900, 500), expected[:, 900:1000])


@pytest.mark.parametrize("after", [bytes(500), chunk(b"vndr", b"abc") + bytes(9), b"LIST\xff"])
def test_padding_and_broken_chunks_after_a_true_length_are_no_sound(tmp_path, after):
    data, expected, _ = wav()
    samples, notes = read(tmp_path / "a.wav", data + after)
    np.testing.assert_array_equal(samples, expected)
    assert not notes


def test_samples_that_look_like_a_chunk_stay_sound(tmp_path):
    data, _, start = wav(samples=SAMPLES[:, 0])
    data = data[:-12] + chunk(b"abcd", b"1234")
    assert read(tmp_path / "a.wav", data)[0].shape == (1, 1001)
    stale = stating(data, start - 4, 100)
    stale = stale[: start + 100] + b"abcd\2\0\0\0" + stale[start + 108 : -12] + b"abcd" + bytes(8)
    assert read(tmp_path / "a.wav", stale)[0].shape == (1, 1001)


def test_compressed_samples_with_a_wrong_length_are_refused(tmp_path):
    data, _, start = wav("IMA_ADPCM", samples=SAMPLES[:, 0])
    with pytest.raises(InputError, match="wrong length, and its samples are compressed"):
        read(tmp_path / "a.wav", stating(data, start - 4, 256))


def test_a_command_that_opens_a_file_twice_warns_once(tmp_path, monkeypatch, capsys):
    data, _, start = wav()
    (tmp_path / "a.wav").write_bytes(stating(data, start - 4, 0))

    def run(_):
        assert open_recording(tmp_path / "a.wav") == open_recording(tmp_path / "a.wav")

    monkeypatch.setattr("fovbsm_jax.cli.demo.run", run)
    assert main(["demo"]) == 0
    assert capsys.readouterr().err.count("states 0 samples") == 1
