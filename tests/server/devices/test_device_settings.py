"""[[device]] as people write it, and as docs/devices.md does."""

import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest

from keyserver.cli.access import allow
from modware.cli import config
from modware.client.masters.settings import RouteSettings
from modware.endpoints.serial import require_support
from modware.endpoints.url import EndpointUrl
from modware.errors import SetupError
from modware.server.devices.settings import DeviceSettings
from modware.server.settings import ServerSettings
from tests.support.equipment import PATIENT, start
from tests.support.master import read, registers
from tests.support.serial import SerialBus, memory

DOCS = Path(__file__).parents[3] / "docs"
MANUAL = (DOCS / "devices.md").read_text()
TCP, RTU = "tcp://192.0.2.7", "rtu:///dev/ttyUSB0"


def build(*devices):
    return config.build(ServerSettings, {"keys": "keys", "device": list(devices)}, Path("s.toml"))


@pytest.mark.parametrize(
    ("text", "place", "line"),
    [
        ("tcp://plc.example", "plc.example:502", (0, "even", 8, 1)),
        (" TCP://[::1]:1502/ ", "[::1]:1502", (0, "even", 8, 1)),
        ("rtu+tcp://192.0.2.7:4001?baud=9600", "192.0.2.7:4001", (9600, "even", 8, 1)),
        ("rtu:///dev/ttyUSB0", "/dev/ttyUSB0", (19200, "even", 8, 1)),
        ("rtu://COM3?baud=1200&parity=None&stop_bits=2", "COM3", (1200, "none", 8, 2)),
        ("rtu://COM3?parity=E", "COM3", (19200, "even", 8, 1)),
        ("rtu://COM3?Parity=o", "COM3", (19200, "odd", 8, 1)),
        ("rtu://COM3?baud=9600 & parity = N", "COM3", (9600, "none", 8, 1)),
        ("ascii://COM3?baudrate=300&bytesize=8&parity=No&stop-bits=2", "COM3", (300, "none", 8, 2)),
        ("ascii:///dev/serial/by-id/USB%20A", "/dev/serial/by-id/USB A", (19200, "even", 7, 1)),
    ],
)
def test_a_url_gives_the_place_and_the_line_settings(text, place, line):
    url = EndpointUrl(text)
    assert str(url.address or url.path) == place
    assert url.line[:4] == line


@pytest.mark.parametrize(
    ("device", "fix"),
    [
        ({"url": "192.0.2.7:502"}, "write it as tcp://HOST:502"),
        ({"url": "rtu://dev/ttyUSB0"}, "three slashes"),
        ({"url": "rtu://192.0.2.7:4001"}, "rtu+tcp://HOST:PORT"),
        ({"url": f"{RTU}?baud=fast"}, "baud=9600"),
        ({"url": f"{RTU}?baud=000009600000"}, "baud=9600"),
        ({"url": f"{RTU}?baud=9600&baud=1200"}, "keep one"),
        ({"url": f"{RTU}?parity=mark"}, "none or even or odd"),
        ({"url": f"{RTU}?baud=9600&baudrate=1200"}, "keep one"),
        ({"url": f"{RTU}?speed=9600"}, "use baud"),
        ({"url": f"{RTU}?data_bits=7"}, "ascii://"),
        ({"url": RTU, "max_in_flight": 2}, "remove max_in_flight"),
        ({"url": TCP, "max_in_flight": 2, "match_transaction": False}, "remove max_in_flight"),
        ({"url": TCP, "max_in_flight": 2, "repair_length": True}, "remove max_in_flight"),
        ({"url": TCP, "max_in_flight": 2, "request_gap": 0.1}, "remove max_in_flight"),
        ({"url": TCP, "max_in_flight": 2, "broadcast": True}, "remove max_in_flight"),
        ({"url": TCP, "echo": True}, "remove it"),
        ({"url": TCP, "silence": 1}, "shorten silence"),
        ({"url": RTU, "repair_length": True}, "are for tcp://"),
        ({"url": RTU, "shared": False}, "remove shared"),
    ],
)
def test_a_device_that_cannot_work_stops_start_up_with_the_fix(device, fix):
    with pytest.raises(SetupError, match=rf"s\.toml: device #1.*{re.escape(fix)}"):
        build(device)


def test_two_devices_cannot_share_a_serial_port():
    with pytest.raises(SetupError, match="serves all units of a bus"):
        build({"name": "a", "url": RTU}, {"name": "b", "url": f"{RTU}?baud=9600"})


def test_without_the_serial_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "serialx", None)
    with pytest.raises(SetupError, match=r"extra \[serial\]"):
        require_support()


def documented(heading):
    """The TOML blocks of one section of the manual."""
    section = re.split(r"\n##+ ", MANUAL.partition(f"# {heading}\n")[2])[0]
    return [tomllib.loads(b) for b in re.findall(r"```toml\n(.*?)```", section, re.DOTALL)]


@pytest.mark.parametrize("heading", ["OpenPLC", "A serial bus", "A one-connection inverter"])
def test_the_ready_configurations_carry_a_read(heading, local, device, tmp_path):
    server, client = documented(heading)
    ((table,), (route,)) = server["device"], client["route"]
    assert route.get("timeout", 1.5) > table.get("timeout", 1)
    with SerialBus(tmp_path, [memory(1)]) as bus:
        url = re.sub(r"tcp://.*", device.url, table["url"])
        url = re.sub(r"/dev/[^?]*", str(bus.cable.path), url)
        route.pop("listen")
        master = local.start_all(table | {"url": url, **PATIENT}, route | PATIENT)
        assert master.ask(read()) == registers(0)


def test_the_ignition_route_takes_unit_0_to_a_unit_of_the_bus(local, tmp_path):
    ((route,),) = (client["route"] for client in documented("Ignition"))
    route.pop("listen")
    with SerialBus(tmp_path, [memory(1)]) as bus:
        assert start(local, bus.url, route).ask(read(), unit=0) == registers(0)


def test_the_manual_mentions_every_device_setting_and_invents_none():
    keys = {*DeviceSettings.__struct_fields__, *RouteSettings.__struct_fields__}
    assert set(re.findall(r"`(\w+) = ", MANUAL)) <= keys
    assert [key for key in DeviceSettings.__struct_fields__ if f"`{key}" not in MANUAL] == []


def test_the_rules_in_the_manuals_are_accepted(local):
    local.enroll_pair(access=None)
    local.enroll("laptop", "client")
    lines = re.findall(r"^keyserver allow (.*)", MANUAL + (DOCS / "rules.md").read_text(), re.M)
    assert len(lines) > 3
    for line in lines:
        words = [*shlex.split(line, comments=True), "--dir", str(local.directory)]
        allow.main(words, standalone_mode=False)
