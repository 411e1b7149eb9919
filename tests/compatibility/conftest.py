import contextlib
import functools

import pytest

from tests.compatibility import stored
from tests.compatibility.shell import Shell
from tests.support.release import RELEASES


@pytest.fixture(scope="session")
def shell():
    """`shell(release)` is that version's Shell."""
    with contextlib.ExitStack() as shells:
        yield functools.cache(lambda release: shells.enter_context(Shell(release)))


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def today(release, shell, tmp_path):
    """Today's commands, in a copy of what the release stored."""
    stored.unpack(release, tmp_path)
    return shell(False).at(tmp_path)


@pytest.fixture
def fleet(today, plant, device):
    """Today's services, on that copy."""
    with stored.fixed_addresses():
        yield stored.Fleet(plant, device)
        for process in plant.processes:  # before another test gets the addresses
            process.kill()
