"""Takes the connections of servers that dial out, once each has shown who is calling."""

import asyncio
from collections.abc import Callable

from modware.errors import LinkError, Refused, SetupError
from modware.identity.link import KeyServerLink
from modware.protocol import calls
from modware.protocol.frames import Kind
from modware.protocol.times import larger
from modware.runtime.events import Events, log
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.listener import Listener


class IncomingCalls:
    def __init__(
        self, link: KeyServerLink, events: Events, on_call: Callable[[calls.Call], None]
    ) -> None:
        self._link, self._events, self._on_call = link, events, on_call
        greeters = {Kind.CALL: self._answer, Kind.HELLO: _no_server, Kind.MAC_REQUEST: _no_server}
        self._listener = Listener(greeters, events)
        self.address: Address | None = None
        self._waiting: dict[str, Connection] = {}
        """Each server's latest call, until it is taken."""
        self._changed = asyncio.Condition()

    async def listen(self, address: Address | None) -> None:
        if address is None:
            self.close()
        elif address != self.address:
            try:
                await self._listener.bind(address)
            except SetupError as error:
                fix = "change accept, or give it to only one of this client's processes"
                raise SetupError(error.code, f"{str(error).partition('; ')[0]}; {fix}") from None
            log.info("accepting servers that dial out", on=self._listener.address)
        self.address = address

    def close(self) -> None:
        self._listener.close()
        for connection in self._waiting.values():
            connection.close()
        self._waiting.clear()

    def has_call(self, server: str) -> bool:
        return server in self._waiting and not self._waiting[server].error

    async def take(self, server: str, seconds: float) -> Connection:
        if self.address is None:
            raise LinkError(
                "no_accept",
                f'{server} dials out, and this client takes no calls; set accept = "0.0.0.0:5022"',
            )
        try:
            async with asyncio.timeout(seconds), self._changed:
                await self._changed.wait_for(lambda: self.has_call(server))
                return self._waiting.pop(server)
        except TimeoutError:
            raise LinkError(
                "no_call",
                f"{server} has not called; check that it runs and can reach this client's address "
                f"in `keyserver list`, and upgrade {server} if that says so",
            ) from None

    def _fingerprints(self, call: calls.Call) -> tuple[bytes, ...]:
        if call.client != self._link.identity.name:
            raise Refused("wrong_client", "another client is at this address; see `keyserver list`")
        entry = self._link.in_force.roster.servers.get(call.server)
        if entry is None:
            raise Refused("not_allowed", f"{call.server} is not on this client's roster")
        return entry.fingerprints

    async def _answer(self, connection: Connection, body: bytes) -> None:
        call, link = calls.decode(body), self._link
        self._fingerprints(call)
        times = larger(link.identity.times, link.in_force.roster.servers[call.server].times)
        self._listener.allow_time(connection, call.server, times)
        challenge = calls.challenge()
        connection.send_frame(Kind.CALL_CHALLENGE, challenge)
        _, proof = await connection.receive(Kind.CALL_PROOF)
        calls.check(body, challenge, proof, self._fingerprints(call))
        self._listener.admit(connection)
        connection.takes_refusals = True
        connection.count_in(self._events.links[call.server])
        if earlier := self._waiting.get(call.server):
            earlier.close()
        self._waiting[call.server] = connection
        self._on_call(call)
        async with self._changed:
            self._changed.notify_all()


async def _no_server(connection: Connection, body: bytes) -> None:
    raise Refused("wrong_server", "this is a client; enroll the server with its own address")
