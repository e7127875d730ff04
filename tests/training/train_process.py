"""`fovbsm train` for tests, on loopback alone. Commands that THEN separates run one by one.

The process is killed at the file operation in KILL_AT, or gets one SIGTERM at that in TERM_AT.
"""

import functools
import gc
import itertools
import os
import re
import signal
import sys

from jax._src.lib import _jax

from fovbsm_jax.cli.main import main

SIGNALS = {"KILL_AT": signal.SIGKILL, "TERM_AT": signal.SIGTERM}
pending = {number: os.environ[name] for name, number in SIGNALS.items() if name in os.environ}


def signal_at_the_chosen_operation(event, arguments):
    for number, operation in list(pending.items()):
        watched = event in ("open", "os.rename", "os.remove")
        if watched and re.search(operation, f"{event} {arguments[0]}") and pending.pop(number, 0):
            os.kill(os.getpid(), number)


if __name__ == "__main__":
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
