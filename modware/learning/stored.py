"""`learnt.json`, in a server's keys directory."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from modware.protocol.codec import Name
from modware.runtime import files

_Byte = Annotated[int, Meta(ge=0, le=255)]


class Use(msgspec.Struct, frozen=True, array_like=True):
    """A request without its data, or with `function` 0 the opening of a stream."""

    client: Name
    target: Name
    """The device or stream."""
    function: _Byte = 0
    unit: _Byte | None = None
    """None for a broadcast."""
    spans: tuple[tuple[int, int], ...] = ()
    is_read: bool = False
    signed: bool = False


class Learnt(files.Stored, frozen=True):
    since: datetime
    until: datetime
    counts: list[tuple[Use, int]]
    missed: dict[Name, int]
    """By client: requests that were new when there was no room."""


def path_in(keys: Path) -> Path:
    return keys / "learnt.json"


def load(keys: Path) -> Learnt:
    return files.load(path_in(keys), Learnt, "delete it to start again")


def describe_full(client: str, missed: int) -> str:
    return (
        f"learning is full, and has missed {missed:,} requests of {client}; "
        "see whether it scans addresses, and write its rules by hand"
    )
