"""What the other tests rely on in the simulator."""

import asyncio
import sys
import time

import psutil
import structlog
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.support.simulation.fleet import KEYSERVER, Fleet


def test_a_simulation_leaves_the_process_as_it_found_it():
    def state():
        product = [m for n, m in sys.modules.items() if n.startswith(("modware", "keyserver"))]
        shared = (asyncio.run, asyncio.Runner, rsa.generate_private_key, psutil.net_if_addrs)
        real_clocks = [vars(module).get("monotonic", time.monotonic) for module in product]
        return {*real_clocks, *shared, structlog.configure}, structlog.get_config()

    before = state()
    with Fleet():
        assert state() != before
    assert state() == before


def test_a_killed_proxy_neither_sends_nor_stores_anything_more(fleet):
    def traces():
        audit = sorted((fleet.keys("plc1") / "audit").iterdir())
        return fleet.bytes_between("plc1", "plc1-device"), [path.read_bytes() for path in audit]

    before = traces()
    fleet.kill("plc1")
    assert not fleet.poll("hmi", "plc1")
    assert traces() == before
    fleet.start("plc1")
    fleet.run(1)
    assert fleet.poll("hmi", "plc1")
    fleet.stop("plc1")
    assert b'"stop"' in traces()[1][-1]


def test_idling_ends_no_session(fleet):
    fleet.idle(minutes=3)
    peers = fleet.status("plc1")["peers"] + fleet.status(KEYSERVER)["peers"]
    assert [peer["session_age"] > 180 for peer in peers] == [True] * 3
