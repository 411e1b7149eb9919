"""An encrypted TCP master drives pymodbus's serial server."""

import asyncio
import os
import termios
import time

import pytest
import serialx

from tests.support import serial
from tests.support.equipment import HASTY, ScriptedConverter, device_status, reconfigure, start
from tests.support.exchanges import STANDARD, rtu
from tests.support.local import LocalPlant
from tests.support.master import failure, read, registers, write
from tests.support.serial import Converter, SerialBus, drive, memory
from tests.support.tools import until

R, W = read(0x10), write(0x10, 42)
each_framing = pytest.mark.parametrize("framing", ["rtu", "ascii"])


@pytest.fixture(params=["rtu", "ascii", "rtu+tcp"])
def any_bus(request, tmp_path):
    units = [memory(1), drive(2)]
    over_tcp = request.param == "rtu+tcp"
    with Converter(units) if over_tcp else SerialBus(tmp_path, units, request.param) as bus:
        yield bus


def test_a_drive_starts_follows_its_frequency_and_stops(any_bus, local):
    master = start(local, any_bus.url)
    for command in (write(serial.COMMAND, serial.START), write(serial.FREQUENCY, 5000)):
        assert master.ask(command, 2) == command
    assert any_bus.register(2, serial.FREQUENCY) == 5000
    assert master.ask(read(serial.OUTPUT_FREQUENCY, 2), 2) == registers(
        5000, serial.RUNNING_CURRENT
    )
    assert master.ask(read(serial.OUTPUT_VOLTAGE), 2) == registers(serial.RUNNING_VOLTAGE)
    stop = write(serial.COMMAND, serial.STOP)
    assert master.ask(stop, 2) == stop
    assert master.ask(read(serial.OUTPUT_FREQUENCY), 2) == registers(0)
    assert master.ask(read(0x3000), 2) == failure(read(), 2)


def test_the_standard_functions_cross_a_bus(any_bus, local):
    master = start(local, any_bus.url, access="all")
    block = bytes(range(246))
    for asked, reply in [
        ("05 0002 ff00", "05 0002 ff00"),
        ("0f 0008 0008 01 a5", "0f 0008 0008"),
        ("01 0000 0010", "01 02 04a5"),
        ("02 0000 0003", "02 01 00"),
        ("04 0000 0001", "04 02 0000"),
        ("10 0000 007b f6" + block.hex(), "10 0000 007b"),
        ("03 0000 007d", "03 fa" + block.hex() + "00000000"),
        ("16 0001 00ff 1200", "16 0001 00ff 1200"),
        ("17 0001 0002 0002 0001 02 beef", "17 04 1203 beef"),
        ("08 0000 1234", "08 0000 1234"),
    ]:
        assert master.ask(bytes.fromhex(asked)) == bytes.fromhex(reply)
    for asked, _ in STANDARD:
        if asked[0] in (7, 11, 12, 17, 43):
            assert master.ask(asked)[0] == asked[0]


@each_framing
def test_an_adapter_that_delivers_in_bursts_loses_nothing(local, tmp_path, framing):
    with SerialBus(tmp_path, [memory(1)], framing, burst=7) as bus:
        master = start(local, bus.url)
        assert master.ask(W) == W
        assert master.ask(read(0, 20)) == registers(*[0] * 16, 42, 0, 0, 0)


def test_frames_are_three_and_a_half_characters_apart(local, tmp_path):
    with SerialBus(tmp_path, [memory(1)], baud=1200) as bus:
        master = start(local, bus.url)
        for _ in range(4):
            master.send(R)
        assert [master.receive()[7:] for _ in range(4)] == [registers(0)] * 4
        pairs = zip(bus.cable.answered[:-1], bus.cable.sent[1:], strict=True)
        assert min(sent - answered for (answered, _), (sent, _) in pairs) >= 3.5 * 11 / 1200


def test_the_port_gets_the_line_settings_of_the_url(local, tmp_path, monkeypatch):
    ports, connect = [], serialx.create_serial_connection

    async def spy(*arguments, **options):
        transport, protocol = await connect(*arguments, **options)
        ports.append(transport.serial)
        return transport, protocol

    monkeypatch.setattr(serialx, "create_serial_connection", spy)
    with SerialBus(tmp_path, [memory(1)], "ascii", baud=4800) as bus:
        assert start(local, bus.url + "&parity=odd&stop_bits=2").ask(W) == W
        # A pseudo-terminal keeps the speed and stop bits, but forgets parity and data bits.
        _, _, flags, _, _, speed, _ = termios.tcgetattr(ports[0].fileno())
        assert (speed, flags & termios.CSTOPB) == (termios.B4800, termios.CSTOPB)
        assert (ports[0].parity, ports[0].byte_size) == (serialx.Parity.ODD, 7)


def test_a_bad_crc_or_another_unit_is_no_reply(local):
    def script(unit, _pdu):
        wrong = rtu(unit, registers(666))
        return rtu(unit + 1, registers(666)) + wrong[:-1] + b"\xee" + rtu(unit, registers(7))

    with ScriptedConverter(script) as converter:
        assert start(local, converter.url).ask(R) == registers(7)
        local.logged("check baud, parity")


def test_a_vendor_reply_on_a_bus_ends_at_a_silence(local):
    with ScriptedConverter(lambda unit, pdu: rtu(unit, pdu * 3)) as converter:
        assert start(local, converter.url, access="all").ask(b"\x41ping") == b"\x41ping" * 3


def test_a_late_reply_on_a_bus_is_drained_and_not_given_to_the_next_request(local):
    with ScriptedConverter(lambda _, pdu: pdu == read(2) and rtu(1, registers(2))) as converter:
        master = start(local, converter.url, drain=15, **HASTY)
        assert master.ask(read(1)) == failure(R, 0x0B)
        reconfigure(local, converter.url)
        master.send(read(2))
        until(lambda: len(converter.connections) == 2 and device_status(local)["queued"])
        until(lambda: device_status(local)["up"])
        converter.connections[1].sendall(rtu(1, registers(1)))
        assert master.receive()[7:] == registers(2)
        assert local.count(local.server, "late_reply") == 1


def test_a_reload_that_changes_the_url_waits_for_the_old_requests_reply(local):
    with ScriptedConverter(lambda *_: None) as converter:
        master = start(local, converter.url, timeout=2)
        reconfigure(local, converter.url, timeout=2, drain=0.1)
        asked = time.monotonic()
        master.send(read(1))
        until(lambda: converter.heard)
        converter.script = lambda unit, _: rtu(unit, registers(2))
        reconfigure(local, f"{converter.url}?baud=115200", drain=0.1)
        assert master.receive()[7:] == failure(R, 0x0B)
        assert master.ask(read(2)) == registers(2)
        assert time.monotonic() - asked >= 2.1


def test_a_server_that_has_just_started_listens_before_it_sends(local):
    with ScriptedConverter(lambda unit, _: rtu(unit, registers(2))) as converter:
        local.enroll_pair()
        started = time.monotonic()
        master = start(local, converter.url, drain=15)
        assert master.ask(read(2)) == registers(2)
        assert time.monotonic() - started >= 1


@each_framing
def test_on_an_echoing_line_a_write_to_a_dead_unit_still_fails(local, tmp_path, framing):
    with SerialBus(tmp_path, [memory(1)], framing, echo=True) as bus:
        master = start(local, bus.url, echo=True)
        assert (master.ask(W), master.ask(R)) == (W, registers(42))
        reconfigure(local, bus.url, echo=True, **HASTY)
        coil = bytes.fromhex("05 0001 ff00")
        assert (master.ask(W, 8), master.ask(coil, 9)) == (failure(W, 0x0B), failure(coil, 0x0B))


def test_an_echo_that_nobody_declared_names_its_setting(local, tmp_path):
    with SerialBus(tmp_path, [memory(1)], echo=True, burst=3) as bus:
        master = start(local, bus.url)
        assert master.ask(R) == registers(0)
        local.logged("set echo = true")
        reconfigure(local, bus.url, **HASTY)
        assert master.ask(W, unit=9) == failure(W, 0x0B)


def test_a_broadcast_needs_its_setting_and_reaches_every_unit_once(local, tmp_path):
    with SerialBus(tmp_path, [memory(1), memory(2)]) as bus:
        master = start(local, bus.url)
        assert master.ask(W, unit=0) == failure(W, 0x0A)
        local.logged("broadcast = true")
        reconfigure(local, bus.url, broadcast=True)
        assert master.ask(W, unit=0) == W
        until(lambda: bus.register(1, 0x10) == bus.register(2, 0x10) == 42)
        assert master.ask(R, unit=0) == failure(R, 0x0A)
        assert ([frame for _, frame in bus.cable.sent], bus.cable.answered) == ([rtu(0, W)], [])
        until(lambda: [e for e in local.audit(event="write") if e["outcome"] == "broadcast"])


def test_a_broadcast_needs_a_rule_for_every_unit(local, tmp_path):
    local.enroll_pair(access=None)
    local.allow(units=["0-246"])
    with SerialBus(tmp_path, [memory(1)]) as bus:
        master = start(local, bus.url, broadcast=True)
        assert master.ask(W, unit=0) == failure(W, 1)
        assert bus.cable.sent == []
        local.allow(units=["1-247"])
        until(lambda: master.ask(W, unit=0) == W)


def test_an_unpowered_unit_stops_costing_the_bus_its_time(local, tmp_path):
    with SerialBus(tmp_path, [memory(1)]) as bus:
        settings = {"probe_interval": 600}
        master = start(local, bus.url, **settings, **HASTY)
        assert [master.ask(R, unit=9)[1] for _ in range(9)] == [0x0B] * 3 + [0x0A] * 6
        local.logged("probe_interval")
        reconfigure(local, bus.url, **settings)
        assert master.ask(R) == registers(0)
        assert b"".join(frame for _, frame in bus.cable.sent) == rtu(9, R) * 3 + rtu(1, R)
        assert device_status(local)["units_down"] == [9]


@pytest.mark.parametrize(
    "loop", [{}, {"new_loop": asyncio.new_event_loop}], ids=["uvloop", "plain"]
)
def test_an_adapter_that_is_unplugged_and_comes_back_recovers_by_itself(tmp_path, loop):
    with SerialBus(tmp_path, [memory(1)]) as bus, LocalPlant(tmp_path, **loop) as local:
        bus.cable.unplug()
        master = start(local, bus.url)
        descriptors = []
        for value, absent in enumerate((7, 8, 9)):
            assert master.ask(write(0x10, 666)) == failure(W, 0x0A)
            assert "plugged in" in device_status(local)["error"]
            bus.cable.plug_in()
            master.wait_until_served()
            assert master.ask(R) == registers(value)
            assert master.ask(write(0x10, value + 1)) == write(0x10, value + 1)
            descriptors.append(terminals())

            master.send(W, absent)
            until(lambda absent=absent: bus.cable.sent[-1][1] == rtu(absent, W))
            bus.cable.unplug()
            assert master.receive()[7:] == failure(W, 0x0B)
            until(lambda: device_status(local)["error"])
        assert len(set(descriptors)) == 1
        assert [frame[0] for _, frame in bus.cable.sent if frame[0] != 1] == [7, 8, 9]


def terminals():
    """How many this process holds, unplugged ones included."""
    paths = [os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
    return sum(path.startswith("/dev/pts/") for path in paths)


def test_a_port_that_another_program_holds_is_left_alone(local, tmp_path):
    with SerialBus(tmp_path, [memory(1)]) as bus:
        with serialx.serial_for_url(str(bus.cable.path), baudrate=9600, exclusive=True):
            master = start(local, bus.url)
            assert master.ask(W) == failure(W, 0x0A)
            local.logged("nothing else holds it")
        master.wait_until_served()
