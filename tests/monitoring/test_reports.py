"""What proxies tell the KeyServer of their health."""

import json
from types import SimpleNamespace

import pytest

from modware import __version__
from modware.identity import reports
from modware.protocol import codec, control, limits
from modware.runtime.events import Events
from tests.support.simulation.fleet import KEYSERVER, Fleet


@pytest.fixture
def fleet():
    with Fleet(servers=("plc1",)) as fleet:
        fleet.enroll("plc1", "--heartbeat", "10m")
        fleet.enroll("hmi")
        fleet.keyserver("allow", "hmi", "plc1")
        fleet.run(10)
        yield fleet
        assert not fleet.world.crashes


def test_list_and_show_give_version_sessions_devices_and_problems_with_their_age(fleet):
    assert {(p["version"], *p["problems"]) for p in fleet.listed().values()} == {(__version__,)}
    health = fleet.listed()["plc1"]["health"]
    assert health["sessions"] == [{"name": "hmi", "target": None, "error": None}]
    assert [device["error"] for device in health["devices"]] == [None]

    fleet.cut("plc1", "plc1-device")
    for _ in range(8):
        fleet.poll("hmi", "plc1")
    fleet.run(20)
    [problem] = fleet.listed()["plc1"]["problems"]
    assert problem.startswith("device default: cannot connect")
    assert "route 127.0.0.1:5100 to plc1" in fleet.listed()["hmi"]["problems"][0]
    fleet.idle(minutes=3)
    for command in (["list"], ["show", "plc1"]):
        assert f"PROBLEM: plc1 reported 3 min ago: {problem}" in fleet.keyserver(*command)

    fleet.heal("plc1", "plc1-device")
    fleet.idle(minutes=10)
    assert not any(proxy["problems"] for proxy in fleet.listed().values())


def test_a_refusal_is_reported_once_however_often_it_repeats(fleet):
    assert not fleet.write("hmi", "plc1").reached_device
    fleet.run(5)
    before = fleet.bytes_between("plc1", KEYSERVER)
    for _ in range(60):
        fleet.write("hmi", "plc1")
        fleet.poll("hmi", "plc1")
        fleet.run(2, 1)
    assert fleet.bytes_between("plc1", KEYSERVER) == before
    [refusal] = json.loads(fleet.keyserver("show", "plc1", "--json"))["health"]["refusals"]
    assert refusal["what"] == "client hmi, unit 1, function 6, addresses 0, device default"
    assert refusal["reason"] == "no_rule" and 125 <= refusal["age"] <= 130
    assert refusal["what"] in fleet.keyserver("show", "plc1")


def test_a_proxy_whose_state_keeps_changing_reports_once_in_a_heartbeat(fleet):
    seen = set()
    for _ in range(20):
        for change in (fleet.stop, fleet.start):
            change("hmi")
            fleet.run(5, 1)
            seen.add(fleet.listed()["plc1"]["health"]["reported"])
    assert len(seen) <= limits.REPORTS[0]
    fleet.idle(minutes=10)
    assert [session["name"] for session in fleet.listed()["plc1"]["health"]["sessions"]] == ["hmi"]


def test_a_report_does_not_outlive_its_box(fleet):
    fleet.stop("plc1")
    assert fleet.listed()["plc1"]["version"] == __version__
    fleet.keyserver("enroll", "plc1", "--role", "server", "--replace", "--out", fleet.path / "new")
    assert fleet.listed()["plc1"]["health"] is None


def test_a_report_always_fits_one_message_and_keeps_what_is_wrong():
    events = Events()
    for number in range(50):
        events.note("no_rule", "", "", level=10, what=f"{number} {'é' * 400}")
    devices = [
        {"name": f"meter{n}", "target": "x" * 60, "up": True, "error": "", "units_down": []}
        for n in range(1000)
    ]
    status = {"role": "server", "peers": [], "devices": devices, "problems": [], "warnings": []}
    devices[-1]["units_down"] = [7]
    report = reports.build(status, Events())
    assert (report.devices[0].name, report.omitted) == ("meter999", 1000 - len(report.devices))
    assert "no answer from unit 7" in report.problems[0]
    for problems in ([], ["\udc80\x1b" + "\U0001f525" * 900 + str(n) for n in range(99)]):
        body = codec.encode(reports.build(status | {"problems": problems}, events))
        assert len(body) <= limits.MAX_CONTROL and control.decode(body)


def test_a_refusal_is_news_again_after_an_hour(monkeypatch):
    events, clock = Events(), SimpleNamespace(now=0.0)
    monkeypatch.setattr("modware.runtime.events.time", SimpleNamespace(monotonic=lambda: clock.now))
    for clock.now, reported in ((0.0, 0), (limits.REFUSAL_MEMORY, 0), (4000.0, 4000)):
        events.note("no_rule", "", "", level=10, unit=1)
        assert list(events.refusals.values()) == [reported]
