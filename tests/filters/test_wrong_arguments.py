"""Each public function of the core names the argument that it cannot use, and the right form."""

import jax
import numpy as np
import pytest
from fixtures.synthetic import TRIANGLE, synthetic_hrtf

import fovbsm_jax as fb
from fovbsm_jax.filters.rig import design_variants

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

HZ, GRID, MICS = np.linspace(0, 4000, 9), fb.fibonacci_grid(8), TRIANGLE.positions_m
FILTERS, WAVES, EARS = np.ones((9, 2, 3)), np.ones((9, 3, 8)), np.ones((9, 2, 8))
TALKER = fb.Sources(GRID[:2], np.ones(2), np.ones((1, 2)))

MISTAKES = {
    r"`count` is 0, but must be an integer": lambda _: fb.fibonacci_grid(0),
    r"`azimuth_deg` \(2,\) and `elevation_deg` \(3,\)": lambda _: fb.unit_vector(HZ[:2], HZ[:3]),
    r"`directions` .* \(3, 8\), but must be \(\.\.\., 3\)": lambda _: fb.angles_deg(GRID.T),
    r"`rate_hz` is 16000\.0": lambda _: fb.bin_frequencies(16000.0),
    r"`signal` .* looks like \(sample, channel\)": lambda _: fb.stft(np.ones((1000, 5))),
    r"`hop` is 0": lambda _: fb.stft(np.ones(1000), 0),
    r"`spectra` .* must be \(\.\.\., frame, bin\)": lambda _: fb.istft(np.ones(257), 10),
    r"`positions_m` .* \(mic, 3\)": lambda _: fb.free_field_steering(MICS[:, :2], HZ, GRID),
    r"`nearness` .* \(direction=8\)": lambda _: fb.free_field_steering(MICS, HZ, GRID, HZ),
    r"`frequencies_hz` .* must be \(bin\)": lambda _: fb.open_sphere_steering(MICS, 1e3, GRID),
    r"`radius_m` .* one number": lambda _: fb.rigid_sphere_steering(MICS, HZ, HZ, GRID),
    r"`directions` has the shape \(3,\)": lambda _: synthetic_hrtf().at(HZ, GRID[0]),
    r"`microphones` is \[1, 3\], .* from 0 to 2": lambda _: TRIANGLE.select([1, 3]),
    r"`view.azimuth_deg` \(9,\) .* jax\.vmap": lambda _: fb.soft_mask(fb.FieldOfView(HZ), GRID),
    r"`spectra` .* \(mic=3, frame, bin=9\)": lambda _: fb.apply_filters(FILTERS, WAVES),
    r"`steering` .* \(bin=9, mic=3, direction\)": lambda _: fb.reproduced_hrtf(FILTERS, EARS),
    r"`filters` .* all of an STFT's bins": lambda _: fb.fir_taps(FILTERS.swapaxes(0, 1)),
    r"`signals` .* \(mic=3, sample\)": lambda _: fb.convolve(FILTERS, np.ones((2, 50))),
    r"`hrtf` .* \(bin=9, ear, direction=8\)": lambda _: fb.prepare_design(WAVES, FILTERS, HZ),
    r"`regularisation` must be 0 or more": lambda _: fb.prepare_design(WAVES, EARS, HZ, -1),
    r"`array` is a str. .* fb\.load_array": lambda _: fb.prepare_rig("aria5", synthetic_hrtf()),
    r"`hrtf` is a str. .* fb\.load_hrtf": lambda _: fb.prepare_rig(TRIANGLE, "ears.sofa"),
    r"`directions` is 2, .* least 3": lambda _: fb.prepare_rig(TRIANGLE, synthetic_hrtf(), 500, 2),
    r"`head_deg` .* must be \(3\)": lambda rig: fb.turn_head(rig, 30.0),
    r"`directions` .* \(direction, 3\)\.": lambda rig: rig.ears(GRID[0]),
    r"`estimate` must be an Estimate": lambda rig: fb.design_filters(rig, np.ones(8)),
    r"`estimate.weights` .* jax\.vmap": lambda rig: fb.design_filters(rig, fb.Estimate(EARS[0])),
    r"`estimate.regularisation` .* \(bin=9, mic=3\)": lambda rig: fb.design_filters(
        rig, fb.Estimate(regularisation=np.ones((3, 9)))
    ),
    r"`estimate.sources.strengths` .* \(bin=9, source=2\)": lambda rig: fb.design_filters(
        rig, fb.Estimate(sources=TALKER._replace(strengths=np.ones((2, 9))))
    ),
    r"`columns.hrtf` .* \(bin=9, ear=2, column=8\)": lambda rig: fb.design_filters(
        rig, columns=fb.Columns(WAVES, WAVES, np.ones((1, 8)))
    ),
    r"`phase_share` .* \(bin=9\)": lambda rig: fb.solve(rig.design, phase_share=np.ones(4)),
    r"`strengths` .* \(variant, bin=9, source=2\)": lambda rig: design_variants(
        rig, fb.Estimate(sources=TALKER), np.ones((9, 2))
    ),
}


@pytest.fixture(scope="module")
def rig():
    """Shapes alone, so that nothing is compiled."""
    return jax.eval_shape(lambda: fb.prepare_rig(TRIANGLE, synthetic_hrtf(), 500, 8))


@pytest.mark.parametrize("message", MISTAKES, ids=range(len(MISTAKES)))
def test_a_wrong_argument_is_named_with_its_right_form(rig, message):
    with pytest.raises(fb.InputError, match=message):
        jax.eval_shape(MISTAKES[message], rig)
