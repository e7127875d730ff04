"""Each pure function works under `jit`, `vmap` and `grad` together, and at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checked import random_complex
from fixtures.synthetic import TRIANGLE, synthetic_hrtf

from fovbsm_jax.acoustics import directions, numerics, steering
from fovbsm_jax.acoustics.harmonics import spherical_harmonics
from fovbsm_jax.acoustics.stft import istft, stft
from fovbsm_jax.filters import apply, masks
from fovbsm_jax.filters.solve import prepare_design, solve
from fovbsm_jax.methods.net.crnn import salsa_features
from fovbsm_jax.metrics import cues
from fovbsm_jax.metrics.nmse import nmse_db

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

HZ, GRID = np.linspace(0, 4000, 9), directions.fibonacci_grid(8)
MICS = TRIANGLE.positions_m.copy()  # JAX remembers the precision in which it first met an array.
PAIR, SPECTRA = random_complex(0, 9, 2), random_complex(1, 3, 4, 9)
FILTERS, WAVES = random_complex(2, 9, 2, 3), random_complex(3, 9, 3, 8)
SIGNALS = random_complex(4, 3, 20).real


def view(x):
    return masks.FieldOfView(*(30 * x for _ in range(4)))


def mixed(x, values):
    """Values that change in direction and not in scale alone, and are zero for x = 0."""
    return x * values + x**2 * np.roll(values, 1)


FUNCTIONS = {
    "angles_deg": lambda x: directions.angles_deg(mixed(x, GRID)),
    "to_head_frame": lambda x: directions.to_head_frame(GRID, x * np.array([50, 20, 10])),
    "harmonics": lambda x: spherical_harmonics(directions.unit_vector(9 * x, 90 - 9 * x)[None], 3),
    "free_field": lambda x: steering.free_field_steering(x * MICS, HZ, GRID, x),
    "open_sphere": lambda x: steering.open_sphere_steering(x * MICS, HZ, GRID, 4),
    "rigid_sphere": lambda x: steering.rigid_sphere_steering(MICS, 0.1, x * HZ, GRID, x, 4),
    "responses": lambda x: synthetic_hrtf().at(HZ, directions.unit_vector(50 * x, 0.0)[None]),
    "stft": lambda x: (stft(x * SIGNALS, 8), istft(x * SPECTRA, 20)),
    "guards": lambda x: [f(mixed(x, PAIR)) for f in (numerics.safe_abs, numerics.normalise)],
    "masks": lambda x: (masks.hard_mask(view(x), GRID, x), masks.soft_mask(view(x), GRID)),
    "solve": lambda x: solve(prepare_design(WAVES, mixed(x, WAVES[:, :2]), HZ), x + GRID[:, 0]),
    "apply": lambda x: (
        apply.apply_filters(x * FILTERS, SPECTRA),
        apply.convolve(x * FILTERS, x * SIGNALS),
    ),
    "nmse": lambda x: nmse_db(mixed(x, SPECTRA), x * SPECTRA, HZ),
    "cues": lambda x: (
        cues.cue_errors(mixed(x, PAIR), PAIR, HZ) | {"itd_us": x},  # The hard ITD moves in steps.
        cues.soft_itd_samples(mixed(x, PAIR), HZ),
    ),
    "features": lambda x: salsa_features(mixed(x, SPECTRA))[0],
}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_batched_compiled_gradient_matches_differences_and_is_finite_at_zero(name):
    def projected(x):
        leaves = jax.tree.leaves(FUNCTIONS[name](x))
        return sum(jnp.sum(leaf * random_complex(5, *leaf.shape)).real for leaf in leaves)

    points = np.array([0.7, 0.7 + 1e-6, 0.7 - 1e-6, 0.0])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(projected)))(points))
    assert np.isfinite([values, slopes]).all() and slopes[0] != 0
    assert slopes[0] == pytest.approx((values[1] - values[2]) / 2e-6, rel=1e-5)
