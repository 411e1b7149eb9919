import pytest

from tests.console.rig import browser as start_browser


@pytest.fixture(scope="session")
def browser():
    with start_browser() as driver:
        yield driver
