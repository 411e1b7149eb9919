"""Random requests for every function, which know the bytes that their sender may choose."""

import struct
from collections.abc import Callable
from typing import NamedTuple


class Request(NamedTuple):
    unit: int
    pdu: bytes
    free: tuple[int, ...] = ()
    """Offsets in `pdu` where any value leaves the size, and the rule's verdict, as they are."""
    reply: Callable[[bytes], bytes] | None = None
    """Gives the reply's PDU, where the sender can foresee it and builds on it."""

    def on_the_wire(self, framing):
        pdus = [self.pdu, self.reply(self.pdu)] if self.reply else [self.pdu]
        return b"".join(framing.frame(self.unit, pdu) for pdu in pdus)

    def __str__(self):
        return f"unit {self.unit}: {self.pdu.hex(' ')}"


def echo(pdu):
    return pdu


def refusal(pdu):
    return bytes((pdu[0] | 0x80, 1))


class Free(bytes):
    """A field whose value is the sender's choice."""


def draw(chooser, unit, function, addresses=None):
    """With `addresses`, the request stays within that range."""
    pdu, free = bytes((function,)), []
    for field in _Fields(chooser, addresses).of(function):
        if isinstance(field, Free):
            free += range(len(pdu), len(pdu) + len(field))
        pdu += field
    return Request(unit, pdu, tuple(free))


def missize(chooser, request):
    """The same request with bytes added or lost, or with one of its counts wrong."""
    unit, pdu, free, _ = request
    fixed = [at for at in range(1, len(pdu)) if at not in free]
    way = chooser.choice(("longer", "shorter", "count"))
    if way == "count" and fixed:
        at = chooser.choice(fixed)
        return Request(unit, pdu[:at] + bytes((chooser.randrange(8),)) + pdu[at + 1 :], free)
    if way == "shorter" and len(pdu) > 1:
        size = chooser.randrange(1, len(pdu))
        return Request(unit, pdu[:size], tuple(at for at in free if at < size))
    size = len(pdu) + chooser.randint(1, 20)
    return Request(unit, pdu.ljust(size, b"\0"), (*free, *range(len(pdu), size)))


class _Fields:
    def __init__(self, chooser, addresses):
        self._chooser, self._addresses = chooser, addresses
        # Parsers take small numbers for functions and short counts, and skip over zeros.
        self._limits = chooser.choice(((1,), (1, 8), (1, 8, 25, 256), (256,)))

    def _data(self, size):
        chooser = self._chooser
        return Free(chooser.randrange(chooser.choice(self._limits)) for _ in range(size))

    def _address(self, count=1):
        if not self._addresses:
            return self._data(2)
        starts = self._addresses[: len(self._addresses) - count + 1]
        choice = self._chooser.choice
        return choice((starts[0], starts[-1], choice(starts))).to_bytes(2)

    def _read_span(self):
        count = self._chooser.choice((1, 1, 2, 5, self._chooser.randint(1, 125)))
        return [self._address(count), (bytes if self._addresses else Free)(count.to_bytes(2))]

    def _write_span(self, bits):
        size = 2 * self._chooser.choice((1, 4, 8, 12, self._chooser.randint(1, 60)))
        count = size * 8 // bits
        return [self._address(count), struct.pack("!HB", count, size), self._data(size)]

    def _file_records(self, writing):
        fields = []
        for _ in range(self._chooser.randint(1, 5)):
            words = self._chooser.randint(1, 12)
            rest = [words.to_bytes(2), self._data(2 * words)] if writing else [self._data(2)]
            fields += [b"\6", self._data(4), *rest]
        size = sum(map(len, fields))
        # A proxy may look no deeper than the byte count.
        return [bytes((size,)), *self._chooser.choice((fields, [self._data(size)]))]

    def of(self, function):
        """The fields after the function code, by the Modbus Application Protocol 1.1b3."""
        chooser = self._chooser
        match function:
            case 1 | 2 | 3 | 4:
                return self._read_span()
            case 5:
                return [self._address(), chooser.choice((b"\xff\0", b"\0\0"))]
            case 6:
                return [self._address(), self._data(2)]
            case 7 | 11 | 12 | 17:
                return []
            case 8:
                code = chooser.choice((0, 0, 0, 1, 2, 10, 11, 20))
                return [code.to_bytes(2), self._data(chooser.choice((2, 2, 12, 30)))]
            case 15 | 16:
                return self._write_span(bits=1 if function == 15 else 16)
            case 20 | 21:
                return self._file_records(writing=function == 21)
            case 22:
                return [self._address(), self._data(4)]
            case 23:
                return self._read_span() + self._write_span(bits=16)
            case 24:
                return [self._data(2)]
            case 43:
                return [b"\x0e", Free((chooser.randint(1, 4),)), self._data(1)]
        return [self._data(chooser.choice((0, 1, 2, 4, 12, 20, chooser.randrange(60))))]
