import contextlib
import sys

import pytest

from tests.windows import wine
from tests.windows.plant import MixedPlant

collect_ignore = (
    [] if sys.platform == "win32" else ["inside"]
)  # test_inside.py runs these on Windows


@pytest.fixture(scope="session", autouse=True)
def windows():
    with contextlib.nullcontext() if sys.platform == "win32" else wine.running():
        yield


@pytest.fixture
def plant(tmp_path):
    with MixedPlant(tmp_path / "Käserei 2") as running:
        yield running


def pytest_collection_modifyitems(items):
    """The first test also pays for the set-up, and wine is slow on a busy machine."""
    for item in items:
        if item.nodeid.startswith("tests/windows/test_") and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(600))
