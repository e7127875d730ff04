import json

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.special
import sofar
import soundfile

import fovbsm_jax as fb
from fovbsm_jax.filters.ambisonics import ambisonic_encoder, harmonics
from fovbsm_jax.rendering.mixer import glide

spaudiopy = pytest.importorskip("spaudiopy")


@pytest.fixture(autouse=True)
def _function_that_scipy_renamed(monkeypatch):
    def sph_harm(m, n, azimuth, zenith):
        return scipy.special.sph_harm_y(n, m, zenith, azimuth)

    monkeypatch.setattr(scipy.special, "sph_harm", sph_harm, raising=False)


def ambix(directions, order):
    """spaudiopy's harmonics, as (channel, direction), scaled so that the first is 1."""
    x, y, z = np.asarray(directions, float).T
    n3d = spaudiopy.sph.sh_matrix(order, np.arctan2(y, x), np.arccos(z), "real")
    return np.sqrt(4 * np.pi) * spaudiopy.sph.n3d_to_sn3d(n3d.T)


@pytest.fixture(scope="module")
def first_order(renderer):
    return renderer("bsm-tuned", ambisonics=1)


def test_the_channels_are_ambix_up_to_the_fifth_order():
    directions = np.vstack([fb.unit_vector(40.0, 20.0), fb.fibonacci_grid(50)])
    gains = jax.jit(lambda: harmonics(5, 16000).at([0.0, 3000, 8000], directions))()
    np.testing.assert_allclose(gains[1, :4, 0], [1, 0.6040, 0.3420, 0.7198], atol=1e-4)
    np.testing.assert_allclose(gains, np.tile(ambix(directions, 5), (3, 1, 1)), atol=1e-5)


def test_the_head_turns_the_scene_and_distance_changes_nothing(first_order):
    @jax.jit
    def gains(rig):
        return fb.turn_head(rig, [30, 0, 0]).ears(fb.unit_vector(70.0, 20.0)[None], nearness=3.0)

    wanted = np.tile(ambix([fb.unit_vector(40.0, 20.0)], 1), (257, 1, 1))
    np.testing.assert_allclose(gains(first_order.engine.rig), wanted, atol=1e-5)


@pytest.mark.parametrize("regularisation", [None, 0.1])
def test_the_encoder_is_least_squares_with_a_flat_diffuse_response(first_order, regularisation):
    rig = first_order.engine.rig
    steering = np.asarray(rig.array.steering(rig.frequencies_hz, rig.grid), complex)
    gram = steering @ steering.conj().mT + (regularisation or 4) * np.eye(5)
    plain = np.linalg.solve(gram, steering @ ambix(rig.grid, 1).T).mT
    ka = 2 * np.pi * rig.frequencies_hz[1:] * 0.0875 / 343
    modes = np.abs([spaudiopy.sph.mode_strength(n, ka, "rigid") for n in (0, 1, 1, 1)]).T ** 2
    powers = np.mean(np.abs(plain.conj() @ steering) ** 2, 2)[1:] * [1, 3, 3, 3]
    wanted = plain[1:] * np.sqrt(modes.sum(1) / np.sum(modes * powers, 1))[:, None, None]
    encoder = jax.jit(ambisonic_encoder)(rig, regularisation)
    np.testing.assert_allclose(encoder[1:], wanted, atol=2e-3)


def test_files_streams_and_exported_filters_agree_and_are_in_time(
    fovbsm, first_order, near, tmp_path
):
    signals, options = near.microphones[:, :16000], ("--ambisonics", 1, "--yaw", 20)
    soundfile.write("a.wav", signals.T, 16000, "FLOAT")
    wanted = first_order.render(signals, (20, 0, 0)).binaural
    assert np.argmax(scipy.signal.correlate(wanted[0], signals.mean(0))) in range(15995, 16004)
    for flags in ((), ("--stream",)):
        assert fovbsm("render", "a.wav", "b.wav", "--method", "bsm-tuned", *options, *flags) == (
            0,
            "",
        )
        assert soundfile.info("b.wav").format == "WAV"  # WAVEX would say that it is quadraphonic.
        assert np.std(soundfile.read("b.wav")[0].T - wanted) < 0.01 * np.std(wanted)
    for name in ("f.sofa", "f.wav"):
        assert fovbsm("export", name, "--rate", 16000, *options) == (0, "")
    taps = sofar.read_sofa("f.sofa", verbose=False).Data_IR
    np.testing.assert_allclose(soundfile.read("f.wav")[0].T.reshape(5, 4, -1), taps, atol=1e-7)
    assert json.loads((tmp_path / "f.json").read_text())["channels"][6] == {
        "microphone": 1,
        "acn": 2,
    }
    output = scipy.signal.fftconvolve(taps, signals[:, None], axes=2).sum(0)[:, 256:16256]
    assert np.std(output - wanted) < 1e-3 * np.std(wanted)


def test_a_channel_glides_to_the_opposite_sign_through_zero():
    filters, spectra = np.ones((9, 4, 5), complex), np.ones((5, 4, 9), complex)
    np.testing.assert_allclose(glide(filters, -filters, 0.25, spectra), filters / 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"ambisonics": order}, "an order from 1 to 5") for order in (0, 6, 1.5, True, "3")),
        ({"ambisonics": 1, "hrtf": "mine.sofa"}, "takes no hrtf"),
        ({"ambisonics": 1, "method": "focus-search"}, "focus-search.* no Ambisonics"),
        ({"ambisonics": 1, "voice": "auto"}, "with no voice"),
    ],
)
def test_what_cannot_give_ambisonics_is_refused_by_name(options, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.prepare_engine(**{"method": "bsm-tuned"} | options)
