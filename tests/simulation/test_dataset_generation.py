"""Data sets: the same files however the work is divided, and refusals that leave nothing wrong."""

import dataclasses
import json
import shutil
import types

import numpy as np
import pytest
import scipy.signal
import soundfile
from fixtures.bucket import memory_bucket
from fixtures.synthetic import (
    ROOM,
    TRIANGLE,
    VERSION_1,
    synthetic_devices,
    synthetic_hrtf,
    write_dataset,
    write_speech,
)

from fovbsm_jax.acoustics.arrays import MeasuredArray, RigidSphereArray
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.cli.main import main
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.audio import decoders
from fovbsm_jax.io.stored import load_acoustics, save_acoustics
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe
from fovbsm_jax.simulation.sources import list_speech, read_speech, speaker_of, split_speakers

RECIPE = DatasetRecipe(0, 6, 2, 2, 0.1, (ROOM,), talkers=(1, 2), sensor_snr_db=(20, 40))
ONE_SCENE = DatasetRecipe(0, 0, 0, 1, 0.1, (ROOM,))


@pytest.fixture(scope="module")
def speech(tmp_path_factory):
    return write_speech(tmp_path_factory.mktemp("speech"), speakers=6)


@pytest.fixture(scope="module")
def whole(speech, tmp_path_factory):
    return write_dataset(RECIPE, speech, tmp_path_factory.mktemp("whole"))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def test_shards_made_apart_add_up_to_the_same_files(speech, whole, tmp_path):
    first, second = (write_dataset(RECIPE, speech, tmp_path / str(k), shard=(k, 2)) for k in (0, 1))
    with pytest.raises(InputError, match="3 of 6 train scenes are missing"):
        Dataset(first, "train").require_complete()
    assert (
        contents(first) | contents(second) == contents(second) | contents(first) == contents(whole)
    )


def test_one_split_can_be_made_alone_and_the_others_added_later(speech, whole, tmp_path):
    write_dataset(RECIPE, speech, tmp_path, splits=["test"])
    Dataset(tmp_path, "test").require_complete()
    assert not (tmp_path / "train").exists()
    assert contents(write_dataset(RECIPE, speech, tmp_path)) == contents(whole)
    with pytest.raises(InputError, match="--splits train: the recipe has only test scenes"):
        write_dataset(ONE_SCENE, speech, tmp_path / "none", splits=["train"])
    assert not (tmp_path / "none").exists()


def test_two_workers_write_the_same_scenes(speech, whole, tmp_path):
    assert (
        contents(write_dataset(RECIPE, speech, tmp_path, workers=2)).keys()
        == contents(whole).keys()
    )
    # Up to rounding: this process may have compiled the same code with fewer optimisations.
    for split in SPLITS:
        for ours, theirs in zip(Dataset(whole, split), Dataset(tmp_path, split), strict=True):
            assert ours.scene == theirs.scene
            for one, other in zip(ours.signals[:2], theirs.signals[:2], strict=True):
                np.testing.assert_allclose(one, other, atol=1e-5 * np.abs(one).max())


def test_a_second_run_writes_what_is_missing_and_no_more(speech, whole, tmp_path):
    folder, calls = shutil.copytree(whole, tmp_path / "copy"), []
    (folder / "train/000002.json").unlink()
    (folder / "test/000001.npy").unlink()
    with pytest.raises(InputError, match="1 of 2 test scenes are missing"):
        Dataset(folder).require_complete()
    write_dataset(RECIPE, speech, folder, progress=lambda *counts: calls.append(counts))
    assert calls == [(8, 10), (9, 10), (10, 10)]
    assert contents(folder) == contents(whole)


def test_a_data_set_in_a_bucket_has_the_same_files_and_can_be_finished(speech, whole):
    with memory_bucket() as bucket:
        folder = write_dataset(RECIPE, speech, "gs://bucket/data", shard=(0, 2))
        with pytest.raises(InputError, match=r"^gs://bucket/data: 3 of 6 train scenes are missing"):
            Dataset(folder, "train").require_complete()
        with pytest.raises(InputError, match=r"^gs://bucket/data/train/000001: .* missing"):
            Dataset(folder, "train")[1]
        with pytest.raises(InputError, match=r"^gs://bucket/other: not a data set"):
            Dataset(bucket / "other")
        write_dataset(RECIPE, speech, folder)
        for name, content in contents(whole).items():
            assert (bucket / "data" / name.as_posix()).read_bytes() == content
        np.testing.assert_equal(tuple(Dataset(folder)[1]), tuple(Dataset(whole)[1]))


def test_the_command_writes_to_a_bucket_and_refuses_other_addresses(
    speech, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (recipe := tmp_path / "one.toml").write_text("duration_s = 0.1\ntrain = 0\nvalidation = 0")
    command = ["simulate", f"--speech={speech}", f"--recipe={recipe}", "--scenes=1"]
    with memory_bucket(), synthetic_devices():
        assert main([*command, "--out=gs://bucket/data"]) == 0
        assert capsys.readouterr().out.startswith("gs://bucket/data: ")
        Dataset("gs://bucket/data").require_complete()
        assert main([*command, "--out=memory://data"]) == 2
        assert main([*command, "--speech=gs://bucket/speech", "--out=data"]) == 2
    assert list(tmp_path.iterdir()) == [recipe]


def test_a_version_1_data_set_is_finished_with_the_scenes_that_it_would_have_had(tmp_path):
    folder = shutil.copytree(VERSION_1 / "dataset", tmp_path / "data")
    speech = write_speech(tmp_path / "speech")
    soundfile.write(speech / "passed over.ogg", np.zeros(800), 16000)
    (folder / "train/000001.npy").unlink()
    old = Dataset(VERSION_1 / "dataset", "train")
    new = Dataset(write_dataset(old.recipe, speech, folder), "train")
    assert (new[1].scene, new[1].speech) == (old[1].scene, old[1].speech)
    for ours, theirs in zip(new[1].signals, old[1].signals, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5, rtol=1e-4)


def test_a_version_2_data_set_opens_with_its_devices_faults_and_wearer():
    folder = VERSION_1.with_name("version2") / "dataset"
    dataset = Dataset(folder)
    assert (dataset.header["version"], dataset.near_field, len(dataset.devices)) == (2, True, 2)
    for index, (scene, signals, speech) in enumerate(dataset):
        stored = json.loads((folder / f"test/00000{index}.json").read_bytes())["scene"]
        assert json.loads(json.dumps(dataclasses.asdict(scene))) == stored
        assert scene.wearer.turns_s and scene.faults and len(speech) == 2 and hash(scene)
        assert signals.microphones.shape == (dataset.devices[index].array.count, 1600)


def test_a_full_band_set_has_sound_above_8_khz(tmp_path):
    speech = write_speech(tmp_path / "speech", 1, 48000)
    recipe = dataclasses.replace(ONE_SCENE, rate_hz=48000)
    late = dataclasses.replace(synthetic_hrtf(), rate_hz=48000.0, bulk_delay_s=0.002)
    dataset = Dataset(write_dataset(recipe, speech, tmp_path / "data", hrtf=late))
    assert dataset.rate_hz == dataset.header["rate_hz"] == 48000
    microphones, ears, *_ = dataset[0].signals
    for signal in (microphones, ears):
        low, high, _ = np.sum(np.abs(np.fft.rfft(signal)[:, 1:]).reshape(-1, 3, 800) ** 2, (0, 2))
        assert 0.3 < high / low < 2
    np.testing.assert_array_equal(dataset.aligned(0).signals.ears[:, :-96], ears[:, 96:])


def test_no_speaker_and_no_scene_is_in_two_splits(whole):
    splits = [list(Dataset(whole, split)) for split in SPLITS]
    voices = [{name.split("/")[0] for e in examples for name in e.speech} for examples in splits]
    assert sum(map(len, voices)) == len(set.union(*voices))
    assert len({example.scene for examples in splits for example in examples}) == 10


def test_speakers_split_80_10_10_whatever_their_order_and_the_splits_asked_for():
    speakers = [str(k) for k in range(251)]
    members = split_speakers(speakers, SPLITS)
    assert [len(members[split]) for split in SPLITS] == [201, 25, 25]
    assert members == split_speakers(speakers[::-1], ["test"])
    names = ["dev-clean/84/121/84-121-0001.flac", "ann/day/1.wav", "bob.wav"]
    assert list(map(speaker_of, names)) == ["84", "ann", "bob.wav"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"recipe": dataclasses.replace(RECIPE, seed=1)}, "another seed"),
        ({"array": TRIANGLE.select([1, 0, 2])}, "another --array"),
        (
            {"hrtf": dataclasses.replace(synthetic_hrtf(), delays_s=np.zeros((1, 2)))},
            "another --hrtf",
        ),
    ],
)
def test_a_folder_never_mixes_two_data_sets(changes, message, speech, whole):
    before = contents(whole)
    with pytest.raises(InputError, match=message):
        write_dataset(**{"recipe": RECIPE, "speech": speech, "folder": whole} | changes)
    assert contents(whole) == before


def test_other_speech_and_new_splits_are_refused_by_name(speech, tmp_path):
    folder = write_dataset(ONE_SCENE, speech, tmp_path / "data")
    with pytest.raises(InputError, match="another train, speech"):
        write_dataset(
            dataclasses.replace(ONE_SCENE, train=1), write_speech(tmp_path / "new"), folder
        )


def test_a_full_disk_or_an_impossible_recipe_leaves_no_files(speech, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot place 1 talker"):
        write_dataset(dataclasses.replace(ONE_SCENE, distance_m=(9, 10)), speech, tmp_path / "data")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=11e9))
    with pytest.raises(InputError, match=r"need 13\.8 GB and 11 GB are free"):
        write_dataset(DatasetRecipe(), speech, tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_the_bulk_delay_is_in_the_stored_ears_and_not_in_the_aligned_ones(speech, whole, tmp_path):
    late = dataclasses.replace(synthetic_hrtf(), bulk_delay_s=0.002)
    dataset = Dataset(write_dataset(RECIPE, speech, tmp_path, hrtf=late))
    expected = Dataset(whole)[0].signals.ears[:, :-32]
    np.testing.assert_allclose(dataset[0].signals.ears[:, 32:], expected, atol=1e-3)
    np.testing.assert_allclose(dataset.aligned(0).signals.ears[:, :-32], expected, atol=1e-3)


@pytest.mark.parametrize(
    "array",
    [
        RigidSphereArray(0.1 * fibonacci_grid(3), 0.1),
        MeasuredArray(synthetic_hrtf(), fibonacci_grid(9)),
    ],
)
def test_any_kind_of_array_is_stored_with_the_data_set(array, tmp_path):
    save_acoustics(tmp_path / "acoustics.npz", array, synthetic_hrtf())
    loaded, _ = load_acoustics(tmp_path / "acoustics.npz")
    assert type(loaded) is type(array)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(array))


def test_speech_is_resampled_cropped_and_looped(tmp_path):
    tone = np.sin(2 * np.pi * 440 * np.arange(44100) / 44100) * np.linspace(0, 0.9, 44100)
    soundfile.write(path := tmp_path / "stereo.wav", np.stack([tone, 0 * tone], 1), 44100)
    start, end = (read_speech(path, 4000, 16000, place) for place in (0, 1))
    assert np.argmax(np.abs(np.fft.rfft(end))) * 4 == 440 and end.std() > 5 * start.std()
    np.testing.assert_array_equal(*read_speech(path, 32000, 16000, 0.5).reshape(2, -1))


@pytest.mark.parametrize(
    ("name", "subtype"), [("a.ogg", "VORBIS"), ("a.opus", "OPUS"), ("a.MP3", "MPEG_LAYER_III")]
)
def test_lossy_speech_is_found_and_cropped_at_the_right_place(name, subtype, tmp_path):
    sweep = 0.3 * scipy.signal.chirp(np.arange(48000) / 48000, 200, 1, 3000)
    container = "MP3" if "MP3" in name else "OGG"
    soundfile.write(tmp_path / name, sweep, 48000, subtype, format=container)
    assert list_speech(tmp_path) == {name: [name]}
    crop = read_speech(tmp_path / name, 8000, 16000, 0.5)
    assert np.corrcoef(crop, sweep[12000:36000:3])[0, 1] > 0.98


def test_on_windows_speech_is_opened_by_a_name_that_is_text(tmp_path, monkeypatch):
    """Windows would read bytes in its own code page, and miss the file."""
    soundfile.write(path := tmp_path / "Zoë 話.wav", np.full(99, 0.5), 16000)
    names, opened = [], soundfile.SoundFile._open
    monkeypatch.setattr(
        soundfile.SoundFile,
        "_open",
        lambda self, name, *rest: names.append(name) or opened(self, name, *rest),
    )
    monkeypatch.setattr(decoders, "sys", types.SimpleNamespace(platform="win32"))
    np.testing.assert_array_equal(read_speech(path, 50, 16000, 0), 0.5)
    assert set(names) == {str(path)}


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.parent.rmdir(), "no such folder"),
        (lambda path: path.with_suffix(".txt").touch(), "no WAV, FLAC"),
        (lambda path: path.touch(), "a.wav: .*empty"),
        (lambda path: path.write_text("no audio"), "a.wav: "),
        (lambda path: soundfile.write(path, np.zeros(0), 16000), "a.wav: "),
        (lambda path: soundfile.write(path, np.full(9, np.nan), 16000, "FLOAT"), "a.wav: .* NaN"),
    ],
)
def test_a_bad_speech_folder_is_explained(write, message, tmp_path):
    (tmp_path / "speech").mkdir()
    write(tmp_path / "speech" / "a.wav")
    with pytest.raises(InputError, match=message):
        write_dataset(ONE_SCENE, tmp_path / "speech", tmp_path / "data")


def test_too_few_speakers_for_the_splits_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"2 speaker.*too few"):
        write_dataset(RECIPE, write_speech(tmp_path / "speech", 2), tmp_path / "data")


def test_the_command_scales_a_recipe_and_checks_its_options(speech, tmp_path, capsys):
    (path := tmp_path / "short.toml").write_text(
        "duration_s = 0.1\nt60_factor = [0.3, 0.3]\ntest = 0"
    )
    command = ["simulate", f"--speech={speech}", f"--recipe={path}", f"--out={tmp_path / 'data'}"]
    for option in ("--shard=2/2", "--shard=1", "--workers=0", "--scenes=0", "--seed=-1"):
        assert main([*command, option]) == 2
        assert option[2:].split("=")[0] in capsys.readouterr().err
    with synthetic_devices():
        assert main([*command, "--scenes=4", "--seed=7"]) == 0
    recipe = Dataset(tmp_path / "data", "train").recipe
    assert (recipe.train, recipe.validation, recipe.test, recipe.seed) == (4, 1, 0, 7)
