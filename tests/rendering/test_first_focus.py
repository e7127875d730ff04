"""A version-1 model of `focus` sounds as it did in the release."""

from pathlib import Path

import numpy as np
import pytest

import fovbsm_jax as fb

RELEASED = np.load(Path(__file__).parents[1] / "fixtures" / "focus_1_sound.npz")


@pytest.mark.parametrize("mode", ["offline", "streamed"])
def test_the_released_model_gives_the_released_sound(mode):
    recording, wanted = RELEASED["recording"].astype("f4"), RELEASED[mode].astype("f4")
    if mode == "offline":
        heard = fb.Renderer("focus", "aria5", model="focus-1").render(recording).binaural
    else:
        heard = fb.StreamRenderer("focus", "aria5", model="focus-1").process(recording)
    assert 10 * np.log10(np.sum((heard - wanted) ** 2) / np.sum(wanted**2)) < -45
