"""Each limit of frames, sessions and rates, at its edge and just past it."""

import asyncio
import random

import pytest

from modware.errors import LinkError, ModwareError, ProtocolError, SetupError
from modware.protocol import codec, frames, limits
from modware.protocol.frames import Kind
from modware.protocol.rate import Backoff, RateLimit
from modware.protocol.records import MAX_PLAINTEXT
from modware.protocol.session import AT_KEYSERVER, DATA, TO_KEYSERVER, Session
from modware.transport import handshakes, sockets
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.handler import Handler
from tests.robustness.rig import JUST, KEYS


def pair(profile=DATA, now=0.0):
    return Session(KEYS, True, profile, now), Session(KEYS, False, profile, now)


def code_of(action, *arguments):
    with pytest.raises(ModwareError) as caught:
        action(*arguments)
    return caught.value.code


def test_a_frame_is_refused_by_its_header_when_one_byte_too_long():
    longest = bytes(limits.MAX_FRAME)
    assert frames.next_frame(frames.frame(Kind.HELLO, longest)) == (Kind.HELLO, longest, b"")
    assert (
        code_of(frames.next_frame, frames.frame(Kind.HELLO, longest + b"x")[:4]) == "frame_too_long"
    )


def test_a_record_is_refused_when_one_byte_too_long():
    near, far = (session.records for session in pair())
    longest = near.seal(Kind.CONTROL, bytes(MAX_PLAINTEXT))
    assert len(longest) == 4 + limits.MAX_FRAME
    assert len(list(far.feed(longest))) == 1
    too_long = near.seal(Kind.CONTROL, bytes(MAX_PLAINTEXT + 1))
    assert code_of(list, far.feed(too_long)) == "frame_too_long"


@pytest.mark.parametrize(
    ("profile", "limit"),
    [
        (DATA, limits.MAX_CONTROL),
        (AT_KEYSERVER, limits.MAX_CONTROL),
        (TO_KEYSERVER, limits.MAX_ROSTER),
    ],
)
def test_a_control_message_is_refused_when_one_byte_too_long(profile, limit):
    near, far = pair(profile)

    def carry(size):
        records = far.records.feed(near.seal_control(bytes(size)))
        return [far.on_control(kind, plaintext) for kind, _, plaintext in records][-1]

    assert len(carry(limit)) == limit
    assert code_of(carry, limit + 1) == "message_too_long"


def test_one_request_too_many_ends_the_session():
    near, far = (session.records for session in pair())
    requests = b"".join(near.request(b"x", None) for _ in range(limits.MAX_OUTSTANDING))
    assert len(list(far.feed(requests))) == limits.MAX_OUTSTANDING
    assert code_of(list, far.feed(near.request(b"x", None))) == "bad_record"


def test_a_name_is_refused_when_one_letter_too_long():
    longest = "n" * limits.MAX_NAME
    assert codec.check_name(longest) == codec.convert(longest, codec.Name) == longest
    with pytest.raises(SetupError):
        codec.check_name(longest + "n")
    with pytest.raises(ProtocolError):
        codec.convert(longest + "n", codec.Name)


def started(rig, profile, initiator=False):
    """A connection in session, its wire, and the session of its peer."""
    connection = Connection()
    wire, sessions = rig.attach(connection), pair(profile, rig.now)
    connection.start(sessions[not initiator], Handler())
    return connection, wire, sessions[initiator]


TIMES = [
    (DATA, limits.HEARTBEAT, limits.SILENCE),
    (AT_KEYSERVER, limits.KEYSERVER_HEARTBEAT, limits.KEYSERVER_SILENCE),
]


@pytest.mark.parametrize(("profile", "heartbeat", "silence"), TIMES)
async def test_an_idle_session_keeps_sending_and_a_silent_one_ends(
    rig, profile, heartbeat, silence
):
    connection, wire, _ = started(rig, profile)
    for _ in range(round(silence / heartbeat)):
        wire.written = b""
        await rig.advance(heartbeat / 2)
        await rig.advance(heartbeat / 2)
        assert wire.written
    assert wire.open
    await rig.advance(heartbeat / 2)
    assert connection.error.code == "silent"


@pytest.mark.parametrize("initiator", [True, False])
async def test_a_peer_that_does_not_read_gets_as_long_as_a_silent_one(rig, initiator):
    connection, wire, peer = started(rig, DATA, initiator)
    assert wire.high_water == limits.WRITE_BUFFER
    connection.pause_writing()
    assert wire.reading == initiator  # or both ends could wait for each other
    for _ in range(round(2 * limits.SILENCE / limits.HEARTBEAT) + 1):
        assert wire.open
        wire.feed(peer.records.seal(Kind.HEARTBEAT, bytes(16)))
        await rig.advance(limits.HEARTBEAT / 2)
    assert connection.error.code == "not_reading"
    assert not wire.written


def heartbeats(peer, size):
    """Two records that fill `size` bytes."""
    first = peer.records.seal(Kind.HEARTBEAT, bytes(16))
    return first + peer.records.seal(Kind.HEARTBEAT, bytes(size - 2 * len(first) + 16))


@pytest.mark.parametrize(("extra", "at_once"), [(0, 2), (1, 1)])
async def test_one_byte_more_than_a_turn_waits_for_the_next(rig, extra, at_once):
    connection, wire, peer = started(rig, DATA)
    wire.feed(heartbeats(peer, limits.TURN + extra))
    assert (connection.session.records.received, wire.reading) == (at_once, not extra)
    await rig.advance()
    assert (connection.session.records.received, wire.reading) == (2, True)


async def test_reading_resumes_only_when_no_turn_is_owed_and_the_peer_reads(rig):
    connection, wire, peer = started(rig, DATA)
    wire.feed(b"".join(heartbeats(peer, limits.TURN) for _ in range(3)))
    connection.pause_writing()
    connection.resume_writing()
    await asyncio.sleep(0)
    assert (connection.session.records.received, wire.reading) == (4, False)
    connection.pause_writing()
    await rig.advance()
    assert (connection.session.records.received, wire.reading) == (6, False)
    connection.resume_writing()
    assert wire.reading


def test_keys_are_replaced_at_their_age_and_refused_after_the_grace():
    near, far = pair()
    assert not near.wants_rekey(limits.SESSION_AGE - JUST)
    assert near.wants_rekey(limits.SESSION_AGE)
    far.heard = last = limits.SESSION_AGE + limits.SESSION_GRACE
    far.tick(last)
    assert code_of(far.tick, last + JUST) == "session_too_old"


def test_the_estimate_of_the_servers_clock_allows_for_just_the_stated_drift():
    near, _ = pair()
    assert near.peer_clock(100.0) == pytest.approx(100e6 * (1 - limits.CLOCK_DRIFT), abs=2)


def test_a_worse_sample_of_the_servers_clock_counts_only_once_the_best_is_old():
    near, _ = pair()
    near.observe(0, limits.CLOCK_SAMPLE_AGE)
    assert near.peer_clock(limits.CLOCK_SAMPLE_AGE) > 0
    near.observe(0, limits.CLOCK_SAMPLE_AGE + JUST)
    assert near.peer_clock(limits.CLOCK_SAMPLE_AGE) == 0


async def never(*_):
    await asyncio.Future()


async def slow_signature(_):
    async with handshakes.time_limit("signing"):
        await never()


@pytest.mark.parametrize(
    ("wait", "limit"),
    [
        (lambda _: sockets.dial(Connection, Address("127.0.0.1", 1)), limits.CONNECT_TIMEOUT),
        (lambda link: handshakes.first_answer(link, Kind.CHALLENGE), limits.CONNECT_TIMEOUT),
        (slow_signature, limits.SIGNING_TIMEOUT),
    ],
    ids=["connecting", "first answer", "signing"],
)
async def test_each_wait_of_a_handshake_ends_on_time(rig, monkeypatch, wait, limit):
    monkeypatch.setattr(asyncio.get_running_loop(), "create_connection", never)
    waiting = asyncio.create_task(wait(rig.attach(Connection()).protocol))
    await rig.advance()
    await rig.advance(limit - JUST)
    assert not waiting.done()
    await rig.advance(2 * JUST)
    assert isinstance(waiting.exception(), LinkError)


async def test_an_unproven_responder_is_read_no_more_than_one_frame_ahead(rig):
    connection = Connection()
    wire, longest = rig.attach(connection), frames.frame(Kind.CHALLENGE, bytes(limits.MAX_FRAME))
    wire.feed(longest)
    assert wire.reading
    wire.feed(b"\0")
    assert not wire.reading
    await connection.receive(Kind.CHALLENGE)
    waiting = asyncio.create_task(connection.receive(Kind.ATTEST))
    await rig.advance()
    assert wire.reading
    near, far = pair(TO_KEYSERVER, rig.now)
    roster = far.seal_control(b"\x82\xa4type\xa5later\xa1x\xc5\xff\xff" + bytes(0xFFFF))
    wire.feed(frames.frame(Kind.ATTEST, b"")[1:] + roster[:-1])
    assert not wire.reading
    await waiting
    connection.start(near, Handler())
    assert wire.reading
    wire.feed(roster[-1:])
    assert (connection.error, near.records.received) == (None, far.records.sent)


def test_back_off_doubles_up_to_its_ceilings(monkeypatch):
    monkeypatch.setattr(random, "uniform", max)
    backoff, delays = Backoff(), []
    for _ in range(10):
        backoff.failed(0.0)
        delays.append(backoff.due())
    assert delays[:2] == [limits.RETRY_FIRST, 2 * limits.RETRY_FIRST]
    assert delays[-2:] == [limits.RETRY_IDLE] * 2
    assert backoff.due(wanted=True) == limits.RETRY_WANTED
    backoff.succeeded()
    assert backoff.due() == 0
    patient = Backoff(limits.RETRY_REFUSED)
    for _ in range(20):
        patient.failed(0.0)
    assert patient.due() == limits.RETRY_REFUSED


@pytest.mark.parametrize("name", [n for n, v in vars(limits).items() if isinstance(v, tuple)])
def test_a_rate_allows_its_burst_and_then_one_per_interval(name):
    burst, per_second = rate = getattr(limits, name)
    bucket = RateLimit(rate)
    assert [bucket.allow("a", 0.0) for _ in range(burst + 1)] == [True] * burst + [False]
    assert bucket.allow("b", 0.0)
    assert not bucket.allow("a", 1 / per_second - JUST)
    assert [bucket.allow("a", 1 / per_second + JUST) for _ in range(2)] == [True, False]
    assert sum(bucket.allow("a", 1e6) for _ in range(2 * burst)) == burst


@pytest.mark.parametrize(("others", "forgotten"), [(-1, False), (0, True)])
def test_a_rate_forgets_the_subject_that_has_been_quiet_longest(others, forgotten):
    bucket = RateLimit((1, 0.0))
    bucket.allow("first", 0.0)
    for subject in range(limits.MAX_RATE_KEYS + others):
        bucket.allow(subject, 0.0)
    assert bucket.allow("first", 0.0) == forgotten
