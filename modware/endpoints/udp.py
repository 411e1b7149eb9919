"""The carrier for UDP. It never sends a datagram again, and never holds one back."""

import asyncio
import contextlib
import socket
from typing import Any

from modware.endpoints.carrier import Endpoint, Factory, Listening
from modware.errors import LinkError, os_reason
from modware.transport import sockets
from modware.transport.address import Address

_LONGEST = 65535


def require_support() -> None:
    """UDP needs no extra."""


class _Datagrams(asyncio.Transport):
    """The datagrams to and from one peer, as if they were a connection."""

    def __init__(self, protocol: asyncio.Protocol, peer: Any) -> None:
        super().__init__({"peername": peer})
        self.protocol, self._peer, self._closing = protocol, peer, False

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        """Nothing is buffered."""

    def is_closing(self) -> bool:
        return self._closing

    def _release(self) -> None:
        raise NotImplementedError

    def close(self, error: Exception | None = None) -> None:
        if not self._closing:
            self._closing = True
            self._release()
            asyncio.get_running_loop().call_soon(self.protocol.connection_lost, error)

    def abort(self) -> None:
        self.close()


class _ToDevice(_Datagrams):
    def __init__(self, protocol: asyncio.Protocol, peer: Address, has_ids: bool) -> None:
        super().__init__(protocol, (peer.host, peer.port))
        self._address, self._has_ids = peer, has_ids
        self._reader: asyncio.Task[None] | None = None
        self._open()

    def _open(self) -> None:
        sock = socket.socket(_family(self._address.host), socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.connect(self._peer)
        except OSError:
            sock.close()
            raise
        self._release()
        self._socket, self._reader = sock, asyncio.create_task(self._read(sock))
        self._reader.add_done_callback(lambda _: sock.close())

    def _release(self) -> None:
        if self._reader:
            self._reader.cancel()

    async def _read(self, sock: socket.socket) -> None:
        while True:
            try:
                data = await asyncio.get_running_loop().sock_recv(sock, _LONGEST)
            except OSError as error:
                return self._fail(error)
            if data:
                self.protocol.data_received(data)
            await asyncio.sleep(0)  # so that a cancellation comes before the next datagram

    def write(self, data: Any) -> None:
        try:
            if not (self._has_ids or self._closing):
                self._open()  # on a new port, where no repeat of an earlier reply can arrive
            if not self._closing:
                self._socket.send(data)
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        fix = "check that the device takes Modbus on that UDP port"
        if isinstance(error, ConnectionError):
            fix += f", or else use {'tcp' if self._has_ids else 'rtu+tcp'}://{self._address}"
        self.close(LinkError("unreachable", f"{self._address}: {os_reason(error)}; {fix}"))


async def connect(protocol: asyncio.Protocol, to: Endpoint, timeout: float) -> None:
    address = to.url.address
    assert address
    ip, *_ = await sockets.resolve(address)
    try:
        transport = _ToDevice(protocol, Address(ip, address.port), to.has_ids)
    except OSError as error:
        raise LinkError("unreachable", f"cannot reach {address}: {os_reason(error)}") from None
    protocol.connection_made(transport)


class _FromMaster(_Datagrams):
    def __init__(self, protocol: asyncio.Protocol, peer: Any, port: "_Port") -> None:
        super().__init__(protocol, peer)
        self._port = port

    def _release(self) -> None:
        del self._port.peers[self._peer]

    def write(self, data: Any) -> None:
        transport = self._port.transport
        if not (transport.is_closing() or transport.get_write_buffer_size()):
            with contextlib.suppress(OSError, ValueError):  # as for a forged port 0
                transport.sendto(data, self._peer)


class _Port(asyncio.DatagramProtocol):
    """Each source address gets a protocol of its own, which must close it when it has gone idle."""

    def __init__(self, factory: Factory) -> None:
        self._factory = factory
        self.peers: dict[Any, _FromMaster] = {}

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def datagram_received(self, data: bytes, addr: Any) -> None:
        peer = self.peers.get(addr)
        if peer is None:
            peer = self.peers[addr] = _FromMaster(self._factory(), addr, self)
            peer.protocol.connection_made(peer)
        if not peer.is_closing():
            peer.protocol.data_received(bytes(data))

    def connection_lost(self, exc: Exception | None) -> None:
        for peer in list(self.peers.values()):
            peer.close()


async def listen(factory: Factory, at: Endpoint) -> Listening:
    address, loop = at.url.address, asyncio.get_running_loop()
    assert address
    try:
        found = await loop.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
        family, _, _, _, place = min(found, key=lambda each: each[0] != socket.AF_INET)
        with contextlib.ExitStack() as on_error:
            sock = on_error.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            if family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not at.with_ipv4)
            sock.bind(place)
            on_error.pop_all()
    except OSError as error:
        raise sockets.cannot_listen(address, error) from None
    bound = Address(*sock.getsockname()[:2])
    transport, _ = await loop.create_datagram_endpoint(lambda: _Port(factory), sock=sock)
    return Listening(transport.abort, bound)


def _family(ip: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET
