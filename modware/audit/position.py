"""The end of the chain: finding it on disk, and extending it in memory."""

import os
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from modware.audit import chain
from modware.protocol.crypto import PublicKey

_TAIL = 256 * 1024  # of a file, searched for its last entry


class Position:
    """The end of the chain, and lines that extend it but are not yet on disk."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, 0
        self.seq, self.hash = 0, chain.START
        self.keys: frozenset[bytes] = frozenset()  # announced in this file
        self.lines = b""

    def announce(self, key: PublicKey) -> None:
        if key.fingerprint not in self.keys:
            self.keys |= {key.fingerprint}
            self.add({"event": "key", "public_key": key.der.hex()})

    def add(self, entry: dict[str, Any], key: PublicKey | None = None, at: float = 0) -> None:
        if key:
            self.announce(key)
            entry = {**entry, "key": key.fingerprint.hex()}
        when = datetime.fromtimestamp(at or time.time(), UTC).isoformat(timespec="milliseconds")
        self.seq += 1
        line, self.hash = chain.encode(self.seq, when, entry, self.hash)
        self.lines += line
        self.size += len(line)


def find_end(directory: Path) -> tuple[Position, bytes]:
    """Where the log stands, and the damaged bytes after its last entry. Nothing is deleted."""
    found = chain.log_files(directory)
    position = Position(found[-1][1] if found else directory / chain.file_name(1))
    damaged = b""
    for _, path in reversed(found):
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _TAIL))
            lines = file.read().splitlines(keepends=True)
        if path == position.path:
            position.size = size
            position.lines = b"\n" if lines and not lines[-1].endswith(b"\n") else b""
        for line in reversed(lines):
            if entry := chain.decode(line):
                position.seq, position.hash = entry["seq"], entry["hash"]
                return position, damaged
            damaged = line + damaged
    return position, damaged
