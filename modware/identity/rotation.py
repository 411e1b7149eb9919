"""A proxy's part in the rotation of its own key.

The new key is on disk before the KeyServer hears of it, and the old one is deleted only once a
roster has dropped it. So at every step the box holds a key that the KeyServer accepts.
"""

from collections.abc import Sequence

from modware.identity.directory import Identity
from modware.protocol.control import NewKey, Roster, new_key_statement
from modware.protocol.crypto import Label, SoftwareKey


def update_key_files(identity: Identity, roster: Roster | None) -> NewKey | None:
    """Bring the key files in line with a fresh roster, and return a new key to offer. Blocks."""
    ring = identity.ring
    ring.load()
    if roster is None or not roster.own or not all(own in ring.keys for own in roster.own):
        return None
    ring.discard_before(roster.own[-1])
    if not roster.rotate:
        return None
    key = ring.successor(roster.own[0])
    signature = key.sign(Label.NEW_KEY, new_key_statement(identity.name, key.public.der))
    escrow = key.pem() if identity.enrollment.escrow and isinstance(key, SoftwareKey) else b""
    return NewKey(key.public.der, signature, escrow)


def describe_stuck(name: str, waiting: Sequence[str]) -> str:
    if list(waiting) == [name]:
        return f"the rotation of {name} is stuck on {name} itself; let it reach the KeyServer"
    return (
        f"the rotation of {name} is stuck, so its old key stays valid; let {', '.join(waiting)} "
        f"reach the KeyServer, or run: keyserver rotate {name} --force"
    )
