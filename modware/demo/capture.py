"""Writes what the tap saw as a capture file, which needs no privileges.

The frames and their times are real. The IP and TCP headers around them are made up, with
documentation addresses and the default port, as if the two proxies were on different boxes.
"""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from modware.demo.tap import Sighting
from modware.errors import SetupError
from modware.runtime import files
from modware.transport.address import DEFAULT_PORT

_CLIENT, _SERVER = bytes((192, 0, 2, 10)), bytes((192, 0, 2, 20))
_FIRST_PORT = 50000
_SYN, _PUSH, _ACK = 0x02, 0x08, 0x10
_RAW_IP = 101
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, _RAW_IP)


def _checksum(data: bytes) -> bytes:
    total = int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF
    return (-total % 0xFFFF).to_bytes(2)


class _Connection:
    def __init__(self, port: int) -> None:
        self._ends = {True: (_CLIENT, port), False: (_SERVER, DEFAULT_PORT)}
        self._sequence = {True: 0, False: 0}

    def packet(self, time: float, to_server: bool, flags: int, payload: bytes = b"") -> bytes:
        (source, source_port), (sink, sink_port) = self._ends[to_server], self._ends[not to_server]
        sequence, acknowledged = self._sequence[to_server], self._sequence[not to_server]
        self._sequence[to_server] += len(payload) + bool(flags & _SYN)
        head = struct.pack(
            "!HHIIBBH", source_port, sink_port, sequence, acknowledged, 5 << 4, flags, 0xFFFF
        )
        tail, size = bytes(2) + payload, 20 + len(payload)
        tcp = head + _checksum(source + sink + struct.pack("!HH", 6, size) + head + tail) + tail
        head = struct.pack("!BBHHHBB", 0x45, 0, 20 + size, 0, 0x4000, 64, 6)
        ip = head + _checksum(head + source + sink) + source + sink + tcp
        return struct.pack("<IIII", *divmod(round(time * 1e6), 10**6), len(ip), len(ip)) + ip


def _packets(seen: Iterable[Sighting]) -> Iterator[bytes]:
    connections: dict[int, _Connection] = {}
    for each in seen:
        if each.connection not in connections:
            new = connections[each.connection] = _Connection(_FIRST_PORT + each.connection)
            for to_server, flags in ((True, _SYN), (False, _SYN | _ACK), (True, _ACK)):
                yield new.packet(each.time, to_server, flags)
        yield connections[each.connection].packet(
            each.time, each.to_server, _PUSH | _ACK, each.frame
        )


def pcap(seen: Iterable[Sighting]) -> bytes:
    return _FILE_HEADER + b"".join(_packets(seen))


class Capture:
    """The two files that `--capture` leaves."""

    def __init__(self, directory: Path) -> None:
        self.packets, self.keys = directory / "modware.pcap", directory / "modware.keylog"
        for path in (self.packets, self.keys):
            with files.explained("write", path):
                if path.exists():
                    raise SetupError(
                        "file_exists", f"{path} exists; remove it, or choose another directory"
                    )
        files.make_directory(directory)

    def save(self, seen: Iterable[Sighting], key_log: Path) -> None:
        files.create(self.packets, pcap(seen))
        files.create(self.keys, key_log.read_bytes())
