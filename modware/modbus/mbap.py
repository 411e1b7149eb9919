"""Modbus TCP: requests from masters, and replies from devices."""

from struct import Struct

from modware.errors import ProtocolError
from modware.modbus.framer import Event, Framer, Options, Trouble
from modware.modbus.pdu import (
    MAX_REPLY,
    MAX_REQUEST,
    NEED_MORE,
    UNKNOWN_SIZE,
    may_end_early,
    reply_size,
)

HEADER = Struct("!HHHB")  # transaction id, protocol id, length (of unit and PDU), unit
_pack = HEADER.pack
_unpack = HEADER.unpack_from
_unpack_prefix = Struct("!HHH").unpack_from
_unpack_read = Struct("!HHHxBB").unpack_from  # then the function and byte count of a reply


_WRONG_LENGTH, _TOO_LONG = -1, -2


class Overlong(ProtocolError):
    """A request with a sound header, whose PDU is longer than Modbus allows."""

    def __init__(self, header: bytes) -> None:
        """`header` runs up to and including the function."""
        self.transaction, _, length, self.unit = _unpack(header)
        self.function, self.frame_size = header[7], 6 + length
        super().__init__(
            "request_too_long",
            f"a request of {length - 1} bytes is too long; Modbus allows {MAX_REQUEST}, "
            "so make the master's blocks smaller, or give programming software a [[stream]]",
        )


def frame(transaction: int, unit: int, pdu: bytes) -> bytes:
    return _pack(transaction, 0, len(pdu) + 1, unit) + pdu


def unframe(data: bytes) -> tuple[int, bytes] | None:
    """The unit and PDU, if these bytes are exactly one sound frame."""
    if 8 <= len(data) <= 7 + MAX_REPLY and _unpack_prefix(data)[1:] == (0, len(data) - 6):
        return data[6], data[7:]
    return None


def next_request(data: bytes, start: int) -> tuple[int, int, int, bytes] | None:
    """The end offset, transaction id, unit and PDU of the ADU at `start`; None if incomplete.

    The PDU is empty when the protocol id is not Modbus.
    """
    if len(data) - start < 6:
        return None
    transaction, protocol, length = _unpack_prefix(data, start)
    if not 2 <= length <= MAX_REQUEST + 1:
        if length > 1 and not protocol:
            if len(data) - start < 8:
                return None
            raise Overlong(data[start : start + 8])
        raise ProtocolError(
            "impossible_length",
            f"MBAP length {length} is outside 2-{MAX_REQUEST + 1}; set the master to Modbus TCP",
        )
    end = start + 6 + length
    if end > len(data):
        return None
    return end, transaction, data[start + 6], b"" if protocol else data[start + 7 : end]


class MbapFramer(Framer):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.unique_keys = options.match_transaction
        self._transaction = 0

    def encode(self, unit: int, pdu: bytes) -> tuple[int, bytes]:
        # Id 0 is never used, so a device that always answers 0 is never right by chance.
        transaction = self._transaction % 0xFFFF + 1
        while transaction in self.expected:
            transaction = transaction % 0xFFFF + 1
        self._transaction = transaction
        key = transaction if self.unique_keys else 0
        self.expected[key] = pdu[0] & 0x7F
        if self._near_misses:
            self._near_misses.pop(key, None)
        return key, _pack(transaction, 0, len(pdu) + 1, unit) + pdu

    def feed(self, data: bytes) -> list[Event]:
        """Nearly always `data` is exactly the replies to some reads, which need no search."""
        events: list[Event] = []
        at, size, expected = 0, len(data), self.expected
        while size - at > 8 and not self.buffer:
            key, protocol, length, function, count = _unpack_read(data, at)
            end = at + 6 + length
            if protocol or not 0 < function <= 4 or length != count + 3 or end > size:
                break
            if expected.get(key) != function:
                break
            del expected[key]
            events.append((key, data[at + 7 : end]))
            if end == size:
                return events
            at = end
        self.buffer += data[at:]
        return events + self._scan(False)

    def wire_size(self, pdu_size: int) -> int:
        return pdu_size + 3  # a gateway sends it on as RTU

    def torn(self) -> bool:
        return len(self.buffer) >= 4 and self.buffer[2:4] == b"\0\0" and self._awaited(self.buffer)

    def _awaited(self, start: bytes) -> bool:
        """Whether these bytes, however few, could begin a reply that we expect."""
        ids = self.expected if self.unique_keys else ()
        return any((key.to_bytes(2) + b"\0\0").startswith(start[:4]) for key in ids)

    def _scan(self, quiet: bool) -> list[Event]:
        data, at = self.buffer, 0
        events: list[Event] = []
        self.wants_silence = False
        end: int | None
        while len(data) - at >= 8:
            key, protocol, length, _ = _unpack(data, at)
            if not self.unique_keys:
                key = 0
            ours = not protocol and self.expected.get(key) == data[at + 7] & 0x7F
            if not ours:
                if self._floods(len(data) - at):
                    self.clear()
                    return [*events, Trouble.FLOOD]
                end = None if protocol else self._end_of_stray(data, at, length)
            elif length > MAX_REPLY + 1 and _is_too_long(data[at + 7 :], length - 1):
                end = _TOO_LONG
            elif length > MAX_REPLY + 1 and len(data) == at + 8:
                end = 0  # the byte count will tell which of the two lengths is wrong
            elif self.options.repair_length:
                end = self._end_by_content(data, at + 7, quiet)
            else:
                end = self._end_by_header(data, at + 7, length - 1, quiet)
            if end is None:
                if not events or events[-1] is not Trouble.JUNK:
                    events.append(Trouble.JUNK)
                at += 1
            elif end < 0:
                self.clear()
                return [*events, Trouble.TOO_LONG if end == _TOO_LONG else Trouble.WRONG_LENGTH]
            elif end == 0:
                break
            elif ours:
                del self.expected[key]
                events.append((key, data[at + 7 : end]))
                at = end
            elif key in self.expected:
                self._near_misses[key] = Trouble.WRONG_FUNCTION
                events.append(Trouble.WRONG_FUNCTION)
                at = end
            else:
                events.append(Trouble.STRAY)
                at = end
        self.buffer = data[at:]
        return events

    # The _end methods return an offset, 0 to wait, _WRONG_LENGTH, _TOO_LONG, or None for junk.

    def _end_of_stray(self, data: bytes, at: int, length: int) -> int | None:
        """Junk can look like a header, and must not swallow the real reply that follows it."""
        if not 2 <= length <= MAX_REPLY + 1:
            return None
        function = data[at + 7]
        size = self._reply_size(data[at + 7 : at + 6 + length])
        if size == length - 1:
            return at + 6 + length if at + 6 + length <= len(data) else 0
        if size == NEED_MORE and len(data) < at + 6 + length:
            return 0
        if size == UNKNOWN_SIZE and function & 0x7F in self.expected.values():
            return at + 6 + length if at + 6 + length <= len(data) else 0
        return None

    def _end_by_header(self, data: bytes, start: int, stated: int, quiet: bool) -> int:
        end = start + stated
        size = self._reply_size(data[start:end])
        if size == stated and 0 < size <= MAX_REPLY:
            return end if end <= len(data) else 0
        if not 0 < stated <= MAX_REPLY or size > stated:
            return _WRONG_LENGTH
        strict = self.options.check_replies
        if size > 0 and strict:
            return _WRONG_LENGTH  # at once: the bytes that an overstated length promises never come
        if end > len(data):
            return 0
        if size == NEED_MORE and (strict or stated < 3) and not may_end_early(data[start:end]):
            return _WRONG_LENGTH
        # Only the header vouches for this length, so look at what comes next before trusting it.
        following = data[end:]
        if following and not self._awaited(following):
            return _WRONG_LENGTH
        if quiet or len(following) >= 4:
            return _WRONG_LENGTH if 0 < len(following) < 4 else end
        self.wants_silence = True
        return 0

    def _end_by_content(self, data: bytes, start: int, quiet: bool) -> int:
        size = self._reply_size(data[start : start + MAX_REPLY + 2])
        if size == NEED_MORE and not may_end_early(data[start:]):
            return 0
        if size in (UNKNOWN_SIZE, NEED_MORE):
            size = len(data) - start
            if size <= MAX_REPLY and not quiet:
                self.wants_silence = True
                return 0
        if size > MAX_REPLY:
            return _TOO_LONG
        return start + size if start + size <= len(data) else 0


def _is_too_long(start: bytes, stated: int) -> bool:
    """Whether a reply whose header states more than MAX_REPLY bytes really has that many."""
    size = reply_size(start[: MAX_REPLY + 2])
    if size == UNKNOWN_SIZE or (size == NEED_MORE and len(start) > 2):
        return True
    # A byte count of more than 255 wraps round, or sticks at that.
    return size >= MAX_REPLY or (size > 0 and (stated - size) % 256 == 0)
