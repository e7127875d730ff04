"""Whole runs: their batches, their log, when they stop, and the mistakes that they refuse."""

import dataclasses
import json
import math
import shutil

import jax
import numpy as np
import pytest
from fixtures.synthetic import ROOM, TINY_RECIPE, VERSION_1, write_dataset
from saved_runs import flat, last_checkpoint, read_log, train

import fovbsm_jax as fb
from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.cli.main import main
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.methods.model import load_model, weights_of
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.training.api import make_job
from fovbsm_jax.training.loop import Run
from fovbsm_jax.training.progress import Progress
from fovbsm_jax.training.recipe import TrainingRecipe, load_training_recipe, with_epochs
from fovbsm_jax.training.run_folder import open_run


def test_the_published_model_is_the_best_epoch_and_scores_what_the_log_says(tiny, data, unbroken):
    log, model = read_log(unbroken), load_model(unbroken)
    best = min(log, key=lambda row: row["validation_loss"])
    assert [row["epoch"] for row in log] == [1, 2, 3]
    assert model.training["best"]["epoch"] == best["epoch"]
    np.testing.assert_array_equal(
        flat(weights_of(model.network)), flat(last_checkpoint(unbroken, tiny)[1])
    )
    examples = list(Dataset(data, "validation"))
    microphones = np.stack([example.signals.microphones for example in examples])
    view = jax.jit(lambda x: model.network(stft(x)))(microphones)
    truth = np.array([[t.azimuth_deg, t.elevation_deg] for e in examples for t in e.scene.talkers])
    squared_errors = np.sum((np.transpose(view[:2]) - truth) ** 2, 1)
    assert best["validation_doa"] == pytest.approx(squared_errors.mean(), rel=1e-3)
    assert (unbroken / "curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("losses", "doa_only_epochs", "last", "best"),
    [
        ([5, 4, 4.5, 3, 3, 3.5, 1], 0, 6, 4),
        ([math.nan, 2, math.nan, 3, 1], 0, 4, 2),
        ([1, 2, 3, 9, 8, 8.5, 8.5, 1], 3, 7, 5),
        ([9, 8, 7, 6, 5, 4, 3, 2, 1], 0, 8, 8),
    ],
)
def test_training_ends_after_two_epochs_without_a_better_loss(losses, doa_only_epochs, last, best):
    recipe, progress = (
        TrainingRecipe(epochs=8, patience=2, doa_only_epochs=doa_only_epochs),
        Progress(),
    )
    while not progress.finished(recipe):
        progress.add_step({"loss": 0.0})
        progress.add_epoch({"loss": losses[len(progress.history)]}, recipe)
    assert (len(progress.history), progress.best_epoch) == (last, best)


def test_the_loop_stops_early_and_keeps_the_best_weights(tiny, data, tmp_path, monkeypatch):
    add_epoch = Progress.add_epoch

    def worsening(self, validation, recipe):
        recipe = dataclasses.replace(recipe, doa_only_epochs=0)
        return add_epoch(self, validation | {"loss": self.step}, recipe)

    finished = Progress.finished
    monkeypatch.setattr(Progress, "add_epoch", worsening)
    monkeypatch.setattr(
        Progress, "finished", lambda self, _: finished(self, TrainingRecipe(patience=1))
    )
    progress = train(tiny, [data], tmp_path)
    assert (progress.step, progress.best_epoch) == (4, 1)
    state, best, _ = last_checkpoint(tmp_path, tiny)
    published = flat(weights_of(load_model(tmp_path).network))
    assert np.array_equal(published, flat(best)) and not np.array_equal(
        published, flat(state.weights)
    )


def test_a_scene_with_nan_costs_its_step_alone(tiny, data, tmp_path):
    spoilt = shutil.copytree(data, tmp_path / "data")
    path = spoilt / "train" / "000005.json"
    record = json.loads(path.read_text())
    record["scene"]["talkers"][0]["azimuth_deg"] = math.nan
    path.write_text(json.dumps(record))
    (row,) = train(tiny, [spoilt], tmp_path / "run", stop_after=2).history
    assert row["skipped_steps"] == 1 and np.isfinite(list(row.values())).all()


def test_scenes_for_a_turned_head_are_refused(tiny, data, tmp_path):
    recipe = DatasetRecipe(0, 1, 1, 0, 0.1, (ROOM,), yaw_deg=(30.0,))
    turned = write_dataset(recipe, data.parent / "speech", tmp_path / "turned")
    with pytest.raises(InputError, match="yaw_deg"):
        train(tiny, [turned], tmp_path / "run")


def test_the_named_recipes_load_and_the_defaults_are_the_papers():
    assert load_training_recipe("paper") == TrainingRecipe()
    assert load_training_recipe("Paper_Narrow").loss == TrainingRecipe().loss
    compact = load_training_recipe("compact")
    ablation = dataclasses.replace(compact, doa_only_epochs=compact.epochs)
    assert load_training_recipe("compact-doa") == ablation


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epochs = 0", "epochs is 0"),
        ("learning_rat = 1", "learning_rate"),
        ("loss.itd = -1", "itd is -1"),
        ("revision = 99", "upgrade fovbsm-jax"),
        ("train_scenes = [4, 0]", "train_scenes"),
        ("summaries = 1", "set summaries = 0"),
        ("method = 'focus'\ndoa_only_epochs = 1", "'net' alone"),
        ("network = { filters = [], gru = 4, dense = 8 }", "network needs"),
        ("network = { filters = [4, 4], gru = 4, dense = 8, lags = 3 }", "network needs"),
        ("network = { filters = [4], dense = 8 }", "network.gru"),
    ],
)
def test_a_bad_recipe_is_named_with_its_key(text, message, tmp_path):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"mine.toml: .*{message}"):
        load_training_recipe(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--data nowhere", "fovbsm simulate"),
        ("--recipe nothing", "compact"),
        ("--array aria5", "another --array"),
        ("--batch-size 0", "batch_size is 0"),
        ("--checkpoint-every 0", "at least 1"),
        ("--init nothing", "not a model"),
        ("--init focus", "for the method focus"),
        ("--out ftp://host/run", "cannot be kept at this address"),
        ("--process 0/2", "give both"),
        ("--coordinator 127.0.0.1:1 --process 2/2", "i below N"),
    ],
)
def test_a_mistake_in_the_options_exits_with_2_and_writes_nothing(
    options, message, tmp_path, capsys
):
    usual = ["--data", str(VERSION_1 / "dataset"), "--recipe", str(TINY_RECIPE)]
    assert main(["train", *usual, "--out", str(tmp_path / "run"), *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_fewer_epochs_than_the_first_phase_still_reach_the_solve(data, tmp_path):
    with pytest.warns(InputWarning, match="This run spends 1 of 2"):
        short = make_job(None, data, tmp_path, keys={"epochs": 2}).recipe
    assert (short.epochs, short.doa_only_epochs) == (2, 1)
    compact = load_training_recipe("compact")
    for epochs in (2, 32, 40):
        assert with_epochs(compact, epochs, begun_with=short).doa_only_epochs == 1


def test_a_model_whose_apertures_are_untrained_brings_a_warning(data, unbroken, tmp_path, capsys):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    options = ["--data", data, "--recipe", TINY_RECIPE, "--out", folder]
    assert main(["train", *map(str, options)]) == 0
    assert "has not trained its apertures" in capsys.readouterr().err


def test_focus_trains_the_shipped_network_and_names_weights_that_have_no_place(data, tmp_path):
    def taken(**options):
        job = make_job("focus", data, tmp_path, init="focus", **options)
        architecture = job.recipe.architecture(3)
        return job.init.weights_for(architecture, architecture.learning().outline())

    shipped = load_model("focus")
    assert make_job("focus", data, tmp_path).recipe.architecture(3) == shipped.architecture
    assert taken(recipe="focus").keys() == weights_of(shipped.network).keys()
    with pytest.warns(InputWarning, match=r"no place for \d+ of its \d+ weights \(\w+\."):
        assert taken(recipe="focus-1").keys() < weights_of(shipped.network).keys()


def test_a_run_that_began_when_focus_meant_the_first_revision_keeps_its_recipe(data, tmp_path):
    first = load_training_recipe("focus-1")
    open_run(tmp_path, first, [Dataset(data, "train")], {})
    (tmp_path / "checkpoints" / "1").mkdir(parents=True)
    assert first.revision == 1
    for named in (None, "focus"):
        assert make_job("focus", data, tmp_path, named).recipe == first


def test_a_warm_start_has_the_models_weights_and_recipe_without_its_first_phase(data, tmp_path):
    run = Run(make_job(None, data, tmp_path, init=VERSION_1 / "run"))
    assert (run.job.recipe.learning_rate, run.job.recipe.doa_only_epochs) == (1e-2, 0)
    with np.load(VERSION_1 / "run/model/weights.npz") as stored:
        np.testing.assert_array_equal(flat(run.state.weights), flat(dict(stored)))


def test_the_recipes_form_of_magls_reaches_the_rig(data, tmp_path):
    run = Run(make_job(None, data, tmp_path, TINY_RECIPE, {"magls": "parallel"}))
    assert run._setting(0).rig.design.fixed_phase is not None


def test_beam_trains_from_nothing_and_stores_its_constants(data, tmp_path):
    recipe = {"train_scenes": 1, "epochs": 5}  # Every step sees the same whole scene.
    rows = []
    model = fb.train("beam", data, tmp_path, recipe=recipe, on_epoch=rows.append)
    assert rows[-1]["train_loss"] < rows[0]["train_loss"] - 1
    assert rows[0]["validation_direct_ild"] > 0 and not any(row["skipped_steps"] for row in rows)
    with np.load(tmp_path / "model/weights.npz") as stored:
        assert stored["regularisations"] == pytest.approx(model.network.constants.regularisations)
        changed = {**stored, "horizon_lift_db": np.float32(9)}
    np.savez(tmp_path / "model/weights.npz", **changed)
    assert load_model(tmp_path).network.constants.horizon_lift_db == 9
