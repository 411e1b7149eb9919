"""Whom the changes since some moment have touched, as the history tells it.

Every release names there, as the subject, each proxy or pair whose rows a change alters. So this
also follows the commands and replicas of an older release on the same database.
"""

import re
from typing import NamedTuple

import sqlalchemy as sa

from keyserver.fleet.rows import SELF
from keyserver.storage import schema
from modware.protocol.codec import NAME_PATTERN

PAIR = " -> "
"""Between the client and the server in the subject of a rule."""

_MOST_ENTRIES = 2000  # for more, the whole fleet is loaded, which holds up no session

_history = schema.history.c


class Moment(NamedTuple):
    """The last entry's time tells this database from a restored one that counts the same."""

    revision: int
    entry: int
    time: float


def revision(db: sa.Connection) -> int:
    return int(db.execute(sa.select(schema.state.c.revision)).scalar_one())


def moment(db: sa.Connection) -> Moment:
    last = sa.select(_history.id, _history.time).order_by(_history.id.desc()).limit(1)
    entry, time = db.execute(last).first() or (0, 0.0)
    return Moment(revision(db), entry, time)


def touched_since(db: sa.Connection, since: Moment) -> set[str] | None:
    """None if anything may have changed."""
    entries = sa.select(_history.id, _history.time, _history.subject).order_by(_history.id)
    found = db.execute(entries.where(_history.id >= since.entry).limit(_MOST_ENTRIES + 1)).all()
    if not found or tuple(found[0][:2]) != since[1:] or len(found) > _MOST_ENTRIES:
        return None
    names = {name for entry in found[1:] for name in entry.subject.split(PAIR)}
    if SELF in names or not all(re.match(NAME_PATTERN, name) for name in names):
        return None
    return names
