"""A run on several processes: joining them, and agreeing on their folder and on when to stop."""

import os
import re
import secrets
import signal
import socket
import threading
import time
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.atomic import write_text
from fovbsm_jax.io.paths import Location
from fovbsm_jax.training.sharding import distribute

_BIND_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"
_GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_LOOK_FOR_S = 5.0
"""A network file system can take a moment to show a new file to its other clients."""

_any = jax.jit(jnp.any)


def bind_address(coordinator: str) -> str | None:
    """Where process 0 listens. None leaves it to JAX: its variable, or else every interface.

    An address in digits, or localhost, is kept to. A host's name is not, since on its own host
    it often stands for a loopback address, which the other hosts cannot reach.
    """
    host = coordinator.rpartition(":")[0]
    exact = host == "localhost" or re.fullmatch(r"[\d.]+|\[.+\]", host)
    return coordinator if exact and not os.environ.get(_BIND_VARIABLE) else None


def join_cluster(coordinator: str | None, process: str | None, detect: bool) -> None:
    """Join the cluster that is given as HOST:PORT and i/N, or with `detect` the one JAX finds."""
    if coordinator or process or detect:
        # That service swallows SIGTERM, and leaves it to the program to ask whether one came.
        jax.config.update("jax_enable_preemption_service", False)
    if coordinator or process:
        numbers = re.fullmatch(r"([0-9]+)/([0-9]+)", process or "")
        address = re.fullmatch(r"[^/\s]+:([0-9]+)", coordinator or "")
        if not (address and numbers and int(numbers[1]) < int(numbers[2])):
            raise InputError("give both --coordinator HOST:PORT and --process i/N, with i below N.")
        if not 0 < int(address[1]) < 2**16:
            raise InputError(f"--coordinator {coordinator}: a port is from 1 to 65535.")
        jax.distributed.initialize(
            coordinator,
            int(numbers[2]),
            int(numbers[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=bind_address(address[0]),
        )
    elif detect:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                "no cluster was detected. Give --coordinator and --process."
            ) from error
    if jax.process_count() > 1:
        # On CPUs the first collective waits 30 s at most, and the processes drift apart from here.
        multihost_utils.sync_global_devices("joined")


def visible_gpus() -> int:
    """How many GPUs this process was given, whether JAX has opened them or not."""
    for name in _GPU_VARIABLES:
        if (listed := os.environ.get(name)) is not None:
            return sum(bool(re.match(r"\s*(\d|GPU-|MIG-)", each)) for each in listed.split(","))
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def idle_gpus(hosts: np.ndarray, visible: np.ndarray, used: np.ndarray) -> int:
    """The GPUs that no process uses, from each one's host and the GPUs that it sees and uses."""
    on_hosts = (hosts == host for host in np.unique(hosts))
    return sum(max(int(visible[here].max() - used[here].sum()), 0) for here in on_hosts)


def warn_of_idle_devices() -> None:
    """Every process must call it, and process 0 warns."""
    used = sum(device.platform == "gpu" for device in jax.local_devices())
    host = zlib.crc32(socket.gethostname().encode()) >> 1
    mine = np.array([host, visible_gpus(), used], np.int32)
    everyone = multihost_utils.process_allgather(mine) if jax.process_count() > 1 else mine
    idle = idle_gpus(*np.reshape(everyone, (-1, 3)).T)
    if idle and jax.process_index() == 0:
        way_out = (
            "Under Slurm and Open MPI, JAX gives each process one GPU: start one process for each."
            if used
            else "JAX runs without them: install its build for your GPU."
        )
        warnings.warn(f"{idle} of the job's GPUs go unused. {way_out}", InputWarning, stacklevel=2)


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
