"""The stream's own steps, seen through a method that does next to nothing."""

import jax.numpy as jnp
import numpy as np
import pytest

import fovbsm_jax as fb


class Probe:
    """Passes microphone 0 on, at a gain of 1 + yaw/10, and remembers whether there was sound."""

    glides_briskly = True

    def estimate(self, rig, spectra):
        return fb.Estimate()

    def plan(self, rig, estimate):
        first = jnp.broadcast_to(jnp.eye(5)[0], (rig.hop + 1, 2, 5))
        return fb.Plan(first * (1 + rig.head_deg[0] / 10))

    def start_track(self, rig):
        return jnp.array(False), fb.Estimate()

    def follow(self, rig, track, estimate, moment):
        return moment.sounding, estimate, jnp.array(False)

    def happening(self, track):
        return ["sound"] if track else []


@pytest.fixture(scope="module")
def built():
    return fb.StreamRenderer(Probe(), check_microphones=False)


@pytest.fixture
def probe(built):
    built.reset()
    return built


def tone(hops):
    """2 kHz, whose samples repeat in every hop and have no mean."""
    return np.tile(np.sin(np.pi / 4 * np.arange(256 * hops) + 0.3), (5, 1))


def test_sound_40_db_down_is_a_pause_until_the_level_has_sunk_15_db_at_3_db_a_second(probe):
    probe.process(tone(60))
    probe.process(0.01 * tone(round(4.7 / 0.016)))
    assert not probe.happening()
    probe.process(0.01 * tone(round(0.4 / 0.016)))
    assert probe.happening()


def test_a_turn_of_the_head_takes_effect_in_four_equal_steps(probe):
    probe.process(tone(8))
    output = probe.process(tone(12), head_deg=(10, 0, 0))[0, 255:-1].reshape(11, 256)
    gains_at_hop_ends = np.abs(output[:, -8:]).max(1) / np.abs(tone(1)).max()
    np.testing.assert_allclose(gains_at_hop_ends, [1, 1, 1.25, 1.5, 1.75, *[2] * 6], atol=0.005)


def test_a_turn_too_small_to_hear_waits_but_is_not_lost(probe):
    probe.process(tone(2))
    for hops, yaw_deg in ((12, 0), (4, 0.5)):
        probe.process(tone(hops), head_deg=(0.5, 0, 0))
        assert probe.state.head["deg"][0] == yaw_deg


def test_a_changing_offset_is_taken_out_without_steps(probe):
    drift = np.tile(np.linspace(0.5, 0.8, 256 * 100), (5, 1))
    output = probe.process(drift)[0, 2000:]
    assert np.abs(output).max() < 0.15
    assert np.abs(np.diff(output)).max() < 2 * np.diff(drift).max()
