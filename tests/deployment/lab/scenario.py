"""One plant's life, in order: each test starts where the one before it stopped."""

import json
import queue
import re
import secrets
import subprocess
import tomllib
from pathlib import Path

import pytest
from paho.mqtt import client as mqtt

from modware import __version__
from tests.deployment.lab.hosts import (
    CONTROL,
    INDEX_FOR_PIP,
    MASTER,
    OLD_VERSION,
    PLC,
    ROOT,
    SERVICES,
    Lab,
    changed,
    connect,
    each,
    polls,
    private_keys,
    versions,
)
from tests.support.certificates import Authority, context
from tests.support.master import failure, read, registers, write
from tests.support.tools import need, until

KEYSERVER = "keyserver {} --dir /var/lib/modware-keyserver"
REMOTE = {
    "modware_server_dial_out": True,
    "modware_server_heartbeat": "10m",
    "modware_server_patience": 10,
}


@pytest.fixture(scope="module")
def lab():
    lab = Lab()
    lab.variables()["modware_wheelhouse"] = str(lab.work / "old.tar")
    lab.play("-vvv", "--diff")
    return lab


def listed(lab):
    return {each["name"]: each for each in json.loads(lab.keys.sh(KEYSERVER.format("list --json")))}


def described(lab, name):
    proxy = listed(lab)[name]
    return [proxy[key] for key in ("addresses", "dial_out", "heartbeat", "patience")]


def test_one_run_of_the_example_inventory_takes_a_master_to_the_plc(lab):
    with lab.hmi.master(502) as master:
        assert master.ask(write(100, 1234)) == write(100, 1234)
        assert master.ask(read(100)) == registers(1234)
        assert master.ask(write(99, 1)) == failure(write(99, 1), 1)
    assert lab.plc.writes == [write(100, 1234)]


def test_no_token_or_key_is_in_the_output_or_in_a_journal(lab):
    assert "Make a key, and join with the token" in lab.output
    logs = lab.output + "".join(host.sh("journalctl --all --output verbose") for host in lab.hosts)
    assert "mw1_" not in logs
    for key in private_keys(lab):
        assert key.count("BEGIN") == 1
        assert key.splitlines()[5] not in logs


def test_a_second_run_by_make_deploy_changes_nothing(lab):
    before = each(lab, "InvocationID"), lab.keys.sh(KEYSERVER.format("history"))
    ready = ("--old-file", ".venv/.ansible")  # there is no internet to install Ansible from
    output = lab.run("make", "-C", ROOT, *ready, "deploy", f"INVENTORY={lab.write_inventory()}")
    assert "PLAY RECAP" in output and changed(output) == 0
    assert (each(lab, "InvocationID"), lab.keys.sh(KEYSERVER.format("history"))) == before


def test_commands_find_what_is_installed(lab):
    assert "plc1" in lab.keys.sh("keyserver list")
    for host, service in zip(lab.hosts, SERVICES, strict=True):
        assert host.sh("modware status").startswith(service)
    assert "plc1/pump answered" in lab.hmi.sh("modware check")
    assert "pump is connected" in lab.plc1.sh("modware check")


def test_each_service_is_confined(lab):
    for host, service in zip(lab.hosts, SERVICES, strict=True):
        host.sh(f"systemd-analyze security --threshold=20 modware-{service}")
        pid = host.property(service, "MainPID")
        status = dict(re.findall(r"(\w+):\t(\S+)", host.sh(f"cat /proc/{pid}/status")))
        assert status["Uid"] == host.sh(f"id -u modware-{service}")
        assert (status["NoNewPrivs"], status["Seccomp"]) == ("1", "2")
        assert int(status["CapBnd"], 16) == (1 << 10 if service == "client" else 0)
        assert "denied" in host.sh(f"sudo -u admin ls /var/lib/modware-{service}", check=False)


def test_a_rule_removed_from_the_inventory_is_previewed_and_then_removed(lab):
    lab.variables()["modware_rules"].pop()
    with lab.hmi.master() as master:
        with lab.trying():
            lab.variables("hmi")["modware_client_routes"][0]["timeout"] = 3
            preview = lab.play("--check", "--diff")
        assert "Would remove rule" in preview
        assert "+timeout = 3" in preview
        assert "timeout" not in lab.hmi.sh("cat /etc/modware/client.toml")
        assert master.ask(write(100, 1)) == write(100, 1)
        assert "Removed rule" in lab.play("--limit", "keys")
        until(lambda: master.ask(write(100, 1)) == failure(write(100, 1), 1))
        assert master.ask(read(100)) == registers(1)


def test_a_new_route_is_reloaded_under_a_connected_master(lab):
    before = each(lab, "InvocationID")
    routes = lab.variables("hmi")["modware_client_routes"]
    routes.append({"listen": "127.0.0.1:503", "server": "plc1", "device": "pump"})
    with lab.hmi.master() as master:
        lab.play("--limit", "hmi")
        assert master.ask(read()) == registers(0)
    with lab.hmi.master(503) as master:
        assert master.ask(read()) == registers(0)
    assert each(lab, "InvocationID") == before


@pytest.mark.parametrize(
    ("mistake", "words"),
    [({"timeuot": 1}, "did you mean 'timeout'"), ({"listen": "127.0.0.1:22"}, "cannot listen on")],
)
def test_a_bad_route_fails_the_run_and_leaves_the_old_configuration(lab, mistake, words):
    before = lab.hmi.sh("cat /etc/modware/client.toml")
    with lab.trying(), lab.hmi.master() as master:
        lab.variables("hmi")["modware_client_routes"][0] |= mistake
        assert words in " ".join(lab.play("--limit", "hmi", succeeds=False).split())
        assert master.ask(read()) == registers(0)
    assert lab.hmi.sh("cat /etc/modware/client.toml") == before


def test_a_reload_by_hand_fails_on_a_bad_file_and_the_service_goes_on(lab):
    with lab.hmi.master() as master:
        lab.plc1.sh("echo oops >> /etc/modware/server.toml; ! systemctl reload modware-server")
        assert master.ask(read()) == registers(0)
    lab.plc1.sh("sed -i /oops/d /etc/modware/server.toml; systemctl reload modware-server")


def test_a_reload_by_hand_fails_on_a_valid_file_that_the_service_refuses(lab):
    before, file = each(lab, "InvocationID"), "/etc/modware/server.toml"
    lab.plc1.sh(f"sed -i '1a metrics = 9520' {file}; modware check --config-only")
    assert "failed" in lab.plc1.sh("systemctl reload modware-server", check=False)
    assert "needs a restart" in lab.plc1.sh("journalctl --unit modware-server")
    lab.plc1.sh(f"sed -i /metrics/d {file}; systemctl reload modware-server")
    assert each(lab, "InvocationID") == before


def test_a_misspelt_variable_stops_the_run(lab):
    output = lab.play("-e", "modware_server_firewal=true", succeeds=False)
    assert "did you mean modware_server_firewall" in output


def test_a_route_whose_device_is_dead_fails_the_run(lab):
    lab.plc.stop()
    output = lab.play("--limit", "hmi", succeeds=False)
    with lab.field.inside():
        lab.plc.start()
    assert "first broken hop: device" in output


def test_the_watchdog_restarts_services_that_hang_and_no_others(lab):
    assert each(lab, "NRestarts") == ["0"] * 3
    for host, service in zip(lab.hosts, SERVICES, strict=True):
        host.sh(f"kill -STOP {host.property(service, 'MainPID')}")
    until(lambda: each(lab, "NRestarts") == ["1"] * 3, 90)
    assert "Watchdog timeout" in lab.plc1.sh("journalctl --unit modware-server")
    assert polls(lab)


def test_an_upgrade_from_the_checkout_keeps_the_keys(lab):
    keys = private_keys(lab)
    assert versions(lab) == [OLD_VERSION] * 3
    del lab.variables()["modware_wheelhouse"]
    lab.variables()["modware_pip_environment"] = INDEX_FOR_PIP
    lab.play()
    assert versions(lab) == [__version__] * 3
    assert private_keys(lab) == keys
    assert [len(host.sh("ls /opt/modware/releases").split()) for host in lab.hosts] == [1] * 3
    assert polls(lab)


def test_a_serial_device_and_a_setting_that_needs_a_restart_are_added(lab):
    script = Path(__file__).with_name("serial_device.py").read_text()
    (lab.plc1.root / "root/serial_device.py").write_text(script)
    lab.plc1.sh("systemd-run python3 /root/serial_device.py")
    meter = {"name": "meter", "url": "rtu:///dev/ttyLAB?baud=9600&parity=none"}
    lab.variables("plc1")["modware_server_devices"].append(meter)
    route = {"listen": "127.0.0.1:504", "server": "plc1", "device": "meter"}
    lab.variables("hmi")["modware_client_routes"].append(route)
    lab.variables("hmi")["modware_client_settings"] = {"metrics": 9520}
    lab.play()
    with lab.hmi.master(504) as master:
        assert master.ask(read()) == registers(42)
    connect(lab.hmi.net, "127.0.0.1", 9520).close()
    lab.plc1.sh("systemd-analyze security --threshold=20 modware-server")
    lab.variables("plc1")["modware_server_devices"].pop()
    lab.variables("hmi")["modware_client_routes"].pop()


def test_a_serial_master_a_tls_master_and_a_converter_are_added(lab):
    script = Path(__file__).with_name("serial_master.py").read_text()
    (lab.hmi.root / "root/serial_master.py").write_text(script)
    lab.hmi.sh("systemd-run python3 /root/serial_master.py")
    authority = Authority(lab.work)
    files = authority.issue("hmi", days=-1)
    tls = {key: f"client-tls/{path.name}" for key, path in files.items()}
    target = {
        "server": "plc1",
        "device": lab.variables("plc1")["modware_server_devices"][0]["name"],
    }
    with lab.trying():
        lab.variables("hmi")["modware_client_certificates"] = list(map(str, files.values()))
        lab.variables("hmi")["modware_client_routes"] += [
            {"listen": "rtu:///dev/ttyLAB?baud=9600&parity=none", **target},
            {"listen": "tls://127.0.0.1", "tls": tls, **target},
        ]
        converter = {
            "name": "well",
            "url": "rtu+tcp://0.0.0.0:503",
            "accept": True,
            "greeting": "7",
        }
        lab.variables("plc1")["modware_server_devices"].append(converter)
        lab.variables("hmi")["modware_client_check"] = False
        assert "PRIVATE KEY" not in lab.play("--diff")
        until(lambda: lab.hmi.sh("cat /root/reply", check=False).startswith("010302"))
        connect(lab.plc1.net, "127.0.0.1", 503).close()

        authority.issue("hmi")
        lab.variables("hmi")["modware_client_check"] = True
        before = each(lab, "MainPID")
        lab.play()
        with connect(lab.hmi.net, "127.0.0.1", 802) as master:
            master.socket = context(authority.issue("scada")).wrap_socket(master.socket)
            assert master.ask(read())[0] == 3
        assert each(lab, "MainPID") == before and changed(lab.play()) == 0
    lab.play()


def test_the_mqtt_front_end_is_added_without_showing_its_password_and_removed(lab):
    (lab.work / "broker.conf").write_text(f"listener 1883 {CONTROL}\nallow_anonymous true\n")
    password, replies = secrets.token_hex(), queue.Queue()
    target = {"name": f"{PLC}:502", "server": "plc1", "device": "pump"}
    rule = {
        "ip": f"{PLC}/32",
        "port": 502,
        "slave_id": 1,
        "function": 3,
        "register_address": "0-999",
    }
    with lab.trying(), lab.control.inside():
        subprocess.Popen(
            [need("mosquitto"), "-c", lab.work / "broker.conf"], stderr=subprocess.DEVNULL
        )
        lab.variables("hmi")["modware_client_mqtt"] = {
            "host": CONTROL,
            "username": "hmi",
            "password": password,
            "target": [target],
            "rule": [rule],
        }
        assert password not in lab.play("--limit", "hmi", "-vvv", "--diff")
        user = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        user.on_message = lambda _client, _data, message: replies.put(message.payload)
        user.connect(CONTROL)
        user.subscribe("response")
        lab.plc.memory[100] = 4321
        user.publish("request", f"0 77 0 {PLC} 502 5 1 3 101 1")
        user.loop_start()
        assert replies.get(timeout=30) == b"77 OK 4321"
        user.disconnect()
    assert password not in lab.hmi.sh("journalctl --all")
    lab.play("--limit", "hmi")
    assert lab.hmi.property("mqtt", "ActiveState") == "inactive"
    assert polls(lab)


def assert_modware_is_the_only_way(lab):
    with until(lambda: connect(lab.office, PLC), 60) as master:
        assert master.wait_until_served(seconds=60).ask(read()) == registers(0)
        assert master.ask(write(0, 1)) == failure(write(0, 1), 1)
    assert not connect(lab.control, PLC)
    assert not connect(lab.plc1.net, PLC)


def test_in_line_mode_and_the_firewall_make_modware_the_only_way(lab):
    with connect(lab.office, PLC) as master:
        assert master.ask(write(0, 0)) == write(0, 0)
    route = {"listen": "0.0.0.0:5021", "destination": f"{PLC}:502", "allow_from": [MASTER]}
    lab.variables("hmi")["modware_client_routes"].append(route | {"server": "plc1"})
    lab.variables("plc1")["modware_server_firewall"] = True
    lab.play()
    assert_modware_is_the_only_way(lab)
    for action in ("start", "reload", "restart"):
        lab.plc1.sh(f"systemctl {action} nftables")
        until(lambda: not lab.plc1.sh("systemctl list-jobs --no-legend"))
        assert_modware_is_the_only_way(lab)


@pytest.mark.parametrize("how", ["reboot", "cut_power"])
def test_the_plant_comes_back_by_itself(lab, how):
    for host in lab.hosts:
        getattr(host, how)()
    for host in lab.hosts:
        host.wait_for_boot()
    assert polls(lab)
    assert_modware_is_the_only_way(lab)


def test_a_server_that_would_dial_out_to_nobody_stops_the_run_before_any_change(lab):
    with lab.trying():
        lab.variables("plc1")["modware_server_dial_out"] = True
        output = lab.play(succeeds=False)
    assert "hmi has no address for it to dial" in " ".join(output.split())
    assert changed(output) == 0


def test_a_remote_server_that_accepts_no_connection_dials_out(lab):
    closed = "type filter hook input priority 0; tcp dport 5020 reject with tcp reset;"
    lab.plc1.sh(f"nft 'table inet carrier {{ chain incoming {{ {closed} }}; }}'")
    assert not connect(lab.hmi.net, lab.plc1.address, 5020)
    lab.variables("plc1").update(REMOTE)
    lab.variables("plc1")["modware_server_devices"][0]["url"] = [f"tcp://{PLC}:1", f"tcp://{PLC}"]
    lab.variables("hmi").setdefault("modware_client_settings", {})["accept"] = "0.0.0.0:5022"
    lab.variables("hmi")["modware_client_patience"] = 7.5
    lab.play()
    assert described(lab, "plc1") == [[], True, 600, 10]
    assert described(lab, "hmi") == [[f"{lab.hmi.address}:5022"], False, None, 7.5]
    assert polls(lab)
    assert_modware_is_the_only_way(lab)


def test_a_run_repairs_the_fleet_after_the_keyserver_is_renumbered_unannounced(lab):
    keys, client = private_keys(lab), lab.hmi.property("client", "InvocationID")
    old = lab.keys.address
    lab.keys.renumber("192.0.2.11")
    until(lambda: not listed(lab)["hmi"]["online"], 60)
    assert f"{old}:5020" in lab.hmi.sh("cat /etc/modware/client.toml")
    assert polls(lab)
    lab.variables("keys")["ansible_host"] = lab.keys.address
    lab.play()
    states = {name: (each["online"], each["confirmed"]) for name, each in listed(lab).items()}
    assert states == {"hmi": (True, True), "plc1": (True, True)}
    for host, role in ((lab.plc1, "server"), (lab.hmi, "client")):
        file = f"/etc/modware/{role}.toml"
        assert tomllib.loads(host.sh(f"cat {file}"))["keyserver"] == ["192.0.2.11:5020"]
        (status,) = json.loads(host.sh(f"modware status --json --config {file} || :"))
        assert status["keyserver"]["up"]
        assert status["keyserver"]["address"] == "192.0.2.11:5020"
    assert private_keys(lab) == keys
    assert lab.hmi.property("client", "InvocationID") == client
    assert polls(lab)


def test_a_run_after_all_that_changes_nothing(lab):
    before = each(lab, "InvocationID"), lab.keys.sh(KEYSERVER.format("history"))
    assert changed(lab.play()) == 0
    assert (each(lab, "InvocationID"), lab.keys.sh(KEYSERVER.format("history"))) == before


def test_a_revocation_bites_from_the_new_address(lab):
    with lab.hmi.master() as master:
        assert "Confirmed by hmi, plc1." in lab.keys.sh(KEYSERVER.format("revoke hmi --wait 10"))
        reached = len(lab.plc.heard)
        assert master.ask(read())[0] == read()[0] | 0x80
    assert len(lab.plc.heard) == reached


def test_a_revoked_host_gets_new_keys_only_when_asked(lab):
    before = private_keys(lab)
    assert "modware_replace=hmi" in lab.play("--limit", "hmi", succeeds=False)
    assert private_keys(lab) == before
    assert "mw1_" not in lab.play("--limit", "hmi", "-vvv", "-e", "modware_replace=hmi")
    assert [a == b for a, b in zip(private_keys(lab), before, strict=True)] == [True, True, False]
    assert polls(lab)


def test_removing_the_variables_of_a_remote_site_undoes_them(lab):
    lab.plc1.sh("nft delete table inet carrier")
    for variable in REMOTE:
        del lab.variables("plc1")[variable]
    del lab.variables("hmi")["modware_client_settings"]["accept"]
    del lab.variables("hmi")["modware_client_patience"]
    addresses = [f"{lab.plc1.address}:1", f"{lab.plc1.address}:5020"]
    lab.variables("plc1")["modware_server_address"] = addresses
    lab.play()
    assert described(lab, "plc1") == [addresses, False, None, None]
    assert described(lab, "hmi") == [[], False, None, None]
    assert not connect(lab.plc1.net, lab.hmi.address, 5022)
    lab.hmi.sh("systemctl restart modware-client")  # so that it has to dial
    assert polls(lab)


def test_in_line_mode_and_the_firewall_can_be_taken_away(lab):
    lab.variables("hmi")["modware_client_routes"].pop()
    lab.variables("plc1")["modware_server_firewall"] = False
    lab.play("--limit", "hmi,plc1")
    assert "modware" not in lab.plc1.sh("nft list tables") + lab.hmi.sh("nft list tables")
    with connect(lab.office, PLC) as master:
        assert master.ask(write(0, 0)) == write(0, 0)
