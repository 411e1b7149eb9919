"""What a broker sends, and the gateway's configuration."""

from modware.cli import config
from modware.client.mqtt import packets, rules, text, uci
from modware.client.mqtt.settings import MqttSettings
from modware.modbus import pdu as modbus
from modware.protocol.requests import ANSWERED
from tests.fuzz import Target, join, split

MESSAGES = (
    (b"0 7 0 192.0.2.7 502 5 1 3 1 2", "030400010002"),
    (b"0 7 1 2001:db8::7 502 5 1 1 1 9", "0102ff01"),
    (b"0 7 2 plc.example 502 5 1 6 1 -2", "8602"),
    (b"1 7 ttyusb0 5 1 15 1 3 1,0,1", "0f00000003"),
    (b"1 7 ttyusb0 5 1 16 1 2 7,65535\0", "1000000002"),
)
UCI = b"""config mqtt
\toption host 'broker.example'
\toption port 1883 # plain
\toption username "user"
\toption password 'it'\\''s'
\toption verify 'false'
\toption tls_version 'tlsv1.2'

config rule
\toption ip '::ffff:192.0.2.0/120'
\toption port '502-510'
\toption slave_id '1'
\toption function '3'
\toption register_address '0-9,20'

config serial_gateway
\toption id 'ttyusb0'
\toption slave_id '3'
"""
_RULE = rules.Rule(rules.parse_network("192.0.2.0/24"), *[((0, 600),)] * 4)


def parse_message(data):
    """A request, and the device's reply to it."""
    message, reply, *_ = [*split(data), b"", b""]
    text.is_response(message)
    text.cookie_of(message)
    command = text.parse(message)
    assert modbus.well_sized(command.pdu) and len(command.pdu) <= modbus.MAX_REQUEST
    _RULE.covers(command.place)
    rules.allows([_RULE], command.unit, command.pdu, 0)
    if reply:
        response = f"{command.cookie} {text.result(command.pdu, ANSWERED, reply)}"
        assert text.is_response(response.encode())  # or two bridges would answer each other


def parse_packets(data):
    """Two bytes choose the version and a run of padding, to reach sizes past the limit."""
    stream, version5 = data[2:] + b"\xff" * (sum(data[1:2]) * 1024), data[:1] == b"5"
    for packet in packets.PacketReader().feed(stream):
        assert len(packet.body) <= packets.MAX_PACKET + 1
        assert len(packets.simplified(packet, version5)) <= 6 + packets.MAX_PACKET
        if version5 and packet.kind == packets.CONNACK:
            assert packets.limits_of(packet).in_flight


def packet_seeds():
    yield b"3\0" + b"\x20\2\0\0" + b"\x90\3\0\1\0" + b"\x30\x09\0\1t0 7 0 " + b"\xd0\0"
    yield b"5\0" + b"\x20\x0f\0\0\x0c\x21\0\2\x24\0\x26\0\1k\0\1v" + b"\x90\4\0\1\0\0"
    yield b"3\x60" + b"\x30\x88\x80\6\0\1t0 7 0"
    yield b"5\x60" + b"\x32\x8d\x80\6\0\1t\0\1\2\1\1" + b"0 7 0"


def parse_uci(data):
    content = data.decode(errors="replace")
    uci.is_uci(content)
    config.build(MqttSettings, uci.read(content, "file").fields, None)


TARGETS = {
    "mqtt-messages": Target(
        parse_message, lambda: (join(m, bytes.fromhex(r)) for m, r in MESSAGES)
    ),
    "mqtt-packets": Target(parse_packets, packet_seeds),
    "mqtt-uci": Target(parse_uci, lambda: [UCI]),
}
