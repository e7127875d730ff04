import functools
import os
import platform
import time

import jax
import jax.numpy as jnp
import pytest

from fovbsm_jax import compiling
from fovbsm_jax.compiling import compiler_options, tracing


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FOVBSM_CACHE", str(tmp_path))
    return tmp_path


def test_the_folder_depends_on_the_processor_and_not_on_the_hosts_name(cache, monkeypatch):
    first = compiling.open_code_folder()
    monkeypatch.setattr(platform, "node", lambda: "another container")
    assert compiling.open_code_folder() == first
    monkeypatch.setattr(compiling, "_processor", lambda: "other instruction sets")
    assert compiling.open_code_folder() != first


def test_folders_go_when_they_are_idle_or_too_large_and_nothing_else_does(cache, monkeypatch):
    monkeypatch.setattr(compiling, "MOST_BYTES", 250)
    days = {f"code-{k:016x}": age for k, age in enumerate((1, 2, 3, 40))} | {"code-mine": 99}
    for name, age in days.items():
        (cache / name).mkdir()
        (cache / name / "entry").write_bytes(bytes(100 * (age < 40)))
        os.utime(cache / name, (time.time() - 86400 * age,) * 2)
    current = compiling.open_code_folder()
    assert [(cache / name).exists() for name in days] == [True, True, False, False, True]
    (current / "entry").write_bytes(bytes(300))
    assert not list(compiling.open_code_folder().iterdir())


def test_a_stored_function_announces_its_compiling_once_and_works_inside_jit(cache, monkeypatch):
    monkeypatch.setattr(compiling, "_folder", cache)
    announced = []
    for hasty, count in ((True, 1), (True, 1), (False, 2)):
        with compiling.compiling(hasty, lambda: announced.append(1)):
            assert compiling.stored_jit(jnp.negative)(jnp.ones(())) == -1
        assert len(announced) == count
    assert jax.jit(compiling.stored_jit(jnp.negative))(2.0) == -2
    assert jax.jit(lambda: tracing())() and not tracing()


def test_a_trace_is_not_reused_at_another_matmul_precision(cache, monkeypatch):
    monkeypatch.setattr(compiling, "_folder", cache)
    product, announced = compiling.stored_jit(jnp.matmul), []
    for precision, count in (("highest", 1), ("bfloat16", 2), ("highest", 2)):
        listening = compiling.compiling(True, lambda: announced.append(1))
        with jax.default_matmul_precision(precision), listening:
            product(jnp.ones(2), jnp.ones(2))
        assert len(announced) == len(list(cache.glob("*.hasty"))) == count


def test_an_option_that_xla_lacks_costs_no_other(monkeypatch):
    monkeypatch.setitem(compiling._HASTY, "xla_of_another_version", True)
    hasty = compiler_options(hasty=True)
    assert hasty["xla_backend_optimization_level"] == 0 and "xla_of_another_version" not in hasty


def test_a_function_that_was_compiled_ahead_from_shapes_is_not_compiled_again(cache, monkeypatch):
    double, announced = compiling.stored_jit(functools.partial(jnp.tile, reps=2)), []
    shape = jax.ShapeDtypeStruct((3,), jnp.float32)
    assert double.ahead(shape) is None
    monkeypatch.setattr(compiling, "_folder", cache)
    with compiling.compiling(True, lambda: announced.append(1)):
        assert double.ahead(shape).shape == (6,)
        assert double(jnp.arange(3.0)).tolist() == [0, 1, 2, 0, 1, 2]
    assert len(announced) == 1
