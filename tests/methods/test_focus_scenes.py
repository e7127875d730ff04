"""What `focus` finds in simulated scenes, and how a user builds on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fovbsm_jax as fb
from fovbsm_jax.compiling import tuned_jit
from fovbsm_jax.locating.evidence import Evidence
from fovbsm_jax.methods.focus import method
from fovbsm_jax.methods.focus.method import keep_pace, start_pace
from fovbsm_jax.rendering.mixer import make_plan


def angles(segment):
    return [segment.sources[0]["azimuth_deg"], segment.sources[0]["elevation_deg"]]


def test_focus_finds_a_near_talker_and_beats_the_network_which_beats_bsm(
    renderer, simulate, gain_db
):
    near = simulate(fb.Talker(40, 10, 0.5), near_field=True)
    net, focus = (renderer(method).render(near.microphones) for method in ("net", "focus"))
    assert angles(net.segments[0]) == pytest.approx([40, 10], abs=4)
    assert len(focus.segments) == len(focus.segments[0].sources) == 1
    assert angles(focus.segments[0]) == pytest.approx([40, 10], abs=1.5)
    assert focus.segments[0].sources[0]["distance_m"] == pytest.approx(0.5, rel=0.15)
    assert gain_db(focus.binaural, near) > 5 > gain_db(net.binaural, near) > 0.5


def test_the_learned_stage_improves_on_the_search(renderer, near, gain_db):
    plain, learned = (
        renderer(m).render(near.microphones).binaural for m in ("focus-search", "focus")
    )
    assert gain_db(learned, near) > gain_db(plain, near) + 0.3


@pytest.mark.parametrize("place", [(170, 0), (-100, -50), (20, 75)])
def test_focus_searches_the_whole_sphere(renderer, simulate, place):
    segment = renderer("focus").render(simulate(fb.Talker(*place, 0.7)).microphones).segments[0]
    assert fb.unit_vector(*angles(segment)) @ fb.unit_vector(*place) > np.cos(np.radians(4))


def test_focus_finds_two_talkers_at_once(renderer, simulate, gain_db):
    signals = simulate(fb.Talker(45, 0, 0.5), fb.Talker(-35, 0, 0.6))
    result = renderer("focus").render(signals.microphones)
    longest = max(result.segments, key=lambda segment: segment.end_s - segment.start_s)
    assert sorted(s["azimuth_deg"] for s in longest.sources) == pytest.approx([-35, 45], abs=3)
    assert gain_db(result.binaural, signals) > 2.5


def test_focus_finds_no_source_in_diffuse_noise_and_does_no_harm(renderer, simulate, gain_db):
    noise = simulate(diffuse_snr_db=0)
    result = renderer("focus").render(noise.microphones)
    assert [segment.sources for segment in result.segments] == [[]]
    assert gain_db(result.binaural, noise) > 0


def test_focus_updates_at_once_for_a_new_sound_seldom_for_an_old_one_and_never_in_a_pause():
    def evidence(direction):
        onsets = jnp.diag(jnp.eye(3)[direction])[None].astype(jnp.complex64)
        return Evidence(onsets, onsets, jnp.ones(1), onsets, jnp.ones(()))

    keep, pace, updates = jax.jit(keep_pace), start_pace(evidence(0)), []
    for hop in range(100):
        moment = fb.Moment(None, hop < 50, hop, hop % 4)
        pace = keep(pace, evidence(int(hop >= 30)), moment)
        updates += [hop] * bool(pace.due and hop % 4 == 0)
    assert updates == [0, 24, 32]


def test_the_plan_for_an_estimate_of_focus_is_what_the_renderer_uses(renderer, near, monkeypatch):
    engine, wanted = renderer("focus").engine, renderer("focus").render(near.microphones).filters[0]
    estimate = tuned_jit(lambda x, spectra: x.estimator.estimate(x.rig, spectra))(
        engine, fb.stft(near.microphones)
    )

    def plan(estimate):
        """The controls that `plan` takes from it, through the code that the renderer compiled."""
        with monkeypatch.context() as patch:
            patch.setattr(method, "make_plan", lambda rig, searcher, controls: controls)
            controls = engine.estimator.plan(engine.rig, estimate)
        return make_plan(engine, engine.rig, controls, None)

    filters, variation = plan(estimate._replace(weights=1.0 * estimate.weights))
    assert isinstance(estimate, fb.Estimate) and variation is not None
    assert np.linalg.norm(filters - wanted) < 0.03 * np.linalg.norm(wanted)
    assert type(estimate._replace(sources=None)) is fb.Estimate
    # A method that is built on focus starts from zeros, before it has heard anything.
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(plan(_before_sound(estimate))))


def _before_sound(estimate):
    front = estimate.sources._replace(strengths=0 * estimate.sources.strengths)
    zeros = jax.tree.map(jnp.zeros_like, estimate)
    return zeros._replace(
        weights=zeros.weights + 1, sources=front, regularisation=zeros.regularisation + 1e-3
    )
