"""tshark on captures that are made in memory, of what a live link rarely does."""

import subprocess

import msgpack
import pytest

from modware.demo.capture import pcap
from modware.demo.tap import Sighting
from modware.protocol import control
from modware.protocol.codec import encode
from modware.protocol.frames import PREAMBLE, Kind, frame
from modware.protocol.handshake import encode_refusal
from modware.protocol.requests import PROOF_SIZE, encode_request, encode_response
from tests.support.master import adu, read, registers, write
from tests.support.tools import need
from tests.support.wireshark import dissect, rewrite, warnings
from tests.wireshark.wire import PORT, Wire


@pytest.fixture
def wire(tmp_path):
    return Wire(tmp_path)


@pytest.mark.parametrize("passes", [(), ("-2",)])
def test_plain_modbus_on_port_5020_is_still_modbus(wire, passes):
    both = adu(1, 1, read(40, 2)) + adu(2, 1, write(7, 8))
    for piece in (both[:3], both[3:5], both[5:]):
        wire.put(piece)
    wire.put(adu(1, 1, registers(11, 12)) + adu(2, 1, write(7, 8)), False)
    packets = wire.dissect(*passes, fields=["modware", "mbtcp"])
    assert len(packets.all("mbtcp")) == 4
    assert packets.numbers("modbus.func_code") == [3, 6, 3, 6]
    assert packets.coming_from(PORT).numbers("modbus.regnum16")[:2] == [40, 41]
    assert packets.coming_from(PORT).numbers("modbus.regval_uint16")[:2] == [11, 12]
    assert not packets.all("modware") and not warnings(packets)


def test_another_protocol_on_port_5020_is_left_alone(wire):
    wire.put(b"GET / HTTP/1.1\r\n\r\n")
    assert not wire.dissect(fields=["modware"]).all("modware")


@pytest.mark.parametrize("option", ["-ombtcp.tcp.port:1502", "-dtcp.port==1502,mbtcp"])
def test_modbus_is_read_when_the_user_has_given_it_another_port(wire, option):
    wire.handshake()
    wire.answer(wire.ask(read(40)), registers(11))
    packets = wire.dissect(option)
    assert packets.numbers("modbus.regnum16") == [40] and not warnings(packets)


def test_responses_out_of_order_get_the_addresses_of_their_own_requests(wire):
    wire.handshake()
    numbers = {address: wire.ask(read(address)) for address in (10, 20, 30)}
    for address in (30, 10, 20):
        wire.answer(numbers[address], registers(address + 1))
    packets = wire.dissect(fields=["modware.request_in"])
    assert packets.numbers("modbus.regnum16") == [30, 10, 20]
    assert packets.numbers("modbus.regval_uint16") == [31, 11, 21]
    assert packets.numbers("modware.request_in") == [7, 5, 6]


def test_a_signed_write_shows_its_device_and_serial_apart_from_its_pdu(wire):
    wire.handshake()
    wire.ask(write(5, 6), b"pump", (77).to_bytes(8) + bytes(PROOF_SIZE - 8))
    packets = wire.dissect(fields=["modware.device", "modware.serial", "mbtcp.len"])
    assert packets.all("modware.device") == ["pump"]
    assert packets.numbers("modware.serial") == [77]
    assert packets.numbers("mbtcp.len") == [6]


def test_a_heartbeat_shows_its_clock_and_its_echo(wire):
    wire.handshake()
    wire.send(wire.client.seal(Kind.HEARTBEAT, (900).to_bytes(8) + (700).to_bytes(8)))
    packets = wire.dissect(fields=["modware.clock", "modware.echo"])
    assert packets.numbers("modware.clock") + packets.numbers("modware.echo") == [900, 700]


def test_a_new_connection_between_the_same_ports_starts_afresh(wire):
    captures = []
    for address in (1, 2):
        wire.segments = []
        wire.handshake()
        wire.answer(wire.ask(read(address)), registers(address))
        captures.append(wire.save().read_bytes())
    # Another initial sequence number makes it another connection for TCP too.
    second, at = bytearray(captures[1]), 24
    while at < len(second):
        for word in (at + 40, at + 44):
            second[word] = 0x40
        at += 16 + int.from_bytes(second[at + 8 : at + 12], "little")
    wire.path.write_bytes(captures[0] + second[24:])
    packets = dissect(wire.path, "-2", keys=wire.keys, fields=["tcp.stream"])
    assert set(packets.numbers("tcp.stream")) == {0, 1}
    assert packets.numbers("modbus.regnum16") == [1, 2]
    assert not warnings(packets)


def test_any_cutting_into_segments_reads_the_same_in_both_passes(wire):
    wire.handshake()
    for address in range(200):
        wire.ask(write(address, 1))
    stream, wire.segments = b"".join(data for _, data in wire.segments), []
    while stream:
        size = wire.random.choice([1, 2, 3, 7, 19, 20, 53, 72, 73, 150, 400])
        wire.put(stream[:size])
        stream = stream[size:]
    for passes in ((), ("-2",)):
        packets = wire.dissect(*passes)
        assert packets.numbers("modbus.reference_num") == list(range(200))
        assert not warnings(packets)


def test_after_a_loss_in_mid_record_the_next_whole_record_is_found(wire, tmp_path):
    wire.handshake()
    for address in range(6):
        wire.ask(write(address, 1))
    stream, wire.segments[1:] = b"".join(data for _, data in wire.segments[1:]), []
    for piece in (stream[:72], stream[72:170], stream[170:]):
        wire.put(piece)
    lossy = rewrite(wire.save(), tmp_path / "lossy.pcap", [1, 2, 3, 4, 5, 7])
    packets = dissect(lossy, "-2", keys=wire.keys)
    assert packets.numbers("modbus.reference_num") == [0, 3, 4, 5]
    assert warnings(packets) == {"modware.bad_frame": 1, "modware.counter_gap": 1}


def test_records_that_come_late_are_read_at_their_own_place_in_the_stream(wire):
    wire.handshake()
    for address in range(5):
        wire.ask(write(address, 1))
    wire.segments = [wire.segments[n] for n in (0, 1, 4, 2, 3, 5)]
    packets = wire.dissect(fields=["modware.counter_late"])
    assert packets.numbers("modbus.reference_num") == [0, 3, 1, 2, 4]
    assert len(packets.all("modware.counter_late")) == 2
    assert warnings(packets) == {"modware.counter_gap": 1}


def test_packets_cut_by_the_snapshot_length_are_marked(wire, tmp_path):
    wire.handshake()
    wire.ask(write(0, 1))
    short = tmp_path / "short.pcap"
    subprocess.run([need("editcap"), "-s", "70", wire.save(), short], check=True)
    assert warnings(dissect(short, keys=wire.keys)) == {"modware.cut_short": 2}


def test_a_wrong_key_gives_one_warning_and_no_modbus(wire):
    wire.handshake()
    for address in range(20):
        wire.ask(write(address, 1))
    label, nonce, initiator, responder = wire.keys.read_text().split()
    wire.keys.write_text(f"{label} {nonce} {responder} {initiator}\n")
    packets = wire.dissect()
    assert warnings(packets) == {"modware.cannot_decrypt": 1}
    assert not packets.all("modbus.func_code")


def test_a_key_log_that_cannot_be_read_is_a_warning(wire):
    wire.handshake()
    wire.ask(write(0, 1))
    wire.keys.unlink()
    assert (
        "cannot be read"
        in wire.dissect().having("modware.cannot_decrypt")[0]["modware.undecrypted"][0]
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_log_saved_and_named_the_windows_way_is_read(wire, encoding):
    wire.handshake()
    wire.ask(write(3, 1))
    text = "# pump station\n" + wire.keys.read_text()
    wire.keys.write_text(text, encoding, newline="\r\n")
    assert dissect(wire.save(), keys=f'"{wire.keys}"').numbers("modbus.reference_num") == [3]


def test_what_a_later_version_adds_is_shown_and_does_not_disturb_the_rest(wire):
    wire.handshake()
    wire.send(wire.client.seal(0x2E, b"a new type of record"))
    wire.send(wire.client.seal(Kind.CONTROL, msgpack.packb({"type": "new", "sizes": [1.5, -3]})))
    wire.send(wire.client.seal(Kind.CONTROL, encode(control.MasterGone(0xFFFFFFFF))))
    wire.ask(write(3, 1))
    packets = wire.dissect(fields=["modware.unknown_record", "modware.item", "modware.master"])
    assert len(packets.all("modware.unknown_record")) == 1
    assert packets.all("modware.item") == ["sizes: array", "0: 1.5", "1: -3"]
    assert packets.numbers("modware.master") == [0xFFFFFFFF, 1]
    assert packets.numbers("modbus.reference_num") == [3] and not warnings(packets)


def test_a_refusal_shows_its_reason_and_a_peers_text_stays_text(wire):
    wire.handshake(name="\x1b[2J%s\n")
    wire.put(frame(Kind.REFUSAL, encode_refusal("unknown_key", "not on the roster")), False)
    packets = wire.dissect(fields=["modware.name", "modware.message", "modware.refused"])
    assert packets.all("modware.name") == [r"\x1b[2J%s\x0a"]
    assert packets.having("modware.refused").all("modware.message") == ["not on the roster"]


def test_a_malformed_pdu_does_not_hide_the_record_after_it(wire):
    wire.handshake()
    wire.ask(b"\x10\0")
    wire.ask(write(3, 1))
    wire.segments[1:] = [(True, wire.segments[1][1] + wire.segments[2][1])]
    assert wire.dissect().numbers("modbus.func_code") == [16, 6]


def test_damaged_frames_and_plaintexts_never_cause_a_lua_error(wire):
    chance = wire.random
    bodies = [
        encode_request(5, 1, b"pump", 1, write(0, 1)),
        encode_request(5, 1, b"", 1, write(0, 1), bytes(PROOF_SIZE)),
        encode_response(5, 0, 0, registers(1, 2)),
        encode_response(5, 11, 0, b"timeout"),
        msgpack.packb({"ticket": msgpack.packb({"client": "a", "mac": ""}), "signature": b""}),
        msgpack.packb({"master": -1.5, "nonce": "x", "name": b"", "a": [None, {"b": True}]}),
        msgpack.packb({"master": float("nan"), "type": "x"}),
        PREAMBLE + msgpack.packb({"nonce": bytes(32)}),
        b"\x91" * 5000,
        b"\xdd\xff\xff\xff\xff",
    ]

    def damaged(data):
        data = bytearray(data[: chance.choice([len(data), chance.randrange(len(data) + 1)])])
        for _ in range(chance.randrange(3) if data else 0):
            data[chance.randrange(len(data))] = chance.choice([0, 1, 255, chance.randrange(256)])
        return bytes(data)

    seen = []
    for connection in range(600):
        wire.segments = []
        wire.handshake()
        kind, body = chance.choice(list(Kind)), damaged(chance.choice(bodies))
        data = wire.client.seal(kind, body) if kind >= Kind.REQUEST else frame(kind, body)
        wire.put(damaged(data) if connection % 4 == 0 else data)
        seen += [Sighting(1e9, connection, True, 0, data) for _, data in wire.segments]
    wire.path.write_bytes(pcap(seen))
    packets = dissect(wire.path, "-2", "-Y", "modware || _ws.lua.error", keys=wire.keys)
    assert len(packets.all("modware.bad_frame")) > 100
    assert packets.all("modbus.func_code")
