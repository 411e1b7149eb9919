"""One connection of a stream, from dialling the device to the entry in the audit log."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any

from modware.errors import LinkError, ModwareError
from modware.protocol.control import StreamOpen, StreamOpened
from modware.server.streams.table import StreamTarget
from modware.transport import sockets
from modware.transport.streams import SessionStreams, StreamSocket


class DeviceStream:
    def __init__(
        self,
        client: str,
        asked: StreamOpen,
        target: StreamTarget,
        streams: SessionStreams,
        on_opened: Callable[["DeviceStream"], None],
        on_closed: Callable[["DeviceStream", ModwareError | None], None],
    ) -> None:
        self._client, self.asked, self.target, self._streams = client, asked, target, streams
        self._on_closed = on_closed
        self.socket = StreamSocket("device", self._connected)
        self.socket.on_opened, self.socket.on_closed = lambda: on_opened(self), self._closed
        self.socket.set_max_delay(asked.max_delay)
        streams.attach(self.socket, asked.id)
        target.stats.sockets[self.socket] = None
        target.clients[client] += 1
        self._dialling = asyncio.create_task(self._dial())

    async def _dial(self) -> None:
        try:
            await sockets.dial(lambda: self.socket, self.target.settings.url.address)
        except ModwareError as error:
            down = LinkError("stream_down", f"{error}; check the stream's url, power and cable")
            self.target.stats.failed(down)
            self.socket.reset(down)

    def _connected(self, socket: StreamSocket) -> None:
        self.target.stats.opened()
        if self.asked.probe:
            socket.opened()
            return socket.reset(LinkError("probed", "the device takes connections"))
        self._streams.tell(StreamOpened(self.asked.id, self.target.settings.url.address.port))
        self._streams.open(socket.stream, monotonic())

    def _closed(self, socket: StreamSocket, error: ModwareError | None) -> None:
        self._dialling.cancel()
        self.target.stats.closed(socket)
        self.target.clients[self._client] -= 1
        self._on_closed(self, error)

    def totals(self) -> dict[str, Any]:
        stream = self.socket.stream
        return {
            "seconds": round(monotonic() - (self.socket.opened_at or monotonic()), 3),
            "bytes_to_device": stream.delivered,
            "bytes_from_device": stream.sent,
        }
