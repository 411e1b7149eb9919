"""Each limit on masters and their requests, at its edge and just past it."""

import itertools
from types import SimpleNamespace

import pytest

from modware.cli import config
from modware.client.masters.listener import MasterListener
from modware.client.masters.settings import RouteSettings
from modware.client.sessions.dispatcher import Dispatcher
from modware.endpoints.url import ListenUrl
from modware.errors import SetupError
from modware.modbus.pdu import MAX_REQUEST
from modware.protocol import limits, requests
from modware.protocol.session import DATA, Session
from modware.transport.connection import Connection
from modware.transport.handler import Handler
from tests.robustness.rig import JUST, KEYS
from tests.support.master import adu, failure, read
from tests.support.tools import HOST

REQUEST = adu(1, 1, read())
NOT_MODBUS = b"\0\1\0\7\0\2\1\3"


async def open_listener(rig, timeout=limits.MAX_TIMEOUT):
    """Returns the dispatcher. It has no session, so requests wait in it."""
    dispatcher = Dispatcher("hmi", "plc1", rig.events, lambda: None)
    ids = itertools.count(1)
    pool = SimpleNamespace(
        events=rig.events, master_id=ids.__next__, dispatcher=lambda _: dispatcher
    )
    listener = MasterListener(pool, ListenUrl(f"{HOST}:0"))
    await listener.open()
    listener.set_routes([RouteSettings("plc1", timeout=timeout)])
    return dispatcher


def give_session(rig, dispatcher):
    """Returns the wire to a server that never answers."""
    wire = rig.attach(Connection())
    wire.protocol.start(Session(KEYS, True, DATA, rig.now), Handler())
    dispatcher.connection, dispatcher.budget = wire.protocol, 10**6
    return wire


def master(rig, data=REQUEST):
    wire = rig.accept()
    wire.feed(data)
    return wire


def submit(rig, count):
    full, rest = divmod(count, limits.MASTER_PIPELINE)
    return [master(rig, REQUEST * n) for n in [*[limits.MASTER_PIPELINE] * full, rest]]


async def test_one_silent_connection_too_many_evicts_the_oldest_and_never_a_master(rig):
    await open_listener(rig)
    working = master(rig)
    silent = [rig.accept() for _ in range(limits.MAX_NEW_MASTERS)]
    assert all(wire.open for wire in silent)
    rig.accept()
    assert [wire.open for wire in (working, *silent[:2])] == [True, False, True]
    assert rig.count("too_many_strangers") == 1


async def test_only_a_whole_request_stops_the_clock_of_a_new_connection(rig):
    await open_listener(rig)
    wires = [master(rig, data) for data in (REQUEST, REQUEST[:-1], NOT_MODBUS, b"")]
    await rig.advance(limits.FIRST_REQUEST_TIMEOUT - JUST)
    assert all(wire.open for wire in wires)
    await rig.advance(2 * JUST)
    assert [wire.open for wire in wires] == [True, False, False, False]
    assert rig.count("stranger_timeout") == 3


async def test_one_master_too_many_is_refused_while_all_the_others_wait_for_replies(rig):
    dispatcher = await open_listener(rig)
    give_session(rig, dispatcher)
    masters = [master(rig) for _ in range(limits.MAX_MASTERS)]
    assert not master(rig).open
    assert all(wire.open for wire in masters)
    assert len(dispatcher.connection.session.records.outstanding) == limits.MAX_MASTERS
    assert rig.count("too_many_masters") == 1
    masters[0].abort()
    await rig.advance()
    assert master(rig).open


async def test_a_newcomer_replaces_the_idlest_master_of_the_address_that_holds_the_most(rig):
    await open_listener(rig, timeout=0.01)
    lone = rig.accept("192.0.2.9")
    lone.feed(REQUEST)
    await rig.advance(1)
    crowd = [master(rig) for _ in range(limits.MAX_MASTERS - 1)]
    await rig.advance(1)
    for wire in (*crowd[:7], *crowd[8:]):
        wire.feed(REQUEST)
    await rig.advance(0.5)
    assert master(rig).open
    assert [wire for wire in (lone, *crowd) if not wire.open] == [crowd[7]]
    assert rig.count("idle_master_closed") == 1


async def test_a_request_that_is_too_long_gets_only_so_long_to_end(rig):
    await open_listener(rig)
    frame = adu(1, 1, b"\x41" * 300)
    whole, endless = master(rig, frame[:-1]), master(rig, frame[:-1])
    await rig.advance(limits.OVERLONG_TIMEOUT - JUST)
    whole.feed(frame[-1:])
    await rig.advance(2 * JUST)
    assert (whole.open, whole.written, endless.open) == (True, adu(1, 1, b"\xc1\x03"), False)


async def test_past_its_pipeline_and_backlog_a_master_is_not_read(rig):
    dispatcher = await open_listener(rig)
    data = REQUEST * 1000
    edge = limits.MASTER_PIPELINE * len(REQUEST) + limits.MASTER_BACKLOG
    wire = master(rig, data[:edge])
    assert (len(dispatcher.waiting), wire.reading) == (limits.MASTER_PIPELINE, True)
    wire.feed(data[edge : edge + 1])
    await rig.advance()
    assert (len(dispatcher.waiting), wire.reading) == (limits.MASTER_PIPELINE, False)


async def test_a_backlog_of_many_small_reads_also_stops_the_reading(rig):
    await open_listener(rig)
    wire = master(rig, REQUEST * limits.MASTER_PIPELINE)
    for _ in range(limits.MASTER_BACKLOG_READS + 1):
        assert wire.reading
        wire.feed(REQUEST)
    assert not wire.reading


async def test_a_master_with_unread_replies_gets_nothing_more_submitted(rig):
    dispatcher = await open_listener(rig)
    wire = master(rig)
    assert wire.high_water == limits.MASTER_WRITE_BUFFER
    wire.protocol.pause_writing()
    wire.feed(REQUEST)
    await rig.advance()
    assert len(dispatcher.waiting) == 1
    wire.protocol.resume_writing()
    await rig.advance()
    assert len(dispatcher.waiting) == 2


async def test_a_master_that_is_being_closed_gets_only_so_long_to_read(rig):
    await open_listener(rig)
    wire = rig.accept()
    wire.stuck = True
    wire.feed(b"\xff" * 7)
    await rig.advance()
    await rig.advance(limits.MASTER_LINGER - JUST)
    assert wire.closing and wire.open
    await rig.advance(2 * JUST)
    assert not wire.open


async def test_one_frame_too_many_that_is_not_modbus_closes_the_connection(rig):
    await open_listener(rig)
    wire, other = (master(rig, NOT_MODBUS * limits.MASTER_JUNK[0]) for _ in range(2))
    await rig.advance()
    assert wire.open
    wire.feed(NOT_MODBUS * 50)
    await rig.advance()
    assert (wire.open, other.open) == (False, True)
    assert rig.count("not_modbus") == 2 * limits.MASTER_JUNK[0] + 1


async def test_one_waiting_request_too_many_gets_06(rig):
    await open_listener(rig)
    assert not any(wire.written for wire in submit(rig, limits.MAX_WAITING))
    assert master(rig).written == adu(1, 1, failure(read(), 0x06))
    assert rig.count("client_busy") == 1


async def test_the_client_holds_back_the_request_that_would_be_one_too_many(rig):
    dispatcher = await open_listener(rig)
    give_session(rig, dispatcher)
    submit(rig, limits.MAX_OUTSTANDING)
    assert not dispatcher.waiting
    master(rig)
    assert len(dispatcher.waiting) == 1


@pytest.mark.parametrize(
    ("timeout", "margin"),
    [
        (20 * limits.DEADLINE_MARGIN, limits.DEADLINE_MARGIN),
        (10 * limits.DEADLINE_MARGIN, limits.DEADLINE_MARGIN),
        (5 * limits.DEADLINE_MARGIN, limits.DEADLINE_MARGIN / 2),
    ],
)
async def test_the_deadline_is_a_margin_before_the_timeout(rig, timeout, margin):
    link = give_session(rig, await open_listener(rig, timeout))
    wire = master(rig)
    await rig.advance()
    _origin, (_, _, plaintext) = Session(KEYS, False, DATA, 0).records.feed(link.written)
    deadline = requests.decode_request(plaintext)[0] / 1e6
    assert deadline == pytest.approx((timeout - margin) * (1 - limits.CLOCK_DRIFT), abs=1e-5)
    await rig.advance(timeout - JUST)
    assert not wire.written
    await rig.advance(2 * JUST)
    assert wire.written == adu(1, 1, failure(read(), 0x0B))


def test_a_time_setting_is_refused_past_the_largest():
    def build(timeout):
        return config.build(RouteSettings, {"server": "plc1", "timeout": timeout}, None)

    assert build(limits.MAX_TIMEOUT).timeout == limits.MAX_TIMEOUT
    with pytest.raises(SetupError, match="at most"):
        build(limits.MAX_TIMEOUT + JUST)


async def test_a_request_one_byte_too_long_gets_03(rig):
    dispatcher = await open_listener(rig)
    fits, too_long = (master(rig, adu(1, 1, b"A" * (MAX_REQUEST + n))) for n in (0, 1))
    await rig.advance()
    assert (fits.written, too_long.written) == (b"", adu(1, 1, b"\xc1\x03"))
    assert (too_long.open, len(dispatcher.waiting), rig.count("request_too_long")) == (True, 1, 1)
