"""Music and everyday sounds as sources."""

import csv
import dataclasses

import numpy as np
import pytest
import soundfile
from fixtures.synthetic import ROOM, write_dataset, write_speech

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe
from fovbsm_jax.simulation.sources import read_sound, sound_library

TONE = 0.5 * np.sin(2 * np.pi * 1000 * np.arange(3200) / 16000)
RECIPE = DatasetRecipe(0, 0, 0, 2, 0.1, (ROOM,), sound_share=1.0)


@pytest.fixture(scope="module")
def sounds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sounds")
    for k in range(20):
        (subfolder := folder / ("drums" if k % 4 == 0 else "tones")).mkdir(exist_ok=True)
        soundfile.write(subfolder / f"{k}.flac", TONE, 16000)
    return folder


def test_sounds_are_split_by_file_and_leaving_some_out_moves_no_other(sounds):
    every = sound_library(sounds, SPLITS).names()
    assert [len(every[split]) for split in SPLITS] == [16, 2, 2]
    assert len({name for names in every.values() for name in names}) == 20
    assert sound_library(sounds, ["test"]).names() == {"test": every["test"]}
    tones = [name for name in every["train"] if name.startswith("tones")]
    for pattern in ("drums", "drums/", "drums\\*.flac"):
        assert sound_library(sounds, ["train"], [pattern]).names()["train"] == tones
    with pytest.raises(InputError, match="--leave-out drum: no sound"):
        sound_library(sounds, SPLITS, ["drum"])
    with pytest.raises(InputError, match="none for the train scenes"):
        sound_library(sounds, SPLITS, ["*"])


def test_a_sound_is_heard_however_short_it_is_and_wherever_it_lies(tmp_path):
    soundfile.write(tmp_path / "short.wav", TONE[:800], 16000)
    soundfile.write(tmp_path / "late.wav", np.pad(TONE, (400000, 8000)), 16000)
    soundfile.write(tmp_path / "silent.wav", 0 * TONE, 16000)
    for random in np.random.default_rng(0).spawn(3):
        repeats = read_sound(tmp_path / "short.wav", 48000, 16000, random)
        assert repeats.reshape(6, -1).max(1).min() > 0.2
        assert read_sound(tmp_path / "late.wav", 1600, 16000, random).std() > 0.3
    with pytest.raises(InputError, match=r"silent\.wav: it is silent"):
        read_sound(tmp_path / "silent.wav", 1600, 16000, random)


def test_a_data_set_plays_its_split_s_sounds_and_needs_them(sounds, tmp_path):
    speech = write_speech(tmp_path / "speech", 1)
    with pytest.raises(InputError, match="Give a folder as --sounds"):
        write_dataset(RECIPE, speech, tmp_path / "data")
    with pytest.raises(InputError, match="speech alone"):
        spoken = dataclasses.replace(RECIPE, sound_share=0.0)
        write_dataset(spoken, speech, tmp_path / "data", sounds=sounds)
    dataset = Dataset(write_dataset(RECIPE, speech, tmp_path / "data", sounds=sounds))
    for scene, signals, (name,) in dataset:
        assert scene.talkers[0].kind == "sound" and name in dataset.header["sound_files"]["test"]
        assert np.argmax(np.abs(np.fft.rfft(signals.ears[0]))) * 10 == 1000


def test_every_public_sound_that_is_trained_on_is_credited_and_not_non_commercial(test_data):
    with (test_data / "sounds/credits.csv").open(encoding="utf-8") as file:
        licences = {row["file"]: row["licence"] for row in csv.DictReader(file)}
    splits = sound_library(test_data / "sounds", SPLITS, ["vctk"]).names().values()
    used = {licences[name] for names in splits for name in names}
    assert used == {"CC0", "CC-BY", "CC BY 3.0", "public domain"}
