"""How a client reaches a server: finding it on the roster, VerifyHost, and the handshake."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from modware.client.sessions.calls import IncomingCalls
from modware.errors import LinkError, ModwareError, Refused
from modware.identity.dial import addresses
from modware.identity.link import KeyServerLink
from modware.protocol import codec, limits, verifyhost
from modware.protocol.control import CallAgain, RosterServer
from modware.protocol.crypto import PrivateKey, PublicKey, sha256
from modware.protocol.frames import PREAMBLE, Kind
from modware.protocol.session import DATA
from modware.protocol.times import LinkTimes, larger
from modware.runtime.events import Events, log
from modware.runtime.tasks import in_key_thread
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection

T = TypeVar("T")
Pair = tuple[PrivateKey, PublicKey]
"""Our key and the server's."""


class VerifiedHost(NamedTuple):
    key: PublicKey
    ip: str
    mac: str
    warning: str


class ServerDialer:
    def __init__(
        self, server: str, link: KeyServerLink, events: Events, calls: IncomingCalls
    ) -> None:
        self.server, self._link, self._events = server, link, events
        self._identity, self._calls = link.identity, calls
        self.session: Connection | None = None
        """Over which to ask a server that dials out for one more connection."""
        self.trying: Pair | None = None
        """The keys of a handshake that is under way."""

    def entry(self) -> RosterServer:
        if obstacle := self._link.obstacle():
            raise obstacle
        servers = self._link.in_force.roster.servers
        if self.server not in servers:
            known = f" (it has {', '.join(sorted(servers))[:200]})" if servers else ""
            raise LinkError(
                "not_allowed",
                f"{self.server} is not on this client's roster{known}; check the name, "
                f"or run: keyserver allow {self._identity.name} {self.server}",
            )
        return servers[self.server]

    @property
    def times(self) -> LinkTimes:
        entry = self._link.in_force.roster.servers.get(self.server)
        return larger(self._identity.times, entry.times if entry else None)

    def addresses(self) -> list[Address]:
        """In the order to try them. A server that dials out need not have any."""
        entry = self.entry()
        if (found := addresses((entry.address, *entry.more_addresses))) or entry.dials_out:
            return found
        raise LinkError(
            "no_address",
            f"{self.server} has no address yet; start it, or run: keyserver set {self.server} "
            f"--address HOST:PORT; if it dials out, give {self._identity.name} an --address",
        )

    async def _over_any_connection(self, exchange: Callable[[Connection], Awaitable[T]]) -> T:
        """On a call of the server if it dials out, or failing that at its addresses."""
        if not (self.entry().dials_out or self._calls.has_call(self.server)):
            return await self._over_addresses(exchange)
        try:
            call = await self._next_call()
        except LinkError as no_call:
            if self.addresses():
                try:
                    return await self._over_addresses(exchange)
                except ModwareError as error:
                    if error.code != "unreachable":
                        raise
            raise no_call from None
        with handshakes.closed_on_error(call):
            return await exchange(call)

    async def _next_call(self) -> Connection:
        if self.session and not self._calls.has_call(self.server):
            self.session.send_control(CallAgain())
        times = self.times
        wait = times.longest_retry + max(times.patience, limits.CONNECT_TIMEOUT)
        if self.session:  # the call shares the link with the session's traffic
            wait = max(wait, limits.PATIENT_STEPS * times.patience)
        return await self._calls.take(self.server, wait)

    async def _over_addresses(self, exchange: Callable[[Connection], Awaitable[T]]) -> T:
        """At each in turn, until one works."""
        failures: list[ModwareError] = []
        link = self._events.links[self.server]
        for address in self.addresses():
            try:
                async with handshakes.dialled(address, self.times, link) as connection:
                    return await exchange(connection)
            except ModwareError as error:
                failures.append(error)
        if answered := [error for error in failures if error.code != "unreachable"]:
            raise answered[0]
        raise LinkError("unreachable", ", and ".join(map(str, failures)))

    def listed(self) -> tuple[bytes, ...]:
        entry = self._link.in_force.roster.servers.get(self.server)
        return entry.fingerprints if entry else ()

    def verified(self) -> list[PublicKey]:
        """Newest first."""
        found = (self._identity.verified.get((self.server, each)) for each in self.listed())
        return [key for key in found if key]

    def lacks_newest(self) -> bool:
        listed = self.listed()
        return bool(listed) and (self.server, listed[0]) not in self._identity.verified

    def pairs(self) -> list[Pair]:
        """Best first. During a rotation the server may not have heard of the newest yet."""
        return [(own, key) for key in self.verified() for own in self._link.in_force.own_keys()]

    def allows(self, pair: Pair) -> bool:
        own, server = pair
        return (
            own.public.fingerprint in self._link.in_force.roster.own
            and server.fingerprint in self.listed()
        )

    async def verify_host(self, fingerprint: bytes) -> VerifiedHost:
        """Stores nothing."""
        self._link.require_session()
        return await self._over_any_connection(partial(self._verify_over, fingerprint))

    async def _verify_over(self, fingerprint: bytes, connection: Connection) -> VerifiedHost:
        link, identity, times = self._link, self._identity, connection.times
        async with handshakes.time_limit("VerifyHost", times):
            request = verifyhost.MacRequest(identity.name if times.patience else "")
            connection.send_frame(Kind.MAC_REQUEST, PREAMBLE + codec.encode(request))
            body = await handshakes.first_answer(connection, Kind.MAC_REPLY)
            mac, ip = codec.decode(body, verifyhost.MacReply).mac, connection.remote.host
            asked, reply = await link.ticket(self.server, fingerprint, ip, mac)
            keys, signed = identity.ring.keys, reply.ticket
            ticket = verifyhost.client_accepts(
                signed, identity.keyserver, identity.name, keys, asked
            )
            connection.send_frame(Kind.TICKET, signed)
            answer = await handshakes.signed_answer(connection, Kind.TICKET_SIGNATURE)
            connection.close()
            own = keys[sha256(ticket.client_key)]
            key = await in_key_thread(verifyhost.check_answer, ticket, own, answer)
            return VerifiedHost(key, ip, mac, reply.message)

    def unverified(self) -> list[bytes]:
        """Newest first."""
        return [f for f in self.listed() if (self.server, f) not in self._identity.verified]

    async def learn_key(self, candidates: Sequence[bytes]) -> None:
        """Verify the first of these keys that the server proves to hold."""
        for fingerprint in candidates:
            try:
                key, ip, mac, warning = await self.verify_host(fingerprint)
            except ModwareError as error:
                if fingerprint == candidates[-1]:
                    raise type(error)(error.code, f"VerifyHost failed: {error}") from None
                self._events.failed(
                    error, self.server, "cannot verify the new key yet", server=self.server
                )
                continue
            if warning:
                self._events.note("mac_changed", self.server, warning, server=self.server)
            log.info(
                "VerifyHost passed", server=self.server, ip=ip, mac=mac, key=fingerprint.hex()[:16]
            )
            try:
                await asyncio.to_thread(self._identity.save_peer, self.server, key, ip, mac)
            except ModwareError as error:
                self._events.failed(error, self.server, "the verified key is not stored")
            self._identity.verified[self.server, fingerprint] = key
            return

    async def handshake(self, connection: Connection, pair: Pair) -> handshakes.HandshakeResult:
        self.trying = pair
        try:
            return await handshakes.initiate(
                connection, DATA, self._identity.name, *pair, lane=self._link.lane
            )
        finally:
            self.trying = None

    async def connect(self) -> tuple[Connection, handshakes.HandshakeResult]:
        """The caller starts the connection at once, since `allows` is checked last."""
        refusal: ModwareError = LinkError("no_key", "no key of ours and of the server is usable")
        for pair in self.pairs():
            try:
                return await self._over_any_connection(partial(self._open_over, pair))
            except Refused as error:
                refusal = error
        raise refusal

    async def _open_over(
        self, pair: Pair, connection: Connection
    ) -> tuple[Connection, handshakes.HandshakeResult]:
        agreed = await self.handshake(connection, pair)
        if not self.allows(pair):
            raise LinkError("not_allowed", "the roster changed during the handshake")
        return connection, agreed
