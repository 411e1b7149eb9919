"""Which proxies are connected, and which roster each has confirmed.

It lives in the database, so that any replica and any command can see the whole fleet.
"""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import sqlalchemy as sa

from keyserver.fleet.snapshot import Fleet
from keyserver.storage import schema
from keyserver.storage.selecting import Names, named
from keyserver.storage.store import Store
from modware.protocol import limits
from modware.protocol.control import KNOWS_LINKS

REPLICA_HEARTBEAT = 2.0
REPLICA_SILENCE = 8.0  # then the proxies attached to that replica count as offline
_REPLICA_MEMORY = 30 * 86400.0

RETIRED_LANE = "retired"
"""Stands for any box that has proved a retired key. It has confirmed nothing, and like any lane
that is not connected it is forgotten when a process with a live key next reports."""

_presence, _replicas = schema.presence, schema.replicas


class PresenceRecord(NamedTuple):
    name: str
    lane: str
    connected: bool
    last_contact: float
    digest: str = ""
    needs: str = ""


class Presence:
    def __init__(self, db: sa.Connection, only: Names = None) -> None:
        beats = {row.id: row.heartbeat for row in db.execute(_replicas.select())}
        now = time.time()
        self.replicas = sum(now - beat < REPLICA_SILENCE for beat in beats.values())
        """How many are running."""
        self._lanes: defaultdict[str, list[PresenceRecord]] = defaultdict(list)
        for row in named(db, _presence.select(), _presence.c.name, only):
            beat = beats.get(row.replica, 0.0) if row.connected else 0.0
            online, last = now - beat < REPLICA_SILENCE, max(beat, row.last_contact)
            self._lanes[row.name].append(
                PresenceRecord(row.name, row.lane, online, last, row.digest, row.needs)
            )

    def lanes(self, name: str) -> list[PresenceRecord]:
        """The processes that run under a name or, if none is connected, those that last did."""
        lanes = self._lanes.get(name, [])
        return [lane for lane in lanes if lane.connected] or lanes

    def online(self, name: str) -> bool:
        return any(lane.connected for lane in self.lanes(name))

    def has_retired_key(self, name: str) -> bool:
        return any(lane.lane == RETIRED_LANE for lane in self._lanes.get(name, ()))

    def last_contact(self, name: str) -> float | None:
        return max((lane.last_contact for lane in self.lanes(name)), default=None)

    def confirmed(self, fleet: Fleet, name: str) -> bool:
        digest, lanes = fleet.roster_digest(name), self.lanes(name)
        return bool(lanes) and all(lane.digest == digest for lane in lanes)

    def can_do_without(self, fleet: Fleet, name: str, fingerprint: bytes) -> bool:
        """No news is not consent: after a restore, even a busy proxy has never been heard of."""
        needs = [lane.needs.split() for lane in self.lanes(name)]
        # A list that is full may have been cut short.
        needed = any(fingerprint.hex() in each or len(each) >= limits.MAX_NEEDS for each in needs)
        return self.confirmed(fleet, name) and not needed


def report(
    store: Store, replica: str, records: Iterable[PresenceRecord], leaving: bool = False
) -> None:
    """A replica's heartbeat, with what has changed since its last."""
    now = time.time()
    with store.write() as db:
        db.execute(
            _replicas.delete().where(
                (_replicas.c.id == replica) | (_replicas.c.heartbeat < now - _REPLICA_MEMORY)
            )
        )
        if not leaving:
            db.execute(_replicas.insert().values(id=replica, heartbeat=now))
        for seen in sorted(records):
            _write(db, replica, seen, now)


def _write(db: sa.Connection, replica: str, seen: PresenceRecord, now: float) -> None:
    its = _presence.c.name == seen.name
    this = its & (_presence.c.lane == seen.lane)
    values = seen._asdict() | {"replica": replica}
    if not seen.connected:
        # It may be attached to another replica by now.
        if db.scalar(sa.select(_presence.c.replica).where(this)) not in (None, replica):
            return
    else:
        alive = sa.select(_replicas.c.id).where(_replicas.c.heartbeat > now - REPLICA_SILENCE)
        gone = ~_presence.c.connected | _presence.c.replica.not_in(alive)
        db.execute(_presence.delete().where(its, _presence.c.lane != seen.lane, gone))
    if not db.execute(_presence.update().where(this).values(values)).rowcount:
        db.execute(_presence.insert().values(values))


def record_revisions(store: Store, stated: dict[str, int]) -> None:
    with store.write() as db:
        for name, revision in sorted(stated.items()):
            for table in (schema.revisions, schema.outdated):
                db.execute(table.delete().where(table.c.name == name))
            db.execute(schema.revisions.insert().values(name=name, revision=revision))
            if revision < KNOWS_LINKS:
                db.execute(schema.outdated.insert().values(name=name))


def reset(store: Store, replica: str) -> None:
    """A replica that starts has no sessions, whatever it had when it was killed."""
    with store.write() as db:
        beat = db.scalar(sa.select(_replicas.c.heartbeat).where(_replicas.c.id == replica))
        ours = _presence.update().where(_presence.c.replica == replica, _presence.c.connected)
        db.execute(ours.values(connected=False, last_contact=beat or _presence.c.last_contact))
