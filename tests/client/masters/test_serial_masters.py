"""A master without transaction ids, on a line that it may share with real devices."""

import asyncio
import contextlib
import os
import select
import socket
import subprocess
import threading

import pytest

from modware.cli import config
from modware.client.settings import ClientSettings
from modware.endpoints import serial
from modware.errors import SetupError
from tests.support.bus import Bus
from tests.support.exchanges import rtu, wrap
from tests.support.master import adu, failure, read, receive_exactly, registers, write
from tests.support.serial import Cable
from tests.support.tools import HOST, need, until
from tests.support.units import LIBMODBUS

LINE = "?baud=115200"


class SerialMaster:
    def __init__(self, terminal, framing="rtu"):
        self._fd, self._framing = os.open(terminal, os.O_RDWR | os.O_NOCTTY), framing

    def close(self):
        os.close(self._fd)

    def send(self, pdu, unit=1):
        os.write(self._fd, wrap(self._framing, 0, unit, pdu))

    def gets(self, pdu, unit=1):
        """Whether this is the very next thing on the line. It shows that nothing came before."""
        expected, heard = wrap(self._framing, 0, unit, pdu), b""
        while len(heard) < len(expected) and select.select([self._fd], [], [], 10)[0]:
            heard += os.read(self._fd, 4096)
        return heard == expected

    def ask(self, pdu, reply, unit=1):
        self.send(pdu, unit)
        return self.gets(reply, unit)


@pytest.fixture
def start(local, device, tmp_path):
    def start(framing="rtu", echo=False, settings=None, **route):
        cable = local.cable = Cable(tmp_path / "ttyS0", echo=echo)
        local.cleanup.callback(cable.close)
        listen = {"listen": f"{framing}://{cable.path}{LINE}", "units": "1-5", "timeout": 20}
        local.start_all(
            {"url": device.url, "timeout": 20, **(settings or {})}, [{}, listen | route]
        )
        master = SerialMaster(cable.far_end, framing)
        local.cleanup.callback(master.close)
        return master

    return start


def hold(device):
    """The device answers nothing until the event is set."""
    released = threading.Event()
    device.script = lambda heard: released.wait(20) and device.answer(heard)
    return released


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
def test_it_gets_no_reply_for_a_unit_that_is_not_ours_or_for_a_broadcast(start, device, framing):
    master = start(framing, units="0-5")
    for unit in (9, 0):
        master.send(write(0, unit + 1), unit)
    until(lambda: device.writes)
    assert master.ask(read(0), registers(1), unit=5)
    assert [(heard.unit, heard.pdu) for heard in device.heard] == [(0, write(0, 1)), (5, read(0))]


def test_a_broadcast_goes_only_to_routes_that_list_unit_0(start, device):
    master = start()
    master.send(write(0, 1), 0)
    assert master.ask(read(0), registers(0)) and not device.writes


def test_it_gets_no_reply_once_it_has_moved_on_and_its_queued_write_is_dropped(
    start, local, device
):
    master, released = start(), hold(device)
    master.send(read(1))
    until(lambda: device.heard)
    master.send(write(1, 9))
    until(lambda: local.status(local.server)["devices"][0]["queued"])
    master.send(read(0), unit=9)
    until(lambda: local.count(local.server, "master_gone"))
    released.set()
    until(lambda: local.status(local.client)["devices"][1]["replies"])
    assert master.ask(read(1, 2), registers(0, 0)) and not device.writes
    assert "stops waiting before its reply is due" in local.status(local.client)["warnings"][0]


def test_it_gets_nothing_at_or_after_the_routes_timeout(start, local, device):
    master, released = start(timeout=0.5), hold(device)
    master.send(read(1))
    until(lambda: local.count(local.client, "no_response"))
    released.set()
    until(lambda: local.count(local.client, "late_response"))
    assert master.ask(read(1, 2), registers(0, 0))


def test_a_refusal_reaches_it_as_an_exception(start):
    assert start().ask(b"\x41\1", failure(b"\x41", 1))


def test_the_echo_of_our_reply_does_not_write_again(start, device):
    master = start(echo=True)
    for value in (1, 2):
        assert master.ask(write(0, value), write(0, value))
        assert master.ask(read(0), registers(value))
    assert device.writes == [write(0, 1), write(0, 2)]


def test_the_same_write_twice_is_two_writes(start, device):
    master = start()
    assert master.ask(read(0), registers(0))
    assert all(master.ask(write(0, 1), write(0, 1)) for _ in range(2))
    assert len(device.writes) == 2


def test_an_adapter_that_comes_back_is_served_but_not_what_was_sent_meanwhile(
    start, local, device, monkeypatch
):
    master = start()
    local.cable.unplug()
    until(lambda: local.status(local.client)["outages"])
    opened = serial.connect

    async def open_with_old_bytes_in_the_adapter(opening, *arguments):
        await opened(opening, *arguments)
        asyncio.get_running_loop().call_soon(opening.data_received, rtu(1, write(0, 2)))

    monkeypatch.setattr(serial, "connect", open_with_old_bytes_in_the_adapter)
    local.cable.plug_in()
    local.cable.deliver(rtu(1, write(0, 1)))
    until(lambda: not local.status(local.client)["outages"])
    assert master.ask(read(0), registers(0)) and not device.writes


def test_mbpoll_polls_a_real_unit_and_ours_on_one_bus(local, device, tmp_path):
    with Bus(tmp_path) as bus:
        real = bus.add(LIBMODBUS, 2)
        route = {"listen": f"rtu://{bus.ready().attach('client')}", "units": "1", "timeout": 10}
        local.start_all(device.url, [{}, route])
        terminal, stored = bus.attach("mbpoll"), b"\0" + rtu(1, write(0, 666)) + b"\0"
        words = [str(int.from_bytes(stored[at : at + 2])) for at in range(0, 10, 2)]

        def mbpoll(unit, *options, values=()):
            line = ["-m", "rtu", "-P", "none", "-o", "10", "-1", "-0", "-r", "0", "-a", unit]
            command = [need("mbpoll"), *line, *options, terminal, *values]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout

        mbpoll("2", values=words)
        mbpoll("2", values=["5"])
        assert f"[4]: \t{real.tables['holding register'][4]}" in mbpoll("2", "-c", "5")
        mbpoll("1", values=["7"])
    assert [heard.pdu for heard in device.heard] == [write(0, 7)]
    assert [each.data[0] for each in bus.traffic if each.sender == "client"] == [1]


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
def test_over_tcp_another_unit_gets_0a_unless_a_bus_is_behind_it(local, device, framing):
    ports = [local.ports[name] for name in ("alone", "on a bus")]
    routes = [
        {"listen": f"{framing}+tcp://{HOST}:{port}{line}", "units": 1, "timeout": 20}
        for port, line in zip(ports, ("", LINE), strict=True)
    ]
    local.start_all(device.url, [{}, *routes])
    for port, refused in zip(ports, (wrap(framing, 0, 9, failure(read(), 0x0A)), b""), strict=True):
        with socket.create_connection((HOST, port), 20) as master:
            master.sendall(wrap(framing, 0, 9, read()))
            assert receive_exactly(master, len(refused)) == refused
            master.sendall(wrap(framing, 0, 1, read()))
            reply = wrap(framing, 0, 1, registers(0))
            assert receive_exactly(master, len(reply)) == reply


@pytest.mark.parametrize(
    ("listen", "sent", "right"),
    [
        ("tcp", rtu(1, read(0, 10)), "rtu+tcp"),
        ("tcp", wrap("ascii", 0, 1, read()), "ascii+tcp"),
        ("rtu+tcp", adu(1, 1, read()), "tcp"),
        ("rtu+tcp", wrap("ascii", 0, 1, read()), "ascii+tcp"),
        ("ascii+tcp", rtu(1, read()), "rtu+tcp"),
        ("udp", rtu(1, read()), "rtu+udp"),
        ("rtu+udp", adu(1, 1, read()), "udp"),
    ],
)
def test_a_master_of_another_framing_is_told_the_right_url_in_the_log(local, listen, sent, right):
    local.enroll_pair()
    place = f"{HOST}:{local.ports['hmi']}"
    local.start_client({"listen": f"{listen}://{place}"})
    kind = socket.SOCK_DGRAM if "udp" in listen else socket.SOCK_STREAM
    with socket.socket(socket.AF_INET, kind) as master:
        master.connect((HOST, local.ports["hmi"]))
        master.sendall(sent)
        assert local.logged("wrong_framing")["event"].endswith(f"listen = {right}://{place}")


def test_a_broadcast_goes_once_to_a_device_with_two_routes(local, device):
    listen = {"listen": f"rtu+tcp://{HOST}:{local.ports['rtu']}"}
    local.start_all(device.url, [{}, listen | {"units": "0-5"}, listen])
    with socket.create_connection((HOST, local.ports["rtu"]), 20) as master:
        master.sendall(rtu(0, write(0, 1)) + rtu(1, read()))
        assert receive_exactly(master, 7) == rtu(1, registers(1))
    assert device.writes == [write(0, 1)]


@pytest.mark.parametrize("fails", [False, True])
def test_a_reload_of_its_line_does_not_cost_it_a_pending_reply(start, local, device, fails):
    master, released = start(), hold(device)
    master.send(write(0, 1))
    until(lambda: device.heard)
    routes = [{}, {"listen": f"rtu://{local.cable.path}?baud=9600"}]
    path = local.client_config(routes + [{"listen": f"{HOST}:{device.port}"}] * fails)
    threading.Timer(0.3, released.set).start()
    with pytest.raises(SetupError) if fails else contextlib.nullcontext():
        local.run(local.client.reload(config.build(ClientSettings, config.read(path), path)))
    assert master.gets(write(0, 1))
    until(lambda: not local.status(local.client)["outages"])
    assert master.ask(read(), registers(1))
