"""Joining a cluster, and noticing accelerators that its processes leave idle."""

import os
import re
import socket
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from fovbsm_jax.errors import InputError, InputWarning

_BIND_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"
_GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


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
