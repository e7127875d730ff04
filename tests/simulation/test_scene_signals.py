"""What a scene's settings do to its signals, and what recipes draw."""

import dataclasses
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from fixtures.synthetic import ROOM, TRIANGLE, synthetic_hrtf

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.recipes import load_recipe
from fovbsm_jax.simulation.pool import DevicePool
from fovbsm_jax.simulation.recipe import (
    BUILT_IN_FOLDER,
    DatasetRecipe,
    draw_scene,
    load_dataset_recipe,
)
from fovbsm_jax.simulation.scenes import Scene, Simulator, Talker

RECIPES = sorted(BUILT_IN_FOLDER.glob("*.toml"))
DRY = dataclasses.replace(ROOM, t60_s=0.05)
NOISE = np.random.default_rng(0).normal(size=32000)
AHEAD = Talker(0.0, 0.0, 0.343)


@pytest.fixture(scope="module")
def simulate():
    simulator = Simulator(TRIANGLE, synthetic_hrtf())

    def simulate(*talkers, duration_s=1.0, **settings):
        scene = Scene(DRY, talkers, duration_s, **settings)
        return simulator.simulate(scene, [NOISE] * len(talkers))

    return simulate


def level_db(signal, other):
    return 10 * np.log10(np.mean(signal**2) / np.mean(other**2))


def lag(signal, other):
    """How many samples `signal` is later."""
    lags = scipy.signal.correlation_lags(len(signal), len(other))
    return lags[np.argmax(scipy.signal.correlate(signal, other))]


def test_signals_are_late_by_their_travel_time_alone(simulate):
    microphones, ears, *_ = simulate(AHEAD)
    paths_m = np.linalg.norm(TRIANGLE.positions_m - [0.343, 0, 0], axis=1)
    assert [lag(x, NOISE) for x in microphones] == np.round(paths_m / 343 * 16000).tolist()
    assert [lag(x, NOISE) for x in ears] == [16 + 16] * 2


def test_yaw_turns_the_ears_and_not_the_array(simulate):
    ahead, turned = simulate(AHEAD), simulate(AHEAD, yaw_deg=90.0)
    np.testing.assert_array_equal(turned.microphones, ahead.microphones)
    assert lag(*turned.ears) in (9, 10)
    assert level_db(*turned.ears) == pytest.approx(20 * np.log10(0.5 / 1.5), abs=1)


def test_sensor_noise_has_its_level_and_spares_the_ears(simulate):
    clean, noisy = simulate(AHEAD), simulate(AHEAD, sensor_snr_db=20.0)
    noise = noisy.microphones - clean.microphones
    assert level_db(clean.microphones, noise) == pytest.approx(20, abs=0.1)
    np.testing.assert_allclose(np.corrcoef(noise), np.eye(3), atol=0.03)
    np.testing.assert_array_equal(noisy.ears, clean.ears)


def test_diffuse_noise_has_its_level_and_the_coherence_of_a_diffuse_field(simulate):
    clean, noisy = simulate(AHEAD), simulate(AHEAD, diffuse_snr_db=10.0)
    assert level_db(clean.microphones, noisy.microphones - clean.microphones) == pytest.approx(
        10, abs=0.01
    )
    microphones, ears, *_ = simulate(duration_s=8.0, diffuse_snr_db=0.0)
    hz, cross = scipy.signal.csd(microphones[0], microphones[:2], 16000, nperseg=128)
    spacing_m = np.linalg.norm(TRIANGLE.positions_m[0] - TRIANGLE.positions_m[1])
    np.testing.assert_allclose(
        (cross[1] / cross[0])[1:], np.sinc(2 * hz[1:] * spacing_m / 343), atol=0.08
    )
    assert level_db(ears, microphones) == pytest.approx(0, abs=1)


def test_errors_of_gain_and_position_touch_the_microphones_alone(simulate):
    clean, louder = simulate(AHEAD), simulate(AHEAD, gain_error_db=1.0)
    gains_db = np.array(list(map(level_db, louder.microphones, clean.microphones)))
    assert 0.1 < np.abs(gains_db).max() <= 1 and np.ptp(gains_db) > 0.1
    moved = simulate(AHEAD, position_error_m=0.002)
    # 2 mm turn the phase of white noise by at most 0.17 rad RMS.
    assert -40 < level_db(moved.microphones - clean.microphones, clean.microphones) < -15
    np.testing.assert_allclose([louder.ears, moved.ears], [clean.ears] * 2, atol=1e-5)


def test_talkers_keep_to_their_turns_and_their_levels_at_any_distance(simulate):
    first = Talker(90.0, 0.0, 0.3, turns_s=((0.0, 0.4),))
    second = Talker(-90.0, 0.0, 0.6, level_db=-6.0, turns_s=((0.6, 1.0),))
    signals = simulate(first, second)
    early, pause, late = (signals.ears[:, start : start + 1500] for start in (3000, 8000, 12000))
    assert lag(*early) < -8 and lag(*late) > 8
    assert level_db(early, late) == pytest.approx(6, abs=1)
    assert level_db(pause, early) < -50
    assert signals.drr_db[0] - signals.drr_db[1] == pytest.approx(6, abs=2)


def test_a_talker_walks_to_the_left_without_a_break(simulate):
    ears = simulate(Talker(-90.0, 0.0, 0.5, walk_deg_per_s=90.0), duration_s=2.0).ears
    lags = [lag(*ears[:, start : start + 800]) for start in (400, 15600, 31000)]
    np.testing.assert_allclose(lags, [9.6, 0, -9.6], atol=1)
    creeping, still = simulate(dataclasses.replace(AHEAD, walk_deg_per_s=1e-4)), simulate(AHEAD)
    assert level_db(creeping.microphones - still.microphones, still.microphones) < -50


def test_a_talker_beyond_the_wall_is_refused(simulate):
    with pytest.raises(InputError, match="between the head and the walls"):
        simulate(Talker(0.0, 0.0, 3.5))


def test_the_paper_recipe_is_the_default_and_covers_its_grid():
    recipe = load_dataset_recipe("paper")
    assert recipe == DatasetRecipe()
    talkers = [draw_scene(recipe, np.random.default_rng(k), k).talkers[0] for k in range(300)]
    assert {talker.azimuth_deg for talker in talkers} == set(range(-60, 61, 5))
    assert {talker.elevation_deg for talker in talkers} == set(range(-30, 31, 3))


@pytest.mark.parametrize("path", RECIPES, ids=lambda path: path.stem)
def test_each_recipe_draws_talkers_inside_their_room_and_apart(path):
    recipe = load_recipe(path, DatasetRecipe)
    for index in range(3):
        scene = draw_scene(recipe, np.random.default_rng(index), index)
        assert recipe.talkers[0] <= len(scene.talkers) <= recipe.talkers[1]
        assert scene.yaw_deg == (recipe.yaw_deg * 3)[index]
        for talker, time_s in itertools.product(scene.talkers, (0, scene.duration_s)):
            place_m = talker.position_m(time_s) + scene.room.head_m
            assert (place_m > 0).all() and (place_m < scene.room.size_m).all()
        for a, b in itertools.combinations(scene.talkers, 2):
            cosine = a.position_m() @ b.position_m() / (a.distance_m * b.distance_m)
            assert np.degrees(np.arccos(cosine)) > recipe.least_separation_deg - 1e-3


def test_recipes_are_found_by_name_and_by_their_paths_in_any_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hard = load_dataset_recipe("hard")
    assert hard.seed == 5 and load_dataset_recipe("Two-Talkers").talkers == (2, 2)
    assert load_dataset_recipe(Path(__file__).parents[2] / "data/hard.toml") == hard
    # This is what Git makes of the link where there are none, as on Windows.
    Path("hard.toml").write_text("../fovbsm_jax/simulation/recipes/hard.toml")
    assert load_dataset_recipe("hard.toml") == hard
    shutil.copy(BUILT_IN_FOLDER / "walk.toml", "hard")
    assert load_dataset_recipe("hard").motion == "walk"
    with pytest.raises(InputError, match="noisy"):
        load_dataset_recipe("noisey")
    with pytest.raises(InputError, match="give just 'walk'"):
        load_dataset_recipe("data/walk.toml")


def test_turns_go_round_the_talkers():
    recipe = DatasetRecipe(duration_s=9.0, talkers=(2, 2), motion="turns")
    scene = draw_scene(recipe, np.random.default_rng(0), 0)
    assert [talker.turns_s for talker in scene.talkers] == [((0, 3), (6, 9)), ((3, 6),)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"azimuth_deg": (60, -60)}, "the least first"),
        ({"train": -1}, "train is -1"),
        ({"talkers": (0, 1)}, "silent"),
        ({"rooms": ()}, "not be empty"),
        ({"rate_hz": 48}, "rate_hz is 48;"),
        ({"rate_hz": 48000, "devices": DevicePool()}, "16000 at most"),
        ({"talkers": (1, 2), "talker_weights": (1,)}, "give 2"),
        ({"far_share": 0.5, "distance_m": (2, 3)}, "includes 1 m"),
        ({"wearer_share": 1.5}, "wearer_share is 1.5"),
    ],
)
def test_a_senseless_recipe_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        DatasetRecipe(**settings)
