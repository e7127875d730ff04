"""Settings and fixtures that every test folder shares."""

import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

_SLOWEST_FOLDERS_FIRST = ("training", "methods", "rendering", "api", "evaluation", "microphones")


def _set_here_and_in_children(name, value):
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def pytest_configure(config):
    """Tracing and compiling take most of the time, since most programs run once or twice."""
    gc.set_threshold(100_000, 20, 100)  # With the usual ones, collecting is a tenth of tracing.
    _set_here_and_in_children("jax_disable_most_optimizations", True)
    _set_here_and_in_children("jax_traceback_in_locations_limit", 0)
    flags = "--xla_cpu_parallel_codegen_split_count=1"  # The workers fill the cores already.
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer has.
        flags += " --xla_cpu_use_fusion_emitters=false"  # As `fovbsm_jax.compiling` sets it.
    os.environ.setdefault("XLA_FLAGS", flags)

    # All workers, and the processes that tests start, share what they compile.
    _set_here_and_in_children("jax_persistent_cache_min_compile_time_secs", 0)
    if not jax.config.jax_compilation_cache_dir:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        _set_here_and_in_children("jax_compilation_cache_dir", folder.name)


def pytest_collection_modifyitems(items):
    """End with the quick files, so that no worker waits while another finishes a slow one."""
    places = {folder: place for place, folder in enumerate(_SLOWEST_FOLDERS_FIRST)}
    items.sort(key=lambda item: places.get(item.path.parent.name, len(places)))


@pytest.fixture(scope="session")
def test_data():
    """The folder of public data that is too large, or not ours, to keep in the repository."""
    folder = os.environ.get("FOVBSM_TEST_DATA")
    if not folder:
        pytest.skip("needs public data: set FOVBSM_TEST_DATA to the folder that holds it")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _temporary_cache(tmp_path_factory):
    """Keep tests out of the user's cache, unless FOVBSM_CACHE asks for a lasting one."""
    with pytest.MonkeyPatch.context() as patch:
        if not os.environ.get("FOVBSM_CACHE"):
            patch.setenv("FOVBSM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
