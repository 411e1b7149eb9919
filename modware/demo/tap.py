"""An eavesdropper between the client and the server: it relays, and remembers what it saw."""

import asyncio
import contextlib
import itertools
import time
from typing import NamedTuple

from modware.protocol import frames
from modware.transport import sockets
from modware.transport.address import Address


class Sighting(NamedTuple):
    time: float
    connection: int
    to_server: bool
    kind: int
    frame: bytes


class Tap:
    def __init__(self) -> None:
        self.target = Address("", 0)
        self.seen: list[Sighting] = []
        self._numbers = itertools.count()
        self._writers: list[asyncio.StreamWriter] = []

    async def open(self) -> Address:
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        return sockets.bound(self._server)

    def close(self) -> None:
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writers.append(writer)
        with contextlib.closing(writer), contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(
                self.target.host, self.target.port
            )
            self._writers.append(far_writer)
            number = next(self._numbers)
            await asyncio.gather(
                self._send_queued(reader, far_writer, number, True),
                self._send_queued(far_reader, writer, number, False),
            )

    async def _send_queued(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        number: int,
        to_server: bool,
    ) -> None:
        buffer = b""
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while (data := await reader.read(65536)) and not writer.is_closing():
                buffer += data
                while found := frames.next_frame(buffer):
                    kind, body, buffer = found
                    frame = frames.frame(kind, body)
                    self.seen.append(Sighting(time.time(), number, to_server, kind, frame))
                writer.write(data)
