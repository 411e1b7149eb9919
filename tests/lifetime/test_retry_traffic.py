"""What waiting costs on a metered link, from the bytes counted in virtual time."""

from tests.support.simulation.fleet import KEYSERVER, Fleet

# A handshake is about 4 kB, so one every five minutes makes 1.2 MB a day. One every few seconds
# makes a hundred times that.
MOST_BYTES_A_DAY = 3_000_000
ROTATIONS = {"hmi": ("hmi", "plc1"), "plc2": ("scada", "plc2")}  # with the client and the server
REFUSED = ("unknown", "retired", "revoked")  # clients, named for what their key is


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


def test_waiting_rotations_and_refused_boxes_cost_little_and_a_new_roster_ends_the_wait():
    """All the cases share one fleet, because the time is the costly part."""
    with Fleet() as fleet:
        for pair in ROTATIONS.values():
            for name in pair:
                fleet.enroll(name)
            fleet.allow(*pair)
        fleet.run(5)
        heartbeats = bytes_a_day(fleet, minutes=2)
        have_boxes_refused(fleet)
        have_rotations_wait(fleet)
        fleet.idle(minutes=10)  # for the delays to reach their longest
        waiting = bytes_a_day(fleet, minutes=20)
        assert {states(fleet)[name] for name in ROTATIONS} == {"rotating"}
        assert all(fleet.poll(*pair) for pair in ROTATIONS.values())

        for _, server in ROTATIONS.values():
            fleet.heal(server, KEYSERVER)
        fleet.run(5)
        addresses = ("--address", fleet.address(KEYSERVER), "--address", fleet.address("spare"))
        fleet.keyserver("set", KEYSERVER, *addresses)
        fleet.run(5)
        assert {states(fleet)[name] for name in ROTATIONS} == {"active"}
        assert not fleet.world.crashes
    for name in (*ROTATIONS, *REFUSED):
        assert 0 < waiting[name] - heartbeats[name] < MOST_BYTES_A_DAY, name
