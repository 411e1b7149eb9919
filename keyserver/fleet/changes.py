"""Whom the changes since some moment have touched, as the history tells it.

Every release names there, as the subject, each proxy or pair whose rows a change alters. So this
also follows the commands and replicas of an older release on the same database.
"""

import sqlalchemy as sa

from keyserver.fleet.rows import SELF, Moment
from keyserver.storage import schema
from modware.protocol.codec import is_name

PAIR = " -> "
"""Between the client and the server in the subject of a rule."""

_MOST_ENTRIES = 20_000  # for more, the whole fleet is loaded, away from the event loop
_OF_NO_PROXY = ("set", "rotate", "rotation grace", "erase handover")
"""Changes to the KeyServer itself that leave the rows of every proxy as they were."""

_history = schema.history.c


def touched_since(db: sa.Connection, since: Moment) -> set[str] | None:
    """None if anything may have changed."""
    entries = sa.select(_history.id, _history.time, _history.action, _history.subject)
    entries = entries.where(_history.id >= since.entry).order_by(_history.id)
    found = db.execute(entries.limit(_MOST_ENTRIES + 1)).all()
    if not found or tuple(found[0][:2]) != since[1:] or len(found) > _MOST_ENTRIES:
        return None
    subjects = (e.subject for e in found[1:] if e.subject != SELF or e.action not in _OF_NO_PROXY)
    names = {name for subject in subjects for name in subject.split(PAIR)}
    if SELF in names or not all(map(is_name, names)):
        return None
    return names
