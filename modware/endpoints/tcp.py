"""The carrier for TCP."""

import asyncio

from modware.endpoints.carrier import Endpoint, Factory, Listening
from modware.transport import sockets


def require_support() -> None:
    """TCP needs no extra."""


async def connect(protocol: asyncio.Protocol, to: Endpoint, timeout: float) -> None:
    assert to.url.address
    transport, _ = await sockets.dial(lambda: protocol, to.url.address)
    guard(transport, timeout)


def guard(transport: asyncio.BaseTransport, timeout: float) -> None:
    """For a connection to a device, whichever end opened it."""
    if not transport.is_closing():
        sockets.keep_alive(transport)
        sockets.never_late(transport, max(timeout, 1))
        sockets.reset_on_close(transport)


async def listen(factory: Factory, at: Endpoint) -> Listening:
    assert at.url.address
    server = await sockets.listen(factory, at.url.address, with_ipv4=at.with_ipv4)
    return Listening(server.close, sockets.bound(server))
