"""Modbus RTU. Frames are sized by function, since adapters and converters destroy the timing."""

from modware.modbus import hidden
from modware.modbus.crc import crc, with_crc
from modware.modbus.framer import Event, Options, Trouble
from modware.modbus.pdu import (
    MAX_REPLY,
    UNKNOWN_SIZE,
    may_end_early,
)
from modware.modbus.serial import SerialFramer

MAX_FRAME = MAX_REPLY + 3
_REMEMBERED = 2 * MAX_FRAME


def frame(unit: int, pdu: bytes) -> bytes:
    return with_crc(bytes((unit,)) + pdu)


def unframe(data: bytes) -> tuple[int, bytes] | None:
    """The unit and PDU, if these bytes are exactly one sound frame."""
    return (data[0], data[1:-2]) if 4 <= len(data) <= MAX_FRAME and crc(data) == 0 else None


class RtuFramer(SerialFramer):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._on_bus = b""  # the latest bytes that the units have heard, from us and each other

    def _frame(self, unit: int, pdu: bytes) -> bytes:
        return frame(unit, pdu)

    def encode(self, unit: int, pdu: bytes) -> tuple[int, bytes]:
        key, encoded = super().encode(unit, pdu)
        self._sent(encoded)
        return key, encoded

    def feed(self, data: bytes) -> list[Event]:
        self._on_bus = (self._on_bus + data)[-_REMEMBERED:]
        return super().feed(data)

    def _sent(self, data: bytes) -> None:
        if not self._echoes:  # on a line that echoes, `feed` records it
            self._on_bus = (self._on_bus + data)[-_REMEMBERED:]

    def spacer(self, unit: int, pdu: bytes) -> bytes:
        if not hidden.completes_a_change(self._on_bus, unit, pdu):
            return b""
        # From the top, since no unit has such an address.
        choices = (bytes((byte,)) for byte in range(0xFF, -1, -1))
        spacer = next((b for b in choices if not hidden.ends_in_a_change(self._on_bus + b)), b"\0")
        self._sent(spacer)
        return spacer

    def _may_be_reply(self, heard: bytes) -> bool:
        """A read's address can spell its reply's byte count, and the data can spell the rest."""
        size = self._reply_size(heard[1:])
        fitting = self.options.dialect.likely_reply_size(self._request)
        wide = not self.options.check_replies and size == 2 * fitting - 2  # 32-bit registers
        if size <= len(self._request) or not (size == fitting or wide):
            return False
        return len(heard) < size + 3 or crc(heard[: size + 3]) == 0

    def near_miss(self, key: int) -> Trouble | None:
        heard = self._heard
        if len(heard) < 5 or heard[0] != key:
            return None
        if heard[1] & 0x7F != self._request[0]:
            return Trouble.WRONG_FUNCTION if crc(heard) == 0 else None
        return Trouble.TOO_LONG if len(heard) > MAX_FRAME else None

    def wire_size(self, pdu_size: int) -> int:
        return pdu_size + 3

    def _scan(self, quiet: bool) -> list[Event]:
        data, at = self.buffer, 0
        events: list[Event] = []
        self.wants_silence = False
        while len(data) - at >= 2:
            size = None
            if self.expected.get(data[at]) == data[at + 1] & 0x7F:
                size = self._size(data[at : at + MAX_FRAME + 1], quiet)
            if size is None:
                if not events or events[-1] is not Trouble.JUNK:
                    events.append(Trouble.JUNK)
                at += 1
            elif size == 0:
                break
            else:
                del self.expected[data[at]]
                events.append((data[at], data[at + 1 : at + size - 2]))
                at += size
        self.buffer = data[at:]
        return events

    def _size(self, data: bytes, quiet: bool) -> int | None:
        """The size of the frame that `data` begins with, 0 to wait, or None if it is no frame."""
        size = self._reply_size(data[1:])
        complete = 0 < size <= min(MAX_REPLY, len(data) - 3)
        if complete and crc(data[: size + 3]) == 0:
            return size + 3
        short_page = len(data) <= MAX_FRAME and may_end_early(data[1:-2]) and crc(data) == 0
        if size != UNKNOWN_SIZE and self.options.check_replies and not short_page:
            # The CRC of a short page can pass for the start of a long object.
            hopeless = len(data) > MAX_FRAME if data[1] == 43 else complete or size > MAX_REPLY
            return None if hopeless else 0
        if len(data) > MAX_FRAME:
            return None
        if not quiet:
            self.wants_silence = True
            return 0
        # With a bad CRC the pause may only be a gap between two bursts.
        return len(data) if len(data) >= 4 and crc(data) == 0 else 0
