"""Each URL scheme is a framing on a carrier. A new one of either gets a row here."""

import asyncio
from typing import NamedTuple, Protocol

from modware.endpoints import serial, tcp
from modware.endpoints.url import DeviceUrl
from modware.modbus.ascii import AsciiFramer
from modware.modbus.framer import Framer
from modware.modbus.mbap import MbapFramer
from modware.modbus.rtu import RtuFramer


class Carrier(Protocol):
    """A module that moves bytes, and knows nothing of Modbus."""

    def require_support(self) -> None:
        """Raises SetupError if an extra is missing."""

    async def connect(self, protocol: asyncio.Protocol, url: DeviceUrl, timeout: float) -> None:
        """Raises LinkError. Bytes that are still unsent after `timeout` must never arrive."""


class _Scheme(NamedTuple):
    framing: type[Framer]
    carrier: Carrier


_SCHEMES = {
    "tcp": _Scheme(MbapFramer, tcp),
    "rtu+tcp": _Scheme(RtuFramer, tcp),
    "rtu": _Scheme(RtuFramer, serial),
    "ascii": _Scheme(AsciiFramer, serial),
}


def framing(url: DeviceUrl) -> type[Framer]:
    return _SCHEMES[url.scheme].framing


def carrier(url: DeviceUrl) -> Carrier:
    return _SCHEMES[url.scheme].carrier
