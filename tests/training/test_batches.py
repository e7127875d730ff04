"""What a batch holds: which scenes, which samples of them, and which labels."""

import dataclasses
import json
import shutil
from collections import Counter

import jax
import numpy as np
import pytest
from fixtures.synthetic import ROOM, VERSION_1, synthetic_hrtf, write_dataset

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.training.batches import (
    BatchRow,
    Buffers,
    Devices,
    Scenes,
    TrainingBatches,
    epoch_steps,
    load_batch,
    open_datasets,
    prefetched,
    validation_rows,
)


def scenes_of(*folders, **options):
    return Scenes(open_datasets(folders, "train"), Devices(), **options)


def find(dataset, microphones):
    """The scene that a crop is from, and its start."""
    length = microphones.shape[1]
    for index, example in enumerate(dataset):
        stored = example.signals.microphones
        for start in np.flatnonzero(stored[0] == microphones[0, -1]) - length + 1:
            if np.array_equal(stored[:, start : start + length], microphones):
                return index, start
    return None


def test_each_epoch_holds_each_scene_once_in_a_new_order(tiny, data):
    dataset, recipe = Dataset(data, "train"), dataclasses.replace(tiny, batch_size=8, crop_s=None)
    orders = []
    for _, batch in map(TrainingBatches(scenes_of(data), recipe), (0, 1)):
        orders.append([find(dataset, row)[0] for row in batch.microphones])
        talkers = [dataset[index].scene.talkers[0] for index in orders[-1]]
        assert sorted(orders[-1]) == list(range(8))
        assert batch.angles_deg.tolist() == [[t.azimuth_deg, t.elevation_deg] for t in talkers]
    assert orders[0] != orders[1]


def test_crops_start_anywhere_and_take_the_same_part_of_microphones_and_ears(tiny, data):
    dataset, starts = Dataset(data, "train"), []
    for _, batch in map(TrainingBatches(scenes_of(data), tiny), range(10)):
        assert batch.ears.shape == (4, 2, 1600)
        for microphones, ears in zip(batch.microphones, batch.ears, strict=True):
            index, start = find(dataset, microphones)
            np.testing.assert_array_equal(ears, dataset[index].signals.ears[:, start:][:, :1600])
            starts.append(start)
    assert len(set(starts)) > 35 and min(starts) < 200 and max(starts) > 1400


def test_the_first_phase_has_crops_of_its_own(tiny, data):
    recipe = dataclasses.replace(tiny, doa_only_epochs=1, doa_crop_s=0.05)
    batches = map(TrainingBatches(scenes_of(data), recipe), (1, 2))
    assert [batch.ears.shape[-1] for _, batch in batches] == [800, 1600]


def test_the_ears_lose_the_bulk_delay_that_the_filters_do_not_have(data, tmp_path):
    late = dataclasses.replace(synthetic_hrtf(), bulk_delay_s=20 / 16000)
    recipe = DatasetRecipe(0, 1, 0, 0, 0.1, (ROOM,))
    folder = write_dataset(recipe, data.parent / "speech", tmp_path, hrtf=late)
    _, batch = load_batch(scenes_of(folder), [BatchRow(0)], 800, None)
    stored = Dataset(folder, "train")[0].signals
    np.testing.assert_array_equal(batch.ears[0], stored.ears[:, 20:820])
    np.testing.assert_array_equal(batch.microphones[0], stored.microphones[:, :800])


def test_the_label_is_the_loudest_talker_and_a_scene_without_one_says_so(data, tmp_path):
    folder = shutil.copytree(data, tmp_path / "data")
    for index, talkers in enumerate([[(-3, 10), (2, -40), (0, 55)], []]):
        path = folder / "train" / f"{index:06d}.json"
        record = json.loads(path.read_text())
        (usual,) = record["scene"]["talkers"]
        changes = [{"level_db": db, "azimuth_deg": deg} for db, deg in talkers]
        record["scene"]["talkers"] = [usual | change for change in changes]
        path.write_text(json.dumps(record))
    _, batch = load_batch(scenes_of(folder), [BatchRow(0), BatchRow(1)], 16, None)
    assert batch.angles_deg[0, 0] == -40 and batch.has_talker.tolist() == [1, 0]


def test_hosts_and_workers_share_the_batches_without_changing_them(tiny, data):
    whole = TrainingBatches(scenes_of(data), tiny)
    for host in (0, 1):
        share = TrainingBatches(scenes_of(data), tiny, None, host, 2)
        with prefetched(share, range(3, 9), workers=3) as batches:
            for step, (_, batch) in zip(range(3, 9), batches, strict=True):
                np.testing.assert_array_equal(batch.ears, whole(step)[1].ears[host::2])


def test_an_epoch_over_a_pool_and_a_subset_sees_each_scene_in_a_batch_of_its_device(tiny, data):
    pool, plain = Dataset(VERSION_1.with_name("version2") / "dataset"), Dataset(data, "train")
    scenes, seen = Scenes([pool, plain], Devices(), limits=[None, 3]), set()
    recipe = dataclasses.replace(tiny, batch_size=2, crop_s=0.05)
    assert len(scenes.devices) == len(pool.devices) + 1
    for device, batch in map(TrainingBatches(scenes, recipe), range(epoch_steps(scenes, 2))):
        for row in batch.microphones:
            dataset = plain if find(plain, row) else pool
            seen.add((dataset, index := find(dataset, row)[0]))
            told = dataset.devices[dataset.device_index(index)].array
            assert scenes.devices[device].array is told
    assert seen == {(pool, k) for k in range(len(pool))} | {(plain, k) for k in range(3)}


def test_validation_counts_each_scene_once_on_any_number_of_hosts(data):
    scenes = scenes_of(data, most=5)
    shares = [rows for host in (0, 1) for rows in validation_rows(scenes, 4, host, 2)]
    assert {len(rows) for rows in shares} == {2}
    assert Counter(row.scene for rows in shares for row in rows if row.counts) == Counter(range(5))


def test_a_scene_that_is_cut_short_during_a_run_is_named(data, tmp_path):
    scenes = scenes_of(shutil.copytree(data, tmp_path / "data"))
    load_batch(scenes, [BatchRow(0)], 800, None)
    path = tmp_path / "data" / "train" / "000000.npy"
    path.write_bytes(path.read_bytes()[:20000])
    with pytest.raises(InputError, match=r"000000\.npy: this scene was cut short"):
        load_batch(scenes, [BatchRow(0)], 800, None)


def test_a_scene_of_another_type_is_read_all_the_same_and_a_damaged_one_is_named(data, tmp_path):
    folder = shutil.copytree(data, tmp_path / "data") / "train"
    samples = np.load(folder / "000000.npy")
    np.save(folder / "000000.npy", samples.astype(">f4"))
    (folder / "000001.npy").write_bytes((folder / "000001.npy").read_bytes()[:-4])
    (folder / "000002.json").write_text("{}")
    scenes = scenes_of(folder.parent)
    _, batch = load_batch(scenes, [BatchRow(0)], 800, None)
    np.testing.assert_array_equal(batch.ears[0], samples[-2:, :800])
    for index in (1, 2):
        with pytest.raises(InputError, match=f"00000{index}: this scene is missing or damaged"):
            load_batch(scenes, [BatchRow(index)], 800, None)


def test_data_sets_of_two_rates_are_refused(data, tmp_path):
    folder = shutil.copytree(data, tmp_path / "data")
    header = json.loads((folder / "dataset.json").read_text())
    header["recipe"]["rate_hz"] = 48000
    (folder / "dataset.json").write_text(json.dumps(header))
    with pytest.raises(InputError, match="one rate at a time"):
        scenes_of(data, folder)


def test_memory_is_used_again_but_not_while_a_view_or_a_device_holds_it():
    buffers = Buffers()
    first = buffers.empty(4, 100)
    first[:] = 1
    address, row, on_device = first.ctypes.data, first[2], jax.device_put(first)
    del first
    buffers.empty(4, 100)[:] = 2
    assert (row == 1).all()
    del row
    buffers.empty(4, 100)[:] = 3
    assert (np.array(on_device) == 1).all() and address % 64 == 0
    buffers.empty(7)[:] = 4
    assert (buffers.empty(7) == 4).all()
