"""Link times on the simulator, where hours cost seconds. tests/remote_sites has real TCP."""

import gc
import json

import pytest

from modware.identity.link import KeyServerLink
from modware.protocol import limits
from modware.protocol.session import DATA, Session
from modware.transport.address import Address
from tests.support.simulation.fleet import KEYSERVER, Fleet

METERED = ("--heartbeat", "10m", "--patience", "30")
RADIO = (3.0, 9600)


@pytest.fixture
def site():
    with Fleet(servers=("plc1",)) as fleet:
        yield fleet
        assert not fleet.world.crashes


def pair(fleet, *options, start=(), seconds=2):
    fleet.enroll("plc1", *options, start=start)
    fleet.enroll("hmi")
    fleet.allow("hmi", "plc1")
    fleet.run(seconds)


def logged(fleet, words):
    return [line for line in fleet.world.log if words in line]


def sessions(fleet):
    return len(logged(fleet, "hmi info: session opened"))


def carried(fleet):
    return fleet.bytes_between("plc1", "hmi") + fleet.bytes_between("plc1", KEYSERVER)


def test_an_idle_site_is_quiet_and_still_takes_a_write_and_a_revocation_at_once(site):
    pair(site, *METERED)
    site.route_timeout = 0.3  # less than the clocks may drift apart in ten minutes
    site.stop("hmi")
    site.start("hmi")
    site.run(5)
    before = carried(site)
    site.idle(minutes=9)
    assert carried(site) == before
    assert site.write("hmi", "plc1") == (True, True)
    site.idle(minutes=12)
    assert 0 < carried(site) - before < 1500 and sessions(site) == 2
    assert "Confirmed by hmi, plc1" in site.keyserver("revoke", "hmi")


def test_the_counted_bytes_are_those_on_the_link(site):
    site.keyserver("enroll", "plc1", "--role", "server", "--address", site.address("plc1"))
    pair(site, *METERED)
    for name, peer in (("hmi", "plc1"), ("plc1", "hmi")):
        [link] = [link for link in site.status(name)["links"] if link["name"] == peer]
        assert link["bytes_sent"] + link["bytes_received"] == site.bytes_between("hmi", "plc1")
        assert f'{{direction="sent",peer="{peer}"}} {link["bytes_sent"]}' in site.metrics(name)


def test_a_stall_within_the_patience_costs_no_session_and_no_late_write(site):
    pair(site, "--patience", "30")
    for peer in ("hmi", KEYSERVER):
        site.cut("plc1", peer)
    assert not site.write("hmi", "plc1").acknowledged
    site.run(20)
    for peer in ("hmi", KEYSERVER):
        site.heal("plc1", peer)
    site.run(0.1)
    assert site.devices["plc1"].written == []
    assert site.write("hmi", "plc1") == (True, True)
    assert sessions(site) == 1 and not logged(site, "no session with the KeyServer")


def test_a_request_finds_out_a_dead_link_long_before_the_next_heartbeat(site):
    pair(site, *METERED)
    site.network.forget_connections("plc1")
    assert not site.poll("hmi", "plc1")
    site.run(46)
    assert site.poll("hmi", "plc1") and sessions(site) == 2


def test_times_can_be_raised_and_lowered_under_a_live_session(site):
    pair(site)
    for heartbeat, most in (("10m", 0), ("0", None)):
        site.keyserver("set", "plc1", "--heartbeat", heartbeat)
        site.run(2)
        before = carried(site)
        site.run(60)
        assert carried(site) - before == most or (most is None and carried(site) - before > 5000)
    assert sessions(site) == 1 and not logged(site, "no session with the KeyServer")


def test_all_works_on_a_radio_and_a_revocation_does_not_resend_the_roster(site):
    site.network.shape("plc1", *RADIO)
    site.route_timeout = 20
    pair(site, "--heartbeat", "1m", "--patience", "30", seconds=60)
    site.keyserver("rotate", "plc1", "--wait", "0")
    for _ in range(25):
        assert site.write("hmi", "plc1") == (True, True)
    site.run(30)
    assert site.listed()["plc1"]["state"] == "active" and sessions(site) == 1

    for name in (f"c{number}" for number in range(6)):
        site.keyserver("enroll", name, "--role", "client", "--out", site.path / name)
        site.allow(name, "plc1")
    site.run(30)
    before = site.bytes_between("plc1", KEYSERVER)
    assert "Confirmed by plc1" in site.keyserver("revoke", "c3", "--wait", "10")
    assert site.bytes_between("plc1", KEYSERVER) - before < 600
    site.stop("plc1")
    site.run(5)
    site.keyserver("revoke", "c4")
    before = site.bytes_between("plc1", KEYSERVER)
    site.start("plc1")
    site.run(40)
    assert site.listed()["plc1"]["confirmed"]
    assert site.bytes_between("plc1", KEYSERVER) - before < 3600 + 1200  # a handshake, and little


def test_a_box_whose_link_became_slow_gets_the_patience_that_is_set_afterwards(site):
    pair(site)
    site.stop("plc1")
    site.network.shape("plc1", 3.2)
    site.start("plc1")
    site.run(10)
    assert logged(site, "raise its patience: keyserver set plc1 --patience 30")
    site.keyserver("set", "plc1", "--patience", "30")
    site.run(90)
    assert site.listed()["plc1"]["confirmed"] and not logged(site, "this is a KeyServer")
    assert not site.poll("hmi", "plc1")
    assert logged(site, "round trip is 3.2 s, and the route's timeout 1.5 s; raise the route's")


def test_check_measures_the_link_and_names_the_setting_to_raise(site):
    pair(site)
    site.stop("hmi")
    site.network.shape("plc1", 3.2)

    def broken():
        words = ("modware", "check", "--config", site.path / "hmi.toml", "--json")
        hops = json.loads(site.world.command("hmi", *words).out)["hops"]
        return next(hop["detail"] for hop in hops if hop["result"] == "FAILED")

    assert "round trip 3.2 s; raise its patience: keyserver set plc1 --patience 30" in broken()
    site.keyserver("set", "plc1", "--patience", "30")
    site.run(90)
    assert "round trip is 3.2 s, and the route's timeout 1.5 s; raise the route's" in broken()


def test_max_offline_holds_whatever_the_heartbeat_and_says_what_it_costs(site):
    pair(site, *METERED, start=("--max-offline", "120"))
    site.idle(minutes=5)
    assert site.poll("hmi", "plc1") and not logged(site, "max_offline has run out")
    assert "asked every 45 s and not every 600 s" in site.status("plc1")["warnings"][0]
    site.cut("plc1", KEYSERVER)
    site.run(121)
    assert not site.poll("hmi", "plc1")


def test_a_max_offline_within_the_patience_is_explained(site):
    pair(site, *METERED, start=("--max-offline", "20"))
    assert logged(site, "a slow one stops all traffic; raise max_offline")


def test_a_peer_that_is_away_is_called_less_often_on_a_metered_link(site):
    pair(site, *METERED)
    site.stop(KEYSERVER)
    site.idle(minutes=10)
    failures = {c["reason"]: c["count"] for c in site.status("plc1")["counters"]}
    assert 10 < failures["unreachable"] < 600 / limits.RETRY_IDLE / 4


def test_a_roster_that_changed_and_changed_back_is_not_confirmed_by_the_first(site):
    site.route_timeout = 10
    site.enroll("plc1", *METERED)
    site.enroll("hmi")
    site.network.shape("plc1", 1.0)
    site.run(10)
    before = site.bytes_between("plc1", KEYSERVER)
    site.keyserver("allow", "hmi", "plc1", "--access", "write", "--wait", "0")
    while site.bytes_between("plc1", KEYSERVER) == before:
        site.run(0.05)
    site.cut("plc1", KEYSERVER)  # the roster arrives, and its confirmation does not
    site.run(20)
    site.steal("hmi", "thief")
    assert "Not yet confirmed by plc1" in site.keyserver("revoke", "hmi", "--wait", "3")
    site.run(10)
    assert site.write("thief", "plc1").reached_device


def test_a_write_is_not_late_although_the_servers_clock_stood_still_in_a_quiet(site):
    site.route_timeout = 10
    pair(site, *METERED)
    site.idle(minutes=1)
    for session in (each for each in gc.get_objects() if type(each) is Session):
        if session.profile is DATA and not session.records.initiator:
            session.started += 60
    site.cut("hmi", "plc1")
    assert not site.write("hmi", "plc1").acknowledged
    site.run(15)
    site.heal("hmi", "plc1")
    site.run(1)
    assert site.devices["plc1"].written == []
    assert site.write("hmi", "plc1") == (True, True) and sessions(site) == 1


def test_a_reload_with_the_keyservers_address_ends_a_session_that_may_be_dead(site):
    pair(site, *METERED)
    site.network.forget_connections("plc1")
    site.keyserver("revoke", "hmi", "--wait", "0")
    links = (each for each in gc.get_objects() if type(each) is KeyServerLink)
    [link] = (each for each in links if each.identity.path == site.keys("plc1"))

    async def reload():
        link.configure(None, [Address.parse(site.address(KEYSERVER))])

    link._tasks[0].get_loop().create_task(reload())
    site.run(2)
    assert site.listed()["plc1"]["confirmed"]
