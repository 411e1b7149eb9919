"""Open Modbus Gateway's text format: requests into PDUs, and outcomes into responses."""

import re
import struct
from typing import NamedTuple

from modware.errors import ProtocolError
from modware.protocol import requests
from modware.transport.address import Address, ip_of

MAX_MESSAGE = 2048  # bytes; the longest request without padding has about 1,050
FUNCTIONS = (1, 2, 3, 4, 5, 6, 15, 16)

INVALID = "ERROR: INVALID REQUEST"
BLOCKED = "ERROR: MESSAGE BLOCKED"
TOO_MANY = "ERROR: Too many requests"
NOT_SENT = "ERROR: Connection refused"
EXPIRED = "ERROR: Request expired"
RETAINED = "ERROR: Retained request"
BAD_REPLY = "ERROR: Invalid data"
TOO_LONG = "ERROR: Response too long"

# Controllers may compare these, so they are libmodbus's words, as the gateway passes them on.
_EXCEPTIONS = {
    1: "Illegal function",
    2: "Illegal data address",
    3: "Illegal data value",
    4: "Slave device or server failure",
    5: "Acknowledge",
    6: "Slave device or server is busy",
    7: "Negative acknowledge",
    8: "Memory parity error",
    10: "Gateway path unavailable",
    11: "Target device failed to respond",
}
_FAILURES = {
    requests.REFUSED: BLOCKED,
    requests.MALFORMED: INVALID,
    requests.BUSY: TOO_MANY,
    requests.NOT_SENT: NOT_SENT,
}
# The server's reasons for an unknown outcome that mean: the device replied, but not to this.
_BAD_REPLIES = (b"wrong_reply", b"wrong_function", b"wrong_length", b"reply_too_long")
_RESPONSE = re.compile(rb"\d{1,20} (OK( |\Z)|ERROR: )")
_COOKIE = re.compile(rb"\s*\+?0*[01]\s+\+?(\d{1,20})(?!\d)")

Place = Address | str
"""What a message names: a TCP device, or a serial id."""


class Command(NamedTuple):
    cookie: int
    place: Place
    timeout: int
    unit: int
    pdu: bytes


def tcp_place(host: str, port: int) -> Address:
    """One spelling for each address. Names are never resolved."""
    ip = None if "%" in host else ip_of(host)
    return Address(str(ip) if ip else host.lower().removesuffix("."), port)


def is_response(message: bytes) -> bool:
    return _RESPONSE.match(message) is not None


def cookie_of(message: bytes) -> int:
    """Of a message that may be malformed: 0 if it has none."""
    found = _COOKIE.match(message, 0, MAX_MESSAGE)
    return int(found[1]) if found and int(found[1]) < 2**64 else 0


def _invalid(why: str) -> ProtocolError:
    return ProtocolError("invalid_request", why)


def _number(name: str, field: bytes, lowest: int, highest: int) -> int:
    digits = field.removeprefix(b"+")
    if digits.isdigit() and len(digits) <= 20 and lowest <= int(digits) <= highest:
        return int(digits)
    raise _invalid(f"{name} is not a number from {lowest} to {highest}")


def _register(name: str, field: bytes) -> int:
    """Controllers write signed values too, which the gateway takes as two's complement."""
    if field.startswith(b"-") and field[1:].isdigit():
        return -_number(f"a negative {name}", field[1:], 0, 0x8000) & 0xFFFF
    return _number(name, field, 0, 0xFFFF)


def parse(message: bytes) -> Command:
    """Raises ProtocolError, whose words never quote the message."""
    if len(message) > MAX_MESSAGE:
        raise _invalid(f"it is longer than {MAX_MESSAGE} bytes")
    fields = message.rstrip(b"\0").split()  # a controller in C may send its string's terminator
    if not all(field.isascii() and field.decode().isprintable() for field in fields):
        raise _invalid("it is not plain ASCII")
    if len(fields) < 8:
        raise _invalid("it has too few fields")
    place: Place
    if _number("the format", fields[0], 0, 1):
        place, rest = fields[2].decode(), fields[3:]
        if ":" in place:
            raise _invalid("SERIAL_ID has a colon")
    else:
        _number("IP_TYPE", fields[2], 0, 2)
        place, rest = (
            tcp_place(fields[3].decode(), _number("PORT", fields[4], 1, 65535)),
            fields[5:],
        )
    cookie = _number("COOKIE", fields[1], 0, 2**64 - 1)
    timeout, unit = _number("TIMEOUT", rest[0], 1, 999), _number("UNIT", rest[1], 1, 255)
    return Command(cookie, place, timeout, unit, _pdu(*rest[2:]))


def _pdu(first: bytes, *fields: bytes) -> bytes:
    function = _number("FUNCTION", first, 1, 16)
    if function not in FUNCTIONS:
        raise _invalid("FUNCTION is not one of 1 to 6, 15 and 16")
    if len(fields) != (3 if function >= 15 else 2):
        raise _invalid(f"it has the wrong number of fields for function {function}")
    address = _number("NUMBER", fields[0], 1, 65536) - 1
    if function == 5:
        return struct.pack("!BHH", 5, address, 0xFF00 * _number("VALUE", fields[1], 0, 1))
    if function == 6:
        return struct.pack("!BHH", 6, address, _register("VALUE", fields[1]))
    count = _number("COUNT", fields[1], 1, 125 if function <= 4 else 123)
    if address + count > 65536:
        raise _invalid("the span ends past number 65536")
    head = struct.pack("!BHH", function, address, count)
    if function <= 4:
        return head
    values = fields[2].removesuffix(b",").split(b",")
    if len(values) != count:
        raise _invalid(f"DATA has {len(values)} values, and COUNT is {count}")
    if function == 15:
        bits = sum(_number("DATA", value, 0, 1) << at for at, value in enumerate(values))
        data = bits.to_bytes((count + 7) // 8, "little")
    else:
        data = b"".join(_register("DATA", value).to_bytes(2) for value in values)
    return head + bytes((len(data),)) + data


def _usable(function: int, count: int, reply: bytes) -> bool:
    """The gateway's own test, which is all that is left where a server has check_replies = false.

    It compares the function and the quantity, but not the address or value that a write echoes.
    """
    if reply[0] != function:
        return False
    if function <= 4:
        size = (count + 7) // 8 if function <= 2 else 2 * count
        return len(reply) >= 2 + size and reply[1] == size
    return len(reply) >= 5 and (function <= 6 or int.from_bytes(reply[3:5]) == count)


def result(request: bytes, outcome: int, reply: bytes) -> str:
    """A response without its cookie. Unless it was ANSWERED, `reply` is a reason code."""
    if outcome == requests.UNKNOWN and reply in _BAD_REPLIES:
        return BAD_REPLY
    if outcome != requests.ANSWERED:
        return _FAILURES.get(outcome, "ERROR: Connection timed out")
    function, count = request[0], int.from_bytes(request[3:5])
    if reply[0] & 0x80 and len(reply) >= 2:
        known = _EXCEPTIONS if reply[0] == function | 0x80 else {}
        return "ERROR: " + known.get(reply[1], "Invalid exception code")
    if not _usable(function, count, reply):
        return BAD_REPLY
    values: list[int] = []
    if function <= 2:
        bits = int.from_bytes(reply[2:], "little")
        values = [bits >> at & 1 for at in range(count)]
    elif function <= 4:
        values = list(struct.unpack_from(f"!{count}H", reply, 2))
    return " ".join(("OK", *map(str, values)))
