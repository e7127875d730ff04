"""Files that version 1 of each format wrote still open, and damaged ones are explained."""

import json
import shutil

import jax
import numpy as np
import pytest
from fixtures.synthetic import ROOM, TRIANGLE, VERSION_1, synthetic_hrtf
from saved_runs import flat, last_checkpoint, read_log, train

from fovbsm_jax.acoustics.arrays import BUILT_IN, FreeFieldArray
from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.errors import InputError
from fovbsm_jax.methods.model import fits_array, load_model, weights_of
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.training.run_folder import begun_recipe


@pytest.mark.parametrize(("split", "count"), [("train", 2), ("validation", 1), ("test", 1)])
def test_a_version_1_data_set_opens_whole(split, count):
    dataset = Dataset(VERSION_1 / "dataset", split)
    dataset.require_complete()
    dataset.require_device(TRIANGLE, synthetic_hrtf())
    assert len(list(dataset)) == count
    for scene, signals, speech in dataset:
        assert scene.room == ROOM and len(scene.talkers) == len(signals.drr_db) == 1
        assert signals.microphones.shape == (3, 1600) and signals.ears.shape == (2, 1600)
        assert signals.microphones.std() > 0.01 and signals.ears.std() > 0.01
        assert speech[0].split("/")[0] in dataset.header["speakers"][split]


def test_a_version_1_net_predicts_what_it_did():
    network, signals = (
        load_model(VERSION_1 / "run").network,
        Dataset(VERSION_1 / "dataset")[0].signals,
    )
    view = jax.jit(lambda x: network(stft(x)[None]))(np.array(signals.microphones))
    expected = json.loads((VERSION_1 / "predicted_view.json").read_text())
    np.testing.assert_allclose(np.ravel(view), expected, atol=1e-3)


def test_a_version_1_focus_model_opens_whole_and_fits_any_array():
    model = load_model(VERSION_1 / "focus")
    with np.load(VERSION_1 / "focus/weights.npz") as stored:
        np.testing.assert_array_equal(flat(weights_of(model.network)), flat(dict(stored)))
    assert fits_array(model, BUILT_IN["aria7"])


def test_a_version_1_run_resumes_to_what_a_new_run_gives(tiny, tmp_path):
    old, steps = shutil.copytree(VERSION_1 / "run", tmp_path / "old"), []
    train(tiny, [VERSION_1 / "dataset"], old, on_progress=lambda _, step, __: steps.append(step))
    train(tiny, [VERSION_1 / "dataset"], tmp_path / "new")
    assert steps == [2, 3]
    assert read_log(old) == [pytest.approx(row, rel=1e-3) for row in read_log(tmp_path / "new")]


def test_a_net_fits_its_own_array_alone():
    model = load_model(VERSION_1 / "run/model")
    assert fits_array(model, FreeFieldArray(TRIANGLE.positions_m + 1e-5))
    moved = FreeFieldArray(TRIANGLE.positions_m + np.diag([0.002, 0, 0]))
    for other in (moved, TRIANGLE.select([0, 2, 1]), BUILT_IN["aria5"]):
        assert not fits_array(model, other)


def edit_json(**changes):
    def edit(path):
        header = json.loads(path.read_text()) | changes
        path.write_text(json.dumps({key: x for key, x in header.items() if x is not None}))

    return edit


def edit_weight(value):
    def edit(path):
        with np.load(path) as file:
            weights = dict(file)
        np.savez(path, **weights | {"centre.bias": np.array(value)})

    return edit


def truncate(path):
    path.write_bytes(path.read_bytes()[:200])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run/model/model.json", edit_json(version=99), "Upgrade"),
        ("run/model/model.json", edit_json(format="fovbsm run"), "does not describe a model"),
        ("run/model/model.json", edit_json(architecture=None), "'method' is missing"),
        ("run/model/model.json", truncate, "is damaged"),
        ("run/model/weights.npz", truncate, "missing or damaged"),
        ("run/model/weights.npz", edit_weight([0.0, np.nan, 0.0]), "centre.bias"),
        ("run/model/weights.npz", edit_weight([0.0, 0.0]), "centre.bias"),
        ("run/model/weights.npz", edit_weight(["a", "b", "c"]), "centre.bias"),
        ("run/model/weights.npz", edit_weight([None] * 3), "missing or damaged"),
        ("dataset/dataset.json", edit_json(version=99), "Upgrade"),
        ("dataset/dataset.json", edit_json(recipe=None), "it has no recipe"),
        ("dataset/acoustics.npz", np.savez, "no array and HRTF"),
        ("dataset/test/000000.npy", truncate, "scene is missing or damaged"),
        ("dataset/test/000000.json", edit_json(scene=None), "scene is missing or damaged"),
        ("run/config.json", edit_json(version=99), "Upgrade"),
    ],
)
def test_a_newer_or_damaged_file_is_explained(name, damage, message, tiny, tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    damage(folder / name)
    with pytest.raises(InputError, match=message):
        Dataset(folder / "dataset")[0]
        load_model(folder / "run")
        train(tiny, [folder / "dataset"], folder / "run")


def test_a_version_2_run_opens_whole(tiny, tmp_path):
    folder = shutil.copytree(VERSION_1.with_name("version2") / "run", tmp_path / "run")
    _, best, progress = last_checkpoint(folder, tiny)
    assert begun_recipe(folder) == tiny and progress.step == 6
    assert [row["validation_doa"] for row in progress.history] == pytest.approx(
        [row["validation_doa"] for row in read_log(folder)], rel=1e-4
    )
    np.testing.assert_array_equal(flat(weights_of(load_model(folder).network)), flat(best))
