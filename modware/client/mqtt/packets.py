"""Cuts the broker's bytes into packets, and takes out what the MQTT library should not see.

The library would hold 256 MB of a message. It also drops the connection over some legal
properties, such as text that holds U+FEFF, which any publisher may attach.
"""

from collections.abc import Iterator
from typing import NamedTuple

from modware.errors import ProtocolError

CONNACK, PUBLISH, PUBACK, SUBACK, PINGRESP, DISCONNECT = 2, 3, 4, 9, 13, 14
PING = b"\xc0\0"
MAX_PACKET = 80 * 1024  # the longest topic that MQTT allows, and room for properties
_KEPT = 64  # bytes of an oversized message: enough for its cookie
_SPOILER = b"\xff"  # so that what is left of it can never be a valid request

# The properties of a CONNACK, by identifier: numbers with their size, and how many strings.
_NUMBERS = {
    0x11: 4, 0x13: 2, 0x21: 2, 0x22: 2, 0x24: 1, 0x25: 1, 0x27: 4, 0x28: 1, 0x29: 1, 0x2A: 1,
}  # fmt: skip
_STRINGS = {0x12: 1, 0x15: 1, 0x16: 1, 0x1A: 1, 0x1C: 1, 0x1F: 1, 0x26: 2}
_LIMITS = {0x13: "keepalive", 0x21: "in_flight", 0x24: "qos", 0x27: "packet_size"}


class Packet(NamedTuple):
    first: int
    body: bytes
    """Of an oversized message, only the first MAX_PACKET + 1 bytes."""

    @property
    def kind(self) -> int:
        return self.first >> 4


class BrokerLimits(NamedTuple):
    """What an MQTT 5 broker asks of its client. The defaults hold where it says nothing."""

    keepalive: int = 0
    in_flight: int = 65535
    qos: int = 2
    packet_size: int = 2**32


def _broken(why: str) -> ProtocolError:
    return ProtocolError("bad_broker", why)


def _length(data: bytes | bytearray, at: int) -> tuple[int, int] | None:
    """MQTT's variable-length integer and where it ends, or None if it is not all there."""
    value = 0
    for index, byte in enumerate(data[at : at + 4]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    return None


def _head(first: int, size: int) -> bytes:
    head = bytearray((first,))
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes((*head, size))


def publish_size(topic: str, message: str, qos: int) -> int:
    """In MQTT 5, without properties."""
    size = 2 + len(topic.encode()) + (2 if qos else 0) + 1 + len(message.encode())
    return len(_head(0, size)) + size


class PacketReader:
    """Holds at most MAX_PACKET bytes. The rest of a longer message is discarded as it arrives."""

    def __init__(self) -> None:
        self._head, self._body = bytearray(), bytearray()
        self._left: int | None = None  # of the body, once the head is whole

    def feed(self, data: bytes) -> Iterator[Packet]:
        """Raises ProtocolError."""
        at = 0
        while at < len(data):
            if self._left is None:
                self._head.append(data[at])
                self._left = self._body_size()
                at += 1
            else:
                size = min(self._left, len(data) - at)
                self._body += data[at : at + min(size, MAX_PACKET + 1 - len(self._body))]
                self._left -= size
                at += size
            if self._left == 0:
                packet = Packet(self._head[0], bytes(self._body))
                self._head, self._body, self._left = bytearray(), bytearray(), None
                yield packet

    def _body_size(self) -> int | None:
        first, found = self._head[0], _length(self._head, 1)
        if first >> 4 == PUBLISH and first & 0x04:  # the library would keep it until it is released
            raise _broken("it sent at QoS 2, and we asked for QoS 0")
        if found is None and len(self._head) < 5:
            return None
        if found is None or (found[0] > MAX_PACKET and first >> 4 != PUBLISH):
            raise _broken("it sent an impossible length")
        return found[0]


def _past_properties(body: bytes, at: int) -> int:
    found = _length(body, at)
    return sum(found) if found else len(body) + 1


def simplified(packet: Packet, version5: bool) -> bytes:
    """The whole packet for the library, with no properties. Raises ProtocolError."""
    kind, body = packet.kind, packet.body
    if kind == PUBLISH:
        body = _simplified_message(packet, version5)
    elif version5 and kind == CONNACK:
        body = body[:2] + b"\0"
    elif version5 and kind == SUBACK:
        body = body[:2] + b"\0" + body[_past_properties(body, 2) :]
    elif version5 and kind in (PUBACK, DISCONNECT):
        body = body[: 3 if kind == PUBACK else 1]
    return _head(packet.first, len(body)) + body


def _simplified_message(packet: Packet, version5: bool) -> bytes:
    """Its topic goes too: there is one subscription."""
    body = packet.body
    topic_end = 2 + int.from_bytes(body[:2])
    start = topic_end + (2 if packet.first & 0x02 else 0)
    head = b"\0\1?" + body[topic_end:start]
    if version5:
        start = _past_properties(body, start)
        head += b"\0"
    if len(body) > MAX_PACKET:
        return head + body[start : start + _KEPT] + _SPOILER
    if start > len(body):
        raise _broken("it sent a message that is cut short")
    return head + body[start:]


def limits_of(connack: Packet) -> BrokerLimits:
    """Raises ProtocolError."""
    body, found = connack.body, {}
    size, at = _length(body, 2) or (0, len(body))
    if at + size != len(body):
        raise _broken("the properties of its CONNACK have a wrong length")
    while at < len(body):
        identifier, at = body[at], at + 1
        if identifier in _NUMBERS:
            start, at = at, at + _NUMBERS[identifier]
            if identifier in _LIMITS:
                found[_LIMITS[identifier]] = int.from_bytes(body[start:at])
        elif identifier in _STRINGS:
            for _ in range(_STRINGS[identifier]):
                at += 2 + int.from_bytes(body[at : at + 2])
        else:
            raise _broken(f"its CONNACK has the unknown property {identifier}")
    limits = BrokerLimits(**found)
    if at > len(body) or not limits.in_flight or not limits.packet_size:
        raise _broken("its CONNACK has an impossible property")
    return limits
