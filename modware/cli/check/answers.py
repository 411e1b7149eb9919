"""What a server says to the probe's session, in order."""

import asyncio
from typing import Any

from modware.errors import ModwareError
from modware.protocol import requests
from modware.protocol.control import Control, Inspection, StreamReset, StreamState
from modware.protocol.times import LinkTimes
from modware.transport.handler import Handler
from modware.transport.handshakes import time_limit


class Answers(Handler):
    def __init__(self, times: LinkTimes) -> None:
        self._times = times
        self._queue: asyncio.Queue[Any] = asyncio.Queue()

    def on_record(self, reference: Any, plaintext: bytes, now: float) -> None:
        self._queue.put_nowait(requests.decode_response(plaintext))

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, Inspection | StreamState | StreamReset):
            self._queue.put_nowait(message)

    def on_closed(self, error: ModwareError) -> None:
        self._queue.put_nowait(error)

    async def next(self) -> Any:
        async with time_limit("the server's answer", self._times):
            answer = await self._queue.get()
        if isinstance(answer, ModwareError):
            raise answer
        return answer
