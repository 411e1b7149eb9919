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
from tests.support.master import adu, read, registers
from tests.support.wireshark import dissect, rewrite, warnings
from tests.wireshark.wire import Wire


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
    return bytes.fromhex("680e 00000000 01 01 0300 0100") + address.to_bytes(3, "little") + b"\1"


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


def test_in_one_pass_streams_that_share_packets_are_reassembled_apart(wire):
    recut(wire, mix_three_streams(wire), [30, 100, 400, 1400])
    assert_all_three_are_read(wire)


def test_any_cutting_into_records_and_packets_gives_each_message_once(wire):
    wire.open(1, "rtu", 2404)
    start = len(wire.segments)
    for piece in wire.cut(b"".join(map(measurement, range(400))), [1, 3, 9, 16, 21, 40, 900]):
        wire.carry(1, piece)
    recut(wire, start, [1, 7, 30, 100, 400, 1400])
    packets = wire.dissect("-2", fields=["iec60870_asdu.ioa"])
    assert packets.numbers("iec60870_asdu.ioa") == list(range(400))
    assert not warnings(packets)


def whole_life(wire):
    wire.tell(WatchStream("plc"))
    wire.tell(StreamState("plc"), False)
    wire.open(7, "plc", 1502)
    wire.record(Kind.STREAM_DATA, TIMED_DATA.pack(7, 3, 900, 5000) + adu(1, 1, read(40)))
    wire.record(Kind.STREAM_RECEIPT, RECEIPT.pack(950, 1), False)
    wire.carry(7, adu(1, 1, registers(11)), False)
    wire.tell(StreamCredit(7, 65536))
    wire.tell(StreamEnd(7))
    wire.tell(StreamReset(7, "device_reset", "it broke"), False)


def test_the_records_of_a_stream_are_named_without_a_key_log(wire):
    whole_life(wire)
    packets = dissect(wire.save(), "-Y", 'modware.type in {"StreamData", "StreamReceipt"}')
    assert packets.numbers("modware.type") == [0x26, 0x27, 0x26]
    assert not packets.all("_ws.expert.message")


def test_a_stream_shows_its_fields_and_is_read_by_the_port_that_its_name_is_given(wire):
    whole_life(wire)
    expected = {
        "stream": ["7"] * 7, "stream_name": ["plc"] * 9, "stream_port": ["1502"], "name": [],
        "origin": ["192.0.2.3:4000"], "clock": ["900", "950"], "deadline": ["5000"],
        "receipt_count": ["1"], "credit": ["65536"], "code": ["device_reset"],
    }  # fmt: skip
    flags = ["modware.timed", "modware.wants_receipt"]
    packets = wire.dissect(
        *("-o", "modware.stream_ports:other=80, plc = 502"),
        *("-Y", 'modware.stream_name == "plc" || modware.receipt_count'),
        fields=[*(f"modware.{name}" for name in expected), *flags, "tcp.flags"],
    )
    assert {name: packets.all(f"modware.{name}") for name in expected} == expected
    for flag in flags:
        assert [value in ("1", "True") for value in packets.all(flag)] == [True, False]
    inner = [int(flags, 16) for packet in packets for flags in packet["tcp.flags"][1:]]
    assert inner == [0x12, 0x18, 0x18, 0x11, 0x14]
    assert packets.numbers("modbus.regnum16") + packets.numbers("modbus.regval_uint16") == [40, 11]


def test_a_mistake_in_the_stream_ports_is_named(wire):
    with pytest.raises(AssertionError, match="'rtu=dnp3' is not NAME=PORT"):
        wire.dissect("-o", "modware.stream_ports:rtu=dnp3")


def test_a_stream_whose_opening_was_missed_is_left_to_the_heuristics(wire):
    wire.carry(9, b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n", False)
    wire.carry(9, get("index"))
    packets = wire.dissect(fields=["http.request.uri", "http.response.code"])
    assert packets.all("http.response.code") + packets.all("http.request.uri") == ["404", "/index"]


def test_after_a_loss_in_a_long_record_no_message_is_made_of_unrelated_halves(wire, tmp_path):
    wire.open(1, "rtu", 2404)
    wire.carry(1, measurement(1) + measurement(2)[:13])
    start = len(wire.segments)
    wire.carry(1, measurement(2)[13:] + measurement(3) * 200)
    recut(wire, start, [1400])
    wire.record(Kind.STREAM_RECEIPT, RECEIPT.pack(950, 1))
    wire.carry(1, measurement(4))
    kept = [n for n in range(1, len(wire.segments) + 4) if n != start + 5]
    lossy = rewrite(wire.save(), tmp_path / "lossy.pcap", kept)
    packets = dissect(lossy, "-2", keys=wire.keys, fields=["iec60870_asdu.ioa"])
    assert packets.numbers("iec60870_asdu.ioa") == [1, 4]
    assert warnings(packets)["modware.counter_gap"] == 1


def test_malformed_records_and_messages_of_streams_never_cause_a_lua_error(wire):
    chance = wire.random
    values = [0, 1, 2, 3, 80, 102, 502, 5020, 65536, 2**32 - 1, 2**64 - 1, -1, 1.5, float("nan")]
    values += ["", "\x1b%s", b"", None, [1], {"id": 1}]
    payloads = [b"", get(1), measurement(1), adu(1, 1, b"\x10\0"), wire.segments[0][1]]
    for _ in range(300):
        outward, number = chance.random() < 0.5, chance.randrange(4)
        if chance.random() < 0.4:
            word = chance.choice(["open", "opened", "opened", "credit", "end", "reset", "state"])
            message = {key: chance.choice(values) for key in ("id", "name", "port", "size")}
            message |= {"type": f"stream_{word}"} | chance.choice([{}, {"id": number}])
            wire.record(Kind.CONTROL, msgpack.packb(message), outward)
        else:
            data = DATA.pack(number, chance.randrange(256)) + chance.choice(payloads)
            data = data[: chance.choice([len(data), chance.randrange(25)])]
            kind = Kind.STREAM_DATA if chance.random() < 0.9 else Kind.STREAM_RECEIPT
            wire.record(kind, data, outward)
    wire.open(5, "rtu", 2404)
    wire.carry(5, measurement(77))
    packets = wire.dissect("-2", fields=["iec60870_asdu.ioa"])
    assert len(packets.all("modware.bad_frame")) > 30
    assert packets[-1]["iec60870_asdu.ioa"] == ["77"]
