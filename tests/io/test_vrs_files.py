"""Aria's .vrs files: a stand-in for Meta's library, and the library itself on a real file."""

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io.wavfile

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.arrays import load_array
from fovbsm_jax.io.audio import RECORDING_SUFFIXES, find_audio, open_recording

SAMPLES = np.random.default_rng(0).integers(-(2**23), 2**23, (1000, 7)) * 256


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a.vrs").write_bytes(b"VisionRe" + bytes(72))
    return tmp_path / "a.vrs"


def pretend(monkeypatch, records, generation="Gen1"):
    """Make every .vrs file hold these ranges of SAMPLES."""

    def record(stream, index):
        rows = np.array(records[index])
        audio = SimpleNamespace(data=SAMPLES[rows].ravel().tolist(), max_amplitude=2**31 - 1.0)
        return audio, SimpleNamespace(capture_timestamps_ns=(rows * 10**9 // 48000).tolist())

    def pose(label, from_design):
        return SimpleNamespace(translation=lambda: [[0.01 * int(label[3]), 0.006, -0.009]])

    calibration = SimpleNamespace(
        get_microphone_labels=lambda: ["mic1", "contact_mic", "mic0"], get_transform_cpf_sensor=pose
    )
    provider = SimpleNamespace(
        get_stream_id_from_label=lambda label: label if records else None,
        get_audio_configuration=lambda stream: SimpleNamespace(sample_rate=48000, num_channels=7),
        get_num_data=lambda stream: len(records),
        get_audio_data_by_index=record,
        get_device_version=lambda: SimpleNamespace(name=generation),
        get_device_calibration=lambda: calibration,
    )
    module = SimpleNamespace(create_vrs_data_provider=lambda name: provider)
    monkeypatch.setitem(sys.modules, "projectaria_tools", SimpleNamespace())
    monkeypatch.setitem(
        sys.modules, "projectaria_tools.core", SimpleNamespace(data_provider=module)
    )


@pytest.mark.filterwarnings("error")
def test_records_of_any_length_become_blocks_in_metas_order(path, monkeypatch):
    pretend(monkeypatch, [range(400), range(400, 450), range(450, 1000)])
    recording = open_recording(find_audio(path.parent, RECORDING_SUFFIXES))
    assert (recording.array_name, recording.rate_hz) == ("aria7-meta", 48000)
    for size in (150, 400, 2000):
        np.testing.assert_array_equal(np.hstack(list(recording.blocks(size))), SAMPLES.T / 2**31)


def test_dropped_records_and_absent_audio_are_reported(path, monkeypatch):
    pretend(monkeypatch, [range(100), range(580, 1000)])
    with pytest.warns(InputWarning, match=r"dropped 0\.01 s of audio in 1 place"):
        assert open_recording(path).frames == 520
    pretend(monkeypatch, [])
    with pytest.raises(InputError, match="it has no audio"):
        open_recording(path)


def test_a_second_generation_gets_no_default_array_but_its_own_calibration(path, monkeypatch):
    pretend(monkeypatch, [range(1000)])
    open_recording(path).check_built_in_array()
    pretend(monkeypatch, [range(1000)], "Gen2")
    assert open_recording(path).array_name is None
    with pytest.raises(InputError, match=r"not from Aria Gen 1.* add --array \S*a\.vrs\."):
        open_recording(path).check_built_in_array()
    expected_m = [[0.08, 0, 0.04], [0.08, 0.01, 0.04]]
    np.testing.assert_allclose(load_array(path).positions_m, expected_m, atol=1e-7)


def test_the_missing_extra_is_named(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "projectaria_tools.core", None)
    with pytest.raises(InputError, match=r"a\.vrs: .*fovbsm-jax\[aria\]"):
        open_recording(path)


def test_a_real_file_gives_the_samples_of_metas_export_quietly(test_data, path, capfd):
    pytest.importorskip("projectaria_tools.core", reason="needs the extra `aria`")
    expected = scipy.io.wavfile.read(test_data / "aria/aria_gen1_aea_7ch_48k.wav")[1].T / 2**31
    real = test_data / "aria/recording.vrs"
    with warnings.catch_warnings(action="error", category=InputWarning):
        np.testing.assert_array_equal(open_recording(real).read(), expected)
    apart_m = load_array(real).positions_m - load_array("aria7-meta").positions_m
    assert np.linalg.norm(apart_m, axis=1).max() < 0.02
    assert capfd.readouterr() == ("", "")
    with pytest.raises(InputError, match="damaged"):
        open_recording(path)
    path.write_bytes(real.read_bytes()[: real.stat().st_size // 2])
    with pytest.warns(InputWarning, match="truncated"):
        np.testing.assert_array_equal(open_recording(path).read(), expected[:, :8192])
