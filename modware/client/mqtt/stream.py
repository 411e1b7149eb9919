"""The bytes to and from the broker. asyncio carries them, and paho gets a socket in memory."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import Any, cast

import paho.mqtt.client as paho

from modware.errors import LinkError, ModwareError, os_reason

CHECK_LISTENER = "check the port, and that TLS is on at both ends or at neither"
_READ_SIZE = 4096  # small, so that a flood of messages leaves the event loop time for the rest
_HANDSHAKE_WAIT = 20.0  # seconds for TLS; paho gives each address 5 to connect
_CLOSE_WAIT = 1.0  # seconds for our DISCONNECT to leave


class MemorySocket:
    """paho takes no socket from its caller, but it uses whatever its TLS context hands back.

    So this poses as that context, with TLS or without. It keeps the socket that paho has dialled,
    and hands back itself.
    """

    check_hostname = False  # or paho would look for a certificate; the real context checks it

    def __init__(self) -> None:
        self.dialled: socket.socket | None = None
        self.incoming = b""
        self.outgoing = bytearray()

    def wrap_socket(self, sock: socket.socket, **_: Any) -> "MemorySocket":
        self.dialled = sock
        return self

    def recv(self, size: int) -> bytes:
        if not self.incoming:
            raise BlockingIOError
        data, self.incoming = self.incoming[:size], self.incoming[size:]
        return data

    def send(self, data: bytes | bytearray) -> int:
        self.outgoing += data
        return len(data)

    def _nothing(self, *_: Any) -> None:
        """The Stream does these, to the real socket."""

    do_handshake = setblocking = settimeout = close = _nothing


class Stream(asyncio.BufferedProtocol):
    def __init__(
        self,
        client: paho.Client,
        on_data: Callable[[bytes], None],
        on_writable: Callable[[], None],
        on_lost: Callable[[Exception | None], None],
    ) -> None:
        self._client = client
        self._on_data, self._on_writable, self._on_lost = on_data, on_writable, on_lost
        self._socket = MemorySocket()
        self._buffer = memoryview(bytearray(_READ_SIZE))
        self._transport: asyncio.Transport | None = None
        self._closed = asyncio.Event()
        self.writable = True
        client.tls_set_context(cast(ssl.SSLContext, self._socket))
        client.on_socket_open = self._check_socket

    def _check_socket(self, client: paho.Client, userdata: Any, sock: object) -> None:
        """Called before paho writes anything. On a socket of its own it would bypass our TLS."""
        if sock is not self._socket:
            cast(socket.socket, sock).close()
            fix = "install the version in constraints.txt"
            raise LinkError("bad_library", f"this paho-mqtt keeps its socket to itself; {fix}")

    async def open(self, host: str, port: int, keepalive: int, tls: ssl.SSLContext | None) -> None:
        """CONNECT waits in memory until `flush`, so only a proven broker gets the password."""
        loop = asyncio.get_running_loop()
        dialling = loop.run_in_executor(None, self._client.connect, host, port, keepalive)
        try:
            await asyncio.shield(dialling)
            async with asyncio.timeout(_HANDSHAKE_WAIT):
                await self._take_over(host, tls)
        except BaseException:
            dialling.add_done_callback(self._abandon)  # its thread cannot be interrupted
            raise

    async def _take_over(self, host: str, tls: ssl.SSLContext | None) -> None:
        sock = self._socket.dialled
        assert sock
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            await asyncio.get_running_loop().create_connection(
                lambda: self, sock=sock, ssl=tls, server_hostname=host if tls else None
            )
        except ConnectionError as error:
            if tls:
                raise ssl.SSLError(0, "it closed the connection") from error
            raise

    def _abandon(self, dialling: asyncio.Future[Any]) -> None:
        if not dialling.cancelled():
            dialling.exception()  # or asyncio would log that nobody has looked at it
        if self._socket.dialled:
            self._socket.dialled.close()

    def hand_to_paho(self, packet: bytes) -> bool:
        """False if paho has given up the connection over it."""
        self._socket.incoming = packet
        return not self._client.loop_read()

    def flush(self, packet: bytes = b"") -> None:
        """Send what paho has to say, and then a packet of our own."""
        self._client.loop_write()
        data, self._socket.outgoing = self._socket.outgoing + packet, bytearray()
        if data and self._transport and not self._transport.is_closing():
            self._transport.write(data)

    async def close(self, politely: bool) -> None:
        if self._transport is None or self._closed.is_set():
            return
        try:
            if politely:
                self._client.disconnect()
                self.flush()
                self._transport.close()
                await asyncio.wait_for(self._closed.wait(), _CLOSE_WAIT)
        except TimeoutError:
            pass
        finally:
            if not self._closed.is_set():
                self._transport.abort()

    # What asyncio calls

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._on_data(bytes(self._buffer[:nbytes]))

    def pause_writing(self) -> None:
        """paho answers some packets by itself, so a broker that does not read is not read."""
        assert self._transport
        self.writable = False
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        assert self._transport
        self.writable = True
        if not self._transport.is_closing():
            self._transport.resume_reading()
            self._on_writable()

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed.set()
        if self._transport:  # else the handshake has failed, and `open` raises why
            self._on_lost(exc)


def explain(error: Exception) -> ModwareError:
    """Why a stream could not be opened, or has ended."""
    if isinstance(error, ModwareError):
        return error
    if isinstance(error, ssl.SSLCertVerificationError):
        fix = "check ca_cert_path, host and this machine's clock"
        why = f"its certificate is not trusted: {error.verify_message}"
        return LinkError("broker_tls", f"{why}; {fix}")
    if isinstance(error, ssl.SSLError):
        fix = f"{CHECK_LISTENER}, and check cert_path and tls_version"
        why = f"TLS failed: {getattr(error, 'reason', None) or error}"
        return LinkError("broker_tls", f"{why}; {fix}")
    if isinstance(error, TimeoutError):
        return LinkError("broker_silent", "it does not answer; check the network")
    why = os_reason(error) if isinstance(error, OSError) else str(error)
    return LinkError("broker_unreachable", f"{why}; check host and port, and that the broker runs")
