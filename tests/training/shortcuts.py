"""Work that a test's runs need not repeat: tracing the same step, and drawing the curves."""

import functools

from fovbsm_jax.training import loop, progress
from fovbsm_jax.training.step import Trainer


@functools.cache
def shared_trainer(*arguments):
    """JAX keeps a trace for as long as its function lives, and a bound method is new each time."""
    trainer = Trainer(*arguments)
    for name in ("initial_state", "summarise", "losses", "step"):
        setattr(trainer, name, getattr(trainer, name))
    return trainer


def take_shortcuts(patch=setattr):
    patch(loop, "Trainer", shared_trainer)
    patch(progress, "_draw_curves", lambda *_: None)
