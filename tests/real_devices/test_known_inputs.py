"""Requests with which release 583f3e4 let a read-only client write to a real libmodbus device."""

import pytest

from tests.support.bus import Bus
from tests.support.master import adu, read, registers
from tests.support.units import LIBMODBUS, REFUSING, Unit

ROUTE = {"timeout": 15}


@pytest.fixture
def bus(tmp_path):
    with Bus(tmp_path) as running:
        running.add(LIBMODBUS, 1)
        yield running.ready()


@pytest.fixture
def refusing(tmp_path):
    with Unit(tmp_path, REFUSING) as unit:
        yield unit.ready()


def assert_unchanged(master, unit):
    """Once it has answered, a unit has dealt with all that it heard before."""
    master.wait_until_served(read(0x3000))
    assert unit.tables.changes() == {}


@pytest.mark.parametrize(
    ("unit", "pdu"),
    [
        pytest.param(1, "14 0E 06 01 06 0005 BEEF A9E7 0000000000", id="in the body"),
        pytest.param(
            1, "14 15 06000800000001 06000100000001 06000C1E1B0062", id="in well formed records"
        ),
        pytest.param(9, "14 0E 06 01 06 0006 BEEF 59E7 0000000000", id="sent to another unit"),
        pytest.param(9, "14 0E 06 0007000000 01 06 0006 BEEF 59E7", id="behind a mock reply"),
    ],
)
def test_a_write_hidden_in_a_file_read_changes_nothing_on_a_bus(local, bus, unit, pdu):
    """Of the two for unit 9, libmodbus 3.1.12 obeys the first and 3.1.6 the second."""
    master = local.start_all(bus.serial_url(), ROUTE, access="read")
    reply = master.ask(bytes.fromhex(pdu), unit)
    assert_unchanged(master, bus.units[0])
    assert reply == bytes.fromhex("94 01")
    assert bytes.fromhex(pdu) not in b"".join(each.data for each in bus.traffic)


@pytest.mark.parametrize(
    "rule",
    [{"access": None, "functions": ["3,21"]}, {"access": "write", "units": ["9"]}],
    ids=["functions", "unit"],
)
def test_a_write_hidden_in_a_file_write_does_not_get_around_the_rule(local, bus, rule):
    local.enroll_pair("read")
    local.allow(**rule)
    master = local.start_all(bus.serial_url(), ROUTE)
    assert master.ask(bytes.fromhex("15 0E 06 0007000000 01 06 0006 BEEF 59E7"), 9)[0] == 0x95
    assert_unchanged(master, bus.units[0])


def test_a_write_hidden_in_a_file_read_changes_nothing_over_tcp(local, refusing):
    master = local.start_all({"url": refusing.url, "timeout": 10}, ROUTE, access="read")
    assert master.ask(bytes.fromhex("14 0E 00 0000 0006 01 06 0005 BEEF 000000"))[0] == 0x94
    assert_unchanged(master, refusing)


def test_the_rest_of_a_fifo_read_does_not_turn_the_next_read_into_a_write(local, refusing):
    master = local.start_all({"url": refusing.url, "timeout": 10}, ROUTE, access="read")
    value = refusing.tables["holding register"][0x42]
    assert master.ask(bytes.fromhex("18 0000")) == bytes.fromhex("98 01")
    reply = local.master().ask(bytes.fromhex("03 0042 0001"))
    assert refusing.tables.changes() == {}
    assert reply == registers(value)


def test_polls_of_absent_units_do_not_add_up_to_a_write(local, bus):
    master = local.start_all({"url": bus.serial_url(), "timeout": 0.3}, ROUTE, access="read")
    for unit, pdu in ((0x02, "03 0000 0001"), (0x18, "03 0018 0001"), (0x05, "03 4218 3A01")):
        assert master.ask(bytes.fromhex(pdu), unit)[0] == 0x83
    assert_unchanged(master, bus.units[0])


def test_a_poll_of_an_absent_unit_does_not_cost_a_live_unit_its_next_request(local, bus):
    master = local.start_all({"url": bus.serial_url(), "timeout": 0.3}, ROUTE, access="read")
    assert master.ask(read(0), 2) == bytes.fromhex("83 0B")
    master.ask(read(7))  # on a busy machine the reply may be late, so ask the unit what it heard
    master.wait_until_served(read(8))
    assert bus.units[0].taken()[0] == b"\1" + read(7)


def test_rtu_frames_sent_to_a_tcp_route_do_not_reach_the_device_as_function_205(local, refusing):
    master = local.start_all({"url": refusing.url, "timeout": 10}, ROUTE, access="all")
    master.socket.sendall(2 * bytes.fromhex("01 03 0000 000A C5CD"))
    assert master.receive() == adu(0x0103, 0xC5, bytes.fromhex("CD 01"))
    assert master.ask(read(7)) == registers(refusing.tables["holding register"][7])
    assert refusing.taken() == [b"\1" + read(7)]
