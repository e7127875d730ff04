"""Each released model of `focus` sounds as it did in its release."""

from pathlib import Path

import numpy as np
import pytest

import fovbsm_jax as fb

FIXTURES = Path(__file__).parents[1] / "fixtures"
SOUNDS = {"focus-1": "focus_1_sound.npz", "focus": "focus_2_sound.npz"}


@pytest.mark.parametrize("mode", ["offline", "streamed"])
@pytest.mark.parametrize("model", SOUNDS)
def test_the_released_model_gives_the_released_sound(model, mode):
    released = np.load(FIXTURES / SOUNDS[model])
    recording, wanted = released["recording"].astype("f4"), released[mode].astype("f4")
    if mode == "offline":
        heard = fb.Renderer("focus", "aria5", model=model).render(recording).binaural
    else:
        heard = fb.StreamRenderer("focus", "aria5", model=model).process(recording)
    assert 10 * np.log10(np.sum((heard - wanted) ** 2) / np.sum(wanted**2)) < -45
