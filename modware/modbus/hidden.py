"""Requests that a careless parser would find inside other requests.

libmodbus, and the firmware made from it, ignores MBAP's length and the pauses on a bus. It sizes a
frame by its function, takes a function that it does not know to have no body, and parses what is
left as the next request. Other parsers search a bus for any bytes with a good CRC.
"""

import re
from collections.abc import Iterator

from modware.modbus import enron
from modware.modbus import pdu as modbus
from modware.modbus.crc import crc, with_crc

_KNOWN_TO_LIBMODBUS = frozenset({1, 2, 3, 4, 5, 6, 15, 16, 22, 23})
_REPLIES_SIZED_RIGHT = _KNOWN_TO_LIBMODBUS | {7, 17}
_MOST_VALUES = {1: 2000, 2: 2000, 3: 125, 4: 125, 15: 1968, 16: 123, 23: 125}
_MBAP_HEADER = 7
_LONGEST_ADU = _MBAP_HEADER + modbus.MAX_REQUEST
_DIAGNOSTICS_SIZE = 5

# The function byte of a write, or of a diagnostic, which can restart or silence a unit.
_CHANGE = re.compile(rb"[\x05\x06\x0f\x10\x15\x16\x17]|\x08(?=\0[\0-\x15])")
_ANY_FUNCTION = re.compile(rb"[\x01-\x7f]")


def may_be_missized(request: bytes) -> bool:
    """Whether a device that lacks this function could mistake where the request ends."""
    if request[0] in _KNOWN_TO_LIBMODBUS:
        return _is_enron_write(request)
    return len(request) > 1 or request[0] == 0


def _is_enron_write(request: bytes) -> bool:
    return request[0] == 6 and len(request) > 5


def may_be_flushed(request: bytes) -> bool:
    """Whether libmodbus would refuse this only after a pause, and then discard all that has come.

    That loses the next request, or worse, only its first part.
    """
    function = request[0]
    if function not in _MOST_VALUES:
        return confuses_bystanders(request)
    quantity = int.from_bytes(request[3:5])
    if function == 23:
        written = int.from_bytes(request[7:9])
        return not (0 < quantity <= 125 and 0 < 2 * written == request[9])
    data_fits = function < 15 or request[5] == (
        2 * quantity if function == 16 else -(-quantity // 8)
    )
    return not (0 < quantity <= _MOST_VALUES[function] and data_fits)


def confuses_bystanders(request: bytes) -> bool:
    """Whether the other units of a bus could mistake where the request or its reply ends."""
    return request[0] not in _REPLIES_SIZED_RIGHT or _is_enron_write(request)


def in_mbap(request: bytes) -> Iterator[tuple[int, bytes]]:
    """The unit and PDU of each write that a TCP device could find in a missized request."""
    at = _libmodbus_size(request)
    while rest := request[at + _MBAP_HEADER :]:
        size = _libmodbus_size(rest)
        if _MBAP_HEADER + size > _LONGEST_ADU:  # libmodbus stops reading after the byte count
            size = 10 if rest[0] == 23 else 6
        elif not 0 < size <= len(rest):
            break
        elif rest[0] in modbus.WRITES and rest[0] in _KNOWN_TO_LIBMODBUS:
            yield request[at + _MBAP_HEADER - 1], rest[:size]
        at += _MBAP_HEADER + size
    # Firmware that sizes the request in some other way may still insist on a sound header.
    for found in _CHANGE.finditer(request, 1 + _MBAP_HEADER):
        at = found.start()
        size = _size_of_change(request[at:])
        if 0 < size <= len(request) - at and int.from_bytes(request[at - 5 : at - 1]) == size + 1:
            yield request[at - 1], request[at : at + size]


def _libmodbus_size(start: bytes) -> int:
    if start[0] in _KNOWN_TO_LIBMODBUS:
        return modbus.request_size(start)
    return 1 if start[0] else 5


def _size_of_change(start: bytes) -> int:
    """A vendor function counts as having no body, which is how libmodbus takes it."""
    if modbus.is_read(start):
        return modbus.UNKNOWN_SIZE
    return _DIAGNOSTICS_SIZE if start[0] == 8 else modbus.request_size(start) or 1


def in_rtu(unit: int, request: bytes) -> Iterator[tuple[int, bytes]]:
    """The unit and PDU of each change that begins inside the request's RTU frame."""
    frame = with_crc(bytes((unit,)) + request)
    # Only reads are searched for vendor functions. In written data they would be found too often.
    functions = _ANY_FUNCTION if modbus.is_read(request) else _CHANGE
    for reply in _foreseeable_replies(unit, request):
        yield from _frames(frame + reply, range(1, len(frame)), 0, functions)


def completes_a_change(earlier: bytes, unit: int, request: bytes) -> bool:
    """Whether the request's RTU frame would finish a change that begins in the bytes before it."""
    frame, starts = with_crc(bytes((unit,)) + request), range(len(earlier))
    return any(
        any(_frames(earlier + frame + reply, starts, len(earlier), _CHANGE))
        for reply in _foreseeable_replies(unit, request)
    )


def ends_in_a_change(stream: bytes) -> bool:
    return any(_frames(stream, range(len(stream)), len(stream) - 1, _CHANGE))


def _foreseeable_replies(unit: int, request: bytes) -> list[bytes]:
    """As much of each likely reply as the sender knows in advance, and so can build on."""
    function = request[0]
    success = bytes((unit, function))
    if function in modbus.BROADCASTABLE or function == 8:
        success = with_crc(bytes((unit,)) + modbus.acknowledgement(request))
    codes = (1, 2, 3) if function > 4 else ()
    return [success, *(with_crc(bytes((unit,)) + modbus.exception(request, n)) for n in codes)]


def _frames(
    stream: bytes, starts: range, end_after: int, functions: re.Pattern[bytes]
) -> Iterator[tuple[int, bytes]]:
    for found in functions.finditer(stream, starts.start + 1):
        at = found.start() - 1
        if at not in starts:
            return
        start = stream[at + 1 : at + 11]
        for size in (5, 7) if enron.is_wide_write(start) else (_size_of_change(start),):
            end = at + size + 3
            if size > 0 and end_after < end <= len(stream) and crc(stream[at:end]) == 0:
                yield stream[at], stream[at + 1 : end - 2]
