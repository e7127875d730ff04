"""`fovbsm train` for tests, on loopback alone. Commands that THEN separates run one by one.

The process is killed at the file operation in KILL_AT, or gets one SIGTERM at that in TERM_AT.
The compiled step is written to the file PROGRAM_TO.
"""

import functools
import gc
import itertools
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
from flax import nnx
from jax._src.lib import _jax
from shortcuts import take_shortcuts

import fovbsm_jax as fb
from fovbsm_jax.cli.main import main
from fovbsm_jax.training import loop

SIGNALS = {"KILL_AT": signal.SIGKILL, "TERM_AT": signal.SIGTERM}
pending = {number: os.environ[name] for name, number in SIGNALS.items() if name in os.environ}


class Short(nnx.Module):
    """A user's method whose mistake shows only once it has been prepared and traced."""

    def __init__(self):
        self.level = nnx.Param(np.ones(3))

    def prepare(self, rig):
        assert np.asarray(rig.grid + 1).any()
        return self

    def estimate(self, rig, spectra):
        return fb.Estimate(self.level[...])


def signal_at_the_chosen_operation(event, arguments):
    for number, operation in list(pending.items()):
        watched = event in ("open", "os.rename", "os.remove")
        if watched and re.search(operation, f"{event} {arguments[0]}") and pending.pop(number, 0):
            os.kill(os.getpid(), number)


def writing_the_step(function, compiled=loop._compiled, **options):
    jitted = compiled(function, **options)

    def step(*arguments):
        program = jitted.lower(*arguments).compile()
        Path(os.environ["PROGRAM_TO"]).write_text(program.as_text(), encoding="utf-8")
        return program(*arguments[:3])

    return step if function.__name__ == "step" else jitted


if __name__ == "__main__":
    take_shortcuts()
    if "PROGRAM_TO" in os.environ:
        loop._compiled = writing_the_step
    gc.disable()  # The process is brief, and collecting would slow its tracing.
    # Gloo would listen on whatever the machine's name resolves to.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    if pending:
        sys.addaudithook(signal_at_the_chosen_operation)
    for separator, words in itertools.groupby(sys.argv[1:], lambda word: word == "THEN"):
        if not separator:
            print("exit code", code := main(["train", *words]), flush=True)
    sys.exit(code)
