"""Sends a roster as a change to the one that a proxy holds, since a whole one can take minutes.

Each entry is known by a mark, which is a short hash. The digest of the whole roster shows whether
the result is right.
"""

from collections.abc import Collection
from typing import TypeVar

from msgspec.structs import replace

from modware.protocol import codec
from modware.protocol.codec import Message
from modware.protocol.control import Roster, RosterChange, RosterHeld
from modware.protocol.crypto import sha256

E = TypeVar("E", bound=Message)

_MARK = 8
_MOST_MARKS = 1000  # they must fit one control message


def _mark(name: str, entry: Message) -> bytes:
    return sha256(name.encode(), b"\0", codec.encode(entry))[:_MARK]


def marks_of(roster: Roster) -> set[bytes]:
    return {_mark(*item) for item in (*roster.clients.items(), *roster.servers.items())}


def held(roster: Roster) -> RosterHeld:
    return RosterHeld(b"".join(sorted(marks_of(roster))[:_MOST_MARKS]))


def split(marks: bytes) -> set[bytes]:
    return {marks[at : at + _MARK] for at in range(0, len(marks), _MARK)}


def _without(entries: dict[str, E], marks: Collection[bytes]) -> dict[str, E]:
    return {name: entry for name, entry in entries.items() if _mark(name, entry) not in marks}


def change_to(roster: Roster, digest: bytes, marks: set[bytes]) -> RosterChange:
    clients, servers = _without(roster.clients, marks), _without(roster.servers, marks)
    dropped = b"".join(sorted(marks - marks_of(roster)))
    return RosterChange(digest, replace(roster, clients=clients, servers=servers), dropped)


def apply(base: Roster, change: RosterChange) -> Roster | None:
    """None unless the result is exactly the roster that the KeyServer meant."""
    dropped, new = split(change.dropped), change.roster
    roster = replace(
        new,
        clients=dict(sorted((_without(base.clients, dropped) | new.clients).items())),
        servers=dict(sorted((_without(base.servers, dropped) | new.servers).items())),
    )
    return roster if sha256(codec.encode(roster)) == change.digest else None
