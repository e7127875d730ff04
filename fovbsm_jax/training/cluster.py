"""What the processes of a run must agree on: their folder, and the step at which to stop."""

import secrets
import signal
import threading
import time
from contextlib import suppress
from types import FrameType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import write_text
from fovbsm_jax.io.locations import Location
from fovbsm_jax.training.sharding import distribute

_LOOK_FOR_S = 5.0
"""A network file system can take a moment to show a new file to its other clients."""

_any = jax.jit(jnp.any)


def any_process(flag: bool) -> Any:
    """Whether any process says so. All must ask, and only `bool` of the answer waits for them."""
    if jax.process_count() == 1:
        return flag
    return _any(distribute(np.full(jax.local_device_count(), flag), split=True))


def _appears(path: Location) -> bool:
    deadline = time.monotonic() + _LOOK_FOR_S
    while time.monotonic() < deadline:
        with suppress(OSError):  # Listing the folder renews what a client has cached of it.
            if any(entry.name == path.name for entry in path.parent.iterdir()):
                return True
        time.sleep(0.1)
    return False


def require_shared(folder: Location) -> None:
    """Raise on every process unless all see the file that process 0 puts in `folder`."""
    if jax.process_count() == 1:
        return
    first, existed = jax.process_index() == 0, folder.exists()
    token = multihost_utils.broadcast_one_to_all(np.int32(secrets.randbits(31)))
    marker, failure = folder / f".shared-{int(token)}", None
    if first:
        try:
            write_text(marker, "")
        except InputError as error:
            failure = error
    if any_process(failure is not None):
        raise failure or InputError(
            f"{folder}: process 0 cannot write here. Choose another folder."
        )
    sees = np.ravel(multihost_utils.process_allgather(np.bool_(_appears(marker))))
    if first:
        marker.unlink()
    if not sees.all():
        if first and not existed:
            with suppress(OSError):
                folder.rmdir()
        blind = ", ".join(map(str, np.flatnonzero(~sees)))
        raise InputError(
            f"{folder}: process {blind} cannot see what process 0 writes to its run's folder. "
            "Give all processes one folder, on a shared file system or in a bucket."
        )


class Terminated(SystemExit):
    """The run has saved and stopped on SIGTERM. Uncaught, the process exits as a shell reports."""

    exit_code = 128 + signal.SIGTERM

    def __init__(self, step: int) -> None:
        super().__init__(self.exit_code)
        self.step = step


class Termination:
    """Within this context, SIGTERM sets `requested` and does nothing else.

    It replaces any handler of `jax.distributed`, which would let the run go on. Python lets only
    the main thread set a handler, so on any other the signal keeps its meaning.
    """

    requested = False

    def __enter__(self) -> Self:
        self._listens = threading.current_thread() is threading.main_thread()
        if self._listens:
            self._before = signal.signal(signal.SIGTERM, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        if self._listens:
            signal.signal(signal.SIGTERM, self._before or signal.SIG_DFL)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.requested = True

    def vote(self) -> Any:
        """Whether any process has had the signal, as `any_process` answers."""
        return any_process(self.requested)
