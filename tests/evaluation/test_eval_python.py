"""`fb.evaluate` on data sets: users' methods, pools of devices, several JAX devices, old files."""

import csv
import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from fixtures.synthetic import write_dataset, write_speech

import fovbsm_jax as fb
from fovbsm_jax.cli.main import main
from fovbsm_jax.evaluation.reports.report import report_page
from fovbsm_jax.evaluation.results import read_results
from fovbsm_jax.evaluation.scoring import scenes
from fovbsm_jax.evaluation.scoring.entries import default_names, main_names, read_entries
from fovbsm_jax.methods.model import SHIPPED
from fovbsm_jax.methods.registry import BUILT_IN, BuiltIn
from fovbsm_jax.simulation.recipe import DatasetRecipe

STORED = Path(__file__).parent / "stored"
OLD_SCENES = Path(__file__).parents[1] / "fixtures/version1/dataset"


class Frontal:
    def estimate(self, rig, spectra):
        return fb.Estimate(weights=jnp.where(rig.grid[:, 0] > 0, 1.0, 0.2))


def nmse_db(results, label):
    return np.array([row["nmse_waveform_db"] for row in results.rows if row["method"] == label])


def test_a_users_methods_settings_and_files_share_one_table(near_scenes, tmp_path, plain_nmse_db):
    data = fb.Dataset(near_scenes)
    microphones, ears = data[0].signals[:2]
    rendered = fb.Renderer(Frontal()).render(microphones).binaural
    soundfile.write(tmp_path / "000000.wav", rendered.T, 16000, "FLOAT")
    methods = {
        "mine": Frontal(),
        "named": f"{__name__}:Frontal",
        "loose": {"method": "bsm", "regularisation": 0.5},
    }
    results = fb.evaluate(methods, data, scenes=1, outputs={"files": tmp_path})
    assert list(results["methods"]) == ["bsm", "mine", "named", "loose", "files"]
    for label in ("mine", "named", "files"):
        assert nmse_db(results, label) == pytest.approx(
            plain_nmse_db(rendered, ears).mean(), abs=0.01
        )
    loose, tuned = (
        plain_nmse_db(fb.Renderer(name, **options).render(microphones).binaural, ears).mean()
        for name, options in (("bsm", {"regularisation": 0.5}), ("bsm-tuned", {}))
    )
    scores = results["methods"]["loose"]["groups"]["all"]["waveform"]
    assert (scores["nmse_db"], scores["gain_tuned_db"]) == pytest.approx(
        (loose, tuned - loose), abs=0.01
    )
    assert results["methods"]["mine"]["description"] == "Your method Frontal."
    assert "Against bsm-tuned" in str(results)


@pytest.mark.parametrize("near_field", [False, True])
def test_each_scene_is_rendered_for_its_own_device_and_kind_of_ears(near_scenes, near_field):
    class Spy(Frontal):
        def prepare(self, rig):
            seen.append(rig.near_field)
            return Frontal()

    data, seen = fb.Dataset(near_scenes), []
    data.near_field = near_field
    alone = fb.evaluate(["bsm"], data).rows
    quiet = dataclasses.replace(data.hrtf, taps=data.hrtf.taps / 2)
    data.devices = [data.devices[0], data.devices[0]._replace(hrtf=quiet)]
    data.device_index = lambda index: index % 2
    pooled = [row for row in fb.evaluate([Spy()], data).rows if row["method"] == "bsm"]
    changes_db = [
        new["treble_db"] - old["treble_db"] for old, new in zip(alone, pooled, strict=True)
    ]
    assert changes_db == pytest.approx([0, -6.02, 0], abs=0.01)
    assert seen == [near_field] * 2


class Halving(Frontal):
    """Makes its own audio, which has nothing to do with its filters."""

    def start_output(self, rig, estimate, head_deg):
        return ()

    def render_hops(self, rig, memory, estimate, hops, head_deg):
        return memory, hops[:2, :-1] / 2


def test_a_new_built_in_method_that_makes_its_own_audio_is_scored_on_that(
    near_scenes, monkeypatch, plain_nmse_db
):
    monkeypatch.setitem(BUILT_IN, "halving", BuiltIn("New.", lambda *_: Halving()))
    assert "halving" in default_names(moving=False) and "halving" in main_names()
    data = fb.Dataset(near_scenes)
    results = fb.evaluate(["halving", "halving-stream"], data, scenes=1, cue_azimuths=1)
    expected = plain_nmse_db(data[0].signals.microphones[:2] / 2, data[0].signals.ears).mean()
    for row in results.rows[1:]:
        assert (row["nmse_waveform_db"], row["nmse_stft_db"]) == pytest.approx(
            [expected] * 2, abs=0.01
        )
    assert len(results.rows) == 3 and "halving-stream" in report_page(results)


def test_a_model_alone_names_its_method():
    assert read_entries({"old": {"model": "net"}}, ())[1].name == "net"


def test_a_scene_is_measured_while_the_next_is_rendered(near_scenes, monkeypatch):
    log, start = [], scenes.start_scoring

    def start_scoring(*arguments):
        wait = start(*arguments)
        log.append("start")
        return lambda: log.append("wait") or wait()

    monkeypatch.setattr(scenes, "start_scoring", start_scoring)
    fb.evaluate(["bsm"], near_scenes)
    assert log == ["start", "start", "wait", "start", "wait", "wait"]


def test_a_users_model_is_named_as_theirs():
    folder = str(SHIPPED["net"])
    _, shipped, own, _ = read_entries(["net"], (), models=["net", folder])
    assert (shipped.label, shipped.yours, own.label, own.yours) == (
        "net:net",
        False,
        f"net:{folder}",
        True,
    )
    assert "paper" in shipped.description and own.description.startswith("Your model")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": {"bsm": Frontal()}}, "name of a baseline"),
        ({"methods": {"a": {"method": "bsm", "regularization": 1}}}, "mean 'regularisation'"),
        ({"methods": [Frontal(), Frontal()]}, "comes twice"),
        ({"methods": ["oracle-stream"]}, "no stream"),
        ({"methods": {"a": 3}}, "not a method"),
        ({"hold_out": (0, 1)}, "^hold_out goes only with recordings"),
        ({"scenes": 1.5}, "^scenes 1.5"),
        ({"data": None}, "either data or recordings"),
    ],
)
def test_mistakes_name_the_argument(near_scenes, arguments, message):
    with pytest.raises(fb.InputError, match=message):
        fb.evaluate(**{"data": near_scenes} | arguments)


def leaves(tree, path=()):
    if isinstance(tree, dict | list):
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(branch, (*path, key))
    else:
        yield path, tree


@pytest.mark.parametrize(
    ("command", "options", "name", "version"),
    [
        ("eval", "--methods fov --cue-azimuths 0", "results.json", "1"),
        ("sweep", "--beta 0.1 0.4 --scenes 2", "sweep.json", "1"),
        ("sweep", "--beta 0.1 0.4 --scenes 2 --magls parallel", "sweep.json", "2"),
    ],
)
def test_every_stored_key_keeps_its_value(tmp_path, command, options, name, version):
    arguments = [command, "--data", str(OLD_SCENES), "--split", "train", "--out", str(tmp_path)]
    assert main(arguments + options.split()) == 0
    old, new = (
        dict(leaves(json.loads((x / name).read_bytes()))) for x in (STORED / version, tmp_path)
    )
    del old[("version",)]
    # Bins far below the speech hold little but rounding errors.
    kept = {path: x for path, x in old.items() if "nmse_by_bin_db" not in path}
    assert old.keys() <= new.keys()
    assert {path: new[path] for path in kept} == pytest.approx(kept, abs=0.05)
    for table in tmp_path.glob("*.csv"):
        old, new = (
            next(csv.reader(x.read_text().splitlines())) for x in (STORED / "1" / table.name, table)
        )
        assert new[: len(old)] == old


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_stored_results_open_and_give_a_page(version):
    results = read_results(STORED / version)
    nmse = f"{results['methods']['fov']['groups']['all']['waveform']['nmse_db']:.2f}"
    assert results["version"] == int(version)
    assert nmse in str(results) and nmse in report_page(results)
    assert ("Zimtohrli" in str(results)) == (version == "3")


ON_FOUR_DEVICES = """
import json, sys
import jax
import fovbsm_jax as fb
from fovbsm_jax.training import sharding

data, four, used = fb.Dataset(sys.argv[1]), jax.local_devices(), set()
measure_batch = sharding._measure_batch
def spy(*arguments):
    result = measure_batch(*arguments)
    used.update(x.device for x in jax.tree.leaves(result)[0].addressable_shards if len(x.data) == 1)
    return result
sharding._measure_batch = spy
methods = {str(x): {"method": "bsm", "regularisation": x} for x in (0.1, 1.0, 10.0)}
names = "nmse_waveform_db", "nmse_stft_db", "direct_ild_error_db"
found = []
for devices in (four[:1], four):
    jax.local_devices = lambda **_: devices
    rows = fb.evaluate(methods, data).rows
    rig = fb.prepare_rig(data.array, data.hrtf)
    swept = fb.sweep(rig, data, beta=[0.1, 0.2, 0.4, 0.7], chunk=3)
    found.append([[row[x] for row in rows for x in names], swept.nmse_db.tolist(), len(used)])

def on_the_first_cpu(x, count):
    assert count.devices() == jax.numpy.zeros(1).devices() == {four[0]}
    return x * x
with jax.default_device(four[1]):
    fb.check_gradients(on_the_first_cpu, *jax.device_put((0.5, 3), four[2]))
print(json.dumps(found))
"""


def test_four_devices_give_what_one_does(tmp_path):
    room = fb.Room((5.0, 4.0, 3.0), 0.15, (2.0, 1.9, 1.4))
    recipe = DatasetRecipe(train=0, validation=0, test=2, duration_s=0.1, rooms=(room,))
    write_speech(tmp_path / "speech")
    write_dataset(recipe, tmp_path / "speech", tmp_path / "data")
    command = [sys.executable, "-c", ON_FOUR_DEVICES, str(tmp_path / "data")]
    flags = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    one, four = json.loads(subprocess.check_output(command, env=os.environ | flags))
    assert (one[2], four[2], len(set(one[0]))) == (1, 4, 2 * 4 * 3)
    np.testing.assert_allclose(four[0], one[0], atol=1e-4)
    np.testing.assert_allclose(four[1], one[1], atol=1e-3)
