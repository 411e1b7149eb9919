"""The carrier for a device that listens on TCP."""

import asyncio

from modware.endpoints.url import DeviceUrl
from modware.transport import sockets


def require_support() -> None:
    """TCP needs no extra."""


async def connect(protocol: asyncio.Protocol, url: DeviceUrl, timeout: float) -> None:
    assert url.address
    transport, _ = await sockets.dial(lambda: protocol, url.address)
    if not transport.is_closing():
        sockets.keep_alive(transport)
        sockets.never_late(transport, max(timeout, 1))
        sockets.reset_on_close(transport)
