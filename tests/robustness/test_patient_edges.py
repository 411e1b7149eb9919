"""Each limit on what a slow link's name gets, at its edge and just past it."""

import asyncio

import pytest

from modware.errors import LinkError
from modware.protocol import frames, limits
from modware.protocol.frames import Kind
from modware.protocol.times import LinkTimes
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.listener import Listener
from tests.robustness.rig import JUST
from tests.robustness.test_listener_edges import ANYWHERE, arrive, dropped

SLOW = LinkTimes(patience=30.0)


def claim(name):
    return frames.frame(Kind.HELLO, name.encode())


@pytest.fixture(autouse=True)
async def listener(rig):
    """Names that begin with "slow" have a patience. No handshake ever ends."""

    async def greet(connection, body):
        times = SLOW if body.startswith(b"slow") else LinkTimes()
        listener.allow_time(connection, body.decode(), times)
        await asyncio.Future()

    listener = Listener({Kind.HELLO: greet}, rig.events)
    await listener.bind(ANYWHERE)


async def test_only_a_slow_links_name_gets_more_time_and_that_ends_too(rig):
    wires = [*await arrive(rig, 1, claim("slow")), *await arrive(rig, 1, claim("quick"))]
    await rig.advance(limits.HANDSHAKE_TIMEOUT + JUST)
    assert dropped(wires) == [1]
    await rig.advance(limits.PATIENT_STEPS * SLOW.patience - 2 * JUST)
    assert dropped(wires) == [1]
    await rig.advance(2 * JUST)
    assert dropped(wires) == [0, 1]


async def test_one_claim_too_many_leaves_one_from_the_busiest_address_a_strangers_time(rig):
    wires = await arrive(rig, 1, claim("slow"), host="192.0.2.9")
    wires += await arrive(rig, 1, claim("slow too"))
    wires += await arrive(rig, limits.MAX_PATIENT_PER_NAME - 1, claim("slow"))
    assert not dropped(wires)
    wires += await arrive(rig, 1, claim("slow"))
    await rig.advance(limits.HANDSHAKE_TIMEOUT - JUST)
    assert not dropped(wires)
    await rig.advance(2 * JUST)
    assert dropped(wires) == [2]
    await arrive(rig, limits.MAX_STRANGERS + 1, claim("quick"), host="192.0.2.9")
    assert dropped(wires) == [2]


async def test_past_the_last_place_a_claim_gets_a_strangers_time(rig):
    wires = []
    for number in range(limits.MAX_PATIENT + 1):
        wires += await arrive(rig, 1, claim(f"slow {number}"))
    await rig.advance(limits.HANDSHAKE_TIMEOUT + JUST)
    assert dropped(wires) == [limits.MAX_PATIENT]
    wires[0].abort()
    await rig.advance()
    (next_one,) = await arrive(rig, 1, claim("slow again"))
    await rig.advance(limits.HANDSHAKE_TIMEOUT + JUST)
    assert next_one.open


@pytest.mark.parametrize(("dribbles", "patiences"), [(False, 1), (True, limits.PATIENT_STEPS)])
async def test_an_answer_gets_its_patience_and_more_while_bytes_arrive(rig, dribbles, patiences):
    connection = Connection()
    wire, answer = rig.attach(connection), iter(frames.frame(Kind.CHALLENGE, bytes(1000)))
    connection.set_times(SLOW)
    waiting = asyncio.create_task(handshakes.first_answer(connection, Kind.CHALLENGE))
    await rig.advance()
    for _ in range(3 * patiences):
        if dribbles:
            wire.feed(bytes([next(answer)]))
        await rig.advance((SLOW.patience - JUST / patiences) / 3)
    assert not waiting.done()
    await rig.advance(2 * JUST)
    assert isinstance(waiting.exception(), LinkError)


async def test_measuring_a_dead_link_ends_on_time(rig, monkeypatch):
    async def never(*_):
        await asyncio.Future()

    monkeypatch.setattr(asyncio.get_running_loop(), "create_connection", never)
    measuring = asyncio.create_task(handshakes.measure_round_trip(Address("127.0.0.1", 1)))
    await rig.advance()
    await rig.advance(limits.PROBE_PATIENCE - JUST)
    assert not measuring.done()
    await rig.advance(2 * JUST)
    assert measuring.result() is None
