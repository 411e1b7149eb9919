"""Requests for tickets that wait for the KeyServer's reply."""

import asyncio
import itertools

from modware.errors import LinkError, ModwareError, Refused
from modware.protocol.control import TicketReply, TicketRequest
from modware.transport.connection import Connection


class TicketRequests:
    def __init__(self) -> None:
        self._waiting: dict[int, asyncio.Future[TicketReply | ModwareError]] = {}
        self._ids = itertools.count()

    def next_id(self) -> int:
        return next(self._ids) & 0xFFFFFFFF

    async def ask(self, connection: Connection, request: TicketRequest) -> TicketReply:
        waiter = self._waiting[request.id] = asyncio.get_running_loop().create_future()
        try:
            connection.send_control(request)
            reply: TicketReply | ModwareError = await waiter
        finally:
            del self._waiting[request.id]
        if isinstance(reply, ModwareError):
            raise LinkError("no_keyserver", f"lost the KeyServer: {reply}")
        if not reply.ticket:
            raise Refused(reply.code, f"the KeyServer refused: {reply.message}")
        return reply

    def answer(self, reply: TicketReply) -> None:
        waiter = self._waiting.get(reply.id)
        if waiter and not waiter.done():
            waiter.set_result(reply)

    def fail_all(self, error: ModwareError) -> None:
        for waiter in self._waiting.values():
            if not waiter.done():
                waiter.set_result(error)
