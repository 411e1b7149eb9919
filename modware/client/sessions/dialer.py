"""How a client reaches a server: finding it on the roster, VerifyHost, and the handshake."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from modware.errors import LinkError, ModwareError, Refused
from modware.identity.link import KeyServerLink
from modware.protocol import codec, verifyhost
from modware.protocol.control import RosterServer
from modware.protocol.crypto import PrivateKey, PublicKey, sha256
from modware.protocol.frames import PREAMBLE, Kind
from modware.protocol.session import DATA
from modware.runtime.events import Events, log
from modware.runtime.tasks import in_key_thread
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection

Pair = tuple[PrivateKey, PublicKey]
"""Our key and the server's."""


class VerifiedHost(NamedTuple):
    key: PublicKey
    ip: str
    mac: str
    warning: str


class ServerDialer:
    def __init__(self, server: str, link: KeyServerLink, events: Events) -> None:
        self.server, self._link, self._events = server, link, events
        self._identity = link.identity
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

    def address(self) -> Address:
        try:
            return Address.parse_dialable(self.entry().address)
        except ValueError:
            raise LinkError(
                "no_address",
                f"{self.server} has no address yet; start it, "
                f"or run: keyserver set {self.server} --address HOST:PORT",
            ) from None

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
        link, identity = self._link, self._identity
        link.require_session()
        async with (
            handshakes.dialled(self.address()) as connection,
            handshakes.time_limit("VerifyHost"),
        ):
            connection.send_frame(Kind.MAC_REQUEST, PREAMBLE + codec.encode(codec.Message()))
            body = await handshakes.first_answer(connection, Kind.MAC_REPLY)
            mac, ip = codec.decode(body, verifyhost.MacReply).mac, connection.remote.host
            asked, reply = await link.ticket(self.server, fingerprint, ip, mac)
            keys, signed = identity.ring.keys, reply.ticket
            ticket = verifyhost.client_accepts(
                signed, identity.keyserver, identity.name, keys, asked
            )
            connection.send_frame(Kind.TICKET, signed)
            _, answer = await connection.receive(Kind.TICKET_SIGNATURE)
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
                async with handshakes.dialled(self.address()) as connection:
                    agreed = await self.handshake(connection, pair)
                    if not self.allows(pair):
                        raise LinkError("not_allowed", "the roster changed during the handshake")
                    return connection, agreed
            except Refused as error:
                refusal = error
        raise refusal
