"""Captures that are made in memory."""

import random

import msgpack

from modware.demo.capture import pcap
from modware.demo.tap import Sighting
from modware.protocol.frames import PREAMBLE, Kind, frame
from modware.protocol.handshake import DirectionKeys, SessionKeys
from modware.protocol.records import Records
from modware.protocol.requests import encode_request, encode_response
from tests.support.wireshark import dissect

PORT = 5020


class Wire:
    """Both ends of a connection. Each `put` is a TCP segment."""

    def __init__(self, directory):
        self.path, self.keys = directory / "made.pcap", directory / "keys.log"
        self.segments, self.random = [], random.Random(1)

    def put(self, data, outward=True):
        self.segments.append((outward, data))

    def handshake(self, name="hmi"):
        nonce, *keys = (self.random.randbytes(32) for _ in range(5))
        agreed = SessionKeys(b"", DirectionKeys(*keys[:2]), DirectionKeys(*keys[2:]))
        self.client, self.server = Records(agreed, True), Records(agreed, False)
        with self.keys.open("a") as log:
            log.write(f"MODWARE1 {nonce.hex()} {keys[0].hex()} {keys[2].hex()}\n")
        self.put(frame(Kind.HELLO, PREAMBLE + msgpack.packb({"name": name, "nonce": nonce})))

    def send(self, record):
        list(self.server.feed(record))
        self.put(record)

    def ask(self, pdu, device=b"", proof=b""):
        self.send(self.client.request(encode_request(2_000_000, 1, device, 1, pdu, proof), None))
        return self.client.sent - 1

    def answer(self, number, pdu):
        self.put(self.server.respond(number, encode_response(1_000_000, 0, 0, pdu)), False)

    def save(self):
        """Segment n, counted from 0, is packet n + 4."""
        seen = (
            Sighting(1e9 + n / 1000, 0, out, 0, data) for n, (out, data) in enumerate(self.segments)
        )
        self.path.write_bytes(pcap(seen))
        return self.path

    def dissect(self, *options, **more):
        return dissect(self.save(), *options, keys=self.keys, **more)
