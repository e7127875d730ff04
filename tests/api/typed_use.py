"""What a user's type checker sees through `fb.`. mypy checks this file; it is never run.

An ignore that is not needed is an error here, so each one marks a mistake that must be refused.
"""
# mypy: warn-unused-ignores

from typing import assert_type

import numpy as np

import fovbsm_jax as fb
from fovbsm_jax.rendering.offline import Renderer, Rendering


def right() -> None:
    assert_type(fb.__version__, str)
    renderer = assert_type(fb.Renderer("bsm", fb.load_array("aria5")), Renderer)
    assert_type(renderer.render(np.zeros((5, 16000))), Rendering)
    assert_type(fb.Simulator(fb.load_array("aria5"), fb.load_hrtf()), fb.Simulator)


def wrong() -> None:
    fb.Rendrer("bsm")  # type: ignore[attr-defined]
    fb.Renderer("bsm", rate="16 kHz")  # type: ignore[call-arg]
    fb.Renderer("bsm").rendr()  # type: ignore[attr-defined]
    fb.load_array(5)  # type: ignore[arg-type]
