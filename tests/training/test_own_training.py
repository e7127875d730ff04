"""`fb.train` with a user's module, loss and optimiser, and the model that comes of it."""

import json
import runpy
import shutil
import sys
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fixtures.bucket import memory_bucket
from fixtures.synthetic import VERSION_1
from flax import nnx
from saved_runs import read_curves, read_log

import fovbsm_jax as fb
from fovbsm_jax.cli.main import main
from fovbsm_jax.io.paths import upload

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_method.py"
RATE = 0.1


class Level(nnx.Module):
    """One weight for all directions."""

    def __init__(self, size=()):
        self.level = nnx.Param(jnp.ones(size))

    def estimate(self, rig, spectra):
        return fb.Estimate(weights=jnp.full(len(rig.grid), self.level[...].mean()))


def towards_three(outcome):
    """Plain descent on it shrinks the distance from 3 by the factor 1 - 2·RATE in each step."""
    return {"distance": (outcome.estimate.weights[0] - 3) ** 2, "constant": 0.5}


def after(steps, start=1.0):
    return 3 + (start - 3) * (1 - 2 * RATE) ** steps


def train(data, out, method=Level, **options):
    usual = {"loss": towards_three, "optimiser": optax.sgd(RATE), "epochs": 2, "batch_size": 4}
    return fb.train(method, data, out, **usual | options)


def level(model):
    return float(model.network.level[...])


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    folder, module = tmp_path_factory.mktemp("own"), Level()
    assert level(train(data, folder, module)) == pytest.approx(after(4))
    assert module.level[...] == 1
    return folder


def test_each_term_is_logged_for_each_epoch_and_for_tensorboard_in_each_step(run):
    squares, curves = [(after(step) - 3) ** 2 for step in range(5)], read_curves(run)
    assert curves["train/distance"] == pytest.approx(dict(enumerate(squares[:4], 1)), rel=1e-5)
    assert curves["validation/loss"] == pytest.approx({2: squares[2] + 0.5, 4: squares[4] + 0.5})
    assert all(0 <= share <= 1 for share in curves["input/data_wait_share"].values())
    assert read_log(run)[1]["train_distance"] == pytest.approx(np.mean(squares[2:4]), rel=1e-5)


def test_a_finished_run_says_so_and_goes_on_when_given_more_epochs(run, data, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    with pytest.warns(fb.InputWarning, match="Give it more epochs"):
        assert level(train(data, folder)) == pytest.approx(after(4))
    assert level(train(data, folder, epochs=3)) == pytest.approx(after(6))
    assert list(read_curves(folder)["train/loss"]) == [1, 2, 3, 4, 5, 6]
    with pytest.raises(fb.InputError, match=r"other settings \(epochs, loss, optimiser\)"):
        train(data, folder, loss=lambda outcome: 0.0, optimiser=optax.adam(1))


def test_a_warm_start_takes_the_weights_that_fit_and_names_the_others(run, data, tmp_path):
    class Wider(Level):
        def __init__(self):
            super().__init__()
            self.extra = nnx.Param(jnp.full(2, 7.0))

    with pytest.warns(fb.InputWarning, match=r"1 of the network's 2 weights \(extra\)"):
        model = train(data, tmp_path, Wider, init=run, epochs=1)
    assert level(model) == pytest.approx(after(6)) and model.network.extra[0] == 7


def test_prepare_may_use_numpy_on_the_rig_and_what_it_makes_of_a_weight_is_trained(data, tmp_path):
    class Prepared(Level):
        def prepare(self, rig):
            assert np.asarray(fb.angles_deg(rig.grid)[0]).max() > 170
            weights = self.level[...] * np.linalg.norm(rig.grid, axis=1)
            return types.SimpleNamespace(estimate=lambda rig, spectra: fb.Estimate(weights))

    assert level(train(data, tmp_path, Prepared, epochs=1)) == pytest.approx(after(2), rel=1e-5)


def test_a_run_and_its_data_can_be_in_a_bucket(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with memory_bucket() as bucket:
        upload(data, bucket / "data")
        train("gs://bucket/data", "gs://bucket/run", stop_after=1)
        train("gs://bucket/data", "gs://bucket/run")
        assert level(fb.load_model("gs://bucket/run", Level)) == pytest.approx(after(4))
        assert sorted(path.name for path in (bucket / "run/checkpoints").iterdir()) == ["2", "4"]
        assert list(read_curves(bucket / "run")["train/loss"]) == [1, 2, 3, 4]
    assert not list(tmp_path.iterdir())


def test_the_model_loads_into_the_users_class_and_no_other(run):
    assert level(fb.load_model(run, Level)) == pytest.approx(after(4))
    assert level(fb.load_model(run, f"{__name__}:Level")) == pytest.approx(after(4))
    with pytest.raises(fb.InputError, match=r"level is missing.*the sizes that were trained"):
        fb.load_model(run, Level(3))
    with pytest.raises(fb.InputError, match="built-in method net"):
        fb.load_model("net", Level)


def test_a_model_file_alone_imports_nothing(run, data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "named_by_a_file.py").write_text("class Level: ...")
    path = shutil.copytree(run / "model", tmp_path / "model") / "model.json"
    header = json.loads(path.read_text())
    header["architecture"]["class_name"] = "named_by_a_file:Level"
    path.write_text(json.dumps(header))
    with pytest.raises(fb.InputError, match="Give that class as the method"):
        fb.load_model("model")
    assert main(["train", "--data", str(data), "--init", "model", "--out", "again"]) == 2
    assert "Give its class" in capsys.readouterr().err
    assert "named_by_a_file" not in sys.modules


class Fixed:
    def estimate(self, rig, spectra):
        return fb.Estimate()


class Short(Level):
    def estimate(self, rig, spectra):
        return fb.Estimate(weights=self.level[...] * jnp.ones(3))


class Normalised(Level):
    def __init__(self, rngs):
        self.norm = nnx.BatchNorm(2, rngs=rngs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": Fixed}, "no weights to train"),
        ({"method": Short}, r"Short: the estimate's weights has the shape \(3,\)"),
        ({"method": Normalised}, "LayerNorm"),
        ({"method": "bsm"}, "no method 'bsm' that learns"),
        ({"loss": {"nmse": 1}}, "must be a function"),
        ({"loss": lambda outcome: outcome.angles_deg}, r"the shape \(2,\)"),
        ({"loss": lambda outcome: None}, "a NoneType"),
        ({"optimiser": optax.adam}, "Optax optimiser"),
        ({"recipe": {"crop": 1}}, "crop_s"),
        ({"init": "focus"}, "for the method focus"),
        ({"workers": 0}, "workers is 0"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(options, message, data, tmp_path):
    with pytest.raises(fb.InputError, match=message):
        train(data, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_the_example_trains_scores_and_streams_its_method(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["own_method.py", str(VERSION_1 / "dataset"), str(tmp_path)])
    names = runpy.run_path(str(EXAMPLE), run_name="__main__")
    first, second = read_log(tmp_path)
    assert second["train_loss"] < first["train_loss"]
    methods = json.loads((tmp_path / "eval" / "results.json").read_text())["methods"]
    assert methods.keys() == {"bsm", "beams", "default"} and "beams" in capsys.readouterr().out
    streamed = np.concatenate(names["blocks"], 1)
    assert streamed.shape == (2, 1600) and 0.01 < streamed.std() < 1
