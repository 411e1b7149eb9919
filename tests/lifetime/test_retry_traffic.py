"""What waiting costs on a metered link, from the bytes counted in a virtual hour."""

from typing import NamedTuple

import pytest

from tests.support.simulation.fleet import KEYSERVER, Fleet

# A handshake is about 4 kB, so one every five minutes makes 1.2 MB a day. One every few seconds
# makes a hundred times that.
MOST_BYTES_A_DAY = 3_000_000
ROTATIONS = {"hmi": ("hmi", "plc1"), "plc2": ("scada", "plc2")}  # with the client and the server
REFUSED = ("unknown", "retired", "revoked")  # clients, named for what their key is


class Measured(NamedTuple):
    bytes_a_day: dict
    """For a rotation, beyond what the heartbeats cost before it."""
    working_while_waiting: dict
    states_while_waiting: dict
    states_after_a_new_roster: dict


def bytes_a_day(fleet, minutes):
    links = {name: [(name, KEYSERVER)] for name in REFUSED}
    links |= {name: [pair, (pair[0], KEYSERVER)] for name, pair in ROTATIONS.items()}

    def totals():
        return {name: sum(fleet.bytes_between(*link) for link in links[name]) for name in links}

    before = totals()
    fleet.idle(minutes=minutes)
    return {name: (total - before[name]) * 24 * 60 / minutes for name, total in totals().items()}


def have_boxes_refused(fleet):
    backup = fleet.backup()
    fleet.enroll("unknown")
    fleet.keyserver("restore", backup)
    fleet.enroll("retired")
    fleet.run(1)
    image = fleet.take_image("retired")
    assert "is now" in fleet.keyserver("rotate", "retired")
    fleet.boot_image("retired", image)
    fleet.enroll("revoked")
    fleet.keyserver("revoke", "revoked")


def have_rotations_wait(fleet):
    fleet.cut("plc1", KEYSERVER)
    fleet.keyserver("rotate", "hmi", "--wait", "0")
    # The server loses the KeyServer between offering its new key and hearing that it is accepted.
    fleet.keyserver("rotate", "plc2", "--wait", "0")
    assert fleet.timeline.run(5, until=(fleet.keys("plc2") / "private-2.pem").exists)
    fleet.run(0.001)
    fleet.cut("plc2", KEYSERVER)


def states(fleet):
    return {name: row["state"] for name, row in fleet.listed().items()}


@pytest.fixture(scope="module")
def measured():
    """All the cases share one fleet, because the hour is the costly part."""
    with Fleet() as fleet:
        for pair in ROTATIONS.values():
            for name in pair:
                fleet.enroll(name)
            fleet.allow(*pair)
        fleet.run(5)
        heartbeats = bytes_a_day(fleet, minutes=2)
        have_boxes_refused(fleet)
        have_rotations_wait(fleet)
        fleet.idle(minutes=15)  # for the delays to reach their longest
        waiting = bytes_a_day(fleet, minutes=60)
        states_while_waiting = states(fleet)
        working = {name: fleet.poll(*pair) for name, pair in ROTATIONS.items()}

        for _, server in ROTATIONS.values():
            fleet.heal(server, KEYSERVER)
        fleet.run(5)
        addresses = ("--address", fleet.address(KEYSERVER), "--address", fleet.address("spare"))
        fleet.keyserver("set", KEYSERVER, *addresses)
        fleet.run(5)
        assert not fleet.world.crashes
        extra = {name: cost - heartbeats[name] for name, cost in waiting.items()}
        return Measured(extra, working, states_while_waiting, states(fleet))


@pytest.mark.parametrize("name", ROTATIONS, ids=["client", "server"])
def test_a_rotation_that_waits_costs_little(measured, name):
    assert measured.states_while_waiting[name] == "rotating"
    assert 0 < measured.bytes_a_day[name] < MOST_BYTES_A_DAY
    assert measured.working_while_waiting[name]


@pytest.mark.parametrize("name", ROTATIONS, ids=["client", "server"])
def test_a_new_roster_ends_the_wait(measured, name):
    assert measured.states_after_a_new_roster[name] == "active"


@pytest.mark.parametrize("name", REFUSED)
def test_a_box_that_the_keyserver_refuses_costs_little_but_keeps_asking(measured, name):
    assert 0 < measured.bytes_a_day[name] < MOST_BYTES_A_DAY
