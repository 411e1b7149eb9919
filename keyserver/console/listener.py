"""Accepts the console's connections, and bounds them from before their TLS handshake."""

import asyncio
import contextlib
import socket
import ssl
from typing import Any

from aiohttp import web

from modware.protocol import limits
from modware.runtime import tasks
from modware.runtime.events import Events
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.pending import PendingConnections

_LOOK = 0.5  # whether a connection has ended
_SHORT_OF_DESCRIPTORS = 0.1


class ConsoleListener:
    """Each connection carries one request, and is a task that is cancelled to drop it."""

    def __init__(
        self,
        address: Address,
        handler: web.Server,
        tls: ssl.SSLContext | None,
        events: Events,
    ) -> None:
        self._handler, self._tls, self._events = handler, tls, events
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        try:
            self._socket = socket.create_server((address.host, address.port), family=family)
        except OSError as error:
            raise sockets.cannot_listen(address, error) from None
        self._socket.setblocking(False)
        self.address = Address(*self._socket.getsockname()[:2])
        self._pending = PendingConnections(limits.MAX_CONSOLE_CONNECTIONS, self._drop)
        self._tasks = tasks.Background()
        self._tasks.spawn(self._accept())

    async def close(self) -> None:
        await self._tasks.cancel()
        self._socket.close()

    async def _accept(self) -> None:
        while True:
            try:
                accepted, peer = await asyncio.get_running_loop().sock_accept(self._socket)
            except OSError:
                await asyncio.sleep(_SHORT_OF_DESCRIPTORS)
            else:
                self._tasks.spawn(self._serve(accepted, peer[0]))
                await asyncio.sleep(0)  # so that it is counted before the next is accepted

    async def _serve(self, accepted: socket.socket, host: str) -> None:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        self._pending.enter(task, host, limits.CONSOLE_TIMEOUT)
        with contextlib.ExitStack() as cleanup, contextlib.suppress(OSError):
            cleanup.callback(self._pending.leave, task)
            transport, handler = await loop.connect_accepted_socket(
                self._handler, accepted, ssl=self._tls
            )
            cleanup.callback(transport.abort)
            await asyncio.sleep(_LOOK)  # with TLS, uvloop has not started the handler yet
            while handler in self._handler.connections:
                await asyncio.sleep(_LOOK)

    def _drop(self, task: Any, _code: str) -> None:
        self._events.note("console_dropped", "", "dropped a slow or surplus connection")
        task.cancel()
