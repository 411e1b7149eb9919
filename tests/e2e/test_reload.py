"""A reload applies a good configuration under traffic, and keeps the old one if the new is bad."""

import http.client
import json
import os
import signal
import socket
import subprocess

import pytest

from modware.protocol.control import MasterGone
from modware.protocol.requests import ANSWERED, NOT_SENT
from tests.support.device import ScriptedDevice
from tests.support.master import failure, read, registers, write
from tests.support.peer import RawPeer
from tests.support.plant import command, run
from tests.support.tools import HOST
from tests.support.traffic import Writer

ROUTE = {"device": "pump", "timeout": 30}


def reload(process, expected="configuration reloaded"):
    before = len(process.lines(expected))
    process.signal(signal.SIGHUP)
    return process.logged(expected, before + 1)["event"]


def test_devices_and_routes_come_and_go_around_untouched_ones(plant, device):
    pump = {"name": "pump", "url": device.url}
    fan = plant.cleanup.enter_context(ScriptedDevice())
    fan_route = {"device": "fan", "listen": f"{HOST}:{plant.ports['fan']}"}
    plant.start_all(pump, ROUTE)
    with Writer(plant.ports["hmi"]) as writer:
        writer.wait_for_more()
        plant.server_config([pump | {"timeout": 5}, {"name": "fan", "url": fan.url}])
        plant.client_config([ROUTE | {"timeout": 20}, fan_route], sign_writes=True)
        reload(plant.server)
        reload(plant.client)
        master = plant.master("fan").wait_until_served()
        assert master.ask(write(0, 5)) == write(0, 5)
        plant.server_config(pump)
        reload(plant.server)
        assert master.ask(read()) == failure(read(), 0x0A)
        plant.client_config(ROUTE)
        reload(plant.client)
        assert master.is_closed()
        writer.wait_for_more()
    assert not writer.failures
    writer.check_against(device)
    assert len(device.connections) == len(plant.client.lines("session opened")) == 1
    assert fan.writes == [write(0, 5)]
    assert [("signature" in e) for e in plant.audit(event="write") if e["device"] == "fan"] == [
        True
    ]


def test_a_bad_configuration_changes_nothing(plant, device):
    pump = {"name": "pump", "url": device.url}
    master = plant.start_all(pump, ROUTE)
    taken, spare = (f"{HOST}:{plant.ports[name]}" for name in ("taken", "spare"))
    plant.cleanup.enter_context(socket.create_server((HOST, plant.ports["taken"])))
    elsewhere = {"name": "pump", "url": f"tcp://{spare}"}
    for process, spoil, words in (
        (plant.server, lambda: (plant.path / "plc1.toml").write_text("["), "not valid TOML"),
        (plant.server, lambda: plant.server_config(elsewhere | {"timout": 1}), "unknown key"),
        (plant.server, lambda: plant.server_config(elsewhere, listen=taken), "already in use"),
        (plant.server, lambda: plant.server_config(elsewhere, keys="hmi"), "needs a restart"),
        (
            plant.client,
            lambda: plant.client_config([{"listen": spare}, {"listen": taken}]),
            "in use",
        ),
    ):
        spoil()
        assert words in reload(process, "keeping the old configuration")
        assert master.ask(read()) == registers(0)
    with pytest.raises(ConnectionRefusedError):
        plant.master("spare")


def test_a_master_whose_route_now_leads_elsewhere_or_bars_it_is_closed(plant, device):
    fan = plant.cleanup.enter_context(ScriptedDevice())
    master = plant.start_all(
        [{"name": "pump", "url": device.url}, {"name": "fan", "url": fan.url}], ROUTE
    )
    master.wait_until_served()
    plant.client_config({"device": "fan"})
    reload(plant.client)
    assert master.is_closed()
    master = plant.master().wait_until_served()
    assert len(device.heard) == 1 and fan.heard
    plant.client_config({"device": "fan", "allow_from": ["192.0.2.0/24"]})
    reload(plant.client)
    assert master.is_closed() and plant.master().is_closed()
    plant.client.logged("add it to allow_from")


def test_a_second_client_can_take_an_address_that_a_reload_gave_up(plant, device):
    first = plant.start_all(device.url) and plant.client
    plant.client_config({"listen": f"{HOST}:{plant.ports['moved']}"})
    reload(first)
    plant.wait_for_session(plant.start_client())
    for name in ("moved", "hmi", "moved", "hmi"):
        plant.master(name).wait_until_served()
    assert len(plant.server.status()["peers"]) == 2


def test_a_reload_does_not_give_a_master_a_new_connection_without_its_login(plant, device):
    other = plant.cleanup.enter_context(ScriptedDevice())
    plant.start_all({"url": device.url, "shared": False})
    with RawPeer(plant.ports["plc1"]) as peer:
        assert peer.handshake().ask(read())[0] == ANSWERED
        plant.server_config({"url": other.url, "shared": False})
        reload(plant.server)
        assert peer.hear() == MasterGone(1)
        assert peer.ask(read())[0] == NOT_SENT
    assert other.connections == []


def ask_to_reload(*words):
    return run("modware", "reload", *words, check=False)


def test_the_command_returns_when_the_new_file_is_in_force(plant, device):
    fan = plant.cleanup.enter_context(ScriptedDevice())
    master = plant.start_all(device.url)
    done = ask_to_reload("--config", plant.server_config(fan.url))
    assert (done.returncode, done.stdout) == (0, f"server plc1, pid {plant.server.pid}: applied\n")
    assert master.ask(write(0, 5)) == write(0, 5)
    assert (device.writes, fan.writes) == ([], [write(0, 5)])


def test_the_command_fails_with_the_reason_when_nothing_was_applied(plant, device):
    master = plant.start_all(device.url)
    file = plant.server_config(device.url)
    file.write_text("[")
    for words, expected in (
        (("--keys", plant.server.keys), ("keeps the old configuration", "not valid TOML")),
        (("--keys", plant.server.keys, "--config", file), ("keeps the old configuration",)),
        (("--config", file), ("nothing was reloaded", "not valid TOML")),
        (("--keys", plant.directory), ("has no configuration file",)),
        (("--keys", plant.server.keys, "--pid", plant.client.pid), ("is not running with",)),
        (("--keys", plant.path), ("nothing is running",)),
        (("--keys", plant.path / "absent"), ("does not exist",)),
    ):
        done = ask_to_reload(*words)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
        assert all(each in done.stderr for each in expected), done.stderr
    assert master.ask(read()) == registers(0)


def test_each_process_is_reloaded_unless_one_is_named_and_an_old_one_says_so(plant):
    plant.enroll_pair()
    old = plant.start_client(release=True)
    dead = plant.start_client({"listen": f"{HOST}:{plant.ports['dead']}"})
    new = plant.start_client({"listen": f"{HOST}:{plant.ports['new']}"})
    dead.kill()
    done = ask_to_reload("--keys", new.keys)
    assert (done.returncode, done.stdout) == (1, f"client hmi, pid {new.pid}: applied\n")
    assert done.stderr.count("\n") == 1 and f"pid {old.pid}: too old" in done.stderr
    assert ask_to_reload("--keys", new.keys, "--pid", new.pid).returncode == 0


def test_only_a_post_with_the_secret_reloads(plant):
    plant.enroll_pair()
    client = plant.start_client()
    announced = json.loads((client.keys / "run" / f"{client.pid}.json").read_text())

    def status_of(method, secret):
        connection = http.client.HTTPConnection(HOST, announced["port"], 20)
        connection.request(method, f"/reload/{secret}")
        return connection.getresponse().status

    assert status_of("POST", "0" * 32) == status_of("POST", "") == 404
    assert status_of("GET", announced["secret"]) == 404
    assert status_of("POST", announced["secret"]) == 200
    client.logged("configuration reloaded")
    assert len(client.lines("configuration reloaded")) == 1


def test_a_request_during_a_reload_gets_the_outcome_of_the_next(plant):
    plant.enroll_pair()
    client = plant.start_client()
    file = plant.client_config()
    good = file.read_text()
    file.unlink()
    os.mkfifo(file)  # the first reload lasts until the test has written to it
    client.signal(signal.SIGHUP)
    with file.open("w") as first:
        file.unlink()
        file.write_text("[")
        announced = json.loads((client.keys / "run" / f"{client.pid}.json").read_text())
        waiting = http.client.HTTPConnection(HOST, announced["port"], 20)
        waiting.request("POST", f"/reload/{announced['secret']}")
        client.status()  # by now it has read that request
        assert not client.lines("configuration")
        first.write(good)
    assert json.load(waiting.getresponse())["outcome"] == "refused"
    client.logged("keeping the old configuration")
    assert ["reloaded" in line["event"] for line in client.lines("configuration")] == [True, False]


def test_the_command_does_not_claim_an_outcome_if_the_process_dies_first(plant):
    plant.enroll_pair()
    client = plant.start_client()
    file = plant.client_config()
    file.unlink()
    os.mkfifo(file)
    words = command("modware", "reload", "--keys", client.keys)
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as asking, file.open("w"):
        client.kill()
        assert "may or may not be applied" in asking.communicate(timeout=20)[1]
    assert asking.returncode == 1
