"""Nothing is green while the plant is down."""

import json

import pytest

from modware.protocol import limits
from modware.runtime import outages
from tests.e2e.test_diagnosis import check, get
from tests.support.equipment import device_status
from tests.support.master import failure, read, registers, write
from tests.support.plant import run
from tests.support.tools import HOST, until


def route(local):
    return local.status(local.client)["devices"][0]


def test_an_unplugged_plc_shows_at_the_client_before_any_master_asks(plant, device):
    port = plant.ports["metrics"]
    master = plant.start_all(device.url, client={"metrics": port})
    assert get(port, "/ready")[0] == 200
    device.stop()
    until(lambda: get(port, "/ready")[0] == 503)
    shown = run("modware", "status", "--keys", plant.path / "hmi", check=False)
    assert shown.returncode == 1 and "Connection refused; check its url" in shown.stdout
    assert (
        next(line for line in shown.stdout.splitlines() if line.startswith(HOST)).split()[2] == "no"
    )
    assert get(port, "/health")[0] == 200
    metrics = get(port, "/metrics")[1]
    assert "modware_ready 0.0" in metrics and "modware_healthy 1.0" in metrics
    assert f'modware_device_ready{{device="{HOST}:{plant.ports["hmi"]}"}} 0.0' in metrics
    assert master.ask(read()) == failure(read(), 0x0A)
    assert "Connection refused" in plant.client.logged("device_down")["event"]
    device.start()
    until(lambda: get(port, "/ready")[0] == 200)


def test_a_dead_unit_shows_at_both_proxies_and_leaves_them_healthy(plant, device):
    device.script = lambda heard: heard.reply(failure(heard.pdu, 0x0B))  # a gateway's
    ports = [plant.ports[name] for name in "ab"]
    master = plant.start_all(device.url, server={"metrics": ports[0]}, client={"metrics": ports[1]})
    for _ in range(limits.TIMEOUTS_IN_A_ROW):
        master.ask(read(), unit=7)
    for port in ports:
        status, body = get(port, "/ready")
        assert status == 503 and "unit 7" in json.loads(body)["problems"][0]
        assert get(port, "/health")[0] == 200 and 'unit="7"} 1.0' in get(port, "/metrics")[1]


def test_a_route_without_a_device_fails_once_its_server_has_two(local, device):
    local.start_all(device.url)
    assert route(local)["ready"]
    local.stop(local.server)
    local.start_server([{"name": name, "url": device.url} for name in ("pump", "fan")])
    assert "one of: pump, fan" in until(lambda: route(local)["error"])


def test_refused_polls_are_an_outage_and_refused_writes_are_not(local, device):
    local.enroll_pair(access=None)
    local.allow(access="read", addresses=["0-9"])
    master = local.start_all(device.url)
    for request, ready in ((write(0, 1), True), (read(50), False), (read(0), True)):
        for _ in range(limits.TIMEOUTS_IN_A_ROW):
            master.ask(request)
        assert route(local)["ready"] == ready


def test_a_mistyped_unit_is_forgotten_at_both_proxies(local, device, monkeypatch):
    device.script = lambda heard: None if heard.unit == 9 else device.answer(heard)
    master = local.start_all({"url": device.url, "timeout": 0.3}, {"timeout": 20})

    def down():
        return [route(local)["units_failing"], device_status(local)["units_down"]]

    for _ in range(4):
        master.ask(read(), unit=9)
    assert down() == [[9], [9]]
    monkeypatch.setattr(outages, "OUTAGE_MEMORY", 0.1)
    master.ask(read(), unit=9)
    until(lambda: down() == [[], []])
    assert master.wait_until_served().ask(read()) == registers(0)


@pytest.mark.parametrize("name", ["hmi", "plc1"])
def test_only_a_strict_check_fails_for_a_stopped_proxy(plant, device, name):
    plant.start_all(device.url)
    assert check(plant, name, "--strict")["ok"]
    (plant.client if name == "hmi" else plant.server).stop()
    assert check(plant, name)["ok"]
    assert check(plant, name, "--strict")["first_broken"] == "service"


def test_a_server_warns_of_a_wrong_port_and_of_a_rule_for_no_device(plant, device):
    plant.enroll_pair(access=None, port=plant.ports["elsewhere"])
    plant.allow(devices=["Pump"])
    plant.start_keyserver()
    server = plant.start_server({"name": "pump", "url": device.url})
    until(lambda: len(server.status()["warnings"]) == 2)
    for _ in ("running", "stopped"):
        report = check(plant, "plc1")
        port, name = (hop["detail"] for hop in report["hops"] if hop["result"] == "warning")
        assert report["ok"] and f"clients dial {HOST}:{plant.ports['elsewhere']}" in port
        assert "names the device Pump" in name and "did you mean pump?" in name
        server.kill()
