"""The format of the log, shared by the writer and the verifier.

A line is a JSON object that ends in `,"hash":"<hex>"}`. That hash is SHA-256 of the line's bytes
before it, which include `prev`, the hash of the line before.
"""

import json
import re
from pathlib import Path
from typing import Any

from modware.protocol.crypto import sha256

FORMAT = 1
START = "0" * 64
MAX_LINE = 16 * 1024
_SUFFIX = len(',"hash":"') + 64 + len('"}')
_encode = json.JSONEncoder(separators=(",", ":")).encode


def file_name(first_seq: int) -> str:
    return f"audit-{first_seq:012d}.jsonl"


def log_files(directory: Path) -> list[tuple[int, Path]]:
    """Oldest first, each with the sequence number in its name."""
    named = ((re.fullmatch(r"audit-(\d+)\.jsonl", p.name), p) for p in directory.iterdir())
    return sorted((int(match[1]), path) for match, path in named if match)


def encode(seq: int, time: str, entry: dict[str, Any], previous: str) -> tuple[bytes, str]:
    """The line and its hash."""
    start = _encode({"v": FORMAT, "seq": seq, "time": time, **entry, "prev": previous})[
        :-1
    ].encode()
    digest = sha256(start).hex()
    return b'%s,"hash":"%s"}\n' % (start, digest.encode()), digest


def decode(line: bytes) -> dict[str, Any] | None:
    """None if the line is not shaped like an entry. Says nothing of whether it is genuine."""
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return None
    shape = {"v": int, "seq": int, "event": str, "prev": str, "hash": str}
    if isinstance(entry, dict) and all(type(entry.get(k)) is kind for k, kind in shape.items()):
        return entry
    return None


def is_intact(line: bytes, entry: dict[str, Any]) -> bool:
    line = line.rstrip(b"\r\n")
    digest = sha256(line[:-_SUFFIX]).hex()
    return entry["hash"] == digest and line[-_SUFFIX:] == b',"hash":"%s"}' % digest.encode()


def seal_statement(server: str, previous: str) -> bytes:
    return f"{server}\0{previous}".encode()
