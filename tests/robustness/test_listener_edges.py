"""Each limit on strangers, monitoring and logs, at its edge and just past it."""

import asyncio
import errno
import resource
import socket
from types import SimpleNamespace

import psutil
import pytest

from modware.daemon.monitor import Monitor
from modware.errors import LinkError
from modware.protocol import frames, limits
from modware.protocol.frames import Kind
from modware.runtime import logs
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.listener import Listener
from tests.robustness.rig import JUST
from tests.support.tools import HOST

HELLO = frames.frame(Kind.HELLO, b"")
KNOWN = frames.frame(Kind.HELLO, b"hmi")
ANYWHERE = Address(HOST, 0)


async def listen(rig):
    """A Hello with a name in it counts as proof. No handshake ever ends."""

    async def greet(connection, body):
        if body == b"hmi":
            listener.admit(connection, "hmi")
        await asyncio.Future()

    listener = Listener({Kind.HELLO: greet}, rig.events)
    await listener.bind(ANYWHERE)
    return listener


async def arrive(rig, count, data=b"", **where):
    wires = []
    for _ in range(count):
        wires.append(rig.accept(**where))
        if data:
            wires[-1].feed(data)
            await rig.advance()
    await rig.advance()
    return wires


def dropped(wires):
    return [index for index, wire in enumerate(wires) if not wire.open]


@pytest.mark.parametrize("data", [b"", HELLO], ids=["silent", "speaking"])
async def test_one_stranger_too_many_evicts_the_oldest_of_the_busiest_address(rig, data):
    await listen(rig)
    wires = await arrive(rig, 1, data, host="192.0.2.9")
    wires += await arrive(rig, limits.MAX_STRANGERS - 1, data)
    assert not dropped(wires)
    wires += await arrive(rig, 1, data, host="192.0.2.9")
    assert dropped(wires) == [1]
    assert rig.count("too_many_strangers") == 1


async def test_silent_strangers_never_evict_one_in_mid_handshake(rig):
    await listen(rig)
    (speaking,) = await arrive(rig, 1, HELLO)
    await arrive(rig, 2 * limits.MAX_STRANGERS)
    assert speaking.open


async def test_nothing_evicts_a_peer_that_has_proved_its_name(rig):
    await listen(rig)
    (known,) = await arrive(rig, 1, KNOWN)
    await arrive(rig, limits.MAX_STRANGERS + 1, HELLO)
    await rig.advance(2 * limits.HANDSHAKE_TIMEOUT)
    assert known.open


async def test_speaking_does_not_extend_a_strangers_time(rig):
    await listen(rig)
    wires = await arrive(rig, 3)
    await rig.advance(limits.HANDSHAKE_TIMEOUT - JUST)
    wires[0].feed(HELLO[:2])
    wires[1].feed(HELLO)
    await rig.advance()
    assert not dropped(wires)
    await rig.advance(2 * JUST)
    assert dropped(wires) == [0, 1, 2]
    assert rig.count("stranger_timeout") == 3


async def test_a_stranger_can_make_us_hold_one_frame_and_no_byte_more(rig):
    await listen(rig)
    (wire,) = await arrive(rig, 1, HELLO)
    wire.feed(bytes(4 + limits.MAX_FRAME))
    assert wire.open
    wire.feed(b"\0")
    await rig.advance()
    assert not wire.open
    assert rig.count("frame_too_long") == 1


async def test_a_place_in_the_queue_for_the_private_key_is_given_back(rig):
    await listen(rig)
    wires = await arrive(rig, limits.MAX_SESSIONS_PER_NAME + 1, KNOWN)
    assert dropped(wires) == [limits.MAX_SESSIONS_PER_NAME]
    wires[0].abort()
    await rig.advance()
    assert not dropped(await arrive(rig, 1, KNOWN))


async def test_all_listeners_share_part_of_the_descriptors_and_the_fullest_pays(rig, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (100, 100))
    listeners = [await listen(rig), await listen(rig)]
    wires = await arrive(rig, 1, listener=0)
    wires += await arrive(rig, int(100 * limits.STRANGER_SHARE) - 1, listener=1)
    assert not dropped(wires)
    wires += await arrive(rig, 1, listener=0)
    assert dropped(wires) == [1]
    assert rig.count("few_descriptors") == 1
    for listener in listeners:
        listener.close()


async def test_an_accepted_socket_has_fixed_kernel_buffers():
    accepted = asyncio.Future()

    class Accepted(asyncio.Protocol):
        connection_made = staticmethod(accepted.set_result)

    server = await sockets.listen(Accepted, ANYWHERE)
    with socket.create_connection((HOST, sockets.bound(server).port)):
        transport = await accepted
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            size = transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, option)
            assert size == 2 * limits.SOCKET_BUFFER  # Linux adds as much for its bookkeeping
        transport.abort()
    server.close()


def test_a_mac_request_without_a_descriptor_to_spare_is_a_plain_error(monkeypatch):
    def exhausted():
        raise OSError(errno.EMFILE, "")

    monkeypatch.setattr(psutil, "net_if_addrs", exhausted)
    with pytest.raises(LinkError, match="Too many open files"):
        sockets.mac_of(HOST)


# Monitoring


@pytest.fixture
async def problems(rig):
    """Of a service whose metrics endpoint is the rig's listener."""
    listed = []
    service = SimpleNamespace(events=rig.events, status=lambda: {"problems": listed})
    await Monitor(service).start(None, ANYWHERE)
    return listed


def health(rig, size=0):
    wire = rig.accept()
    wire.feed(b"GET /health HTTP/1.1\r\nX: ".ljust(size - 4, b"x") + b"\r\n\r\n")
    return wire.written[9:12]


async def test_one_monitoring_connection_too_many_evicts_from_the_busiest_address(rig, problems):
    wires = await arrive(rig, 1, host="192.0.2.9")
    wires += await arrive(rig, limits.MAX_MONITOR_CONNECTIONS - 1)
    assert not dropped(wires)
    wires += await arrive(rig, 1)
    assert dropped(wires) == [1]
    assert rig.count("monitor_dropped") == 1


async def test_a_monitor_that_does_not_ask_or_does_not_read_is_dropped_on_time(rig, problems):
    wires = await arrive(rig, 2)
    wires[1].stuck = True
    wires[1].feed(b"GET /health HTTP/1.1\r\n\r\n")
    await rig.advance(limits.MONITOR_TIMEOUT - JUST)
    assert not dropped(wires)
    await rig.advance(2 * JUST)
    assert dropped(wires) == [0, 1]


async def test_a_monitoring_request_is_dropped_when_one_byte_too_long(rig, problems):
    assert health(rig, limits.MAX_MONITOR_REQUEST) == b"200"
    assert health(rig, limits.MAX_MONITOR_REQUEST + 1) == b""
    assert rig.count("monitor_dropped") == 1


async def test_past_its_rate_the_monitor_repeats_its_last_answer(rig, problems):
    burst, per_second = limits.MONITOR_RENDERS
    for _ in range(burst - 1):
        assert health(rig) == b"200"
        await rig.advance()
    problems.append("trouble")
    assert health(rig) == b"503"
    problems.clear()
    assert health(rig) == b"503"
    await rig.advance(1 / per_second + JUST)
    assert health(rig) == b"200"


# Logs and counters


async def test_a_repeated_line_is_always_counted_and_seldom_logged(rig):
    burst, per_second = limits.LOG_REPEATS
    for _ in range(burst + 3):
        rig.events.note("trouble", "", "again")
    assert (len(rig.logs), rig.count("trouble")) == (burst, burst + 3)
    await rig.advance(1 / per_second + JUST)
    rig.events.note("trouble", "", "again")
    assert rig.logs[-1]["suppressed"] == 3


async def test_lines_that_differ_in_detail_have_a_limit_too(rig):
    for detail in range(limits.LOG_LINES[0] + 1):
        rig.events.note("trouble", "", "similar", detail=detail)
    assert len(rig.logs) == limits.LOG_LINES[0]


async def test_past_the_last_counter_new_reasons_are_counted_together(rig):
    for subject in (*range(limits.MAX_RATE_KEYS + 2), 0):
        rig.events.note("trouble", str(subject), "new")
    assert (rig.count("trouble"), rig.count("other")) == (limits.MAX_RATE_KEYS + 1, 2)


def test_one_line_too_many_for_a_stuck_reader_is_dropped_and_counted():
    stuck = type(logs.writer)()
    for _ in range(limits.LOG_BACKLOG):
        stuck.info("line")
    assert stuck.dropped == 0
    stuck.info("line")
    assert stuck.dropped == 1
