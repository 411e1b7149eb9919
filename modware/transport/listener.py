"""Accepts Modware connections, and bounds them until they have proved who they are."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from time import monotonic
from typing import Any

from modware.errors import LinkError, ModwareError, Refused, SetupError
from modware.protocol import limits
from modware.protocol.frames import Kind
from modware.protocol.times import LinkTimes
from modware.runtime.events import Events
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.pending import PendingConnections, explain

Greeter = Callable[[Connection, bytes], Awaitable[None]]
"""Takes a connection from its first frame's body to a session, or to its end."""


class Listener:
    def __init__(self, greeters: Mapping[Kind, Greeter], events: Events) -> None:
        self._greeters, self._events = greeters, events
        # Two pools, so that silent connections cannot push out one that is in mid-handshake.
        self._silent = PendingConnections(limits.MAX_STRANGERS, self._evict)
        self._speaking = PendingConnections(limits.MAX_STRANGERS, self._evict)
        self._patient: dict[str, PendingConnections] = {}  # by the name that they claim
        self._claims: dict[Connection, str] = {}
        self._greeting: dict[Connection, float] = {}  # each with the end of a stranger's time
        self._proven: dict[Connection, str] = {}  # with names, while they wait for our signature
        self._server: asyncio.Server | None = None
        self.address = Address("", 0)

    async def bind(self, address: Address) -> None:
        """Binding again moves the listener, and keeps the connections that it accepted."""
        old = self._server
        if old and address.port == self.address.port:  # the two may overlap
            old.close()
            self._server = None
            try:
                await self.bind(address)
            except SetupError:
                await self.bind(self.address)
                raise
            return
        self._server = await sockets.listen(lambda: Connection(self._accepted), address)
        self.address = sockets.bound(self._server)
        if old:
            old.close()

    def close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None
        for connection in list(self._greeting):
            connection.close()

    def adopt(self, connection: Connection, name: str) -> None:
        """Treat a connection that we dialled as if its peer had dialled us."""
        self._accepted(connection)
        self.allow_time(connection, name, connection.times)

    def allow_time(self, connection: Connection, name: str, times: LinkTimes) -> None:
        """It claims the name of a link with these times. Anybody can, so only a few get them."""
        connection.set_times(times)
        waiting = connection in self._silent or connection in self._speaking
        if times.patience and waiting and len(self._claims) < limits.MAX_PATIENT:
            self._leave(connection)
            pending = self._patient.get(name) or PendingConnections(
                limits.MAX_PATIENT_PER_NAME, self._evict_patient
            )
            seconds = limits.HANDSHAKE_TIMEOUT + limits.PATIENT_STEPS * times.patience
            pending.enter(connection, connection.remote.host, seconds)
            self._patient[name], self._claims[connection] = pending, name

    def _leave(self, connection: Connection) -> None:
        self._silent.leave(connection)
        self._speaking.leave(connection)
        name = self._claims.pop(connection, None)
        if name is not None and (pending := self._patient.get(name)) is not None:
            pending.leave(connection)
            if not pending:
                del self._patient[name]

    def admit(self, connection: Connection, name: str = "") -> None:
        """The peer has proved who it is, and can no longer be evicted.

        A `name` gets only so many places in the queue for our private key, which all peers share.
        """
        if name:
            limit = limits.MAX_SESSIONS_PER_NAME
            if list(self._proven.values()).count(name) >= limit:
                raise Refused("too_many_handshakes", f"{name} has {limit} handshakes under way")
            self._proven[connection] = name
        self._leave(connection)

    def _evict(self, connection: Any, code: str) -> None:
        crowded = f"more than {limits.MAX_STRANGERS} connections are unauthenticated"
        late = f"not authenticated within {limits.HANDSHAKE_TIMEOUT:g} s"
        connection.close(LinkError(code, explain(code, crowded, late)))

    def _evict_patient(self, connection: Any, code: str) -> None:
        """Claiming a slow link's name must never leave it worse off than any stranger."""
        seconds = self._greeting.get(connection, 0) - monotonic()
        if code == "too_many_strangers" and seconds > 0:
            del self._claims[connection]
            return self._speaking.enter(connection, connection.remote.host, seconds)
        crowded = f"more than {limits.MAX_PATIENT_PER_NAME} connections claim one slow link's name"
        late = "not authenticated within the patience of its link"
        connection.close(LinkError(code, explain(code, crowded, late)))

    def _accepted(self, connection: Connection) -> None:
        self._greeting[connection] = monotonic() + limits.HANDSHAKE_TIMEOUT
        self._silent.enter(connection, connection.remote.host, limits.HANDSHAKE_TIMEOUT)
        connection.spawn(self._greet(connection), lambda: self._greeted(connection))

    async def _greet(self, connection: Connection) -> None:
        expires = self._greeting[connection]
        try:
            kind, body = await connection.receive(*self._greeters)
            if connection in self._silent:
                self._silent.leave(connection)
                self._speaking.enter(connection, connection.remote.host, expires - monotonic())
            await self._greeters[Kind(kind)](connection, body)
        except ModwareError as error:
            if error.code != "plain_modbus":
                connection.refuse(error)
            raise

    def _greeted(self, connection: Connection) -> None:
        del self._greeting[connection]
        self._proven.pop(connection, None)
        self._leave(connection)
        error = connection.error
        if error and error.code != "done" and not connection.established:
            self._events.failed(error, "", "dropped a connection", peer=connection.remote)
