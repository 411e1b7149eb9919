"""The server's side of VerifyHost. It proves who we are, and grants nothing."""

import asyncio
from time import monotonic

from modware.errors import Refused
from modware.identity.link import KeyServerLink
from modware.protocol import codec, limits, verifyhost
from modware.protocol.crypto import sha256
from modware.protocol.frames import Kind
from modware.protocol.rate import RateLimit
from modware.protocol.times import larger
from modware.runtime.events import Events, log
from modware.runtime.tasks import in_key_thread
from modware.transport import handshakes, sockets
from modware.transport.connection import Connection
from modware.transport.listener import Listener

_OBSTACLES = {
    "no_roster": "this server has not reached the KeyServer yet",
    "revoked": "this server's key is revoked",
    "retired": "this server's key is retired; enroll it again",
    "unknown": "the KeyServer does not know this server's key; enroll it again",
    "max_offline": "this server has lost the KeyServer for longer than its max_offline",
}
_MAC_AGE = 1.0  # so that strangers cannot make us list the interfaces more often


def require_roster(link: KeyServerLink) -> None:
    if obstacle := link.obstacle():
        raise Refused(f"server_{obstacle.code}", _OBSTACLES[obstacle.code])


def allow_time(link: KeyServerLink, listener: Listener, connection: Connection, name: str) -> None:
    """For a connection that says it is this client's."""
    if entry := link.in_force.roster.clients.get(name):
        listener.allow_time(connection, name, larger(link.identity.times, entry.times))


class HostVerification:
    def __init__(self, link: KeyServerLink, listener: Listener, events: Events) -> None:
        self._link, self._listener, self._events = link, listener, events
        self._repeats = RateLimit(limits.TICKET_REPEATS)
        self._answers = RateLimit(limits.TICKET_ANSWERS)
        self._answered: dict[bytes, bytes] = {}
        """By its challenge's hash, so that replaying tickets costs us and their client nothing."""
        self._macs: dict[str, str] = {}
        self._macs_expire = 0.0

    async def _mac(self, host: str) -> str:
        if monotonic() > self._macs_expire:
            self._macs, self._macs_expire = {}, monotonic() + _MAC_AGE
        macs = self._macs
        if host not in macs:
            macs[host] = await asyncio.to_thread(sockets.mac_of, host)
        return macs[host]

    async def answer(self, connection: Connection, body: bytes) -> None:
        request = verifyhost.decode_request(body)
        if handshakes.answers_probe(connection, request):
            return
        allow_time(self._link, self._listener, connection, request.name)
        mac = await self._mac(connection.local.host)
        connection.send_frame(Kind.MAC_REPLY, codec.encode(verifyhost.MacReply(mac)))
        _, signed = await connection.receive(Kind.TICKET)
        link, identity = self._link, self._link.identity
        require_roster(link)
        keys = {key.public.fingerprint: key for key in link.in_force.own_keys()}
        ticket = verifyhost.server_accepts(
            signed, identity.keyserver, identity.name, keys, link.in_force.roster
        )
        connection.count_in(self._events.links[ticket.client])
        now, digest = monotonic(), sha256(ticket.for_server)
        answer = self._answered.get(digest)
        if not (
            self._repeats.allow(digest, now) and (answer or self._answers.allow(ticket.client, now))
        ):
            raise Refused("too_many_tickets", "too many tickets; try again shortly")
        if answer is None:
            self._listener.admit(connection)
            async with handshakes.time_limit("answering a ticket"):
                answer = await in_key_thread(
                    verifyhost.answer, ticket, keys[sha256(ticket.server_key)]
                )
            self._answered[digest] = answer
            if len(self._answered) > limits.MAX_RATE_KEYS:
                del self._answered[next(iter(self._answered))]
            log.info("answered VerifyHost", client=ticket.client)
        connection.send_frame(Kind.TICKET_SIGNATURE, answer)
        connection.close()
