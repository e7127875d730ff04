"""All parts of the solve at once, in each form that is compiled, on a small random problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checked import random_complex, relative_errors

from fovbsm_jax.filters.design import prepare_design
from fovbsm_jax.filters.solve import Columns, solve_variants

pytestmark = pytest.mark.usefixtures("quick_compiling")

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


def ours(case):
    design = prepare_design(case["grid_steering"], case["grid_hrtf"], HZ)
    columns = Columns(case["steering"], case["hrtf"], case["squared"])
    settings = case["regularisation"], case["share"], True, case["variants"]
    filters, variants = solve_variants(design, case["weights"], columns, *settings)
    return jnp.concatenate([filters[None], variants])


def by_the_book(case):
    steering = np.concatenate([case["grid_steering"], case["steering"]], 2)
    ears = np.concatenate([case["grid_hrtf"], case["hrtf"]], 2)
    sets = [case["squared"], *case["variants"]]
    filters = np.zeros((len(sets), len(HZ), 2, 4), complex)
    for variant, k in np.ndindex(filters.shape[:2]):
        target = ears[k]
        if variant == 0 and k >= CROSSOVER_BIN:
            phase = np.angle(filters[0, k - 1].conj() @ steering[k - 1])
            by_magnitude = np.abs(target) * np.exp(1j * phase)
            target = by_magnitude + case["share"][k] * (target - by_magnitude)
        weighted = steering[k] * np.r_[case["weights"] ** 2, sets[variant][k]]
        matrix = weighted @ steering[k].conj().T + np.diag(case["regularisation"][k])
        filters[variant, k] = np.linalg.solve(matrix, weighted @ target.conj().T).T
    return filters


def worst_error(filters, case):
    return relative_errors(np.concatenate(filters), np.concatenate(by_the_book(case))).max()


compiled = jax.jit(ours)


@pytest.mark.parametrize("strength", [0.0, 30.0, 1e7])
def test_one_design_and_its_variants_solve_the_normal_equations(strength):
    case = draw(0, strength)
    assert worst_error(compiled(case), case) < 1e-4


def test_each_member_of_a_batch_solves_its_own():
    cases = [draw(seed) for seed in (1, 2)]
    batch = jax.jit(jax.vmap(ours))(jax.tree.map(lambda *x: np.stack(x), *cases))
    assert max(map(worst_error, batch, cases)) < 1e-4


def test_overwhelming_columns_that_coincide_are_still_reproduced():
    case = draw(3, 1e9)
    case |= {name: case[name][..., [0, 0, 0]] for name in ("steering", "hrtf")}
    variants = np.asarray(compiled(case))[1:]
    heard = variants.conj() @ case["steering"]
    assert np.abs(heard - case["hrtf"]).max() < 0.2 * np.abs(case["hrtf"]).max()


def test_the_gradient_in_every_argument_matches_float64_differences():
    case, probe = draw(4), random_complex(9, 3, 6, 2, 4)
    slopes = jax.jit(jax.grad(lambda case: jnp.sum(ours(case) * probe).real))(case)
    for name, value in case.items():
        step = 1e-6 * random_complex(8, *value.shape)
        step = step if np.iscomplexobj(value) else step.real
        above, below = (by_the_book(case | {name: value + sign * step}) for sign in (1, -1))
        expected = np.sum((above - below) * probe).real / 2
        assert np.sum(slopes[name] * step).real == pytest.approx(expected, rel=2e-3), name
