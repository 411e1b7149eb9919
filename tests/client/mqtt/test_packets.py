import contextlib
import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from modware.client.mqtt import packets, text
from modware.client.mqtt.packets import MAX_PACKET, BrokerLimits, Packet, PacketReader
from modware.errors import ProtocolError
from tests.support.broker import ODD_PROPERTY, packet, publish_packet, tcp

PONG = b"\xd0\0"


def read(stream, sizes=(10**6,)):
    """The packets, if the bytes arrive in these sizes in turn."""
    reader, found, turns = PacketReader(), [], itertools.cycle(sizes)
    while stream:
        size = next(turns)
        found += reader.feed(stream[:size])
        stream = stream[size:]
    return found


def through(stream, sizes=(10**6,), version5=False):
    """What the library gets."""
    return b"".join(packets.simplified(each, version5) for each in read(stream, sizes))


@given(st.lists(st.binary(max_size=300), max_size=4), st.lists(st.integers(0, 9), max_size=5))
def test_ordinary_messages_pass_however_they_are_split(messages, sizes):
    stream = PONG.join(map(publish_packet, messages))
    expected = PONG.join(publish_packet(message, topic=b"?") for message in messages)
    assert through(stream, [*sizes, 1]) == expected


@pytest.mark.parametrize("flags", [0, 1, 2])
@pytest.mark.parametrize("properties", [None, b"", bytes(200)])
def test_an_oversized_message_keeps_only_its_start(flags, properties):
    message = b"0 7 " + b"x" * 3 * MAX_PACKET
    stream = publish_packet(message, flags, b"t" * 65535, properties) + PONG
    short = publish_packet(message[:64] + b"\xff", flags, b"?", None if properties is None else b"")
    assert through(stream, (5000, 0), properties is not None) == short + PONG
    assert len(read(stream)[0].body) == MAX_PACKET + 1


@pytest.mark.parametrize("surplus", range(1, 18))
def test_what_is_left_of_an_oversized_message_is_never_a_request(surplus):
    request = tcp(7, "6 1 12345").encode()
    stream = publish_packet(request, properties=bytes(MAX_PACKET + surplus - 12 - len(request)))
    with pytest.raises(ProtocolError):
        text.parse(through(stream, version5=True)[6:])


@given(st.binary(max_size=40))
def test_noise_is_refused_or_cut_into_the_packets_that_it_holds(noise):
    with contextlib.suppress(ProtocolError):
        assert read(noise) == read(noise, [1])
        assert len(through(noise, version5=True)) <= 3 * len(noise)


@pytest.mark.parametrize(
    ("first", "before", "after", "expected"),
    [
        (0x20, b"\0\0", b"", b"\0\0\0"),
        (0x30, b"\0\1t", b"text", b"\0\1?\0text"),
        (0x40, b"\0\7\x87", b"", b"\0\7\x87"),
        (0x90, b"\0\1", b"\x80", b"\0\1\0\x80"),
        (0xE0, b"\x8e", b"", b"\x8e"),
    ],
)
def test_no_property_reaches_the_library(first, before, after, expected):
    body = before + bytes((len(ODD_PROPERTY),)) + ODD_PROPERTY + after
    assert through(packet(first, body), version5=True) == packet(first, expected)


def limits(properties):
    return packets.limits_of(Packet(0x20, b"\0\0" + bytes((len(properties),)) + properties))


def test_a_brokers_limits_are_found_among_its_other_properties():
    assert limits(b"") == BrokerLimits()
    numbers = bytes.fromhex("22000a 13000b 1f000141 210002 2400 27ffffffff 2501")
    assert limits(ODD_PROPERTY + numbers) == (11, 2, 0, 2**32 - 1)


@pytest.mark.parametrize("properties", ["210000", "2700000000", "2101", "1f0005", "7f00"])
def test_impossible_limits_are_refused(properties):
    with pytest.raises(ProtocolError):
        limits(bytes.fromhex(properties))


@pytest.mark.parametrize("size", [0, 100, 200])
@pytest.mark.parametrize("qos", [0, 1])
def test_the_size_of_a_response_is_that_of_its_packet(size, qos):
    whole = publish_packet(b"x" * size, qos << 1, "\u00e9".encode(), b"")
    assert packets.publish_size("\u00e9", "x" * size, qos) == len(whole)
