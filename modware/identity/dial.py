"""Opens a session with a KeyServer, following any change of its key."""

from collections.abc import Iterable

from modware.errors import LinkError, Refused
from modware.protocol import limits, succession
from modware.protocol.crypto import PrivateKey, PublicKey
from modware.protocol.session import TO_KEYSERVER
from modware.protocol.times import DEFAULT_TIMES, LinkTimes
from modware.runtime.events import LinkBytes
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection


def addresses(texts: Iterable[str]) -> list[Address]:
    """Without repeats, and without any that a later version wrote in a form we cannot read."""
    found: dict[Address, None] = {}
    for text in texts:
        try:
            found[Address.parse_dialable(text)] = None
        except ValueError:
            continue
    return list(found)


async def dial_keyserver(
    address: Address,
    name: str,
    keys: Iterable[PrivateKey],
    pinned: PublicKey | bytes,
    *,
    lane: bytes = b"",
    token: bytes = b"",
    shows_key: bool = False,
    holds_roster: bool = False,
    times: LinkTimes = DEFAULT_TIMES,
    link: LinkBytes | None = None,
) -> tuple[Connection, handshakes.HandshakeResult]:
    """Tries our keys in turn: after a crash the KeyServer may not have heard of the newest."""
    untried = list(keys)
    for _ in range(limits.MAX_SUCCESSIONS):
        try:
            async with handshakes.dialled(address, times, link) as connection:
                return connection, await handshakes.initiate(
                    connection, TO_KEYSERVER, name, untried[0], pinned,
                    lane=lane, token=token, shows_key=shows_key, holds_roster=holds_roster,
                )  # fmt: skip
        except Refused as refusal:
            if refusal.code == "key_changed":
                trusted = pinned if isinstance(pinned, bytes) else pinned.fingerprint
                pinned = succession.follow(refusal.detail, trusted)
            elif refusal.code == "unknown_key" and len(untried) > 1:
                del untried[0]
            else:
                raise
    raise LinkError("bad_succession", "the KeyServer's succession of keys does not end")
