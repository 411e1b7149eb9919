"""Time alone never stops a plant."""

import re

import pytest

from tests.support.simulation.fleet import KEYSERVER


def stuck_rotations(fleet):
    samples = re.findall(r"^modware_rotations_stuck\S* (\S+)$", fleet.metrics(KEYSERVER), re.M)
    return sum(map(float, samples))


def start_a_rotation_that_waits(fleet, rotating="hmi", away="plc1"):
    fleet.cut(away, KEYSERVER)
    fleet.keyserver("rotate", rotating, "--wait", "0")
    fleet.idle(minutes=2)
    assert fleet.listed()[rotating]["state"] == "rotating"


@pytest.mark.parametrize("away", ["plc1", "hmi"])
def test_a_pair_works_past_day_372_although_one_end_has_lost_the_keyserver(fleet, away):
    first_keys = {name: row["key"] for name, row in fleet.listed().items()}
    fleet.cut(away, KEYSERVER)
    fleet.idle(minutes=2)
    for days in (364, 2, 7, 1000):
        fleet.days_pass(days)
        assert fleet.poll("hmi", "plc1"), f"after {days} more days"
    fleet.heal(away, KEYSERVER)
    fleet.idle(minutes=1)
    for name, row in fleet.listed().items():
        assert row["state"] == "active"
        assert row["key"] != first_keys[name]
    assert fleet.poll("hmi", "plc1")


def test_a_keyserver_clock_that_is_8_days_ahead_for_3_seconds_stops_nothing(fleet):
    start_a_rotation_that_waits(fleet)
    fleet.set_clock(KEYSERVER, days_ahead=8)
    fleet.run(3)
    fleet.set_clock(KEYSERVER, days_ahead=0)
    fleet.run(5)
    assert fleet.poll("hmi", "plc1")
    assert fleet.listed()["hmi"]["state"] == "rotating"


def test_a_rotation_is_reported_as_stuck_from_the_end_of_its_grace_until_it_finishes(fleet):
    def reports():
        warnings = [fleet.status(name)["warnings"] for name in (KEYSERVER, "hmi")]
        return [fleet.listed()["hmi"]["problems"], *warnings, stuck_rotations(fleet)]

    start_a_rotation_that_waits(fleet)
    fleet.days_pass(6)
    assert not any(reports())
    fleet.days_pass(2)
    assert all(reports())
    assert "plc1" in " ".join(fleet.listed()["hmi"]["problems"])
    fleet.heal("plc1", KEYSERVER)
    fleet.idle(minutes=1)
    assert not any(reports())


def test_an_operator_can_force_a_rotation_that_waits(fleet):
    start_a_rotation_that_waits(fleet)
    fleet.keyserver("rotate", "hmi", "--force")
    fleet.run(5)
    assert fleet.listed()["hmi"]["state"] == "active"
    assert not fleet.poll("hmi", "plc1")
    fleet.heal("plc1", KEYSERVER)
    fleet.idle(minutes=1)
    assert fleet.poll("hmi", "plc1")


def test_a_new_network_card_is_reported_and_does_not_stop_the_next_rotation(fleet):
    first_key = fleet.listed()["plc1"]["key"]
    fleet.change_mac("plc1")
    fleet.idle(minutes=2)
    fleet.days_pass(366)
    fleet.days_pass(8)
    assert fleet.poll("hmi", "plc1")
    server = fleet.listed()["plc1"]
    assert server["state"] == "active"
    assert server["key"] != first_key
    assert fleet.mac("plc1") in " ".join(server["problems"])


def test_a_first_contact_is_still_refused_if_another_mac_answers(fleet):
    fleet.change_mac("plc1")
    fleet.run(2)
    fleet.enroll("scada")
    fleet.allow("scada", "plc1")
    fleet.run(5)
    assert not fleet.poll("scada", "plc1")
    fleet.keyserver("set", "plc1", "--mac", fleet.mac("plc1"))
    fleet.run(5)
    assert fleet.poll("scada", "plc1")


def test_a_pair_that_is_allowed_again_is_not_a_first_contact(fleet):
    fleet.change_mac("plc1")
    fleet.run(2)
    fleet.keyserver("deny", "hmi", "plc1")
    fleet.allow("hmi", "plc1")
    fleet.run(5)
    assert fleet.poll("hmi", "plc1")
