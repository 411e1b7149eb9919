"""Masters on UDP: datagrams are lost, repeated and reordered. The clock is hand-driven."""

import itertools
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from modware.client.masters.listener import MasterListener
from modware.client.masters.repeats import Numbering, RecentWrites
from modware.client.masters.settings import RouteSettings
from modware.client.masters.units import Units
from modware.endpoints import udp
from modware.endpoints.url import ListenUrl
from modware.protocol import limits
from modware.protocol.requests import ANSWERED
from modware.transport.address import Network
from tests.robustness.rig import JUST, Rig
from tests.support.exchanges import rtu
from tests.support.master import adu, failure, read, registers, write

SOURCE = ("192.0.2.1", 50000)
ON, OFF = write(0, 1), write(0, 0)


class Port:
    """A UDP route without a socket or a server."""

    def __init__(self, rig, scheme="udp", line="", **route):
        self.rig, self.submitted, self.replies, self.answers = rig, [], [], True
        self.watch = self.master_left = lambda _: None
        self.withdrawn = []
        self.master_gave_up = self.withdrawn.append
        ids, url = itertools.count(1), ListenUrl(f"{scheme}://0.0.0.0:502{line}")
        pool = SimpleNamespace(events=rig.events, master_id=ids.__next__, dispatcher=lambda _: self)
        listener, allowed = MasterListener(pool, url), (Network("192.0.2.0/24"),)
        listener.set_routes([RouteSettings("plc1", listen=url, allow_from=allowed, **route)])
        self.port = udp._Port(listener._new_master)
        self.port.connection_made(self)
        self.is_closing = self.get_write_buffer_size = lambda: 0

    def submit(self, request):
        self.submitted.append(request)
        if self.answers:
            self.answer(request)

    def answer(self, request):
        request.done, request.outcome = True, ANSWERED
        request.payload = registers(0) if request.pdu[0] == 3 else request.pdu
        request.requester.on_outcome(request, self.rig.now)

    def sendto(self, data, _):
        self.replies.append(data)

    def send(self, *datagrams, source=SOURCE):
        """Returns the replies that they bring."""
        before = len(self.replies)
        for datagram in datagrams:
            self.port.datagram_received(datagram, source)
        return self.replies[before:]

    def sent(self):
        return [request.pdu for request in self.submitted]


@pytest.fixture
async def rig(monkeypatch):
    with Rig(monkeypatch) as running:
        yield running
        await running.finish()


async def test_a_repeated_write_is_answered_again_and_not_sent_again(rig):
    port, first, second = Port(rig), adu(1, 1, ON), adu(2, 1, OFF)
    assert port.send(first, first, second, first) == [first, first, second]
    await rig.advance(30 - JUST)
    assert port.send(second) == [second] and port.sent() == [ON, OFF]
    await rig.advance(2 * JUST)
    assert port.send(second) == [second] and port.sent() == [ON, OFF, OFF]


@pytest.mark.parametrize("pdu", [ON, read()])
async def test_a_repeat_of_a_request_that_is_under_way_gets_no_second_reply(rig, pdu):
    port = Port(rig)
    port.answers = False
    port.send(*[adu(1, 1, pdu)] * 3)
    port.answer(*port.submitted)
    assert len(port.replies) == 1


async def test_the_same_datagram_from_another_master_is_a_new_write(rig):
    port = Port(rig)
    for source in (SOURCE, (SOURCE[0], 50001)):
        port.send(adu(1, 1, ON), source=source)
    assert port.sent() == [ON, ON]


async def test_a_write_is_remembered_although_its_master_is_evicted(rig):
    port = Port(rig)
    port.send(adu(1, 1, ON))
    port.port.peers[SOURCE].abort()
    await rig.advance()
    assert not port.send(adu(1, 1, ON)) and port.sent() == [ON]


@pytest.mark.parametrize(("behind", "refused"), [(1, True), (0, True), (-1, False)])
async def test_a_write_that_a_later_one_has_overtaken_is_not_sent(rig, behind, refused):
    port, number = Port(rig), (3 - (limits.REORDER_SPAN - behind)) & 0xFFFF
    replies = port.send(adu(3, 1, OFF), adu(number, 1, ON), adu(number, 1, ON))
    assert replies[1] == adu(number, 1, failure(ON, 0x0A) if refused else ON)
    assert port.sent() == [OFF] + [ON] * (not refused)


@pytest.mark.parametrize("scheme", ["rtu+udp", "udp"])
async def test_without_ids_a_write_that_may_be_meant_is_never_falsely_acknowledged(rig, scheme):
    def frame(pdu):
        return adu(0, 1, pdu) if scheme == "udp" else rtu(1, pdu)

    port = Port(rig, scheme, timeout=1.0)
    replies = port.send(*map(frame, (ON, OFF, OFF, ON)))
    assert replies == list(map(frame, (ON, OFF, OFF, failure(ON, 6))))
    await rig.advance(1 + JUST)
    assert port.send(frame(ON)) == [frame(ON)] and port.sent() == [ON, OFF, ON]


@pytest.mark.parametrize(("number", "sent"), [(0, 6), (1, 3)])
async def test_a_master_that_keeps_one_id_is_found_out(rig, number, sent):
    port = Port(rig)
    for _ in range(6):
        port.send(adu(number, 1, ON))
        await rig.advance(5)
    assert len(port.sent()) == sent


async def test_so_is_one_that_numbers_each_cycle_afresh(rig):
    port = Port(rig)
    for pdu in (ON, OFF, ON):
        port.send(adu(1, 1, read()), adu(2, 1, pdu))
        await rig.advance(5)
    assert port.sent()[1::2] == [ON, OFF, ON]


async def test_an_earlier_write_that_is_still_under_way_acknowledges_no_later_one(rig):
    port = Port(rig, "rtu+udp")
    port.answers = False
    port.send(rtu(1, ON), rtu(1, OFF), rtu(1, ON))
    for request in port.submitted:
        port.answer(request)
    assert port.replies == [rtu(1, failure(ON, 6))] and len(port.withdrawn) == 2


async def test_giving_up_on_a_write_does_not_withdraw_a_broadcast(rig):
    port = Port(rig, "rtu+udp")
    port.answers = False
    port.send(rtu(0, OFF), rtu(1, ON), rtu(1, read()))
    assert len(port.submitted) == 3 and not port.withdrawn


async def test_with_a_bus_behind_it_another_unit_gets_no_reply(rig):
    port = Port(rig, "rtu+udp", "?baud=9600", units=Units("1"))
    assert port.send(rtu(2, read()), rtu(1, read())) == [rtu(1, registers(0))]


async def test_a_window_of_0_lets_every_write_through(rig):
    port = Port(rig, "rtu+udp", repeat_window=0.0)
    port.send(*[rtu(1, ON)] * 2)
    assert port.sent() == [ON, ON]


async def test_an_rtu_master_gets_no_reply_after_moving_on_or_to_a_broadcast(rig):
    port = Port(rig, "rtu+udp")
    port.answers = False
    port.send(rtu(1, read(1)), rtu(0, ON), rtu(0, ON), rtu(1, read(2)))
    for request in port.submitted:
        port.answer(request)
    assert port.replies == [rtu(1, registers(0))] and port.sent() == [read(1), ON, read(2)]


async def test_a_datagram_must_be_one_whole_request_from_an_allowed_address(rig):
    port, whole = Port(rig), adu(1, 1, ON)
    assert not port.send(whole[:8], whole[8:], whole + whole, whole + b"\0", b"")
    assert not port.send(whole, source=("198.51.100.1", 502))
    assert not port.submitted and list(port.port.peers) == [SOURCE]
    assert port.send(adu(2, 1, b"\x41" + bytes(253))) == [adu(2, 1, b"\xc1\3")]


async def test_one_request_too_many_gets_06(rig):
    port = Port(rig)
    port.answers = False
    replies = port.send(*(adu(n, 1, read()) for n in range(limits.MASTER_PIPELINE + 1)))
    assert replies == [adu(limits.MASTER_PIPELINE, 1, failure(read(), 6))]


async def test_an_idle_master_is_forgotten(rig):
    port = Port(rig)
    port.send(adu(1, 1, read()))
    await rig.advance(limits.DATAGRAM_IDLE - JUST)
    assert port.port.peers
    await rig.advance(2 * JUST)
    assert not port.port.peers


def test_one_write_too_many_makes_the_oldest_be_forgotten():
    writes = RecentWrites()
    for number in range(limits.MAX_REMEMBERED_WRITES + 1):
        writes.add(number, b"", 0.0)
    assert (writes.get(0, b""), bool(writes.get(1, b""))) == (None, True)


@given(st.integers(0, 65535), st.permutations(range(8)))
def test_writes_that_arrive_in_any_order_are_taken_only_in_the_masters(first, order):
    numbering, taken = Numbering(has_ids=True), []
    for step in order:
        datagram = adu((first + step) & 0xFFFF, 1, write(0, step))
        if not numbering.is_overtaken(datagram, 0.0):
            numbering.took(datagram, True, 1.0)
            taken.append(step)
    assert taken == sorted(taken) and taken[-1] == 7
