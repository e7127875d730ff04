"""The terms that `net` learns from, and its fixed front end, against their formulas in NumPy."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checked import call, random_complex
from fixtures.synthetic import TRIANGLE, synthetic_hrtf

import fovbsm_jax as fb
from fovbsm_jax.methods.learning import Batch
from fovbsm_jax.methods.net.crnn import PRESETS, lag_image, salsa_features
from fovbsm_jax.methods.net.learning import NetLearning, cue_losses, doa_loss


@pytest.fixture(scope="module")
def rig():
    return fb.prepare_rig(TRIANGLE, synthetic_hrtf(), directions=40)


def test_the_total_is_the_papers_equation_and_refuses_other_names():
    terms = {"doa": 7.0, "ild": 11.0, "itd": 13.0, "nmse": -17.0}
    assert fb.total_loss(terms) == pytest.approx(0.07 + 0.6 * (11 + 3 * 13) - 3.4)
    ours = fb.LossWeights(cues=2, ild=3, steady=5, treble=7)
    assert fb.total_loss({"ild": 1.0, "steady": 10.0, "treble": 100.0}, ours) == 756
    with pytest.raises(fb.InputError, match="cues"):
        fb.total_loss({"cues": 1.0})


def test_the_cue_losses_are_the_level_and_the_time_by_which_one_ear_is_off(rig):
    angles_deg = np.float32([40, 20])

    @jax.jit
    def losses(left_gain, left_delay_samples):
        direction = fb.unit_vector(*angles_deg)[None]
        first_mic = rig.array.steering(rig.frequencies_hz, direction)[:, 0]
        left = left_gain * jnp.exp(-2j * np.pi * rig.frequencies_hz / 16000 * left_delay_samples)
        wanted = rig.ears(direction)[..., 0] * jnp.stack([left, jnp.ones_like(left)], 1)
        filters = jnp.zeros((257, 2, 3), complex).at[..., 0].set(jnp.conj(wanted / first_mic))
        return cue_losses(rig, filters, angles_deg)

    for gain, delay, ild_db in ((1.0, 0.0, 0), (2.0, 2.0, 6.02), (0.5, -2.0, 6.02)):
        expected = {"ild": ild_db, "itd": abs(delay)}
        assert jax.tree.map(float, losses(gain, delay)) == pytest.approx(expected, abs=0.05)


def test_the_nmse_is_that_of_the_view_and_all_that_a_scene_without_a_talker_teaches(rig):
    signals = np.tile(np.random.default_rng(0).standard_normal((5, 700), np.float32), (2, 1, 1))
    angles_deg, has_talker = np.float32([[30, 10]] * 2), np.float32([1, 0])
    batch = Batch(signals[:, :3], signals[:, 3:], angles_deg, has_talker, np.ones(2))
    view, learning = fb.FieldOfView(20.0, 5.0, 40.0, 50.0), NetLearning(3, PRESETS["compact"])
    network = types.SimpleNamespace(predict=lambda _: jax.tree.map(lambda x: jnp.full(2, x), view))

    @jax.jit
    def losses(rig, batch):
        filters = fb.design_filters(rig, fb.Estimate(fb.soft_mask(view, rig.grid)))
        terms = learning.losses(network, rig, None, batch), learning.doa_losses(network, batch)
        return *terms, filters, fb.stft(batch.microphones[0]), fb.stft(batch.ears[0])

    terms, first_phase, filters, spectra, ears = jax.device_get(losses(rig, batch))
    assert first_phase["doa"].tolist() == terms["doa"].tolist() == pytest.approx([125, 0])
    for cue in ("ild", "itd"):
        assert terms[cue][0] > 0.01 and terms[cue][1] == 0
    output = np.einsum("fem,mtf->etf", filters.conj(), spectra)
    errors = np.where(rig.frequencies_hz < 1500, abs(output - ears), abs(output) - abs(ears))
    expected_db = 10 * np.log10(np.sum(errors**2, 1) / np.sum(abs(ears) ** 2, 1)).mean()
    np.testing.assert_allclose(terms["nmse"], expected_db, atol=1e-3)


def test_the_lag_image_is_the_weighted_cross_correlation():
    random = np.random.default_rng(0)
    features = np.float32(
        np.r_[random.normal(0, 2, (3, 11, 33)), random.uniform(-1, 1, (2, 11, 33))]
    )
    live = random.random((11, 33)) < 0.9
    image = jax.jit(lag_image, static_argnums=(2, 3, 4))(features, live, 2, 5, 4.0)

    level, phases = features[:3].mean(0), np.pi * np.r_[np.zeros((1, 11, 33)), features[3:]]
    before = np.array([level[max(t - 4, 0) : max(t, 1)].max(0) for t in range(11)])
    onsets = np.exp(0.8 * np.minimum(level, 4)) / (1 + np.exp(3.4 - 3.5 * (level - before))) ** 2
    share, lags = np.linspace(0, 1, 33), np.linspace(-4, 4, 5)[:, None, None]
    for step, frames in enumerate((slice(0, 8), slice(8, 11))):
        expected = []
        for weights in (onsets * (share < 0.3) * live, onsets * (share >= 0.3) * live, live):
            for m, n in ((0, 1), (0, 2), (1, 2)):
                terms = weights * np.cos(phases[m] - phases[n] + np.pi * share * lags)
                expected.append(2 * terms[:, frames].sum((1, 2)) / (weights[frames].sum() + 1e-3))
        np.testing.assert_allclose(image[step, :, :9].T, expected, atol=1e-4)


@pytest.mark.parametrize("level", [1e-15, 1.0, 1e15])
def test_features_are_the_papers_at_any_level_and_pass_over_silent_frames(level):
    spectra = random_complex(0, 3, 5, 9)
    logs = np.log(np.abs(spectra))
    nlms = (logs - logs.mean((1, 2), keepdims=True)) / logs.std((1, 2), keepdims=True)
    expected = np.concatenate([nlms, np.angle(spectra[1:] / spectra[:1]) / np.pi])
    silent_frames = ((0, 0), (0, 2), (0, 0))
    features, live = jax.jit(salsa_features)(level * np.pad(spectra, silent_frames))
    np.testing.assert_allclose(features, np.pad(expected, silent_frames), atol=1e-4)
    assert np.sum(live, 1).tolist() == [9] * 5 + [0] * 2


def test_the_doa_loss_is_in_squared_degrees_and_wraps():
    assert call(doa_loss, fb.FieldOfView(179.0, 10.0), np.array([-178.0, 6.0])) == pytest.approx(25)
