import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.device import ScriptedDevice
from tests.support.local import LocalPlant
from tests.support.plant import Plant

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


LONG = (
    *("bench/", "compatibility/", "lifetime/", "real_devices/", "remote_sites/", "soak/"),
    *(f"e2e/test_{name}" for name in ("administration", "enrollment", "installed", "key_rotation")),
    *("e2e/test_outages", "e2e/test_restarts", "identity/test_pkcs11", "streams/protocols/"),
    *("console/", "monitoring/", "wireshark/test_real_protocols"),
)
"""`make test` leaves these out, and `make test-long` runs them. CI runs both."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(LONG):
            item.add_marker("long")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"in CI a skip fails: {report.longrepr}"
    plant = getattr(item, "funcargs", {}).get("plant")
    if report.failed and plant:
        report.sections += [(f"log of {p.name}", p.log()[-6000:]) for p in plant.processes]
    return report


@pytest.fixture
def device():
    with ScriptedDevice() as scripted:
        yield scripted


@pytest.fixture
def plant(tmp_path):
    """Real processes."""
    with Plant(tmp_path) as running:
        yield running


@pytest.fixture
def local(tmp_path):
    """The same services on a thread of this process: quicker, and open to monkeypatching."""
    with LocalPlant(tmp_path) as running:
        yield running
