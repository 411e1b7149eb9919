"""The interface between a device's queue and its wire format."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

from modware.modbus.dialects import STANDARD, Dialect
from modware.modbus.pdu import MAX_REPLY

LONGEST_FRAME = 2 * (MAX_REPLY + 2) + 3  # in ASCII
DEVICE_SURPLUS = 4096  # bytes in one read, beyond what the awaited replies could fill


class Trouble(Enum):
    STRAY = "stray_reply"  # a whole frame that nobody is waiting for
    JUNK = "stray_bytes"
    WRONG_FUNCTION = "wrong_function"  # a stray frame under a key that is waited for
    ECHO = "line_echo"  # our own request, on a line that was not said to echo
    WRONG_LENGTH = "wrong_length"
    TOO_LONG = "reply_too_long"
    FLOOD = "device_flood"

    @property
    def fatal(self) -> bool:
        """Frame boundaries are lost, so the connection must go. No event follows such a one."""
        return self in (Trouble.WRONG_LENGTH, Trouble.TOO_LONG, Trouble.FLOOD)


Event = tuple[int, bytes] | Trouble
"""A reply, as its key and PDU, or something that was dropped."""


class Options(NamedTuple):
    match_transaction: bool = True
    check_replies: bool = True
    repair_length: bool = False
    echo: bool = False
    dialect: Dialect = STANDARD


class Framer(ABC):
    """Frames requests, and finds their replies in whatever bytes come back.

    A key pairs a reply with its request: the transaction id on TCP, the unit on a serial line.
    Short of a flood, the replies found do not depend on how the bytes were split. The buffer
    never holds more than one frame, and the start of a header, between calls.
    """

    unique_keys = False
    """Whether a late reply can be told from the reply to a later request."""

    def __init__(self, options: Options) -> None:
        self.options, self._reply_size = options, options.dialect.reply_size
        self.buffer = b""
        self.expected: dict[int, int] = {}
        """Key to function (without the exception bit) of each request that may yet be answered."""
        self.wants_silence = False
        """The buffer holds a reply whose end only a pause can show: see `silence`."""
        self._near_misses: dict[int, Trouble] = {}

    @abstractmethod
    def encode(self, unit: int, pdu: bytes) -> tuple[int, bytes]:
        """Return the key and frame of a request, and expect its reply."""

    @abstractmethod
    def wire_size(self, pdu_size: int) -> int:
        """The bytes that a PDU takes on a serial line."""

    @abstractmethod
    def _scan(self, quiet: bool) -> list[Event]:
        """Consume what can be decided of the buffer."""

    def key_of(self, unit: int) -> int:
        """Without `unique_keys`: the key that any request to this unit gets."""
        return 0

    def feed(self, data: bytes) -> list[Event]:
        self.buffer += data
        return self._scan(False)

    def silence(self) -> list[Event]:
        """Nothing has arrived for a short while."""
        return self._scan(True)

    def _floods(self, unread: int) -> bool:
        """Junk is searched byte by byte, so a stream of it would stall every other device."""
        return unread > DEVICE_SURPLUS + LONGEST_FRAME * len(self.expected)

    def torn(self) -> bool:
        """Whether the buffer holds part of a frame whose rest could pass for the next reply."""
        return False

    def near_miss(self, key: int) -> Trouble | None:
        """Of a request that has timed out: what came in place of its reply, if anything did."""
        return self._near_misses.pop(key, None)

    def has_heard(self) -> bool:
        """On a serial line: whether anything but its echo has come since the last request."""
        return False

    def spacer(self, unit: int, pdu: bytes) -> bytes:
        """What must be sent first, lest this request and the bytes before it spell a write."""
        return b""

    def clear(self) -> None:
        self.buffer = b""
        self.wants_silence = False
