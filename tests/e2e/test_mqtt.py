"""`modware mqtt`, with Mosquitto, all three services as processes, and real Modbus peers."""

import signal
import subprocess
import sys

import pytest

from tests.support.broker import PASSWORD, USER, Authority, Controller, Mosquitto, tcp, tls_guard
from tests.support.master import write
from tests.support.plant import run
from tests.support.serial import SerialBus, memory
from tests.support.tools import HOST, until

TARGETS = ("--target", "192.0.2.7:502=plc1/pump", "--target", "ttyusb0=plc1/drive")


def section(kind, **options):
    lines = [f"\toption {name} '{value}'\n" for name, value in options.items()]
    return f"config {kind}\n{''.join(lines)}\n"


def gateway_file(path, functions, **mqtt):
    rules = [
        section(
            "rule", ip="::ffff:192.0.2.7/128", port=502, slave_id=unit, function=function,
            register_address="0-99",
        )
        for unit in (1, 2)
        for function in functions
    ]  # fmt: skip
    serial = section("serial_gateway", id="ttyusb0", device="/dev/ttyUSB0", slave_id=2)
    login = section("mqtt", host=HOST, username=USER, password=PASSWORD, **mqtt)
    (path / "openmmg.conf").write_text(login + serial + "".join(rules))
    return path / "openmmg.conf"


@pytest.mark.parametrize(
    ("version", "security"), [("3.1", "plain"), ("3.1.1", "tls"), ("5", "client-certificate")]
)
def test_a_gateways_file_drives_tcp_and_rtu_devices_across_restarts(
    plant, device, tmp_path, version, security
):
    enter, guard, authority = plant.cleanup.enter_context, [], Authority(tmp_path)
    options = {"mqtt_protocol": version, "clean_session": "false", "qos": 1, "client_id": "gw"}
    if security != "plain":
        guard += tls_guard(authority)
        options["ca_cert_path"] = authority.path.name
    if security == "client-certificate":
        guard.append("require_certificate true")
        options["cert_path"], options["key_path"] = authority.issue("site7")
    broker, bus = enter(Mosquitto(tmp_path, *guard)), enter(SerialBus(tmp_path, [memory(2)]))
    options["port"] = broker.guarded_port
    file = gateway_file(tmp_path, (1, 2, 3, 4, 5, 6, 15, 16), **options)
    plant.enroll_pair()
    plant.start_keyserver(wait=False)
    devices = [{"name": "pump", "url": device.url}, {"name": "drive", "url": bus.url}]
    plant.start_server([each | {"timeout": 20} for each in devices], wait=False)
    words = ("modware", "mqtt", "--keys", tmp_path / "hmi", "--config", file, *TARGETS)
    bridge = plant.spawn("mqtt", (*words, "--log-level", "debug"), tmp_path / "hmi")

    def healthy():
        until(lambda: not bridge.status()["problems"], 60, "a healthy bridge")

    healthy()
    with Controller(broker.port) as controller:
        for cookie, (rest, result) in enumerate([
            ("5 1 1", "OK"), ("15 3 9 1,0,1,1,0,0,0,1,1", "OK"),
            ("1 1 11", "OK 1 0 1 0 1 1 0 0 0 1 1"), ("2 1 3", "OK 0 0 0"),
            ("6 1 65535", "OK"), ("16 2 2 8,9", "OK"), ("3 1 4", "OK 65535 8 9 0"),
            ("4 1 2", "OK 0 0"), ("3 100 2", "ERROR: MESSAGE BLOCKED"),
            ("16 1 2 8", "ERROR: INVALID REQUEST"),
        ]):  # fmt: skip
            assert controller.ask(f"1 {cookie} ttyusb0 30 77 {rest}") == f"{cookie} {result}"
        assert bus.register(2, 1) == 8
        assert controller.ask(tcp(20, "6 11 1"), 1) == "20 OK"

    broker.stop()
    assert "broker" in until(lambda: bridge.status()["problems"])[0]
    broker.start()
    healthy()
    with Controller(broker.port) as controller:
        assert controller.ask(tcp(21, "6 11 2"), 1) == "21 OK"
        assert controller.ask("1 22 ttyusb0 30 2 3 2 1") == "22 OK 8"
        bridge.kill()
        controller.send(tcp(23, "6 11 3", timeout=999), 1)
        controller.send(tcp(24, "6 11 4", timeout=999), 1, retain=True)
        bridge.start().ready()
        healthy()
        assert controller.ask(tcp(25, "3 11 1")) == "25 OK 2"

        gateway_file(tmp_path, (3,), **options)
        bridge.signal(signal.SIGHUP)
        bridge.logged("configuration reloaded")
        assert controller.ask(tcp(26, "6 11 5")) == "26 ERROR: MESSAGE BLOCKED"
    assert device.writes == [write(10, 1), write(10, 2)]
    assert until(lambda: len(plant.audit(event="write")) >= 6)
    assert bridge.stop() == 0
    assert "c0rrect" not in bridge.log()


def test_check_and_status_know_a_bridge_that_is_set_up_in_toml(local, plant, device, tmp_path):
    local.enroll_pair()
    local.start_keyserver()
    local.start_server({"name": "pump", "url": device.url, "timeout": 20})
    broker = local.cleanup.enter_context(Mosquitto(tmp_path))
    targets = [{"name": "line1", "server": "plc1", "device": "pump"}]
    rules = [{"slave_id": 1, "function": "3,6", "register_address": "1-9"}]
    table = {"host": HOST, "port": broker.port, "target": targets, "rule": rules}
    file = local.write_config("hmi", {"mqtt": table})
    words = ("modware", "mqtt", "--config", file, "--rules-count-from", 1, "--sign-writes")
    bridge = plant.spawn("mqtt", words, tmp_path / "hmi")
    until(lambda: not bridge.status()["problems"], 60)
    with Controller(broker.port) as controller:
        assert controller.ask("1 1 line1 30 1 6 1 7") == "1 OK"
    assert "plc1/pump" in run("modware", "check", "--config", file).stdout
    assert "line1" in run("modware", "status", "--config", file).stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--keys", "k"), "there is no target; add --target"),
        (TARGETS, "give --keys KEYS too"),
        (("--target", "plc1"), "write it as 192.0.2.7:502=plc1/pump"),
    ],
)
def test_a_mistake_on_the_command_line_gets_one_line(tmp_path, flags, words):
    done = run("modware", "mqtt", "--config", gateway_file(tmp_path, ()), *flags, check=False)
    assert done.returncode and words in done.stderr and done.stderr.count("\n") == 1


def test_without_the_extra_the_error_names_it():
    hidden = "import sys; sys.modules.update(paho=None); import modware.__main__"
    words = [sys.executable, "-c", hidden, "mqtt", "--config", "openmmg.conf"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.stderr.endswith("install Modware with the extra [mqtt]\n")
