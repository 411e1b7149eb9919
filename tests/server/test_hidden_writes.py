"""Which requests the server refuses for what their bytes could spell, and which it lets through."""

import pytest

from tests.support.equipment import start
from tests.support.exchanges import rtu
from tests.support.master import adu, failure, write
from tests.support.serial import Converter, memory

FRAME = rtu(1, write(99, 0xBEEF))
BLOCK = bytes.fromhex("10 0000 0004 08") + FRAME
FILE_READ = bytes.fromhex("14 0e 06 0001 0000 0006 06 0001 0002 0003")  # on TCP: 0600 = 0100


def narrow(local, **rule):
    local.enroll_pair(access=None)
    local.allow(**rule)


@pytest.mark.parametrize(
    ("rule", "settings", "written"),
    [
        ({"addresses": ["0-9"]}, {}, False),
        ({"addresses": ["0-9"]}, {"trust_framing": True}, True),
        ({}, {}, True),
    ],
)
def test_data_may_spell_a_frame_on_a_bus_only_if_the_client_could_send_it(
    local, rule, settings, written
):
    narrow(local, **rule)
    with Converter([memory(1)]) as bus:
        reply = start(local, bus.url, **settings).ask(BLOCK)
        assert reply == (BLOCK[:5] if written else failure(BLOCK, 1))
        assert (bus.register(1, 0), bus.register(1, 99)) == (0x0106 * written, 0)
    assert written or "trust_framing" in local.logged("hidden_write")["event"]


def test_on_tcp_a_block_write_may_hold_any_data(local, device):
    narrow(local, addresses=["0-9"])
    master, frame = start(local, device.url), adu(1, 1, write(99, 1))
    for request in (BLOCK, bytes.fromhex("10 0000 0006 0c") + frame):
        assert master.ask(request) == request[:5]


def test_a_read_may_never_hide_a_write_and_the_audit_log_says_so(local, device):
    master = start(local, device.url, access="all")
    for _ in range(2):  # the second time it could come from the cache of allowed reads
        assert master.ask(FILE_READ) == failure(FILE_READ, 1)
    assert device.heard == []
    local.stop(local.server)
    assert [entry["reason"] for entry in local.audit(event="refusal")] == ["hidden_write"] * 2


def test_a_tcp_gateway_is_not_given_an_rtu_frame_to_pass_on(local, device):
    request = b"\x14\x0e\x06" + FRAME + bytes(5)
    assert start(local, device.url, access="read").ask(request) == failure(request, 1)
    assert device.heard == []
