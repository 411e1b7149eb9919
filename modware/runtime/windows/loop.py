"""asyncio's Proactor loop, made to behave as the other loops do.

It is the only one on Windows that takes serial ports and more than 512 sockets. The private names
that are overridden here are checked by tests/windows/inside/test_loop.py.
"""

import asyncio
import contextlib
import socket
import struct
import sys
from asyncio import proactor_events, windows_events
from typing import Any

assert sys.platform == "win32"

_RETRY = 0.01  # seconds, so that a lasting error does not take a whole processor
_RESET_ON_CLOSE = struct.pack("HH", 1, 0)
# The stubs lack the private methods.
_StreamBase: Any = proactor_events._ProactorSocketTransport
_DatagramBase: Any = vars(proactor_events)["_ProactorDatagramTransport"]


class _Closing:
    """asyncio shuts a socket down before it closes it.

    That would send a clean end ahead of a reset, with all that was unsent. And it fails if the peer
    has reset first, which would leave the socket open.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._socket, self.fileno, self.close = sock, sock.fileno, sock.close

    def shutdown(self, how: int) -> None:
        with contextlib.suppress(OSError):
            if self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 4) != _RESET_ON_CLOSE:
                self._socket.shutdown(how)


class _Stream(_StreamBase):  # type: ignore[misc]
    _sock: Any

    def _call_connection_lost(self, exc: Exception | None) -> None:
        if isinstance(self._sock, socket.socket):
            self._sock = _Closing(self._sock)
        super()._call_connection_lost(exc)

    def _loop_reading(self, fut: Any = None) -> None:
        # Resuming twice in one turn would start two reads into the same buffer.
        if fut is not None or self._read_fut is None:
            super()._loop_reading(fut)

    def _data_received(self, data: Any, length: int) -> None:
        """Gives bytes, never after a close, and ends the connection if the protocol fails."""
        if not self.is_closing():
            try:
                super()._data_received(bytes(data or b""), length)
            except Exception as error:
                self._fatal_error(error, "Fatal error: protocol.data_received() call failed.")


class _Datagrams(_DatagramBase):  # type: ignore[misc]
    def _loop_reading(self, fut: Any = None) -> None:
        """Goes on after an error. Windows gives one for each reply that found its port closed."""
        super()._loop_reading(fut)
        if self._read_fut is None and not self.is_closing():
            self._loop.call_later(_RETRY, self._loop_reading)


class _Proactor(windows_events.IocpProactor):
    def accept(self, listener: socket.socket) -> asyncio.Future[Any]:
        return asyncio.ensure_future(self._accept(listener))

    async def _accept(self, listener: socket.socket) -> Any:
        """asyncio closes a listener for good if one peer resets before it is accepted."""
        while True:
            try:
                return await super().accept(listener)
            except OSError:
                if listener.fileno() == -1:
                    raise
            await asyncio.sleep(_RETRY)


class EventLoop(asyncio.ProactorEventLoop):
    def __init__(self) -> None:
        super().__init__(_Proactor())

    def _make_socket_transport(self, *arguments: Any, **options: Any) -> Any:
        return _Stream(self, *arguments, **options)

    def _make_datagram_transport(self, *arguments: Any, **options: Any) -> Any:
        return _Datagrams(self, *arguments, **options)

    def default_exception_handler(self, context: dict[str, Any]) -> None:
        # A task of asyncio's own holds a second copy of each error that `_accept` has dealt with.
        task = context.get("future")
        name = getattr(task.get_coro(), "__name__", "") if isinstance(task, asyncio.Task) else ""
        if name != "accept_coro":
            super().default_exception_handler(context)
