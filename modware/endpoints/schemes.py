"""The framings and the carriers that a URL can name. url.py lists the schemes that pair them."""

from collections.abc import Callable
from typing import NamedTuple

from modware.endpoints import serial, tcp, tls, udp
from modware.endpoints.carrier import Carrier
from modware.endpoints.url import EndpointUrl
from modware.modbus import ascii, rtu
from modware.modbus.framer import Framer
from modware.modbus.mbap import MbapFramer
from modware.modbus.rtu_scanner import RtuScanner
from modware.modbus.scanner import AsciiScanner, RequestScanner


class BusFraming(NamedTuple):
    """What a route needs of a framing that has no transaction ids."""

    scanner: type[RequestScanner]
    frame: Callable[[int, bytes], bytes]
    unframe: Callable[[bytes], tuple[int, bytes] | None]


_FRAMERS: dict[str, type[Framer]] = {
    "mbap": MbapFramer,
    "rtu": rtu.RtuFramer,
    "ascii": ascii.AsciiFramer,
}
_BUS_FRAMINGS = {
    "rtu": BusFraming(RtuScanner, rtu.frame, rtu.unframe),
    "ascii": BusFraming(AsciiScanner, ascii.frame, ascii.unframe),
}
_CARRIERS: dict[str, Carrier] = {"tcp": tcp, "udp": udp, "tls": tls, "serial": serial}


def framer(url: EndpointUrl) -> type[Framer]:
    return _FRAMERS[url.framing]


def bus_framing(url: EndpointUrl) -> BusFraming:
    return _BUS_FRAMINGS[url.framing]


def carrier(url: EndpointUrl) -> Carrier:
    return _CARRIERS[url.carrier]
