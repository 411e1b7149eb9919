"""The limits on what rosters and rules make a proxy hold, at their edges and just past them."""

import contextlib

import pytest

from modware.errors import LinkError, Refused
from modware.identity import dial
from modware.protocol import codec, control, limits
from modware.transport.address import Address
from tests.support.master import read, registers
from tests.support.tools import HOST, key, until


@pytest.mark.parametrize(("changes", "arrives"), [(-1, True), (0, False)])
async def test_a_proxy_follows_only_so_many_changes_of_key(monkeypatch, changes, arrives):
    left = iter(range(limits.MAX_SUCCESSIONS + changes))

    async def initiate(*_, **__):
        for _ in left:
            raise Refused("key_changed", "again")
        return "agreed"

    monkeypatch.setattr(dial.handshakes, "dialled", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr(dial.handshakes, "initiate", initiate)
    monkeypatch.setattr(dial.succession, "follow", lambda _, trusted: trusted)
    with contextlib.nullcontext() if arrives else pytest.raises(LinkError, match="does not end"):
        await dial.dial_keyserver(Address(HOST, 1), "hmi", [key("hmi")], bytes(32))


@pytest.mark.parametrize("extra", [0, 1])
def test_the_report_of_old_keys_in_use_fits_a_control_message(local, device, monkeypatch, extra):
    local.start_all(device.url)
    pool, (member,) = local.client.pool, local.keyserver.members["hmi"]
    old = [n.to_bytes(32) for n in range(limits.MAX_NEEDS + extra)]
    servers = {f"s{n}": control.RosterServer((b"\xff" * 32, key)) for n, key in enumerate(old)}
    roster = control.Roster(pool.link.in_force.roster.own, servers=servers)
    monkeypatch.setattr(pool, "keys_in_use", lambda: old)
    local.call(member.connection.send_control, roster)
    until(lambda: member._applied and member._applied.needs)
    assert len(member._applied.needs) == limits.MAX_NEEDS
    assert len(codec.encode(member._applied)) <= limits.MAX_CONTROL


def test_one_different_read_too_many_starts_the_cache_afresh(local, device):
    master = local.start_all({"url": device.url, "timeout": 20}, {"timeout": 20})
    (peer,) = local.server.peers
    for address in range(limits.MAX_REMEMBERED_READS + 1):
        assert len(peer._allowed_reads) == address
        assert master.ask(read(address)) == registers(0)
    assert len(peer._allowed_reads) == 1
