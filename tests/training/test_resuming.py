"""A run that is interrupted ends where an unbroken one does."""

import dataclasses
import shutil
import signal

import numpy as np
import pytest
from saved_runs import flat, last_checkpoint, read_log, train

from fovbsm_jax.errors import InputError


def assert_same_run(folder, other, recipe):
    first, second = last_checkpoint(folder, recipe), last_checkpoint(other, recipe)
    np.testing.assert_array_equal(flat(first[:2]), flat(second[:2]))
    assert first[2].step == second[2].step > 0
    assert read_log(folder) == read_log(other)
    with np.load(folder / "model/weights.npz") as ours, np.load(other / "model/weights.npz") as its:
        np.testing.assert_array_equal(flat(dict(ours)), flat(dict(its)))


def test_a_run_killed_three_times_ends_with_identical_weights(
    tiny, data, unbroken, start_training, tmp_path
):
    def killed_at(operation):
        process = start_training(tmp_path, "--checkpoint-every", "1", KILL_AT=operation)
        output = process.communicate(timeout=900)[0]
        assert process.returncode == -signal.SIGKILL, output
        return sorted(path.name for path in (tmp_path / "checkpoints").iterdir())

    assert killed_at(r"open .*validation.000001") == ["1"]
    assert killed_at(r"remove .*manifest.ocdbt") == ["1", "2", "3"]  # While deleting the oldest.
    *_, last_whole, half_written = killed_at(r"rename .*checkpoints.4\D")
    assert last_whole == "3" and half_written.startswith("4.")
    train(tiny, [data], tmp_path)
    assert_same_run(tmp_path, unbroken, tiny)


def test_the_cache_folder_can_be_deleted_in_the_middle_of_a_run(tiny, data, tmp_path):
    recipe, whole, broken = dataclasses.replace(tiny, summaries=2), tmp_path / "a", tmp_path / "b"
    train(recipe, [data], whole)
    train(recipe, [data], broken, stop_after=3)
    name = min((broken / "cache").iterdir()).stem
    shutil.rmtree(broken / "cache")
    (broken / "cache").mkdir()
    (broken / "cache" / f".{name}.left-by-a-kill.npy").touch()
    train(recipe, [data], broken)
    assert_same_run(broken, whole, recipe)
    (of_training,) = (broken / "cache").glob("train-*.npy")
    table = np.load(of_training)["0"]
    assert table.shape[:2] == (8, 2) and not np.allclose(table[:, 0], table[:, 1])


def test_other_settings_or_data_do_not_resume_a_run(tiny, data, unbroken):
    with pytest.raises(InputError, match=r"other settings \(seed, learning_rate\)"):
        train(dataclasses.replace(tiny, seed=1, learning_rate=1.0), [data], unbroken)
    with pytest.raises(InputError, match=r"other settings \(data\)"):
        train(tiny, [data, data], unbroken)


def test_a_damaged_checkpoint_is_named_and_the_one_before_it_still_serves(tiny, unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    (folder / "checkpoints/6/arrays/manifest.ocdbt").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"6: this checkpoint cannot be read.*Delete it"):
        last_checkpoint(folder, tiny)
    shutil.rmtree(folder / "checkpoints/6")
    assert last_checkpoint(folder, tiny)[2].step == 4


@pytest.mark.parametrize("step", [3, 6])
def test_sigterm_saves_and_stops_and_the_run_then_ends_as_an_unbroken_one(
    step, tiny, data, unbroken, tmp_path
):
    def terminate(task, done, total):
        if done == step:
            signal.raise_signal(signal.SIGTERM)

    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit) as stop:
        train(tiny, [data], tmp_path, on_progress=terminate)
    assert stop.value.code == 143 and signal.getsignal(signal.SIGTERM) == before
    assert last_checkpoint(tmp_path, tiny)[2].step == stop.value.step <= step + 1
    train(tiny, [data], tmp_path)
    assert_same_run(tmp_path, unbroken, tiny)


def test_runs_share_a_cache_unless_its_content_would_differ(tiny, data, tmp_path):
    def cached_scenes(name, **changes):
        tasks, recipe = [], dataclasses.replace(tiny, summaries=2, **changes)
        controls = {"cache": tmp_path / "cache", "on_progress": lambda task, *_: tasks.append(task)}
        train(recipe, [data], tmp_path / name, stop_after=1, **controls)
        return tasks.count("caching")

    assert cached_scenes("first") == 8 + 3
    assert cached_scenes("same", patience=1) == 0
    assert cached_scenes("fewer", validation_scenes=2) == 2
