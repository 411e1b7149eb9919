"""Listening, dialling and socket options, with errors that name the fix."""

import asyncio
import contextlib
import errno
import ipaddress
import socket
import struct
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import psutil

from modware.errors import LinkError, SetupError, os_reason
from modware.protocol.limits import (
    CONNECT_TIMEOUT,
    HANDSHAKE_TIMEOUT,
    MAX_DIALLED,
    MAX_RATE_KEYS,
    SOCKET_BUFFER,
)
from modware.transport.address import Address, ip_of

P = TypeVar("P", bound=asyncio.Protocol)

_BACKLOG = 4096
_SMALL_BUFFER = 4096  # a few packets
_SO_ORIGINAL_DST = 80  # linux/netfilter_ipv4.h, and the same number for IPv6
_LISTEN_FIXES = {
    errno.EADDRINUSE: "stop the program that holds the port, or choose another with --listen",
    errno.EACCES: "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
}
_reached: dict[Address, str] = {}


async def listen(
    factory: Callable[[], asyncio.Protocol],
    address: Address,
    *,
    with_ipv4: bool = True,
    tls: Any = None,
) -> asyncio.Server:
    """On `[::]` it takes IPv4 too, unless told not to or something else has that port.

    `tls` is an SSLContext.
    """
    loop = asyncio.get_running_loop()
    options: dict[str, Any] = {"backlog": _BACKLOG}
    if tls:
        options |= {"ssl": tls, "ssl_handshake_timeout": HANDSHAKE_TIMEOUT}
    try:
        if with_ipv4 and (both := _dual_stack(address)):
            server = await loop.create_server(factory, sock=both, **options)
        else:
            server = await loop.create_server(factory, address.host, address.port, **options)
    except OSError as error:
        raise cannot_listen(address, error) from None
    # Accepted sockets inherit these. Left alone they grow to megabytes, and uvloop hands over all
    # that one holds before it turns to any other.
    for sock in server.sockets:
        with contextlib.suppress(OSError):  # asyncio sets this only on sockets that it made
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, option, SOCKET_BUFFER)
    return server


def cannot_listen(address: Address, error: OSError) -> SetupError:
    fix = _LISTEN_FIXES.get(error.errno or 0, "give an address that this machine has")
    return SetupError("cannot_listen", f"cannot listen on {address}: {os_reason(error)}; {fix}")


def _dual_stack(address: Address) -> socket.socket | None:
    ip = ip_of(address.host)
    if ip and ip.version == 6 and ip.is_unspecified:
        with contextlib.suppress(OSError, ValueError):
            place = ("::", address.port)
            return socket.create_server(place, family=socket.AF_INET6, dualstack_ipv6=True)
    return None


def bound(server: asyncio.Server) -> Address:
    return Address(*server.sockets[0].getsockname()[:2])


async def dial(
    factory: Callable[[], P], address: Address, patience: float = 0.0
) -> tuple[asyncio.Transport, P]:
    """Each IP address of a name gets its own time. They are tried one after another, since a
    device may take only one connection.
    """
    loop, failures = asyncio.get_running_loop(), []
    seconds = max(CONNECT_TIMEOUT, patience)
    for ip in await resolve(address, seconds):
        try:
            async with asyncio.timeout(seconds):
                connected = await loop.create_connection(factory, ip, address.port)
        except OSError as error:
            failures.append((ip, os_reason(error)))
        else:
            _reached.pop(address, None)
            _reached[address] = ip
            if len(_reached) > MAX_RATE_KEYS:
                del _reached[next(iter(_reached))]
            return connected
    reasons = [why if len(failures) == 1 else f"{why} at {ip}" for ip, why in failures]
    raise _unreachable(address, ", ".join(reasons))


async def resolve(address: Address, seconds: float = CONNECT_TIMEOUT) -> list[str]:
    """The one that answered last time comes first."""
    if ip_of(address.host):
        return [address.host]
    try:
        async with asyncio.timeout(seconds):
            found = await asyncio.get_running_loop().getaddrinfo(
                address.host, address.port, type=socket.SOCK_STREAM
            )
    except OSError as error:
        raise _unreachable(address, os_reason(error)) from None
    places: list[Any] = [each[4] for each in found]
    # A link-local IPv6 address means nothing without its interface.
    ips = [p[0] if not any(p[3:]) or "%" in p[0] else f"{p[0]}%{p[3]}" for p in places]
    ordered = sorted(dict.fromkeys(ips), key=lambda ip: ip != _reached.get(address))
    return ordered[:MAX_DIALLED]


def _unreachable(address: Address, why: str) -> LinkError:
    return LinkError("unreachable", f"cannot connect to {address}: {why}")


def endpoint(transport: asyncio.BaseTransport, which: str) -> Address:
    """`which` is "peername" or "sockname"."""
    name = transport.get_extra_info(which) or ("0.0.0.0", 0)  # None if already reset
    host = name[0].removeprefix("::ffff:") if "." in name[0] else name[0]  # IPv4, on [::]
    return Address(host, name[1])


def _set(transport: asyncio.BaseTransport, level: int, name: str, value: int | bytes) -> None:
    sock = transport.get_extra_info("socket")
    if sock is not None and hasattr(socket, name):
        with contextlib.suppress(OSError):
            sock.setsockopt(level, getattr(socket, name), value)


def keep_alive(transport: asyncio.BaseTransport) -> None:
    """For plain Modbus, which has no heartbeat. The event loop has already set TCP_NODELAY."""
    _set(transport, socket.SOL_SOCKET, "SO_KEEPALIVE", 1)
    for name, value in (("TCP_KEEPIDLE", 10), ("TCP_KEEPINTVL", 3), ("TCP_KEEPCNT", 3)):
        _set(transport, socket.IPPROTO_TCP, name, value)


def small_send_buffer(transport: asyncio.BaseTransport) -> None:
    _set(transport, socket.SOL_SOCKET, "SO_SNDBUF", _SMALL_BUFFER)


def never_late(transport: asyncio.BaseTransport, seconds: float) -> None:
    """Stop the kernel from retransmitting a request long after we have given up on it."""
    _set(transport, socket.IPPROTO_TCP, "TCP_USER_TIMEOUT", int(seconds * 1000))


def reset_on_close(transport: asyncio.BaseTransport, wanted: bool = True) -> None:
    """Discard what is unsent, and free the socket at a one-connection device at once."""
    linger = struct.pack("HH" if sys.platform == "win32" else "ii", wanted, 0)
    _set(transport, socket.SOL_SOCKET, "SO_LINGER", linger)


def pending_error(transport: asyncio.BaseTransport) -> OSError | None:
    """A reset or a timeout that no read or write has reported yet."""
    sock = transport.get_extra_info("socket")
    try:
        number = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) if sock else 0
    except OSError as error:
        return error
    return OSError(number, "") if number else None


def original_destination(transport: asyncio.BaseTransport) -> Address | None:
    """Where a connection was headed before nftables redirected it."""
    sock = transport.get_extra_info("socket")
    ip = ip_of(endpoint(transport, "sockname").host)
    if sys.platform != "linux" or sock is None or ip is None:
        return None
    try:
        if ip.version == 4:
            raw = sock.getsockopt(socket.IPPROTO_IP, _SO_ORIGINAL_DST, 16)
        else:
            raw = sock.getsockopt(socket.IPPROTO_IPV6, _SO_ORIGINAL_DST, 28)
    except OSError:
        return None
    host = ipaddress.ip_address(raw[4:8] if ip.version == 4 else raw[8:24])
    return Address(str(host), int.from_bytes(raw[2:4]))


def mac_of(host: str) -> str:
    """The MAC address of the interface that holds a local IP address; empty if it has none."""
    ip = ip_of(host)
    try:
        interfaces = psutil.net_if_addrs()
    except OSError as error:
        raise LinkError(
            "no_interfaces", f"cannot list the network interfaces: {os_reason(error)}"
        ) from None
    for name, addresses in interfaces.items():
        for address in addresses:
            own = ip_of(address.address) if address.family != psutil.AF_LINK else None
            if own and ip and (own == ip or (own.is_loopback and ip.is_loopback)):
                parent = interfaces.get(name.partition(":")[0], addresses)  # of an alias, eth0:1
                macs = [a.address for a in parent if a.family == psutil.AF_LINK]
                return macs[0].lower().replace("-", ":") if macs else ""
    return ""
