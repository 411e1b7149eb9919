"""Drives the handshake over a connection, for a new session or as a rekey inside one."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from time import monotonic
from typing import NamedTuple, Protocol

from modware.errors import LinkError, ModwareError, Refused
from modware.protocol import codec, limits
from modware.protocol.crypto import Label, PrivateKey, PublicKey
from modware.protocol.frames import PREAMBLE, Kind
from modware.protocol.handshake import Hello, Initiator, Responder, SessionKeys
from modware.protocol.session import Profile, Session
from modware.protocol.times import DEFAULT_TIMES, LinkTimes
from modware.protocol.verifyhost import MacReply, MacRequest
from modware.runtime.events import LinkBytes
from modware.runtime.tasks import in_key_thread
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.connection import Connection

Authorize = Callable[[Hello], tuple[PrivateKey, PublicKey]]
"""Gives our key and the initiator's, or raises Refused."""


class HandshakeResult(NamedTuple):
    session: Session
    keys: SessionKeys
    hello: Hello
    own: PrivateKey
    peer: PublicKey


@contextlib.asynccontextmanager
async def time_limit(what: str, times: LinkTimes = DEFAULT_TIMES) -> AsyncIterator[None]:
    seconds = limits.SIGNING_TIMEOUT + 2 * limits.PATIENT_STEPS * times.patience
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise LinkError("timeout", f"{what} took over {seconds:g} s") from None


def _handshake_limit(connection: Connection) -> contextlib.AbstractAsyncContextManager[None]:
    """A rekey waits behind the session's other records, and only the age of its keys bounds it."""
    if connection.established:
        return contextlib.nullcontext()
    return time_limit("the handshake", connection.times)


async def first_answer(connection: Connection, kind: Kind) -> bytes:
    """A frame that costs the peer no private-key operation, so silence means a dead link."""
    return (await connection.receive(kind, within=limits.CONNECT_TIMEOUT))[1]


async def signed_answer(connection: Connection, kind: Kind) -> bytes:
    return (await connection.receive(kind, within=limits.SIGNING_TIMEOUT))[1]


@contextlib.contextmanager
def closed_on_error(connection: Connection) -> Iterator[Connection]:
    try:
        yield connection
    except BaseException:
        connection.close()
        raise


@contextlib.asynccontextmanager
async def dialled(
    address: Address, times: LinkTimes = DEFAULT_TIMES, link: LinkBytes | None = None
) -> AsyncIterator[Connection]:
    """A connection that is closed if the block raises."""
    _, connection = await sockets.dial(Connection, address, times.patience)
    connection.set_times(times)
    if link:
        connection.count_in(link)
    with closed_on_error(connection):
        yield connection


async def measure_round_trip(address: Address) -> float | None:
    """To a server or a KeyServer, however slow its link. None if nothing answers."""
    with contextlib.suppress(ModwareError):
        async with dialled(address, LinkTimes(patience=limits.PROBE_PATIENCE)) as connection:
            began = monotonic()
            connection.send_frame(Kind.MAC_REQUEST, PREAMBLE + codec.encode(MacRequest(probe=True)))
            with contextlib.suppress(Refused):
                await first_answer(connection, Kind.MAC_REPLY)
            connection.close()
            return monotonic() - began
    return None


def answers_probe(connection: Connection, request: MacRequest) -> bool:
    """Whether it was one. If so, the connection has been answered and closed."""
    if request.probe:
        connection.send_frame(Kind.MAC_REPLY, codec.encode(MacReply("")))
        connection.close()
    return request.probe


async def initiate(
    connection: Connection,
    profile: Profile,
    name: str,
    own: PrivateKey,
    peer: PublicKey | bytes,
    *,
    lane: bytes = b"",
    token: bytes = b"",
    shows_key: bool = False,
    holds_roster: bool = False,
) -> HandshakeResult:
    """For a new session the caller then calls `connection.start`. A refused rekey harms nothing."""
    rekey = connection.established
    binding = connection.session.id if rekey else b""
    initiator = Initiator(
        name,
        own.public,
        peer,
        lane=lane,
        token=token,
        shows_key=shows_key,
        holds_roster=holds_roster,
        binding=binding,
    )
    async with _handshake_limit(connection):
        connection.send_frame(Kind.HELLO, initiator.body)
        transcript = initiator.on_challenge(await first_answer(connection, Kind.CHALLENGE))
        signature = await in_key_thread(own.sign, Label.PROOF, transcript)
        proved_at = monotonic()
        connection.send_frame(Kind.PROOF, initiator.proof(signature))
        keys = initiator.on_attest(await signed_answer(connection, Kind.ATTEST))
    if rekey:
        session = connection.session
        session.records.expect_switch(keys)
        connection.send(session.records.switch(keys))
        session.keyed = monotonic()
    else:
        session = Session(keys, True, profile, monotonic())
        session.fresh, session.round_trip = proved_at, session.started - proved_at
    assert isinstance(initiator.peer, PublicKey)
    return HandshakeResult(session, keys, initiator.hello, own, initiator.peer)


async def respond(
    connection: Connection,
    profile: Profile,
    body: bytes,
    authorize: Authorize,
    named: Callable[[Hello], None] | None = None,
    proven: Callable[[Hello], None] | None = None,
    admit: Callable[[Hello], None] | None = None,
) -> HandshakeResult:
    """`named` runs once the initiator has claimed a name that we know, and `proven` once it has
    shown who it is, before any private-key operation.

    `admit` runs just before Attest, with no pause between it and our return. Each may refuse.
    """
    rekey = connection.established
    responder = Responder(body, connection.session.id if rekey else b"")
    own, peer = authorize(responder.hello)
    if named:
        named(responder.hello)
    async with _handshake_limit(connection):
        connection.send_frame(Kind.CHALLENGE, responder.challenge(own.public, peer))
        transcript = responder.on_proof((await connection.receive(Kind.PROOF))[1])
        if proven:
            proven(responder.hello)
        signature = await in_key_thread(own.sign, Label.ATTEST, transcript)
    authorize(responder.hello)  # it may have been revoked while we waited
    if admit:
        admit(responder.hello)
    attest, keys = responder.attest(signature)
    if rekey:
        session = connection.session
        session.records.expect_switch(keys)
    else:
        session = Session(keys, False, profile, monotonic())
    connection.send_frame(Kind.ATTEST, attest)
    return HandshakeResult(session, keys, responder.hello, own, peer)


def respond_to_rekey(
    connection: Connection,
    body: bytes,
    name: str,
    authorize: Authorize,
    done: Callable[[HandshakeResult], None],
) -> None:
    """A rekey may change either party's key, but never who they are."""

    def same_party(hello: Hello) -> tuple[PrivateKey, PublicKey]:
        if hello.name != name or hello.token:
            raise Refused("wrong_name", "a rekey cannot change the session's name")
        return authorize(hello)

    async def work() -> None:
        try:
            done(await respond(connection, connection.session.profile, body, same_party))
        except Refused as refusal:
            connection.refuse(refusal)

    connection.spawn(work())


class Established(Protocol):
    connection: Connection
    lane: bytes


def make_room(same_name: Sequence[Established], hello: Hello) -> None:
    """End the session that a new one replaces, whose requests could arrive out of turn."""
    for other in same_name:
        if hello.lane and other.lane == hello.lane:
            other.connection.close(LinkError("superseded", "its process opened a new session"))
    if sum(not other.connection.error for other in same_name) >= limits.MAX_SESSIONS_PER_NAME:
        limit = limits.MAX_SESSIONS_PER_NAME
        raise Refused("too_many_sessions", f"{hello.name} already has {limit} sessions")
