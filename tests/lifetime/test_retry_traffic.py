"""What waiting costs on a metered link, counted in virtual time."""

import pytest

from tests.support.simulation.fleet import KEYSERVER

# A handshake is about 4 kB, so one every five minutes makes 1.2 MB a day. One every few seconds
# makes a hundred times that.
MOST_BYTES_A_DAY = 3_000_000
TO_BACK_OFF = 20  # minutes


def bytes_a_day(fleet, links, minutes):
    before = sum(fleet.bytes_between(*link) for link in links)
    fleet.idle(minutes=minutes)
    return (sum(fleet.bytes_between(*link) for link in links) - before) * 24 * 60 / minutes


@pytest.mark.parametrize("rotating", ["hmi", "plc1"])
def test_a_rotation_that_waits_costs_little_and_a_new_roster_ends_the_wait(fleet, rotating):
    links = [("hmi", "plc1"), ("hmi", KEYSERVER)]
    heartbeats = bytes_a_day(fleet, links, minutes=5)
    if rotating == "plc1":
        # The client hears of the new key only after the server has lost the KeyServer, and so
        # before the server has heard that the key is accepted.
        fleet.keyserver("rotate", "plc1", "--wait", "0")
        second_key = fleet.keys("plc1") / "private-2.pem"
        assert fleet.timeline.run(5, until=second_key.exists)
        fleet.run(0.001)
        fleet.cut("plc1", KEYSERVER)
    else:
        fleet.cut("plc1", KEYSERVER)
        fleet.keyserver("rotate", "hmi", "--wait", "0")
    fleet.idle(minutes=TO_BACK_OFF)
    assert 0 < bytes_a_day(fleet, links, minutes=60) - heartbeats < MOST_BYTES_A_DAY
    assert fleet.listed()[rotating]["state"] == "rotating"
    assert fleet.poll("hmi", "plc1")

    fleet.heal("plc1", KEYSERVER)
    fleet.run(15)
    fleet.keyserver("set", KEYSERVER, "--address", fleet.address(KEYSERVER), "--address", "spare")
    fleet.run(5)
    assert fleet.listed()[rotating]["state"] == "active"


@pytest.mark.parametrize("why", ["unknown", "retired", "revoked"])
def test_a_box_that_the_keyserver_refuses_costs_little(fleet, why):
    backup, image = fleet.backup(), fleet.take_image("plc1")
    fleet.stop("hmi")
    fleet.keyserver("deny", "hmi", "plc1")
    assert "is now" in fleet.keyserver("rotate", "plc1")
    fleet.run(1)
    if why == "unknown":
        fleet.keyserver("restore", backup)
    elif why == "retired":
        fleet.boot_image("plc1", image)
    else:
        fleet.keyserver("revoke", "plc1")
    fleet.idle(minutes=TO_BACK_OFF)
    assert 0 < bytes_a_day(fleet, [("plc1", KEYSERVER)], minutes=60) < MOST_BYTES_A_DAY
