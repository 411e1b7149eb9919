"""Drives the handshake over a connection, for a new session or as a rekey inside one."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from time import monotonic
from typing import NamedTuple, Protocol

from modware.errors import LinkError, Refused
from modware.protocol import limits
from modware.protocol.crypto import Label, PrivateKey, PublicKey
from modware.protocol.frames import Kind
from modware.protocol.handshake import Hello, Initiator, Responder, SessionKeys
from modware.protocol.session import Profile, Session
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
async def time_limit(what: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(limits.SIGNING_TIMEOUT):
            yield
    except TimeoutError:
        raise LinkError("timeout", f"{what} took over {limits.SIGNING_TIMEOUT:g} s") from None


async def first_answer(connection: Connection, kind: Kind) -> bytes:
    """A frame that costs the peer no private-key operation, so silence means a dead link."""
    try:
        async with asyncio.timeout(limits.CONNECT_TIMEOUT):
            return (await connection.receive(kind))[1]
    except TimeoutError:
        raise LinkError(
            "timeout", f"{connection.remote} is silent; check that it is a Modware port"
        ) from None


@contextlib.asynccontextmanager
async def dialled(address: Address) -> AsyncIterator[Connection]:
    """A connection that is closed if the block raises."""
    _, connection = await sockets.dial(Connection, address)
    try:
        yield connection
    except BaseException:
        connection.close()
        raise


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
) -> HandshakeResult:
    """For a new session the caller then calls `connection.start`. A refused rekey harms nothing."""
    rekey = connection.established
    binding = connection.session.id if rekey else b""
    initiator = Initiator(
        name, own.public, peer, lane=lane, token=token, shows_key=shows_key, binding=binding
    )
    async with time_limit("the handshake"):
        connection.send_frame(Kind.HELLO, initiator.body)
        transcript = initiator.on_challenge(await first_answer(connection, Kind.CHALLENGE))
        signature = await in_key_thread(own.sign, Label.PROOF, transcript)
        proved_at = monotonic()
        connection.send_frame(Kind.PROOF, initiator.proof(signature))
        keys = initiator.on_attest((await connection.receive(Kind.ATTEST))[1])
    if rekey:
        session = connection.session
        session.records.expect_switch(keys)
        connection.send(session.records.switch(keys))
        session.keyed = monotonic()
    else:
        session = Session(keys, True, profile, monotonic())
        session.fresh = proved_at
    assert isinstance(initiator.peer, PublicKey)
    return HandshakeResult(session, keys, initiator.hello, own, initiator.peer)


async def respond(
    connection: Connection,
    profile: Profile,
    body: bytes,
    authorize: Authorize,
    proven: Callable[[Hello], None] | None = None,
    admit: Callable[[Hello], None] | None = None,
) -> HandshakeResult:
    """`proven` runs once the initiator has shown who it is, before any private-key operation.

    `admit` runs just before Attest, with no pause between it and our return. Either may refuse.
    """
    rekey = connection.established
    responder = Responder(body, connection.session.id if rekey else b"")
    own, peer = authorize(responder.hello)
    async with time_limit("the handshake"):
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
