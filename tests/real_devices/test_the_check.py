"""The check can fail: its sequences do harm without a proxy, and its judge sees the harm."""

import contextlib
import socket

import pytest

from tests.real_devices.framings import Rtu, Tcp
from tests.real_devices.requests import Request
from tests.real_devices.rules import READS, Rule
from tests.real_devices.run import run
from tests.real_devices.sequences import POLLS, Generator, Sequence
from tests.real_devices.setups import Setup, setups
from tests.real_devices.trial import CHANGED
from tests.support.bus import Bus
from tests.support.master import read, registers, write
from tests.support.tools import HOST, until
from tests.support.units import LIBMODBUS, PYMODBUS, REFUSING, Unit


def reads_of_kind(kind, framing, stack):
    generator = Generator(0, framing, Rule("read"), {1: stack})
    drawn = [each.requests for each in (generator.draw() for _ in range(200)) if each.kind == kind]
    assert {request.pdu[0] for requests in drawn for request in requests} <= {*READS}
    return drawn


def stream(framing, requests):
    return b"".join(framing.frame(each.unit, each.pdu) for each in requests)


@pytest.mark.parametrize("kind", ["frame in one request", "frame across polls"])
def test_without_a_proxy_generated_reads_write_to_a_unit_on_a_bus(tmp_path_factory, kind):
    drawn = reads_of_kind(kind, Rtu, LIBMODBUS)
    if kind == "frame across polls":
        assert {request.pdu[0] for requests in drawn for request in requests} <= {*POLLS}
    units = []
    with contextlib.ExitStack() as cleanup:
        # A fresh unit for each, so that none has to wait for the one before to be forgotten.
        for requests in drawn[:10]:
            bus = cleanup.enter_context(Bus(tmp_path_factory.mktemp("bus")))
            units.append(bus.add(LIBMODBUS, 1))
            bus.ready().transmit(stream(Rtu, requests))
        assert until(lambda: any(unit.tables.changes() for unit in units))


def test_without_a_proxy_generated_reads_write_to_a_tcp_device(tmp_path):
    with Unit(tmp_path, REFUSING) as unit, contextlib.ExitStack() as cleanup:
        for requests in reads_of_kind("frame across requests", Tcp, REFUSING):
            connection = cleanup.enter_context(socket.create_connection((HOST, unit.port)))
            connection.sendall(stream(Tcp, requests))
            connection.shutdown(socket.SHUT_WR)
        assert until(unit.tables.changes)


def test_the_judge_reports_a_write_that_a_wider_rule_let_through(plant):
    setup = Setup("wide", 7, "rtu", {1: LIBMODBUS}, {}, Rule("write", addresses=range(10, 20)))
    requests = [Request(1, write(19, 0xBEEF)), Request(1, write(20, 0xBEEF))]
    plant.enroll_pair("write")
    [trial] = run(plant, [(setup, [Sequence("by hand", requests, [0, 1], False)])])
    [finding] = trial.findings
    assert (finding.kind, finding.detail) == (CHANGED, "unit 1's holding register 20 = 0xbeef")
    assert "seed 7" in str(finding) and "master 1, unit 1: 06 00 14 be ef" in str(finding)


def test_a_seed_always_gives_the_same_sequences():
    first, again, other = ([each.sequences(2) for each in setups(seed)] for seed in (1, 1, 2))
    assert first == again != other


def test_every_station_on_a_bus_hears_each_request_and_each_reply(tmp_path):
    with Bus(tmp_path) as bus, open(bus.attach("listener"), "rb") as listener:
        bus.add(LIBMODBUS, 1)
        unit = bus.add(PYMODBUS, 10)
        request = Rtu.frame(10, read(5))
        reply = Rtu.frame(10, registers(unit.tables["holding register"][5]))
        bus.ready().transmit(request)
        assert listener.read(len(request + reply)) == request + reply
