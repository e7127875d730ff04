"""Fixtures that every test folder shares."""

import gc
import os
from pathlib import Path

import pytest
from fixtures.settings import QUICK_COMPILING, RARE_COLLECTING, jax_settings

gc.set_threshold(*RARE_COLLECTING)

_SLOWEST_FOLDERS_FIRST = ("training", "methods", "rendering", "api", "evaluation")
_RENDERING_FOLDERS = (
    "rendering",
    "methods",
    "microphones",
    "locating",
    "metrics",
    "evaluation",
    "listening",
    "api",
)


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


@pytest.fixture(scope="module", autouse=True)
def _quick_compiling_of_renderers(request):
    """Compiling takes most of the time of these tests, and of the processes that they start."""
    renders = request.path.parent.name in _RENDERING_FOLDERS
    settings = QUICK_COMPILING if renders else {}
    with jax_settings(settings), pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name.upper(), str(value))
        yield
