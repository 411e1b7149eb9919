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
