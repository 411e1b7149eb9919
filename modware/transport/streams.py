"""The asyncio adapter for a stream's plain connection, to a master or to a device."""

import asyncio
import errno
import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from modware.errors import LinkError, ModwareError, os_reason
from modware.protocol.multiplexer import Multiplexer, too_late
from modware.protocol.session import Session
from modware.protocol.stream import Stream
from modware.runtime.outages import Outages
from modware.runtime.tasks import Alarm
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.connection import Connection

_CATCH_UP = 0.05  # what is read this soon after a pause may have come during it


class StreamSocket(asyncio.Protocol):
    """Its socket is set to send a reset when closed, even by the death of this process. Only a
    clean end lifts that.
    """

    transport: asyncio.Transport
    remote: Address

    def __init__(self, far_end: str, on_connected: Callable[["StreamSocket"], None]) -> None:
        """`far_end` is "master" or "device"."""
        self._far_end, self._on_connected = far_end, on_connected
        self.on_opened: Callable[[], None] = lambda: None
        self.on_closed: Callable[[StreamSocket, ModwareError | None], None] = lambda *_: None
        self.opened_at: float | None = None
        self.stream = Stream(self)
        self.multiplexer: Multiplexer | None = None
        self._connected = self._closed = False
        self._reading = True
        self._read_at, self._resumed_at = monotonic(), -math.inf
        self._backed_up = False
        self._late = Alarm(lambda: self.reset(too_late(self.stream.max_delay)))

    def set_max_delay(self, seconds: float) -> None:
        self.stream.max_delay = seconds
        if seconds and self._connected:
            sockets.never_late(self.transport, seconds)
            sockets.small_send_buffer(self.transport)  # whose content we cannot take back

    def reset(self, error: ModwareError) -> None:
        if self.multiplexer:
            self.multiplexer.reset(self.stream, error)
        else:
            self.close(error)

    # From asyncio

    def connection_made(self, transport: Any) -> None:
        self.transport, self._connected = transport, True
        self.remote = sockets.endpoint(transport, "peername")
        sockets.reset_on_close(transport)
        if self._closed:  # while we dialled
            self.transport.abort()
            return
        sockets.keep_alive(transport)
        transport.set_write_buffer_limits(0)
        self.set_max_delay(self.stream.max_delay)
        self._on_connected(self)

    def data_received(self, data: bytes) -> None:
        now = monotonic()
        arrived = self._read_at if now - self._resumed_at < _CATCH_UP else now
        self._read_at = now
        self.stream.hold(data, arrived)
        self._send_held(now)

    def eof_received(self) -> bool:
        self._look_for_error()  # uvloop reports a reset that follows data as a clean end
        self.stream.socket_ended = True
        self._send_held(monotonic())
        return True

    def _send_held(self, now: float) -> None:
        if self.multiplexer and not self._closed:
            self.multiplexer.send_held(self.stream, now)

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost(exc)

    def pause_writing(self) -> None:
        self._backed_up = True

    def resume_writing(self) -> None:
        self._backed_up = False
        self._late.cancel()
        asyncio.get_running_loop().call_soon(self._drained)  # asyncio cannot be closed from here

    def _drained(self) -> None:
        if self.multiplexer and not (self._closed or self._backed_up):
            self.multiplexer.drained(self.stream)

    # From the multiplexer

    def opened(self) -> None:
        self.opened_at = monotonic()
        self.on_opened()

    def write(self, data: bytes, deadline: float) -> bool:
        if self.transport.is_closing():  # connection_lost is on its way
            return False
        self.transport.write(data)
        if self._backed_up:
            self._late.set(deadline)
        return not (self._backed_up or self.transport.is_closing())

    def write_end(self) -> None:
        try:
            if not self.transport.is_closing():
                self.transport.write_eof()
        except OSError as error:
            self._lost(error)

    def set_reading(self, wanted: bool) -> None:
        if wanted == self._reading or self.stream.socket_ended or self.transport.is_closing():
            return
        self._reading = wanted
        if wanted:
            self._resumed_at = monotonic()
            self.transport.resume_reading()
        else:
            self.transport.pause_reading()

    def check(self) -> None:
        """The event loop notices nothing on a socket that it is not reading."""
        if self.stream.socket_ended or not self._reading:
            self._look_for_error()

    def close(self, error: ModwareError | None) -> None:
        if self._closed:
            return
        self._closed = True
        self._late.cancel()
        if self._connected and error:
            self.transport.abort()
        elif self._connected:
            sockets.reset_on_close(self.transport, False)
            self.transport.close()
        self.on_closed(self, error)

    def _look_for_error(self) -> None:
        """A sender that has closed is forgotten by its kernel within a minute, and resets us while
        a slow link is still carrying its bytes. EPIPE is Linux's word for a reset after an end.
        """
        error = None if self._closed else sockets.pending_error(self.transport)
        if error and (self.stream.socket_ended or error.errno == errno.EPIPE):
            self.stream.socket_gone = True
            self._send_held(monotonic())
        elif error:
            self._lost(error)

    def _lost(self, cause: Exception | None) -> None:
        why = os_reason(cause) if isinstance(cause, OSError) else "it was closed"
        code = f"{self._far_end}_reset"
        self.reset(LinkError(code, f"the connection to the {self._far_end} broke: {why}"))


class StreamStats:
    """The connections of one [[stream]], present and past."""

    def __init__(self) -> None:
        self.sockets: dict[StreamSocket, None] = {}
        self._opened = self._failures = self._read = self._written = 0
        self._outages = Outages()

    def opened(self) -> None:
        self._opened += 1
        self._outages.answered(0)

    def failed(self, error: ModwareError) -> None:
        """It could not be opened."""
        self._failures += 1
        self._outages.failed(0, str(error), monotonic(), certain=True)

    def closed(self, socket: StreamSocket) -> None:
        self.sockets.pop(socket, None)
        self._read += socket.stream.sent
        self._written += socket.stream.delivered

    def status(self, *, at_device: bool) -> dict[str, Any]:
        streams = [socket.stream for socket in self.sockets]
        read = self._read + sum(stream.sent for stream in streams)
        written = self._written + sum(stream.delivered for stream in streams)
        error = self._outages.causes(monotonic()).get(0)
        return {
            "up": not error,
            "error": error,
            "connections": sum(stream.is_open for stream in streams),
            "opened": self._opened,
            "failures": self._failures,
            "bytes_to_device": written if at_device else read,
            "bytes_from_device": read if at_device else written,
        }


class SessionStreams(Multiplexer):
    """A multiplexer on a connection."""

    def __init__(self, session: Session, connection: Connection) -> None:
        super().__init__(session, connection.send)
        self._connection = connection

    def attach(self, socket: StreamSocket, number: int) -> None:
        self.add(socket.stream, number)
        socket.multiplexer = self

    def test_link(self) -> None:
        """With a long heartbeat, a dead link would otherwise go unnoticed for minutes."""
        if self.session.keepalive.agreed:
            self._connection.send(self.session.ping(monotonic()))

    def on_stream(self, kind: int, plaintext: bytes, now: float) -> None:
        # The clock is read again: this record may have waited behind others of the same read.
        self.on_record(kind, plaintext, monotonic())
        self.on_writable()

    def on_writable(self) -> None:
        if not self._connection.congested:
            self.send_receipt(monotonic())
