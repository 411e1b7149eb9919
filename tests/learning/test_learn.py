"""`learn = true`, `modware learn`, and `keyserver apply --server`."""

import itertools
import struct
import tomllib
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from keyserver.fleet import wording
from modware.cli.main import modware
from modware.errors import SetupError
from modware.learning import proposal, stored
from modware.learning.stored import Learnt, Use
from modware.modbus import pdu as modbus
from modware.protocol import limits, rules
from tests.support.admin import Admin
from tests.support.master import failure, read, write
from tests.support.streams import StreamRig
from tests.support.tools import until


def learn(site):
    return CliRunner().invoke(modware, ["learn", "--keys", str(site.path / "plc1")])


def block(address, count):
    return struct.pack("!BHHB", 16, address, count, 2 * count) + bytes(2 * count)


def test_a_plants_traffic_becomes_rules_that_allow_it_and_no_other_write(local, device):
    admin = Admin(local)
    local.enroll_pair("read")
    local.enroll("plc2", "server")
    local.allow(server="plc2")
    rig = StreamRig(local).start(device, server={"learn": True, "dry_run": True})
    master = local.master()
    reads = [read(address, 2) for address in range(0, 1000, 5)]
    writes = [write(100, 1), write(101, 1), write(105, 1), block(200, 10)]
    for request in reads * 2:
        master.ask(request)
    rig.open()
    local.stop(rig.server)
    rig.server = local.start_server(device.url, stream=rig.at_server(), learn=True, dry_run=True)
    master.wait_until_served(reads[0])
    for request in writes:
        master.ask(request)
    text = until(lambda: "200-209" in (text := learn(local).stdout) and text)
    assert "# 401 reads, 200 different" in text and 'range = "0-996"' in text
    assert 'range = ["100-101", 105]' in text and 'stream = "rtu"' in text
    assert text.count("[[rule]]") == 4

    (local.path / "learnt.toml").write_text(text)
    assert "Confirmed" in admin(
        "apply", local.path / "learnt.toml", "--server", "plc1", "--wait", 20
    )
    assert [rule["server"] for rule in admin.show("plc2")["rules"]] == ["plc2"]
    local.reload(rig.server, local.server_config(device.url, stream=rig.at_server()))
    assert all(master.ask(request)[0] < 0x80 for request in reads + writes)
    rig.open()
    for request, unit in (
        (write(102, 1), 1),
        (write(200, 1), 1),
        (block(100, 1), 1),
        (writes[0], 2),
    ):
        assert master.ask(request, unit) == failure(request, 1)
    assert "it is for plc1" in admin.fails("apply", local.path / "learnt.toml", "--server", "plc2")
    assert "is a client" in admin.fails("apply", local.path / "learnt.toml", "--server", "hmi")


def test_neither_a_refusal_nor_a_maintenance_window_is_learnt(local, device):
    local.enroll_pair("read")
    local.allow(addresses=["7"], seconds=3600)
    local.allow(access=None, streams=["rtu"], seconds=3600)
    rig = StreamRig(local).start(device, allow=False)
    master = local.master()
    master.ask(read())  # the session now knows this read, and must still count it
    with pytest.raises(SetupError, match="has learnt nothing"):
        raise learn(local).exception
    local.reload(rig.server, local.server_config(device.url, stream=rig.at_server(), learn=True))
    until(lambda: master.ask(write(7, 1)) == write(7, 1))
    master.ask(write(8, 1))
    rig.open()
    master.ask(read())
    local.stop(rig.server)
    assert [(use.function, n) for use, n in stored.load(local.path / "plc1").counts] == [(3, 1)]


@pytest.mark.parametrize("limit", ["MAX_LEARNT", "MAX_LEARNT_IN_ALL"])
def test_it_is_bounded_and_says_when_it_was_full(local, device, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    master = local.start_all(device.url, server={"learn": True})
    assert all(master.ask(write(n, 1)) == write(n, 1) for n in (0, 1, 2, 3, 4, 0))
    assert "learning is full for hmi" in local.status(local.server)["warnings"][0]
    local.stop(local.server)
    result = learn(local)
    assert "# INCOMPLETE: learning is full, and has missed 2 requests of hmi" in result.stdout
    assert "# 4 writes, 3 different" in result.stdout and "missed 2" in result.stderr


@pytest.mark.parametrize("content", ['{"format": 1, "cou', '{"format": 2}'])
def test_a_file_that_cannot_be_read_is_kept_and_stops_nothing(local, device, content):
    local.enroll_pair()
    stored.path_in(local.path / "plc1").write_text(content)
    local.start_all(device.url, server={"learn": True}).ask(read())
    until(lambda: "# 1 read" in learn(local).stdout)
    [aside] = (local.path / "plc1").glob("learnt-unreadable-*")
    assert aside.read_text() == content


def rules_from(uses):
    """By way of the text, as a user gets them."""
    now = datetime.now(UTC)
    text = proposal.rules_file("plc1", Learnt(1, now, now, [(use, 1) for use in uses], {}))

    def listed(table, key):
        items = table.get(key, [])
        return [str(item) for item in (items if isinstance(items, list) else [items])]

    return [
        wording.parse(
            table.get("access"),
            *(listed(table, key) for key in ("device", "unit", "function", "range")),
            table.get("sign_writes", False),
        )
        for table in tomllib.loads(text).get("rule", [])
    ]


def request_of(function, address):
    return block(address, 1) if function == 16 else struct.pack("!BHH", function, address, 1)


SPACE = list(itertools.product(("a", "b"), (1, 2, 3), (3, 4, 5, 6, 16), (0, 1, 2, 3)))


@given(st.sets(st.sampled_from(SPACE)))
def test_the_rules_allow_all_that_was_seen_and_exactly_the_writes(seen):
    made = rules_from(Use("hmi", d, f, u, ((a, a),), f < 5) for d, u, f, a in seen)
    for point in SPACE:
        device, unit, function, address = point
        allowed = not rules.refusal(made, device, unit, request_of(function, address), False)
        assert allowed == (point in seen) or (allowed and function < 5)


def test_forty_alike_meters_take_one_rule_for_reads_and_one_for_writes():
    meters = [f"meter{n}" for n in range(40)]
    uses = [Use("hmi", m, 4, 1, ((a, a + 9),), True) for m in meters for a in (0, 50, 3000)]
    uses += [Use("hmi", m, 6, 1, ((7, 7),), signed=True) for m in meters]
    reads, writes = rules_from(uses)
    assert (reads.addresses, reads.access) == (((0, 59), (3000, 3009)), "read")
    assert len(reads.devices) == len(writes.devices) == 40 and writes.signed


def test_functions_without_addresses_and_broadcasts_are_allowed_again():
    asked = {b"\x11": 1, b"\x2b\x0e\1\0": 1, b"\x41ab": 1, write(3, 1): None, read(): 1}
    made = rules_from(
        Use("hmi", "a", pdu[0], unit, modbus.spans(pdu), modbus.is_read(pdu))
        for pdu, unit in [*asked.items(), (read(65535, 2), 1)]
    )
    assert not any(rules.refusal(made, "a", unit, pdu, False) for pdu, unit in asked.items())
    for pdu in (b"\x2b\x0d\0", b"\x42", write(4, 1), read(9000)):
        assert rules.refusal(made, "a", 1, pdu, False)
