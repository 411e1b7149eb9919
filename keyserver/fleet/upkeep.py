"""What the KeyServer does by itself as time passes. Any number of replicas may do it at once."""

import time
from typing import NamedTuple

from keyserver.fleet import authority, enrollment, problems
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.presence import Presence
from keyserver.fleet.snapshot import SELF, Fleet, revision
from keyserver.storage import schema

ACTOR = "keyserver serve"
DAY = 86400.0
_SPENT_TOKEN_MEMORY = 30 * DAY  # so that an old token gets "expired" and not "unknown"
_HANDOVER_MEMORY = 7 * DAY  # for replicas that are off; until then the old key opens the new one
_ROTATIONS_AT_ONCE = 50  # a fleet that was enrolled on one day comes of age on one day


class RotationPolicy(NamedTuple):
    max_key_age: float = 365 * DAY
    """0 turns automatic rotation off."""
    rotation_grace: float = problems.DEFAULT_GRACE
    """A rotation that has waited for this long is reported as stuck."""


def maintain(data_dir: DataDirectory, fleet: Fleet, policy: RotationPolicy) -> None:
    """Blocks."""
    now = time.time()
    _finish_rotations(data_dir, fleet)
    _forget(data_dir, fleet, now)
    if not policy.max_key_age:
        return
    born_before = now - policy.max_key_age
    newest = (fleet.live_keys(name) for name, proxy in fleet.proxies.items() if not proxy.rotate)
    if aged := [keys[0] for keys in newest if len(keys) == 1 and keys[0].created < born_before]:
        with data_dir.store.change(ACTOR) as change:
            for key in aged[:_ROTATIONS_AT_ONCE]:
                enrollment.ask_to_rotate(change, key.name, key.fingerprint)
    if fleet.authority[-1].created < born_before:
        authority.rotate(data_dir, fleet, ACTOR)


def _finish_rotations(data_dir: DataDirectory, fleet: Fleet) -> None:
    """Time plays no part: a key that somebody needs stays until an operator says otherwise."""
    rotating = [name for name in fleet.proxies if len(fleet.live_keys(name)) > 1]
    if not rotating:
        return
    with data_dir.store.read() as db:
        presence = Presence(db)
    if finished := [name for name in rotating if not problems.holding_up(fleet, presence, name)]:
        with data_dir.store.change(ACTOR) as change:
            # A rule or a restore since our snapshot may have brought in a peer that needs the key.
            if revision(change.db) == fleet.revision + 1:
                for name in finished:
                    old = fleet.live_keys(name)[-1].fingerprint
                    enrollment.retire(change, name, old, "confirmed")


def find_stuck(data_dir: DataDirectory, fleet: Fleet, grace: float) -> dict[str, list[str]]:
    if not any(proxy.rotate or len(fleet.live_keys(n)) > 1 for n, proxy in fleet.proxies.items()):
        return {}
    with data_dir.store.read() as db:
        return problems.stuck_rotations(db, fleet, Presence(db), grace)


def record_grace(data_dir: DataDirectory, grace: float) -> None:
    with data_dir.store.change(ACTOR) as change:
        problems.record_grace(change, grace)


def _forget(data_dir: DataDirectory, fleet: Fleet, now: float) -> None:
    handed_before, spent_before = now - _HANDOVER_MEMORY, now - _SPENT_TOKEN_MEMORY
    if any(row.handover and row.created < handed_before for row in fleet.authority):
        with data_dir.store.change(ACTOR) as change:
            old = schema.authority.c.created < handed_before
            change.db.execute(schema.authority.update().where(old).values(handover=None))
            change.record("erase handover", SELF)
    if any(token.expires < spent_before for token in fleet.tokens.values()):
        with data_dir.store.change(ACTOR) as change:
            change.db.execute(schema.tokens.delete().where(schema.tokens.c.expires < spent_before))
            change.record("erase old tokens", SELF)
