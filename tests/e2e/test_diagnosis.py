"""`modware check`, `modware status`, metrics and health."""

import json
import shutil
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from keyserver.fleet import enrollment, policy
from modware.server.devices.port import DevicePort
from tests.support.master import read, write
from tests.support.plant import run
from tests.support.tools import HOST, until
from tests.support.traffic import Writer

CLIENT_HOPS = ["configuration", "keys", "KeyServer", "roster", "VerifyHost", "session", "device"]


def check(site, name, *flags):
    done = run(
        "modware", "check", "--config", site.path / f"{name}.toml", "--json", *flags, check=False
    )
    report = json.loads(done.stdout)
    if name == "hmi":  # services on a thread cannot be found; one test below covers that hop
        report["hops"] = [hop for hop in report["hops"] if hop["hop"] != "service"]
    assert done.returncode == (0 if report["ok"] else 1)
    return report


def first_broken(report):
    return next((hop["hop"], hop["detail"]) for hop in report["hops"] if hop["result"] == "FAILED")


def test_checking_a_running_plant_passes_and_disturbs_nothing(local, device):
    local.start_all(device.url, {"timeout": 30})
    with Writer(local.ports["hmi"], address=9) as writer:
        writer.wait_for_more()
        client, server = check(local, "hmi"), check(local, "plc1")
        by_flags = run("modware", "check", "--keys", local.path / "hmi")
        writer.wait_for_more()
    assert [(hop["hop"], hop["result"]) for hop in client["hops"]] == [
        (h, "ok") for h in CLIENT_HOPS
    ]
    assert "plc1/default answered function 3 at address 0 of unit 1" in by_flags.stdout
    assert not writer.failures and len(device.writes) == len(writer.outcomes)
    assert len(device.connections) == 1
    assert local.count(local.client, "closed") == local.count(local.keyserver, "superseded") == 0
    # This server has no status endpoint to ask, so its port shows that the device is not ours.
    assert first_broken(server)[0] == "service"


def deny(site, device):
    with site.change() as change:
        policy.deny(change, "hmi", "plc1")


def revoke(site, device):
    with site.change() as change:
        enrollment.revoke(change, "hmi")


def swap_box(site, device):
    shutil.rmtree(site.path / "hmi" / "peers")  # so that this is a first contact
    with site.change() as change:
        enrollment.describe(change, "plc1", enrollment.Description(mac="00:1b:44:11:3a:b7"))


def silence(site, device):
    device.script = lambda heard: None


def unplug(site, device):
    device.stop()
    until(lambda: site.status(site.server)["problems"])


@pytest.mark.parametrize(
    ("fault", "hop", "fix"),
    [
        (lambda site, _: site.client_config({"timeout": "soon"}), "configuration", "use a number"),
        (lambda site, _: (site.path / "hmi/private-1.pem").chmod(0o644), "keys", "chmod 600"),
        (lambda site, _: site.stop(site.keyserver), "KeyServer", "keyserver serve"),
        (deny, "roster", "keyserver allow hmi plc1"),
        (revoke, "roster", "enroll again"),
        (lambda site, _: site.stop(site.server), "VerifyHost", "modware server"),
        (swap_box, "VerifyHost", "keyserver set plc1 --mac"),
        (lambda site, _: site.client_config({"device": "fan"}), "device", "one of: pump"),
        (silence, "device", "check the unit id"),
        (unplug, "device", "Connection refused; check its url"),
    ],
    ids=lambda value: value if value in CLIENT_HOPS else "",
)
def test_check_names_the_first_broken_hop_and_its_fix(local, device, fault, hop, fix):
    local.start_all({"name": "pump", "url": device.url, "timeout": 0.2}, {"timeout": 10})
    fault(local, device)
    broken, detail = first_broken(check(local, "hmi"))
    assert broken == hop and fix in detail
    assert device.writes == []


def test_without_the_keyserver_check_goes_on_to_a_verified_server(local, device):
    local.start_all(device.url)
    until((local.path / "hmi" / "roster.json").exists)
    local.stop(local.keyserver)
    assert [hop["result"] for hop in check(local, "hmi")["hops"]][2:] == [
        "FAILED",
        "ok",
        "skipped",
        "ok",
        "ok",
    ]
    local.stop(local.server)
    assert check(local, "hmi")["hops"][-1]["hop"] == "session"


def test_check_reads_where_the_rules_allow(local, device):
    local.enroll_pair(access=None)
    local.allow(access=None, functions=["4,6"], units=["7-9"], addresses=["300-310"])
    local.start_all(device.url)
    assert check(local, "hmi")["ok"] and check(local, "hmi", "--unit", "9")["ok"]
    assert check(local, "hmi", "--unit", "1")["hops"][-1]["result"] == "skipped"
    assert [(heard.unit, heard.pdu) for heard in device.heard] == [
        (u, read(300, 1, 4)) for u in (7, 9)
    ]


def test_at_a_server_check_opens_the_device_only_if_the_service_does_not_hold_it(plant, device):
    plant.start_all(device.url).wait_until_served()
    assert "is connected" in check(plant, "plc1")["hops"][-1]["detail"]
    assert len(device.connections) == 1
    plant.server.kill()
    assert "answered function 3" in check(plant, "plc1")["hops"][-1]["detail"]
    device.stop()
    done = run(
        "modware", "check", "--keys", plant.path / "plc1", "--device", device.url, check=False
    )
    assert done.returncode == 1 and done.stderr.startswith("error: first broken hop: ")
    assert device.writes == []


def test_status_shows_peers_devices_latency_and_errors(plant, device):
    master = plant.start_all({"name": "pump", "url": device.url}, {"timeout": 10}, access="read")
    for request in (read(), read(), write(0, 1)):
        master.ask(request)
    for name, peer, failures in (("hmi", "plc1", 1), ("plc1", "hmi", 0)):
        [status] = json.loads(
            run("modware", "status", "--keys", plant.path / name, "--json").stdout
        )
        [shown] = status["devices"]
        assert [(each["name"], each["up"]) for each in status["peers"]] == [(peer, True)]
        assert (shown["replies"], shown["failures"], status["keyserver"]["up"]) == (
            2,
            failures,
            True,
        )
        assert shown["last_reply_age"] > 0 and shown["latency_median"] > 0
        assert {"reason": "no_rule", "subject": peer, "count": 1} in status["counters"]
    table = run("modware", "status", "--config", plant.path / "plc1.toml").stdout
    assert all(word in table for word in ("KeyServer up", "pump", "LAST GOOD REPLY", "no_rule"))
    assert "plc1" in run("modware", "status", "--keys", plant.directory).stdout
    plant.server.kill()
    assert (
        "nothing is running"
        in run("modware", "status", "--keys", plant.path / "plc1", check=False).stderr
    )
    failing = run("modware", "status", "--keys", plant.path / "hmi", check=False)
    assert failing.returncode == 1 and "PROBLEM: server plc1" in failing.stdout


def get(port, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{HOST}:{port}{path}", timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def listening(process):
    return {c.laddr for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"}


def test_all_three_services_offer_metrics_and_health_on_loopback(plant, device):
    ports = {name: plant.ports[f"metrics of {name}"] for name in ("keyserver", "server", "client")}
    plant.enroll_pair("read")
    processes = {
        "keyserver": plant.start_keyserver("--metrics", ports["keyserver"]),
        "server": plant.start_server({"name": "pump", "url": device.url}, metrics=ports["server"]),
        "client": plant.start_client(metrics=ports["client"]),
    }
    plant.master().wait_until_served().ask(write(0, 1))
    samples = {}
    for name, port in ports.items():
        assert (HOST, port) in listening(processes[name])
        assert get(port, "/health")[0] == 200 and get(port, "/status")[0] == 404
        for family in text_string_to_metric_families(get(port, "/metrics")[1]):
            samples |= {(name, s.name, *s.labels.values()): s.value for s in family.samples}
    assert samples["keyserver", "modware_sessions"] == 2
    assert samples["server", "modware_events_total", "no_rule", "hmi"] == 1
    assert samples["server", "modware_reply_seconds_count", "pump"] == 1
    assert samples["client", "modware_keyserver_up"] == 1
    device.stop()
    until(lambda: get(ports["server"], "/health")[0] == 503)
    assert "device pump" in get(ports["server"], "/health")[1]


def test_without_metrics_the_only_other_port_is_on_loopback_and_needs_the_secret(plant):
    plant.enroll_pair()
    client = plant.start_client()
    [(host, port)] = listening(client) - {(HOST, plant.ports["hmi"])}
    assert host == HOST
    assert {get(port, path)[0] for path in ("/status/", "/status/" + "0" * 32, "/metrics")} == {404}
    assert (client.keys / "run" / f"{client.pid}.json").stat().st_mode & 0o077 == 0


def test_with_keys_alone_check_walks_the_routes_of_the_running_client(plant, device):
    plant.start_all(device.url, {"device": "pump"})
    words = ("modware", "check", "--keys", plant.path / "hmi")
    assert "no device is named 'pump'" in run(*words, check=False).stderr
    plant.client.stop()
    assert "NO CLIENT IS RUNNING" in run(*words).stdout


def test_check_fails_when_every_rule_names_another_device(local, device):
    local.enroll_pair(access=None)
    local.allow(devices=["pmup"])
    local.start_all({"name": "pump", "url": device.url})
    assert "names some other device" in first_broken(check(local, "hmi"))[1]


def test_check_blames_the_cable_while_a_connect_hangs(local, device, monkeypatch):
    monkeypatch.setattr(DevicePort, "open", lambda _: None)
    local.start_all(device.url, {"timeout": 0.3})
    assert "not taking the connection; check its url" in first_broken(check(local, "hmi"))[1]


def test_check_takes_a_gateways_file_and_goes_on_with_keys(local, device):
    file = Path(__file__).parents[1] / "data" / "openmmg.conf"
    assert "valid file of Open Modbus Gateway" in run("modware", "check", "--config", file).stdout
    local.start_all(device.url)
    said = run("modware", "check", "--config", file, "--keys", local.path / "hmi").stdout
    assert "NO MQTT BRIDGE IS RUNNING" in said and "answered function 3" in said
