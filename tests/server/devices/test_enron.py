"""`dialect = "enron"`. The device here follows the published description, and is not a real one."""

import json
import struct

import pytest

from modware.modbus.dialects import ENRON
from modware.protocol import rules
from modware.protocol.requests import ANSWERED
from modware.protocol.rules import Rule
from tests.support.admin import Admin
from tests.support.exchanges import rtu
from tests.support.line import ASCII, RTU, TCP, Bench
from tests.support.master import failure, read, write
from tests.support.plant import run


def floats(*values):
    return struct.pack(f"!{len(values)}f", *values)


def counted(data):
    return bytes((3, len(data))) + data


def write_one(address, value):
    return b"\6" + address.to_bytes(2) + floats(value)


def write_many(address, count, data):
    return struct.pack("!BHHB", 16, address, count, len(data)) + data


EXCHANGES = [
    (read(3001, 2), counted(bytes(4))),
    (read(7001, 2), counted(floats(1.5, 2.5))),
    (read(9001, 2), counted(floats(1.5, 2.5))),
    (write_one(7001, 42.0), write_one(7001, 42.0)),
    (write(3001, 42), write(3001, 42)),
    (write_many(5001, 2, bytes(8)), write_many(5001, 2, b"")[:5]),
    (read(32, 1), counted(bytes(240))),
    (read(32, 1), counted(b"")),
    (b"\5\0\x20\xff\0", b"\5\0\x20\xff\0"),
    (read(701, 840), counted(floats(120304, 80000, 401.86))),
]


@pytest.mark.parametrize("url", [TCP, RTU, ASCII])
def test_each_kind_of_exchange_passes_in_any_framing(url):
    bench = Bench(url, dialect="enron")
    for asked, reply in EXCHANGES:
        assert ENRON.well_sized(asked)
        job = bench.submit(asked)
        while bench.sent[-1:] == [] or job.sent_at == 0:
            bench.run(0.1)
        for byte in bench.frame(reply):
            bench.receive(bytes((byte,)))
        assert bench.results[job] == (ANSWERED, reply)


def test_a_reply_or_a_write_of_the_wrong_width_is_refused():
    assert not ENRON.answers(read(7001, 2), counted(bytes(4)))
    assert not ENRON.well_sized(write(7001, 1)) and not ENRON.well_sized(write_one(3001, 1.0))


@pytest.mark.parametrize(
    ("pdu", "allowed"),
    [
        (write_many(7001, 2, bytes(8)), True),
        (write_many(7001, 1, bytes(12)), False),
        (write_many(7001, 3, bytes(4)), False),
        (write_many(3001, 2, bytes(8)), False),
        (write_many(7999, 2, bytes(8)), False),
        (write_one(7002, 1.0), True),
        (write_one(7003, 1.0), False),
        (read(701, 840), True),
        (read(702, 1), False),
    ],
)
def test_rules_count_addresses_as_the_device_does(pdu, allowed):
    rule = Rule("write", addresses=((701, 701), (3001, 3002), (7001, 7002), (7999, 8000)))
    assert (rules.refusal([rule], "meter", 1, pdu, False, ENRON) is None) == allowed


def test_a_wide_write_passes_only_with_the_dialect_and_its_signature_verifies(local, device):
    device.script = lambda heard: heard.reply(heard.pdu if heard.pdu[0] == 6 else heard.pdu[:5])
    devices = [{"name": name, "url": device.url, "dialect": name} for name in ("standard", "enron")]
    routes = [{"device": "standard", "units": 1}, {"device": "enron", "units": 2}]
    master = local.start_all(devices, routes, client={"sign_writes": True})
    single, block = write_one(7001, 42.0), write_many(7001, 2, bytes(8))
    assert master.ask(single, 1) == failure(single, 3) and local.lines('set dialect = "enron"')
    assert (master.ask(single, 2), master.ask(block, 2)) == (single, block[:5])
    local.stop(local.server)
    assert [entry["addresses"] for entry in local.audit(event="write")] == ["7001", "7001-7002"]
    (trust := local.path / "trust.json").write_text(Admin(local)("export-keys"))
    report = run("modware", "audit", "verify", local.path / "plc1", "--trust", trust, "--json")
    assert json.loads(report.stdout)["signed_writes"] == 3


def test_a_read_may_not_hide_a_wide_write_on_a_bus(local, device):
    hidden = rtu(1, write_one(7001, 42.0))
    records = (b"\6" + hidden).ljust(14, b"\0")
    master = local.start_all({"url": f"rtu+{device.url}", "dialect": "enron"}, access="read")
    assert master.ask(b"\x14\x0e" + records) == b"\x94\1"
