"""Modbus ASCII: a colon, hexadecimal digits, an LRC and CR LF."""

import binascii

from modware.modbus.framer import LONGEST_FRAME, Event, Trouble
from modware.modbus.pdu import MAX_REPLY, UNKNOWN_SIZE, may_end_early
from modware.modbus.serial import SerialFramer


def frame(unit: int, pdu: bytes) -> bytes:
    body = bytes((unit,)) + pdu
    return b":" + binascii.hexlify(body + bytes((-sum(body) & 0xFF,))).upper() + b"\r\n"


def unframe(line: bytes) -> tuple[int, bytes] | None:
    """The unit and PDU of the frame that ends a line, if it is sound."""
    _, colon, digits = line.rpartition(b":")
    try:
        body = binascii.unhexlify(digits.removesuffix(b"\n").removesuffix(b"\r"))
    except binascii.Error:
        return None
    if not colon or not 3 <= len(body) <= MAX_REPLY + 2 or sum(body) & 0xFF:
        return None
    return body[0], body[1:-1]


class AsciiFramer(SerialFramer):
    def _frame(self, unit: int, pdu: bytes) -> bytes:
        return frame(unit, pdu)

    def wire_size(self, pdu_size: int) -> int:
        return 2 * (pdu_size + 2) + 3

    def near_miss(self, key: int) -> Trouble | None:
        start = self._frame(key, self._request[:1])[:5]
        endless = len(self._heard) == LONGEST_FRAME and b"\n" not in self._heard
        if endless and self._heard.upper().startswith(start):
            return Trouble.TOO_LONG
        return super().near_miss(key)

    def _scan(self, quiet: bool) -> list[Event]:
        *lines, rest = self.buffer.split(b"\n")
        self.buffer = rest[-LONGEST_FRAME:]
        return [self._decode(line[1 - LONGEST_FRAME :]) for line in lines]

    def _decode(self, line: bytes) -> Event:
        if (found := unframe(line)) is None:
            return Trouble.JUNK
        unit, pdu = found
        if self.expected.get(unit) != pdu[0] & 0x7F:
            if unit in self.expected:
                self._near_misses[unit] = Trouble.WRONG_FUNCTION
            return Trouble.STRAY
        sound = self._reply_size(pdu) in (UNKNOWN_SIZE, len(pdu)) or may_end_early(pdu)
        if self.options.check_replies and not sound:
            return Trouble.JUNK
        del self.expected[unit]
        return unit, pdu
