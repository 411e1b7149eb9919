"""A record of the IPv4 packets on an emulated link, as a carrier's meter would keep it."""

import math
import socket
import struct
from typing import NamedTuple

_SYN, _ACK = 0x02, 0x10


class Packet(NamedTuple):
    time: float
    outward: bool
    size: int
    """With the IP header."""
    source_port: int = 0
    target_port: int = 0
    payload: bytes = b""
    """Of TCP, without what was sent before."""
    opens: bool = False
    """It asks for a TCP connection, and not for the second time."""


class PacketLog:
    def __init__(self):
        self._packets = []
        self._next_sequence = {}

    def add(self, raw, outward, now):
        packet, protocol, body = Packet(now, outward, len(raw)), raw[9], raw[(raw[0] & 15) * 4 :]
        if protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
            source, target = struct.unpack_from("!HH", body)
            packet = packet._replace(source_port=source, target_port=target)
        if protocol == socket.IPPROTO_TCP:
            packet = packet._replace(**self._news(raw[12:20] + body[:4], body))
        self._packets.append(packet)

    def _news(self, stream, segment):
        sequence, flags = int.from_bytes(segment[4:8]), segment[13]
        if flags & _SYN:
            repeated = self._next_sequence.get(stream) == sequence + 1
            self._next_sequence[stream] = sequence + 1
            return {"opens": not repeated and not flags & _ACK}
        payload = segment[(segment[12] >> 4) * 4 :]
        known = (self._next_sequence.get(stream, sequence) - sequence) % 2**32
        if known >= len(payload):
            return {}
        self._next_sequence[stream] = sequence + len(payload)
        return {"payload": payload[known:]}

    def select(self, port=None, outward=None, since=0.0, before=math.inf):
        """`port` is at either end."""
        return [
            packet
            for packet in self._packets.copy()
            if port in (None, packet.source_port, packet.target_port)
            and outward in (None, packet.outward)
            and since <= packet.time < before
        ]

    def ip_bytes(self, *where, **more):
        return sum(packet.size for packet in self.select(*where, **more))

    def payload_bytes(self, *where, **more):
        return sum(len(packet.payload) for packet in self.select(*where, **more))

    def connections(self, *where, **more):
        return sum(packet.opens for packet in self.select(*where, **more))
