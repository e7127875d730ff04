"""The losses of `focus`, for plans whose errors are known in closed form."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fovbsm_jax.acoustics.stft import bin_frequencies
from fovbsm_jax.filters.rig import Sources
from fovbsm_jax.methods.focus.learning import SceneSummary, scene_losses
from fovbsm_jax.methods.interface import HISTORY, Plan

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
RIG = types.SimpleNamespace(
    frequencies_hz=bin_frequencies(16000), hop=256, design=types.SimpleNamespace(crossover_bin=48)
)
EARS = np.random.default_rng(0).standard_normal((2, 8192), np.float32)


def db(gain):
    return 20 * np.log10(np.abs(gain))


@jax.jit
def _losses(steady, added, kept, wearer, strength):
    """The microphones are the ears. Each argument but the last is a plain gain."""
    sources = Sources(None, None, jnp.full((1, 1), strength))
    both = jnp.ones((257, 2, 1), complex)

    def varied(gain):
        def variation(spectra):
            later = spectra[:, HISTORY:]
            return gain * later, jnp.full(later.shape[1], kept)

        return variation

    located = SceneSummary(types.SimpleNamespace(sources=sources), both, both, varied(wearer))
    plan = Plan(jnp.broadcast_to(jnp.diag(steady) + 0j, (257, 2, 2)), varied(added))
    return scene_losses(RIG, located, plan, EARS, EARS)


def losses(steady, added=0.0, kept=1.0, wearer=0.0, strength=1.0):
    return jax.tree.map(float, _losses(np.float32(steady), added, kept, wearer, strength))


def test_the_steady_filters_and_the_whole_output_are_each_scored():
    terms = losses([0.5, 0.5], added=0.4)
    expected = {
        "nmse": db(0.1),
        "steady": db(0.5),
        "colouration": -0.75 * db(0.9) - 0.25 * db(0.5),
        "treble": -2 * db(0.9),
    }
    unharmed = dict.fromkeys(("coherence", "band_ild", "output_ild", "ild"), 0)
    assert terms == pytest.approx(expected | unharmed, abs=0.01)


def test_too_much_treble_costs_half_as_much_as_too_little():
    assert losses([2, 2])["treble"] == pytest.approx(db(2), abs=0.01)
    assert losses([0.5, 0.5])["treble"] == pytest.approx(2 * db(2), abs=0.01)


def test_a_louder_ear_is_an_error_of_each_level_difference_that_there_is():
    terms = losses([0.5, 2])
    assert [terms[name] for name in ("ild", "band_ild", "output_ild")] == pytest.approx(
        [db(4)] * 3, abs=0.01
    )
    assert losses([0.5, 2], strength=0.0)["ild"] == 0


def test_the_steady_filters_are_not_blamed_for_the_wearers_frames():
    terms = losses([30, 30], added=0.9, kept=0.0, wearer=0.8)
    assert (terms["nmse"], terms["steady"]) == pytest.approx((db(0.1), db(0.2)), abs=0.01)
