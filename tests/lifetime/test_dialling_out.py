"""A server behind NAT, on the simulator."""

import json

import pytest

from tests.support.simulation.fleet import KEYSERVER, Fleet

CLIENTS = ("hmi", "scada")
ACCEPT = ("--accept", "0.0.0.0:5022")


@pytest.fixture
def site():
    with Fleet(servers=("plc1",)) as fleet:
        fleet.network.behind_nat.add("plc1")
        fleet.enroll("plc1", "--dial-out", "--heartbeat", "20", "--patience", "5")
        for name in CLIENTS:
            fleet.enroll(name, "--address", fleet.address(name, 5022), start=ACCEPT)
            fleet.allow(name, "plc1")
        fleet.run(3)
        yield fleet
        assert not fleet.world.crashes


def all_write(fleet):
    return set(fleet.write_all([(name, "plc1") for name in CLIENTS]).values()) == {(True, True)}


def test_it_serves_two_clients_and_recovers_when_its_mappings_are_lost(site):
    assert all_write(site)
    site.network.forget_connections("plc1")
    site.run(20 + 5 + 2)
    assert all_write(site)


def test_it_needs_no_keyserver_to_call_again_after_a_power_cut(site):
    site.stop(KEYSERVER)
    site.kill("plc1", power_cut=True)
    site.start("plc1")
    site.run(2)
    assert all_write(site)


def test_its_new_key_is_verified_over_a_second_call_without_a_break(site):
    for name in ("plc1", "hmi"):
        assert "is now" in site.keyserver("rotate", name)
    assert all_write(site)
    assert sum("plc1 info: session opened" in line for line in site.world.log) == len(CLIENTS)


def test_a_client_that_knows_only_one_of_its_keys_still_takes_the_call(site):
    site.cut("hmi", KEYSERVER)
    site.keyserver("rotate", "plc1", "--wait", "0")
    site.run(5)
    site.cut("plc1", KEYSERVER)
    site.keyserver("rotate", "plc1", "--force", "--wait", "0")
    site.kill("plc1")
    site.start("plc1")
    site.run(5)
    assert all_write(site)


def test_a_client_waits_for_the_second_call_that_its_older_key_needs(site):
    site.keyserver("set", "plc1", "--heartbeat", "10m")
    site.run(2)
    site.cut("plc1", KEYSERVER)
    site.keyserver("rotate", "hmi", "--wait", "0")
    site.run(5)
    site.stop("hmi")
    site.idle(minutes=3)
    site.start("hmi", *ACCEPT)
    site.idle(minutes=2.5)
    assert site.poll("hmi", "plc1")


def test_a_second_process_of_a_client_dials_the_server_and_does_not_stop_its_calls(site):
    site.network.behind_nat.clear()
    site.stop("hmi")
    site.boot_image("bridge", site.take_image("hmi"))
    site.run(5)
    assert site.poll("bridge", "plc1")
    site.network.behind_nat.add("plc1")
    site.start("hmi", *ACCEPT)
    site.run(5)
    assert site.poll("hmi", "plc1")


def test_it_stops_calling_a_client_that_is_denied(site):
    site.keyserver("deny", "hmi", "plc1")
    site.run(1)
    before = site.bytes_between("plc1", "hmi")
    site.run(30)
    assert site.bytes_between("plc1", "hmi") == before and site.poll("scada", "plc1")


def test_both_ends_say_what_is_missing(site):
    site.stop("hmi")
    site.start("hmi")
    site.run(10)
    assert "takes no calls; set accept" in site.status("hmi")["problems"][0]
    status = site.status("plc1")
    assert status["healthy"] and "cannot call hmi at" in status["problems"][0]
    site.keyserver("set", "plc1", "--address", "")
    said = site.try_keyserver("set", "hmi", "--address", "").err
    assert "plc1 dials out, and hmi has no address" in said


def test_check_takes_the_call_itself_while_the_client_is_stopped(site):
    site.stop("hmi")
    config = site.path / "hmi.toml"
    config.write_text(f'accept = "{ACCEPT[1]}"\n{config.read_text()}')
    report = json.loads(
        site.world.command("hmi", "modware", "check", "--config", config, "--json").out
    )
    assert report["ok"] and "answered function 3" in report["hops"][-1]["detail"]
