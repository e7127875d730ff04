"""Where a coordinator listens, and which GPUs a job leaves idle. No cluster is started here."""

import numpy as np
import pytest

from fovbsm_jax.errors import InputWarning
from fovbsm_jax.training.cluster import bind_address, idle_gpus, visible_gpus, warn_of_idle_devices


def test_the_coordinator_binds_to_an_address_but_not_to_a_name_nor_over_the_variable(monkeypatch):
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    for exact in ("127.0.0.1:1234", "localhost:1234", "[::1]:1234"):
        assert bind_address(exact) == exact
    assert bind_address("node0:1234") is None
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.1:1234")
    assert bind_address("localhost:1234") is None


@pytest.mark.parametrize(
    ("hosts", "visible", "used", "idle"),
    [
        ([1, 2], [4, 4], [1, 1], 6),
        ([1, 1, 1, 1], [4] * 4, [1] * 4, 0),
        ([1, 1], [1, 1], [1, 1], 0),
        ([1], [8], [8], 0),
    ],
)
def test_idle_gpus_are_counted_host_by_host(hosts, visible, used, idle):
    assert idle_gpus(*map(np.array, (hosts, visible, used))) == idle


def test_gpus_that_jax_does_not_use_bring_a_warning(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    assert visible_gpus() == 0
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(64))))
    with pytest.warns(InputWarning, match="of the job's GPUs go unused"):
        warn_of_idle_devices()
