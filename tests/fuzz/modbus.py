"""What masters and devices send."""

import ssl
import tempfile
from functools import partial
from pathlib import Path

from modware.endpoints.certificates import subject_and_role
from modware.modbus import ascii, dialects, mbap, rtu
from modware.modbus import pdu as modbus
from modware.modbus.echo import EchoFilter
from modware.modbus.framer import Options, Trouble
from modware.modbus.recognition import framing_of
from modware.modbus.rtu_scanner import RtuScanner
from modware.modbus.scanner import AsciiScanner, Frame
from tests.fuzz import Target, join, split
from tests.support.certificates import Authority

EXCHANGES = [
    tuple(map(bytes.fromhex, pair))
    for pair in (
        ("0100130013", "0103cd6b05"),
        ("03006b0002", "0304022b0000"),
        ("03006b0002", "8302"),
        ("0500acff00", "0500acff00"),
        ("07", "076d"),
        ("080000a537", "080000a537"),
        ("0f0013000a02cd01", "0f0013000a"),
        ("100001000204000a0102", "1000010002"),
        ("11", "110201ff"),
        ("140706000400010002", "140605060dfe0020"),
        ("16000400f20025", "16000400f20025"),
        ("1700030001000e00010200ff", "170200fe"),
        ("1804de", "180006000201b81284"),
        ("2b0e0100", "2b0e0101000002000141010142"),
        ("41cafe", "41beef00"),
    )
]
_LONGEST = 2 * (modbus.MAX_REPLY + 2) + 3  # in ASCII


def parse_requests(data):
    at = 0
    while found := mbap.next_request(data, at):
        end, transaction, unit, pdu = found
        if pdu:
            assert mbap.frame(transaction, unit, pdu) == data[at:end]
            assert len(pdu) <= modbus.MAX_REQUEST
            modbus.exception(pdu, modbus.BUSY)
        at = end


def request_seeds():
    frames = [mbap.frame(n, 1, request) for n, (request, _) in enumerate(EXCHANGES)]
    return [*frames, b"".join(frames)]


def parse_replies(shape, data):
    """A byte of options, a request, and what the device sends. An empty piece is a pause."""
    request, *pieces = split(data[1:]) or [b""]
    dialect = dialects.ENRON if data[:1] >= b"\x80" else dialects.STANDARD
    if not 0 < len(request) <= modbus.MAX_REQUEST or not dialect.well_sized(request):
        return None
    dialect.describe(request), dialect.likely_reply_size(request), dialect.is_shareable(request)
    framer = shape(Options(*(bool(data[0] >> bit & 1) for bit in range(4)), dialect))
    key, _ = framer.encode(1, request)
    replies = []
    for piece in (*pieces, b""):
        events = framer.feed(piece) if piece else framer.silence()
        replies += [event for event in events if not isinstance(event, Trouble)]
        assert len(framer.buffer) <= _LONGEST
        framer.torn()
    assert len(replies) <= 1
    for found, reply in replies:
        assert (found, reply[0] & 0x7F) == (key, request[0] & 0x7F)
        assert len(reply) <= modbus.MAX_REPLY
        dialect.answers(request, reply)
    return replies


def reply_seeds(frame, options):
    """Each holds one reply: whole, and in two pieces."""
    for request, reply in EXCHANGES:
        for bits in options:
            sent = (frame(request) if bits & 8 else b"") + frame(reply)
            yield bytes((bits,)) + join(request, sent)
            yield bytes((bits,)) + join(request, sent[:3], sent[3:])


def _replies(shape, frame, *options):
    return Target(partial(parse_replies, shape), partial(reply_seeds, frame, options))


def parse_line(shape, frame, data):
    """What a route hears on a line. The first byte of each piece is the pause before it."""
    scanner, echo, now, heard = shape({1}, 0.001, 0.004), EchoFilter(None), 0.0, b""
    echo.sent(frame(1, b"\6\0\0\0\1"), now, like_request=True)
    for piece in filter(None, (*split(data), b"\xff")):
        now, found = now + piece[0] / 200, []
        while scanner.due <= now:
            found += scanner.wake(scanner.due)
        heard += (rest := echo.filter(piece[1:], now))
        found += scanner.feed(rest, now) if rest else []
        for each in found:
            if isinstance(each, Frame):
                assert frame(each.unit, each.pdu).rstrip(b"\r\n").upper() in heard.upper()
            else:
                framing_of(each)
        assert len(scanner.buffer) <= 4 * (modbus.MAX_REPLY + 3)


def line_seeds(frame):
    for request, reply in EXCHANGES:
        yield join(*(b"\2" + frame(*each) for each in ((2, request), (2, reply), (1, request))))


def _line(shape, frame):
    return Target(partial(parse_line, shape, frame), partial(line_seeds, frame))


def parse_datagram(data):
    framing_of(data)
    if found := rtu.unframe(data):
        assert rtu.frame(*found) == data
    if found := mbap.unframe(data):
        assert mbap.frame(int.from_bytes(data[:2]), *found) == data


def datagram_seeds():
    return [*request_seeds(), *(rtu.frame(1, request) for request, _ in EXCHANGES)]


def certificate_seeds():
    with tempfile.TemporaryDirectory() as directory:
        path = Authority(Path(directory)).issue("scada", "Operator")["cert"]
        return [ssl.PEM_cert_to_DER_cert(path.read_text())]


TARGETS = {
    "rtu-line": _line(RtuScanner, rtu.frame),
    "ascii-line": _line(AsciiScanner, ascii.frame),
    "datagrams": Target(parse_datagram, datagram_seeds),
    "roles": Target(subject_and_role, certificate_seeds),
    "mbap-requests": Target(parse_requests, request_seeds),
    "mbap-replies": _replies(mbap.MbapFramer, partial(mbap.frame, 1, 1), 0b0011, 0b0110, 0x83),
    "rtu-replies": _replies(rtu.RtuFramer, partial(rtu.frame, 1), 0b0011, 0b1001, 0x83),
    "ascii-replies": _replies(ascii.AsciiFramer, partial(ascii.frame, 1), 0b0011, 0b1001),
}
