"""All parts of the solve at once, in each form that is compiled, on a small random problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checked import random_complex, relative_errors
from reference import reference_filters

from fovbsm_jax.filters.solve import Columns, prepare_design, solve_variants

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
in_both_forms = pytest.mark.parametrize("magls", ["chain", "parallel"])

HZ, CROSSOVER_BIN = np.arange(6) * 600.0, 3
STEERING, EARS = random_complex(0, 6, 4, 12), random_complex(1, 6, 2, 12)


def draw(seed, strength=30.0):
    uniform = np.random.default_rng(seed).uniform
    return {
        "weights": uniform(0.2, 1, 12),
        "steering": random_complex(seed + 2, 6, 4, 3),
        "hrtf": random_complex(seed + 3, 6, 2, 3),
        "squared": strength * uniform(0, 1, (6, 3)),
        "regularisation": 10 ** uniform(-2, 2, (6, 4)),
        "share": uniform(0, 1, 6),
        "variants": strength * uniform(0, 1, (2, 6, 3)) * [1, 0, 1],
        "grid_steering": STEERING,
        "grid_hrtf": EARS,
    }


def ours(case, magls):
    design = prepare_design(case["grid_steering"], case["grid_hrtf"], HZ, magls=magls)
    columns = Columns(case["steering"], case["hrtf"], case["squared"])
    settings = case["regularisation"], case["share"], True, case["variants"]
    filters, variants = solve_variants(design, case["weights"], columns, *settings)
    return jnp.concatenate([filters[None], variants])


def by_the_book(case, magls):
    steering = np.concatenate([case["grid_steering"], case["steering"]], 2)
    ears = np.concatenate([case["grid_hrtf"], case["hrtf"]], 2)
    bsm = reference_filters(case["grid_steering"], case["grid_hrtf"], None, HZ)
    sets = [case["squared"], *case["variants"]]
    filters = np.zeros((len(sets), len(HZ), 2, 4), complex)
    for variant, k in np.ndindex(filters.shape[:2]):
        target = ears[k]
        if variant == 0 and k >= CROSSOVER_BIN:
            leading, at = (filters[0], k - 1) if magls == "chain" else (bsm, k)
            phase = np.angle(leading[at].conj() @ steering[at])
            by_magnitude = np.abs(target) * np.exp(1j * phase)
            target = by_magnitude + case["share"][k] * (target - by_magnitude)
        weighted = steering[k] * np.r_[case["weights"] ** 2, sets[variant][k]]
        matrix = weighted @ steering[k].conj().T + np.diag(case["regularisation"][k])
        filters[variant, k] = np.linalg.solve(matrix, weighted @ target.conj().T).T
    return filters


def worst_error(filters, case, magls):
    return relative_errors(np.concatenate(filters), np.concatenate(by_the_book(case, magls))).max()


compiled = jax.jit(ours, static_argnums=1)


@in_both_forms
@pytest.mark.parametrize("strength", [0.0, 30.0, 1e7])
def test_one_design_and_its_variants_solve_the_normal_equations(strength, magls):
    case = draw(0, strength)
    assert worst_error(compiled(case, magls), case, magls) < 1e-4


@in_both_forms
def test_each_member_of_a_batch_solves_its_own(magls):
    cases = [draw(seed) for seed in (1, 2)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *cases)
    batch = jax.jit(jax.vmap(lambda case: ours(case, magls)))(stacked)
    assert max(worst_error(*pair, magls) for pair in zip(batch, cases, strict=True)) < 1e-4


def test_overwhelming_columns_that_coincide_are_still_reproduced():
    case = draw(3, 1e9)
    case |= {name: case[name][..., [0, 0, 0]] for name in ("steering", "hrtf")}
    variants = np.asarray(compiled(case, "chain"))[1:]
    heard = variants.conj() @ case["steering"]
    assert np.abs(heard - case["hrtf"]).max() < 0.2 * np.abs(case["hrtf"]).max()


@in_both_forms
def test_the_gradient_in_every_argument_matches_float64_differences(magls):
    case, probe = draw(4), random_complex(9, 3, 6, 2, 4)
    slopes = jax.jit(jax.grad(lambda case: jnp.sum(ours(case, magls) * probe).real))(case)
    for name, value in case.items():
        step = 1e-6 * random_complex(8, *value.shape)
        step = step if np.iscomplexobj(value) else step.real
        above, below = (by_the_book(case | {name: value + sign * step}, magls) for sign in (1, -1))
        expected = np.sum((above - below) * probe).real / 2
        assert np.sum(slopes[name] * step).real == pytest.approx(expected, rel=2e-3), name
