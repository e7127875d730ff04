"""Cue errors, localisation and tracking, on cases whose answers are known."""

import numpy as np
import pytest

import fovbsm_jax as fb
from fovbsm_jax.evaluation.results import summarise_delays
from fovbsm_jax.evaluation.scoring.cue_sweep import held_out_speech
from fovbsm_jax.evaluation.scoring.localisation import TrueTracks, localisation
from fovbsm_jax.evaluation.scoring.measures import start_scoring
from fovbsm_jax.evaluation.scoring.systems import StreamedSystem
from fovbsm_jax.methods.reports import Segment
from fovbsm_jax.simulation.dataset import Example
from fovbsm_jax.simulation.rooms import PAPER_ROOMS
from fovbsm_jax.simulation.scenes import Signals

NOISE = np.random.default_rng(0).standard_normal((5, 48000), np.float32)


def segment(start_s, end_s, *azimuths_deg):
    sources = [{"azimuth_deg": azimuth, "elevation_deg": 0.0} for azimuth in azimuths_deg]
    return Segment(start_s, end_s, sources, [])


def test_a_late_and_quiet_ear_gives_its_itd_and_ild(paper_rig):
    ears = NOISE[[0, 0]]
    heard = np.stack([ears[0], 0.5 * np.roll(ears[1], 4)])
    wait = start_scoring(paper_rig, Signals(NOISE, ears, (), ()), {"late": heard}, {})
    scores = wait()["late"].measures
    assert scores["itd_error_us"] == pytest.approx(250, abs=8)
    assert scores["ild_error_db"] == pytest.approx(6.02, abs=0.05)


def test_sources_are_matched_to_talkers_across_the_back():
    scene = fb.Scene(PAPER_ROOMS[0], (fb.Talker(178, 0, 1), fb.Talker(20, 0, 1)))
    row = localisation(scene, [segment(0, 0.5, 90), segment(0.5, 3, 22, -176, 100)])
    assert row["sources"] == 3
    assert row["azimuth_error_deg"] == pytest.approx(4) == row["direction_error_deg"]


def test_the_time_to_find_a_talker_starts_at_its_first_sound(paper_rig):
    first = fb.Talker(-40, 0, 0.5, turns_s=((0, 1), (2.5, 4)))
    second = fb.Talker(40, 0, 0.5, turns_s=((1, 2.5),))
    scene, late = fb.Scene(PAPER_ROOMS[0], (first, second)), NOISE[1] * (np.arange(48000) > 24000)
    signals = fb.Simulator(paper_rig.array, paper_rig.hrtf).simulate(scene, [NOISE[0], late])
    tracker = TrueTracks(paper_rig, Example(scene, signals, ()))
    segments = [segment(0, 0.1), segment(0.1, 1.7, -35, 40), segment(1.7, 3, 45)]
    delays_s = tracker.times_to_find_s(segments)
    np.testing.assert_allclose(delays_s, [(0.1, 0.1), (np.inf, np.inf), (0.2, 0.7)], atol=0.03)
    errors = tracker.errors(segments)
    assert errors["tracked_share"] == pytest.approx(1.7 / 3, abs=0.01)
    assert errors["tracking_error_deg"] == pytest.approx((8.5 + 52.5 + 42.5) / 2.9, abs=0.5)
    summary = summarise_delays([delay for delay, _ in delays_s])
    assert (summary["never"], summary["p90_s"]) == (1, np.inf)


def test_a_stream_is_scored_without_its_latency(near_scenes):
    example = fb.Dataset(near_scenes)[1]
    offline = fb.Renderer("bsm").render(example.signals.microphones, (60, 0, 0)).binaural
    live = StreamedSystem(fb.StreamRenderer("bsm"), {"check_microphones": True})(example).binaural
    assert np.std(live - offline) < 0.03 * np.std(offline)


def test_the_azimuth_sweep_takes_only_held_out_speakers(near_scenes, tmp_path):
    (tmp_path / "heard-in-training.wav").touch()
    with pytest.raises(fb.InputError, match="none of the test speakers"):
        held_out_speech(fb.Dataset(near_scenes), tmp_path)
    (tmp_path / "voice.wav").touch()
    assert held_out_speech(fb.Dataset(near_scenes), tmp_path) == [tmp_path / "voice.wav"]
