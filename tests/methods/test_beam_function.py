"""`render_beam` as mathematics: against plain NumPy and finite differences, on a small rig."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fovbsm_jax as fb
from fovbsm_jax.methods.beam.network import BeamNetwork
from fovbsm_jax.methods.model import weights_of, with_weights

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

RATE_HZ, HOP, DIRECTIONS, LENGTH = 2000, 32, 24, 12 * 32
"""Every bin lies below the crossover of MagLS, where the solve has a closed form."""
POSITIONS_M = np.array([[0.1, 0.06, 0.03], [0.1, -0.06, 0.04], [0.0, 0.08, 0], [0.02, -0.08, 0]])
ANGLES_DEG, NEARNESS = np.array([[40.0, -75.0], [10.0, -5.0]]), np.array([2.0, 0.7])
RECORDING = np.random.default_rng(0).normal(size=(4, LENGTH)).astype(np.float32)


def small_rig(positions_m=POSITIONS_M, rate_hz=RATE_HZ):
    array = fb.FreeFieldArray(positions_m)
    return fb.prepare_rig(array, fb.load_hrtf(), rate_hz, DIRECTIONS, 1e-5, near_field=True)


def talkers(angles_deg=ANGLES_DEG, nearness=NEARNESS):
    return fb.Sources(fb.unit_vector(*angles_deg), nearness, np.ones((1, 2)))


@pytest.fixture(scope="module")
def network():
    return fb.load_model("beam").network


@pytest.fixture(scope="module")
def rig():
    return small_rig()


render = jax.jit(fb.render_beam)


def test_the_shipped_network_is_small(network):
    assert sum(x.size for x in weights_of(network).values()) < 20_000


def test_fixed_controls_give_the_weighted_solve_of_plain_numpy(rig):
    """With gates g and one λ, it is BSM for a diffuse field and sources of the powers g/(1-g)."""
    weights = {name: np.zeros_like(x) for name, x in weights_of(BeamNetwork()).items()}
    weights["gate_head.bias"][0] = 0.5
    weights["share_head.bias"][2] = 30
    weights["ear_head.bias"][2:] = -30
    heard = render(with_weights(BeamNetwork(), weights), rig, RECORDING, talkers())

    hz, (directions, nearness, _) = rig.frequencies_hz, talkers()
    grid, grid_ears, steering, ears = (
        np.asarray(x, complex)
        for x in jax.jit(
            lambda: (
                rig.array.steering(hz, rig.grid),
                rig.ears(rig.grid),
                rig.array.steering(hz, directions, nearness),
                rig.ears(directions, nearness=nearness),
            )
        )()
    )
    diffuse = grid @ grid.conj().mT + 0.015 * DIRECTIONS * np.eye(4)
    gate = 0.999 / (1 + np.exp(-1))
    responses = np.einsum("fmk,fmk->fk", steering.conj(), np.linalg.solve(diffuse, steering))
    weighted = (gate / (1 - gate) / responses)[..., None] * steering.conj().mT
    overlap = grid_ears @ grid.conj().mT + ears @ weighted
    filters = overlap @ np.linalg.inv(diffuse + steering @ weighted)

    window, padded = (
        np.sin(np.pi * np.arange(2 * HOP) / (2 * HOP)),
        np.pad(RECORDING, HOP)[HOP:-HOP],
    )
    wanted = np.zeros((2, padded.shape[1]))
    for start in range(0, LENGTH + 1, HOP):
        spectrum = np.fft.rfft(window * padded[:, start : start + 2 * HOP])
        frame = np.fft.irfft(np.einsum("fem,mf->ef", filters, spectrum))
        wanted[:, start : start + 2 * HOP] += window * frame
    assert np.abs(heard - wanted[:, HOP:-HOP]).max() < 1e-3 * np.abs(wanted).max()


def test_gradients_in_weights_places_microphones_and_head_match_finite_differences(
    network, float64
):
    rate_hz = 4000  # With MagLS.
    random = np.random.default_rng(1)
    probe = random.normal(size=(2, LENGTH))

    def loss(x):
        rig = fb.turn_head(small_rig(x["positions"], rate_hz), x["head"])
        sources = talkers(x["angles"], x["nearness"])
        binaural = fb.render_beam(with_weights(network, x["weights"]), rig, RECORDING, sources)
        return jnp.sum(probe * binaural)

    point = {
        "weights": {name: np.float64(x) for name, x in weights_of(network).items()},
        "angles": ANGLES_DEG,
        "nearness": NEARNESS,
        "positions": POSITIONS_M,
        "head": np.array([20.0, 5, -10]),
    }
    both = jax.jit(jax.value_and_grad(loss))
    gradients = both(point)[1]
    for name, step in zip(point, (1e-8, 1e-6, 1e-7, 1e-9, 1e-6), strict=True):
        way = jax.tree.map(lambda x, step=step: step * random.normal(size=x.shape), point[name])
        ends = (jax.tree.map(move, point[name], way) for move in (np.add, np.subtract))
        above, below = (float(both(point | {name: end})[0]) for end in ends)
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradients[name], way)))
        assert slope and slope == pytest.approx((above - below) / 2, rel=1e-3), name


def test_it_is_causal_ignores_the_level_and_keeps_silence_silent(network, rig):
    changed = RECORDING.copy()
    changed[:, 8 * HOP :] *= -3
    heard, other = (render(network, rig, x, talkers()) for x in (RECORDING, changed))
    assert np.array_equal(heard[:, : 7 * HOP], other[:, : 7 * HOP])
    assert not np.allclose(heard[:, 7 * HOP : 8 * HOP], other[:, 7 * HOP : 8 * HOP])
    for gain in np.float32([1e-6, 1e4]):
        scaled = render(network, rig, gain * RECORDING, talkers())
        assert np.abs(scaled / gain - heard).max() < 1e-3 * np.abs(heard).max()
    assert not render(network, rig, 0 * RECORDING, talkers()).any()


def test_sources_may_move_come_and_go_and_be_batched(network, rig):
    frames, still = LENGTH // HOP + 1, talkers()
    elsewhere = talkers(ANGLES_DEG[:, ::-1] + 30)._replace(strengths=np.array([[1.0, 0]]))

    def switching_at(frame):
        later = np.arange(frames) >= frame
        return [
            np.where(later, b.T[..., None], a.T[..., None]).T
            for a, b in zip(still, elsewhere, strict=True)
        ]

    batch = fb.Sources(*map(np.stack, zip(*map(switching_at, (0, 6, frames)), strict=True)))
    batched = jax.jit(jax.vmap(fb.render_beam, (None, None, None, 0)))
    moved, halfway, stayed = batched(network, rig, RECORDING, batch)
    for heard, sources in ((stayed, still), (moved, elsewhere)):
        np.testing.assert_allclose(heard, render(network, rig, RECORDING, sources), atol=2e-3)
    np.testing.assert_allclose(halfway[:, : 5 * HOP], stayed[:, : 5 * HOP], atol=1e-5)
    later = (halfway - moved)[:, 7 * HOP :], (halfway - stayed)[:, 7 * HOP :]
    assert later[0].std() < later[1].std() / 2


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"network": "beam"}, "`network`"),
        ({"recording": RECORDING.T}, "`recording`"),
        ({"sources": np.eye(3)}, "`sources`"),
        ({"sources": fb.Sources(np.ones((0, 3)), np.ones(0), np.ones(0))}, "strength 0"),
        ({"sources": fb.Sources(np.ones((5, 2, 3)), 0.0, 1.0)}, "`sources.directions`"),
        ({"sources": fb.Sources(np.ones((2, 3)), np.ones(3), 1.0)}, "`sources.nearness`"),
    ],
)
def test_a_wrong_argument_is_named(network, rig, change, named):
    arguments = {"network": network, "rig": rig, "recording": RECORDING, "sources": talkers()}
    with pytest.raises(fb.InputError, match=named):
        fb.render_beam(**arguments | change)
