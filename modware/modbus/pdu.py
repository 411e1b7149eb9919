"""What we know of each Modbus function: its class, its sizes and the addresses it touches."""

from struct import Struct

MAX_REQUEST = 253  # a 260-byte ADU
MAX_REPLY = 257  # a 264-byte ADU: past the standard, but OpenPLC sends them

ILLEGAL_FUNCTION = 0x01
ILLEGAL_VALUE = 0x03
BUSY = 0x06
PATH_UNAVAILABLE = 0x0A
NO_RESPONSE = 0x0B

READS = frozenset({1, 2, 3, 4, 7, 11, 12, 17, 20, 24})  # and 43/14: see is_read
WRITES = frozenset({5, 6, 15, 16, 21, 22, 23})
ADDRESSED = frozenset({1, 2, 3, 4, 5, 6, 15, 16, 22, 23})
BROADCASTABLE = frozenset({5, 6, 15, 16, 21, 22})

Spans = tuple[tuple[int, int], ...]

NEED_MORE = -1
UNKNOWN_SIZE = 0

_DEVICE_ID = b"\x2b\x0e"
_REQUEST_SIZES = {1: 5, 2: 5, 3: 5, 4: 5, 5: 5, 6: 5, 7: 1, 11: 1, 12: 1, 17: 1, 22: 7, 24: 3}
_REQUEST_COUNT_AT = {15: 5, 16: 5, 20: 1, 21: 1, 23: 9}
_REPLY_SIZES = {5: 5, 6: 5, 7: 2, 11: 5, 15: 5, 16: 5, 22: 7}
_COUNTED_REPLIES = frozenset({1, 2, 3, 4, 12, 17, 20, 21, 23})
_two_words = Struct("!HH").unpack_from


def is_read(pdu: bytes) -> bool:
    """False for anything that might change the device, vendor functions included."""
    return pdu[0] in READS or pdu[:2] == _DEVICE_ID


def is_standard(pdu: bytes) -> bool:
    return pdu[0] in WRITES or is_read(pdu)


def exception(request: bytes, code: int) -> bytes:
    return bytes((request[0] | 0x80, code))


def is_gateway_failure(reply: bytes) -> bool:
    """Whether a gateway says that it could not reach the unit."""
    return reply[0] > 0x7F and len(reply) == 2 and reply[1] in (PATH_UNAVAILABLE, NO_RESPONSE)


def acknowledgement(write: bytes) -> bytes:
    """The reply that a device gives to a successful write in BROADCASTABLE."""
    return write[:5] if write[0] in (15, 16) else write


def request_size(start: bytes) -> int:
    """The size that the standard gives a request that begins so, or NEED_MORE, or UNKNOWN_SIZE."""
    at = _REQUEST_COUNT_AT.get(start[0])
    if at is None:
        return _REQUEST_SIZES.get(start[0], UNKNOWN_SIZE)
    return at + 1 + start[at] if len(start) > at else NEED_MORE


def well_sized(request: bytes) -> bool:
    """Whether a request is exactly as long as its function says.

    Devices built on libmodbus frame by function, so surplus bytes would reach them as a second
    request that no rule has seen. Whether a quantity is legal is left to the device.
    """
    function, size = request[0], len(request)
    if (standard := request_size(request)) != UNKNOWN_SIZE:
        return size == standard and (function not in (20, 21) or _whole_records(request))
    if function == 8:
        return size >= 3
    if function == 43:
        return size == 4 if request[:2] == _DEVICE_ID else size >= 2
    return True


def _whole_records(request: bytes) -> bool:
    at = 2
    while at + 7 <= len(request):
        at += 7 + 2 * int.from_bytes(request[at + 5 : at + 7]) * (request[0] == 21)
    return at == len(request)


def spans(request: bytes) -> Spans:
    """The first and last address of each span of a well-sized request; empty if we cannot tell.

    A write counts the larger of its quantity and its data, because a device may trust either.
    """
    function = request[0]
    if function not in ADDRESSED:
        return ()
    first, count = _two_words(request, 1)
    if function <= 4:
        return ((first, first + (count or 1) - 1),)
    if function == 15:
        return ((first, first + max(count, request[5] * 8 - 7, 1) - 1),)
    if function == 16:
        return ((first, first + max(count, (request[5] + 1) // 2, 1) - 1),)
    if function == 23:
        target, written = _two_words(request, 5)
        written = max(written, (request[9] + 1) // 2, 1)
        return (first, first + (count or 1) - 1), (target, target + written - 1)
    return ((first, first),)


def is_shareable(request: bytes) -> bool:
    """Whether one answer can serve all who ask the same."""
    return 0 < request[0] <= 4


def reply_size(start: bytes) -> int:
    """The size of the reply that begins with these bytes, or NEED_MORE, or UNKNOWN_SIZE."""
    if not start:
        return NEED_MORE
    function = start[0]
    if function in _COUNTED_REPLIES:
        return 2 + start[1] if len(start) > 1 else NEED_MORE
    if function & 0x80:
        plain = function & 0x7F
        return 2 if plain in READS or plain in WRITES or plain in (8, 43) else UNKNOWN_SIZE
    if function == 24:
        return 3 + (start[1] << 8 | start[2]) if len(start) > 2 else NEED_MORE
    if function == 43:
        return _device_id_size(start)
    return _REPLY_SIZES.get(function, UNKNOWN_SIZE)


def _device_id_size(start: bytes) -> int:
    if len(start) > 1 and start[:2] != _DEVICE_ID:
        return UNKNOWN_SIZE
    if len(start) < 7:
        return NEED_MORE
    size = 7
    for _ in range(start[6]):
        if size > MAX_REPLY:
            break
        if len(start) < size + 2:
            return NEED_MORE
        size += 2 + start[size + 1]
    return size


def may_end_early(reply: bytes) -> bool:
    """Whether this is a page of a device's identification, which ends after a whole object.

    Some devices count the objects of all pages on each, so `reply_size` may ask for more.
    """
    if len(reply) <= 7 or reply[:2] != _DEVICE_ID:
        return False
    size, objects = 7, 0
    while size + 2 <= len(reply):
        size, objects = size + 2 + reply[size + 1], objects + 1
    return size == len(reply) and objects < reply[6]


def likely_reply_size(request: bytes) -> int:
    """An upper estimate, to allow for the time that the reply spends on a slow line."""
    function = request[0]
    if function in (1, 2, 3, 4, 23):
        count: int = _two_words(request, 1)[1]
        return min(2 + ((count + 7) // 8 if function <= 2 else 2 * count), MAX_REPLY)
    return _REPLY_SIZES.get(function, MAX_REPLY)


def answers(request: bytes, reply: bytes) -> bool:
    """Whether a reply of the request's function fits what was asked, as far as we can tell."""
    function = request[0]
    if reply[0] != function:
        return reply[0] > function  # an exception
    if function in (3, 4, 23):
        return len(reply) - 2 == (request[3] << 8 | request[4]) * 2
    if function in (1, 2):
        return len(reply) - 2 == ((request[3] << 8 | request[4]) + 7) // 8
    if function in BROADCASTABLE:
        return reply == acknowledgement(request)
    if function == 8:
        return reply[:3] == request[:3]
    if function == 43:
        return reply[:2] == request[:2]
    return True
