"""Enron Modbus, which flow computers speak. Each function is as its namesake in pdu.py.

One address in the 5000s or 7000s holds 32 bits. A read of address 32 takes events from a log, and
one in the 700s fetches the archive record whose number stands in place of the quantity.
"""

from modware.modbus import pdu as modbus

_WIDE = (range(5000, 6000), range(7000, 8000))
_EVENTS, _ARCHIVES = 32, range(700, 800)
_WIDE_WRITE = 7  # the size of function 6 with four bytes, and of its reply


def _address(pdu: bytes) -> int:
    return int.from_bytes(pdu[1:3])


def is_wide(first: int, last: int) -> bool:
    return any(first in block and last in block for block in _WIDE)


def is_wide_write(start: bytes) -> bool:
    return len(start) >= 3 and start[0] == 6 and is_wide(_address(start), _address(start))


def _reads_records(request: bytes) -> bool:
    return request[0] in (3, 4) and (_address(request) == _EVENTS or _address(request) in _ARCHIVES)


def well_sized(request: bytes) -> bool:
    return len(request) == _WIDE_WRITE if is_wide_write(request) else modbus.well_sized(request)


def spans(request: bytes) -> modbus.Spans:
    first = _address(request)
    if _reads_records(request):
        return ((first, first),)
    if request[0] == 16:
        last = first + max(int.from_bytes(request[3:5]), (request[5] + 3) // 4, 1) - 1
        if is_wide(first, last):
            return ((first, last),)
    return modbus.spans(request)


def reply_size(start: bytes) -> int:
    if start[:1] == b"\6" and len(start) < 3:
        return modbus.NEED_MORE
    return _WIDE_WRITE if is_wide_write(start) else modbus.reply_size(start)


def likely_reply_size(request: bytes) -> int:
    if _reads_records(request):
        return modbus.MAX_REPLY
    if request[0] in (3, 4) and is_wide(_address(request), _address(request)):
        return min(2 + 4 * int.from_bytes(request[3:5]), modbus.MAX_REPLY)
    return _WIDE_WRITE if is_wide_write(request) else modbus.likely_reply_size(request)


def answers(request: bytes, reply: bytes) -> bool:
    if request[0] not in (3, 4) or reply[0] != request[0]:
        return modbus.answers(request, reply)
    if _reads_records(request):
        return True
    # Makers add 32-bit blocks of their own, so elsewhere either width will do.
    widths = (4,) if is_wide(_address(request), _address(request)) else (2, 4)
    return any(len(reply) - 2 == width * int.from_bytes(request[3:5]) for width in widths)


def is_shareable(request: bytes) -> bool:
    takes_events = _reads_records(request) and _address(request) == _EVENTS
    return modbus.is_shareable(request) and not takes_events
