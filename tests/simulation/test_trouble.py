"""Absorption in the treble, wind, and faulty microphones."""

import dataclasses

import numpy as np
import pyroomacoustics as pra
import pytest
import scipy.signal
from fixtures.synthetic import ROOM, TRIANGLE, synthetic_hrtf

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.description import Fault, Scene, Talker
from fovbsm_jax.simulation.noise import add_faults
from fovbsm_jax.simulation.recipe import DatasetRecipe, draw_scene, load_dataset_recipe
from fovbsm_jax.simulation.rooms import damp_treble
from fovbsm_jax.simulation.scenes import Simulator

SOUND = np.random.default_rng(0).normal(0, 0.1, (3, 16000))


@pytest.fixture(scope="module")
def simulator():
    return Simulator(TRIANGLE, synthetic_hrtf())


def spoiled(*faults, sound=SOUND):
    microphones = sound.copy()
    add_faults(microphones, faults, 0.1, 16000, np.random.default_rng(1))
    return microphones


def band(signal, hz, rate_hz=16000):
    sections = scipy.signal.butter(4, [0.9 * hz, 1.1 * hz], "bandpass", fs=rate_hz, output="sos")
    return scipy.signal.sosfilt(sections, signal)


def test_each_band_dies_away_in_its_own_time():
    room = dataclasses.replace(ROOM, t60_s=0.8, treble_t60_factor=0.4)
    times_s = np.arange(32000) / 32000
    tail = np.random.default_rng(0).normal(size=(8, 32000)) * 10 ** (-3 * times_s / 0.8)
    damped = damp_treble(tail.astype(np.float32), room, 0, 32000)
    for hz in (400, 3000, 8000):
        decay_db_per_s = np.interp(hz, [500, 8000], [60 / 0.8, 60 / 0.32])
        envelope = np.linalg.norm(band(damped, hz, 32000), axis=0)
        t60_s = pra.experimental.measure_rt60(envelope, 32000, decay_db=30)
        assert t60_s == pytest.approx(60 / decay_db_per_s, rel=0.08)


def test_absorption_in_the_treble_spares_the_direct_sound_and_the_bass(simulator):
    rooms = ROOM, dataclasses.replace(ROOM, treble_t60_factor=0.3)
    scenes = [Scene(room, (Talker(0, 0, 1.5, -20),), 0.2) for room in rooms]
    hard, soft = (np.vstack(simulator.simulate(x, [np.eye(1, 3200)[0]])[:2]) for x in scenes)
    np.testing.assert_allclose(soft.max(1)[:3], hard.max(1)[:3], rtol=0.01)
    bass, treble = (
        band(soft, hz)[:, 900:].std() / band(hard, hz)[:, 900:].std() for hz in (300, 6e3)
    )
    assert bass == pytest.approx(1, abs=0.03) and treble < 0.1


@pytest.mark.parametrize(
    ("kind", "gain"), [("dead", 0), ("inverted", -1), ("gain", 10 ** (-6 / 20))]
)
def test_a_fault_scales_its_own_microphone_from_its_start(kind, gain):
    expected = SOUND.copy()
    expected[1, 4000:] *= gain
    np.testing.assert_allclose(spoiled(Fault(1, kind, -6, 0.25)), expected)


def test_hiss_is_white_at_its_level_and_a_dead_microphone_has_none():
    hiss = (spoiled(Fault(2, "hiss", -10)) - SOUND)[2]
    np.testing.assert_allclose(
        scipy.signal.welch(hiss, nperseg=32)[1][2:-1], 2 * 0.1**2 / 10, rtol=0.15
    )
    assert not spoiled(Fault(2, "dead"), Fault(2, "hiss"))[2].any()


def test_wind_is_a_rumble_whose_gusts_are_shared_and_whose_turbulence_is_not():
    faults = Fault(0, "wind", 6), Fault(1, "wind", 0)
    wind = spoiled(*faults, sound=np.zeros((2, 160000)))
    np.testing.assert_allclose(wind.std(1), [0.2, 0.1], rtol=0.01)
    hz, power = scipy.signal.welch(wind[0], 16000, nperseg=512)
    assert power[hz < 500].sum() > 0.95 * power.sum()
    octaves, high = np.log2(hz[hz > 1500]), 10 * np.log10(power[hz > 1500])
    assert np.polyfit(octaves, high, 1)[0] == pytest.approx(-12, abs=0.7)
    assert scipy.signal.coherence(*wind, nperseg=256)[1].mean() < 0.02
    gusts_db = 20 * np.log10(wind.reshape(2, 100, -1).std(2))
    assert np.corrcoef(gusts_db)[0, 1] > 0.9 and 3 < gusts_db[0].std() < 7


def test_a_scene_s_faults_are_set_against_its_sound_and_spare_the_ears(simulator):
    scene = Scene(ROOM, (Talker(0, 0, 1),), 0.5)
    clean = simulator.simulate(scene, SOUND[:1])
    faulty = simulator.simulate(dataclasses.replace(scene, faults=(Fault(1, "hiss"),)), SOUND[:1])
    added = (faulty.microphones - clean.microphones).std(1)
    np.testing.assert_allclose(added, [0, clean.microphones.std(), 0], rtol=0.03)
    np.testing.assert_array_equal(faulty.ears, clean.ears)


def test_the_recipe_of_faults_has_each_kind_in_the_paper_s_own_scenes():
    def scenes(recipe):
        return [draw_scene(recipe, np.random.default_rng(k), k, 5) for k in range(40)]

    faulty, paper = scenes(load_dataset_recipe("faults")), scenes(DatasetRecipe())
    assert [(x.room, x.talkers) for x in faulty] == [(x.room, x.talkers) for x in paper]
    faults = [fault for scene in faulty for fault in scene.faults]
    assert len(faults) == 40 and {fault.microphone for fault in faults} == set(range(5))
    assert {fault.kind for fault in faults} == {"hiss", "wind", "dead", "inverted", "gain"}


def test_a_senseless_fault_is_refused():
    with pytest.raises(InputError, match="one of hiss, wind"):
        Fault(0, "crackle")
    with pytest.raises(InputError, match="0 or more"):
        Fault(-1, "dead")
    with pytest.raises(InputError, match="no microphone of 0 to 2"):
        spoiled(Fault(3, "dead"))
