"""What proxies have said of themselves. It is their word, and decides nothing."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import sqlalchemy as sa

from keyserver.fleet.presence import Presence
from keyserver.storage import schema
from keyserver.storage.selecting import Names, named
from keyserver.storage.store import Store
from modware.protocol.control import Report

_reports, _presence = schema.reports, schema.presence
_decode = msgspec.json.Decoder(Report).decode


class Received(NamedTuple):
    at: float
    report: Report


def record(store: Store, latest: Mapping[tuple[str, str], Received | None]) -> None:
    """By name and lane. None is for a process that is too old to report."""
    with store.write() as db:
        for (name, lane), received in sorted(latest.items()):
            present = sa.select(_presence.c.lane).where(_presence.c.name == name)
            outdated = (_reports.c.lane == lane) | _reports.c.lane.not_in(present)
            db.execute(_reports.delete().where(_reports.c.name == name, outdated))
            if received:
                row = {
                    "received": received.at,
                    "report": msgspec.json.encode(received.report).decode(),
                }
                db.execute(_reports.insert().values(name=name, lane=lane, **row))


def load(db: sa.Connection, presence: Presence, only: Names) -> dict[str, list[Received]]:
    """By name, of the processes that run under it or last did. The newest comes first."""
    found = defaultdict(list)
    newest_first = _reports.select().order_by(sa.desc("received"))
    for name, lane, at, text in named(db, newest_first, _reports.c.name, only):
        if any(each.lane == lane for each in presence.lanes(name)):
            with contextlib.suppress(msgspec.MsgspecError):  # as a later version might store
                found[name].append(Received(at, _decode(text)))
    return found
