"""tshark on made-up captures of streams, which are cut and mixed as a live link rarely does."""

import msgpack
import pytest

from modware.protocol.codec import encode
from modware.protocol.control import (
    StreamCredit,
    StreamEnd,
    StreamOpen,
    StreamOpened,
    StreamReset,
    StreamState,
    WatchStream,
)
from modware.protocol.frames import Kind
from modware.protocol.multiplexer import DATA, RECEIPT, TIMED_DATA
from tests.support.master import adu, read, registers, write
from tests.support.wireshark import dissect, rewrite, warnings
from tests.wireshark.wire import Wire

PASSES = pytest.mark.parametrize("passes", [(), ("-2",)], ids=["one pass", "two passes"])


class StreamWire(Wire):
    def record(self, kind, plaintext, outward=True):
        self.put((self.client if outward else self.server).seal(kind, plaintext), outward)

    def tell(self, message, outward=True):
        self.record(Kind.CONTROL, encode(message), outward)

    def open(self, number, name, port):
        self.tell(StreamOpen(number, name, "192.0.2.3:4000"))
        self.tell(StreamOpened(number, port), False)

    def carry(self, number, data, outward=True):
        self.record(Kind.STREAM_DATA, DATA.pack(number, 0) + data, outward)

    def cut(self, data, sizes):
        while data:
            size = self.random.choice(sizes)
            yield data[:size]
            data = data[size:]


@pytest.fixture
def wire(tmp_path):
    wire = StreamWire(tmp_path)
    wire.handshake()
    return wire


def get(path):
    return f"GET /{path} HTTP/1.1\r\nHost: plc\r\n\r\n".encode()


def measurement(address):
    """An IEC 104 message."""
    return bytes.fromhex("680e0000000001010300 0100") + address.to_bytes(3, "little") + b"\1"


def recut(wire, start, sizes):
    joined = b"".join(data for _, data in wire.segments[start:])
    wire.segments[start:] = [(True, data) for data in wire.cut(joined, sizes)]


def mix_three_streams(wire):
    """Two of IEC 104 and one of HTTP, with 60 messages each, cut anywhere."""
    sent = {
        (1, 2404): map(measurement, range(60)),
        (2, 2404): map(measurement, range(1000, 1060)),
        (3, 80): map(get, range(60)),
    }
    pieces = {}
    for (number, port), messages in sent.items():
        wire.open(number, f"s{number}", port)
        pieces[number] = list(wire.cut(b"".join(messages), [9, 16, 21, 40, 90]))
    start = len(wire.segments)
    while waiting := [number for number in pieces if pieces[number]]:
        number = wire.random.choice(waiting)
        wire.carry(number, pieces[number].pop(0))
    return start


def assert_all_three_are_read(wire, *options):
    fields = ["http.request.uri", "iec60870_asdu.ioa", "tcp.analysis.flags"]
    packets = wire.dissect(*options, fields=fields)
    addresses = packets.numbers("iec60870_asdu.ioa")
    assert len(packets.all("modware.type")) == 1 + wire.client.sent + wire.server.sent
    assert [n for n in addresses if n < 1000] == list(range(60))
    assert [n for n in addresses if n >= 1000] == list(range(1000, 1060))
    assert packets.all("http.request.uri") == [f"/{n}" for n in range(60)]
    assert not warnings(packets) and not packets.all("tcp.analysis.flags")


def test_streams_that_take_turns_in_mid_message_are_reassembled_apart(wire):
    mix_three_streams(wire)
    assert_all_three_are_read(wire, "-2")


@PASSES
def test_streams_that_share_packets_are_reassembled_apart(wire, passes):
    recut(wire, mix_three_streams(wire), [30, 100, 400, 1400])
    assert_all_three_are_read(wire, *passes)


@PASSES
def test_any_cutting_into_records_and_packets_gives_each_message_once(wire, passes):
    wire.open(1, "rtu", 2404)
    start = len(wire.segments)
    for piece in wire.cut(b"".join(map(measurement, range(400))), [1, 3, 9, 16, 21, 40, 900]):
        wire.carry(1, piece)
    recut(wire, start, [1, 7, 30, 100, 400, 1400])
    packets = wire.dissect(*passes, fields=["iec60870_asdu.ioa"])
    assert packets.numbers("iec60870_asdu.ioa") == list(range(400))
    assert not warnings(packets)
