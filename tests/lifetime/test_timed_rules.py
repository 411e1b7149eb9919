"""`keyserver allow --for`, on the simulator, where clocks can be set and hours cost seconds."""

import json

import pytest

from modware.protocol import limits
from tests.support.simulation.fleet import KEYSERVER

WINDOW = 600


@pytest.fixture
def vendor(fleet):
    """It may write for WINDOW seconds from now, and do nothing else."""
    fleet.enroll("vendor")
    said = fleet.keyserver("allow", "vendor", "plc1", "--access", "write", "--for", "10m")
    assert "Confirmed by plc1, vendor" in said
    began = fleet.timeline.now

    def writes_at(seconds):
        fleet.run(max(began + seconds - fleet.timeline.now, 1), 1)
        return fleet.write("vendor", "plc1").reached_device

    assert writes_at(2)
    return writes_at


def test_a_rule_ends_by_itself_and_the_history_says_so(fleet, vendor):
    assert vendor(WINDOW - 2)
    assert not vendor(WINDOW + 1)
    assert json.loads(fleet.keyserver("show", "vendor", "--json"))["rules"] == []
    last = json.loads(fleet.keyserver("history", "--json"))[-1]
    assert (last["action"], last["subject"]) == ("expire", "vendor -> plc1")
    assert fleet.write("hmi", "plc1") == (True, True)


@pytest.mark.parametrize("days", [-400, 400])
def test_the_server_needs_neither_the_keyserver_nor_its_own_wall_clock(fleet, vendor, days):
    fleet.kill(KEYSERVER)
    fleet.set_clock("plc1", days)
    assert vendor(WINDOW - 2)
    assert not vendor(WINDOW + 1)
    assert (
        fleet.status("plc1")["peers"][0]["name"] == "hmi"
        and len(fleet.status("plc1")["peers"]) == 1
    )


def test_a_restart_without_the_keyserver_suspends_the_rule_and_with_it_resumes_the_rest(
    fleet, vendor
):
    fleet.cut("plc1", KEYSERVER)
    fleet.kill("plc1")
    fleet.start("plc1")
    assert not vendor(20) and fleet.write("hmi", "plc1") == (True, True)
    fleet.heal("plc1", KEYSERVER)
    assert vendor(300)
    fleet.kill(KEYSERVER)
    assert vendor(WINDOW - 2)
    assert not vendor(WINDOW + 1)


def test_setting_the_keyservers_clock_back_does_not_lengthen_a_rule(fleet, vendor):
    assert vendor(400)
    fleet.set_clock(KEYSERVER, -300 / 86400)
    fleet.kill("plc1")
    fleet.start("plc1")
    assert vendor(420)
    fleet.kill(KEYSERVER)
    assert not vendor(WINDOW + 1)


def test_a_keyserver_that_restarts_with_an_earlier_clock_does_not_lengthen_a_rule(fleet, vendor):
    assert vendor(400)
    fleet.kill(KEYSERVER)
    fleet.set_clock(KEYSERVER, -300 / 86400)
    fleet.start(KEYSERVER)
    assert vendor(420)
    assert not vendor(WINDOW + 1)


def test_a_rule_that_seems_not_to_have_begun_is_over(fleet, vendor):
    for name in (KEYSERVER, "plc1"):
        fleet.kill(name)
    fleet.set_clock(KEYSERVER, -(limits.CLOCK_DISAGREEMENT + 60) / 86400)
    for name in (KEYSERVER, "plc1"):
        fleet.start(name)
    assert not vendor(20) and fleet.write("hmi", "plc1") == (True, True)


def test_an_answer_that_is_held_up_does_not_lengthen_a_rule(fleet):
    fleet.keyserver("set", "plc1", "--patience", "120")
    fleet.enroll("vendor")
    fleet.run(2)
    fleet.network.shape(KEYSERVER, round_trip=40)
    began = fleet.timeline.now
    said = fleet.keyserver(
        "allow", "vendor", "plc1", "--access", "write", "--for", 300, "--wait", 45
    )
    assert "Not yet confirmed by plc1" in said  # it has the roster, but not yet the time
    fleet.run(20)
    [rule] = fleet.status("plc1")["timed_rules"]
    assert 200 < rule["seconds_left"] <= began + 300 - fleet.timeline.now


def test_a_backup_does_not_bring_an_ended_rule_back(fleet, vendor):
    backup = fleet.backup()
    assert not vendor(WINDOW + 1)
    fleet.restore_elsewhere(backup)
    assert not vendor(WINDOW + 10) and fleet.write("hmi", "plc1") == (True, True)


def test_apply_leaves_a_timed_rule_alone_and_deny_ends_it(fleet, vendor):
    rules = fleet.path / "rules.toml"
    rules.write_text('[[rule]]\nclient = "hmi"\nserver = "plc1"\nstream = ["rtu", "web"]\n')
    said = fleet.keyserver("apply", rules)
    assert "Keeping rule" in said and "hmi may open stream rtu, web" in said
    assert vendor(10)
    fleet.keyserver("deny", "vendor", "plc1")
    assert not vendor(11)


@pytest.mark.parametrize(
    "options", [("--for", "0"), ("--for", "400d"), ("--stream", "rtu", "--access", "read")]
)
def test_options_that_cannot_be_meant_are_refused(fleet, options):
    result = fleet.try_keyserver("allow", "hmi", "plc1", *options)
    assert result.status and result.err.startswith("error: ") and "; " in result.err
    assert len(json.loads(fleet.keyserver("show", "hmi", "--json"))["rules"]) == 1
