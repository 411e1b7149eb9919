"""What the KeyServer does by itself as time passes. Any number of replicas may do it at once."""

import time
from typing import NamedTuple

import sqlalchemy as sa

from keyserver.fleet import changes, enrollment, problems
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.presence import Presence
from keyserver.fleet.rows import LIVE, SELF, Moment
from keyserver.fleet.snapshot import Fleet
from keyserver.storage import schema

ACTOR = "keyserver serve"
DAY = 86400.0
_SPENT_TOKEN_MEMORY = 30 * DAY  # so that an old token gets "expired" and not "unknown"
_HANDOVER_MEMORY = 7 * DAY  # for replicas that are off; until then the old key opens the new one
_ROTATIONS_AT_ONCE = 50  # a fleet that was enrolled on one day comes of age on one day
_TOKENS_AT_ONCE = 200


class RotationPolicy(NamedTuple):
    max_key_age: float = 365 * DAY
    """0 turns automatic rotation off."""
    rotation_grace: float = problems.DEFAULT_GRACE
    """A rotation that has waited for this long is reported as stuck."""


class Finished(NamedTuple):
    name: str
    old_key: bytes
    peers: list[str]


def maintain(data_dir: DataDirectory, policy: RotationPolicy) -> None:
    """Blocks."""
    now = time.time()
    _erase_handovers(data_dir, now - _HANDOVER_MEMORY)
    _erase_tokens(data_dir, now - _SPENT_TOKEN_MEMORY)
    if policy.max_key_age:
        _ask_to_rotate(data_dir, now - policy.max_key_age)


def _ask_to_rotate(data_dir: DataDirectory, born_before: float) -> None:
    keys, proxies, other = schema.keys.c, schema.proxies.c, schema.keys.alias().c
    was_asked = sa.exists().where(proxies.name == keys.name, proxies.rotate)
    has_two = sa.exists().where(
        other.name == keys.name, other.state == LIVE, other.fingerprint != keys.fingerprint
    )
    due = sa.select(keys.name, keys.fingerprint).where(
        schema.IS_LIVE, keys.created < born_before, ~was_asked, ~has_two
    )
    with data_dir.store.read() as db:
        aged = db.execute(due.order_by(keys.created).limit(_ROTATIONS_AT_ONCE)).all()
    if aged:
        with data_dir.store.change(ACTOR) as change:
            for name, fingerprint in aged:
                enrollment.ask_to_rotate(change, name, bytes.fromhex(fingerprint))


def own_key_is_due(fleet: Fleet, policy: RotationPolicy) -> bool:
    return 0 < policy.max_key_age < time.time() - fleet.authority[-1].created


def finished_rotations(fleet: Fleet, presence: Presence, names: list[str]) -> list[Finished]:
    """Time plays no part: a key that somebody needs stays until an operator says otherwise."""
    return [
        Finished(name, fleet.live_keys(name)[-1].fingerprint, list(fleet.rules(name)))
        for name in names
        if not problems.holding_up(fleet, presence, name)
    ]


def retire(data_dir: DataDirectory, finished: list[Finished], as_of: Moment) -> None:
    with data_dir.store.change(ACTOR) as change:
        # A rule, a join or a restore since then may have brought in a peer that needs the key.
        touched = changes.touched_since(change.db, as_of)
        for name, old_key, peers in finished:
            if touched is not None and touched.isdisjoint((name, *peers)):
                enrollment.retire(change, name, old_key, "confirmed")


def record_grace(data_dir: DataDirectory, grace: float) -> None:
    with data_dir.store.change(ACTOR) as change:
        problems.record_grace(change, grace)


def _erase_handovers(data_dir: DataDirectory, made_before: float) -> None:
    table = schema.authority
    old = (table.c.created < made_before) & table.c.handover.is_not(None)
    with data_dir.store.read() as db:
        found = db.scalar(sa.select(sa.exists().where(old)))
    if found:
        with data_dir.store.change(ACTOR) as change:
            change.db.execute(table.update().where(old).values(handover=None))
            change.record("erase handover", SELF)


def _erase_tokens(data_dir: DataDirectory, expired_before: float) -> None:
    table = schema.tokens
    old = sa.select(table.c.id, table.c.name).where(table.c.expires < expired_before)
    with data_dir.store.read() as db:
        found = db.execute(old.limit(_TOKENS_AT_ONCE)).all()
    if found:
        with data_dir.store.change(ACTOR) as change:
            for token in found:
                if change.db.execute(table.delete().where(table.c.id == token.id)).rowcount:
                    change.record("erase old tokens", token.name)
