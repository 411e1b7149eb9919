"""What an upgrade compares, on the status of real services."""

import runpy

import pytest

from tests.support.master import read
from tests.support.tools import until


@pytest.fixture
def health(deploy):
    return runpy.run_path(str(deploy / "ansible/plugins/module_utils/health.py"))


def test_what_stops_working_is_missed(local, device, health):
    master = local.start_all(device.url).wait_until_served()
    working, polled = health["working"], health["polled"]
    services = (local.keyserver, local.server, local.client)
    keyserver, server, client = map(local.status, services)
    assert working(keyserver) - working(keyserver, replica=True) == {"has a peer"}
    assert polled(server, local.status(local.server)) == set()
    master.ask(read())
    assert polled(server, local.status(local.server)) == {"carries replies from default"}
    assert polled(client, local.status(local.client)) == {"carries replies from plc1"}

    def loses(service, before, *words):
        until(lambda: working(before) - working(local.status(service)) == set(words))

    device.stop()
    loses(local.server, server, "is healthy", "reaches device default")
    local.stop(local.keyserver)
    loses(local.client, client, "reaches the KeyServer")
    local.stop(local.server)
    loses(local.client, client, "reaches the KeyServer", "reaches plc1", "is healthy")
