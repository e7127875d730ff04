"""Drawn devices: what they truly are, what a method is told, and data sets that they record."""

import collections
import dataclasses

import jax
import numpy as np
import pytest
import scipy.signal
from fixtures.synthetic import ROOM, synthetic_devices, synthetic_hrtf, write_speech

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.dataset import Dataset
from fovbsm_jax.simulation.generate import generate_dataset
from fovbsm_jax.simulation.pool import (
    DeviceKind,
    DevicePool,
    draw_device,
    draw_directions,
    draw_kinds,
    pool_hrtf,
)
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.simulation.worn import SHELVES_HZ, WornArray, draw_layout, sensitivity

HZ = np.linspace(200, 7000, 12)
SIDES = np.array([[0.6, 0.8, 0], [-0.8, -0.6, 0], [0.28, -0.96, 0]])


def error_db(actual, expected):
    return 10 * np.log10(np.sum(np.abs(actual - expected) ** 2) / np.sum(np.abs(expected) ** 2))


def response(receiver):
    method = type(receiver).at if hasattr(receiver, "taps") else type(receiver).steering
    return np.asarray(jax.jit(lambda x: method(x, HZ, SIDES))(receiver))


def test_a_microphone_s_shelves_are_a_stable_filter_of_minimum_phase():
    levels_db = np.array([[1.0, -2, 3, 0, -4]])
    steps = 10 ** (np.diff(levels_db[0]) / 40)
    zeros, poles = -SHELVES_HZ / steps, -SHELVES_HZ * steps
    _, expected = scipy.signal.freqs_zpk(zeros, poles, 10 ** (-4 / 20), HZ)
    np.testing.assert_allclose(sensitivity(levels_db, HZ)[:, 0], expected)
    ends = sensitivity(levels_db, np.array([0, 1e8]))[:, 0]
    np.testing.assert_allclose(20 * np.log10(np.abs(ends)), [1, -4], atol=1e-3)


def test_a_scatterer_s_echo_is_late_by_its_detour_and_has_no_bass():
    array = dataclasses.replace(
        WornArray.ideal(np.zeros((1, 3)), 0.0),
        scatterers_m=np.array([[[-0.0343, 0, 0]]]),
        echo_gains=np.array([[0.5]]),
    )
    ahead_and_behind = np.array([[1.0, 0, 0], [-1, 0, 0]])
    bass, treble = array.steering(np.array([10.0, 101250]), ahead_and_behind)[:, 0]
    np.testing.assert_allclose(bass, 1, atol=0.01)
    np.testing.assert_allclose(
        treble, 1 + 0.5 * np.exp([-2j * np.pi * 101250 * 2e-4, 0]), atol=0.03
    )


@pytest.mark.parametrize("form", ["glasses", "hearing_aids", "headset"])
def test_microphones_lie_apart_on_both_sides_and_just_outside_the_head(form):
    random = np.random.default_rng(0)
    for count in list(range(2, 9)) * 10:
        radius_m = random.uniform(0.075, 0.1)
        positions_m = draw_layout(form, count, radius_m, random)
        radii_m = np.linalg.norm(positions_m, axis=1)
        assert len(np.unique(positions_m.round(4), axis=0)) == count
        assert radius_m < radii_m.min() and radii_m.max() < radius_m + 0.07
        assert positions_m[:, 1].min() < -0.04 and positions_m[:, 1].max() > 0.04


def test_a_pool_has_its_shares():
    kinds = draw_kinds(DevicePool(), 40, 2, np.random.default_rng(0))
    counts = collections.Counter(x for k in kinds for x in (k.form, k.microphones, k.known_by))
    assert [counts[x] for x in ("glasses", "headset", 4, 8, "positions")] == [24, 8, 15, 5, 15]
    assert sum(kind.perfect for kind in kinds) == 10
    held_out = [kind for kind in kinds if kind.hrtf is None]
    assert len(held_out) == 8 and all(k.shadowed and k.known_by != "positions" for k in held_out)


def test_a_measurement_covers_the_sphere_a_band_or_the_horizon():
    random = np.random.default_rng(0)
    full, partial, flat = (
        draw_directions(x, random)[:, 2] for x in ("full", "partial", "horizontal")
    )
    assert np.ptp(full) > 1.98 and -0.71 < partial.min() < -0.15 and not flat.any()


def test_a_measured_device_is_told_as_it_was_measured_and_worn_a_little_otherwise():
    kind = DeviceKind("glasses", 2, "horizontal", perfect=False, shadowed=True, hrtf=None)
    device = draw_device(DevicePool(), kind, np.random.default_rng(0))
    told = device.told([])
    measured = np.concatenate([response(told.array), response(told.hrtf)], 1)
    worn = np.concatenate([x.steering(HZ, SIDES) for x in device.truth(told)], 1)
    assert error_db(measured, device.nominal.steering(HZ, SIDES)) < -22
    assert -20 < error_db(measured, worn) < 0
    # One compiled program serves a pool only if all its responses have the same shape.
    shapes = [jax.tree.map(np.shape, x) for x in (told.hrtf, pool_hrtf(synthetic_hrtf()))]
    assert shapes[0] == shapes[1]


def test_a_pool_s_hrtf_set_differs_from_the_file_s_in_gain_alone():
    loud = dataclasses.replace(synthetic_hrtf(), taps=30 * synthetic_hrtf().taps)
    ours, theirs = response(pool_hrtf(loud)), response(synthetic_hrtf())
    gain = np.linalg.norm(ours) / np.linalg.norm(theirs)
    assert 0.8 < gain < 1.25 and error_db(ours, gain * theirs) < -30


def test_each_scene_is_recorded_by_its_own_device_however_the_work_is_divided(tmp_path):
    pool = DevicePool(test=2, microphones=(2, 3), known_by=("positions",), perfect_share=0.5)
    recipe = DatasetRecipe(0, 0, 0, 4, 0.1, (ROOM,), devices=pool)
    speech = write_speech(tmp_path / "speech", 1)
    with synthetic_devices():
        generate_dataset(recipe, speech, tmp_path / "whole")
        generate_dataset(recipe, speech, tmp_path / "part", shard=(3, 4))
        with pytest.raises(InputError, match="draws its own devices"):
            generate_dataset(recipe, speech, tmp_path / "other", "aria5")
        with pytest.raises(InputError, match="other --hrtf sets"):
            generate_dataset(recipe, speech, tmp_path / "whole", hrtf=[tmp_path / "more.sofa"])
    dataset = Dataset(tmp_path / "whole")
    counts = [dataset.devices[dataset.device_index(k)].array.count for k in range(4)]
    assert [len(example.signals.microphones) for example in dataset] == counts
    assert sorted(counts) == [2, 2, 3, 3]
    np.testing.assert_equal(tuple(Dataset(tmp_path / "part")[3]), tuple(dataset[3]))
    with pytest.raises(InputError, match="devices of their own"):
        dataset.require_device(dataset.array, None)
