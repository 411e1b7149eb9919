"""What is wrong with a proxy, as far as the database shows, though its traffic may still flow."""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Mapping

import sqlalchemy as sa

from keyserver.fleet.presence import Presence
from keyserver.fleet.rows import SELF
from keyserver.fleet.snapshot import Fleet
from keyserver.storage import schema
from keyserver.storage.selecting import Names, named
from keyserver.storage.store import Change
from modware.identity.rotation import describe_stuck
from modware.protocol.control import KNOWS_STREAMS
from modware.protocol.times import describe_older

DEFAULT_GRACE = 7 * 86400.0
_GRACE, _MAC_CHANGED = "rotation grace", "mac changed"

_history = schema.history.c


def holding_up(fleet: Fleet, presence: Presence, name: str) -> list[str]:
    """The proxies that a rotation waits for. Until it has offered a new key, that is its own."""
    keys = fleet.live_keys(name)
    if len(keys) < 2:
        return [name]
    concerned = [name, *(peer for peer in fleet.rules(name) if fleet.live_keys(peer))]
    return [n for n in concerned if not presence.can_do_without(fleet, n, keys[-1].fingerprint)]


def asked_at(db: sa.Connection, names: Collection[str]) -> dict[str, float]:
    """When each was last asked for a new key. After a restore the history may not say."""
    asked = sa.select(_history.subject, _history.time).where(_history.action == "rotate")
    rows = named(db, asked.order_by(_history.id), _history.subject, names)
    return dict.fromkeys(names, math.inf) | {row.subject: row.time for row in rows}


def stuck_rotations(
    fleet: Fleet, presence: Presence, asked: Mapping[str, float], grace: float
) -> dict[str, list[str]]:
    """Each of those `asked` that has waited for longer than `grace`, with whom it waits for."""
    began = {n: asked[n] for n in fleet.rotating & asked.keys()}
    began |= {n: fleet.live_keys(n)[0].created for n in began if fleet.has_two_keys(n)}
    overdue = (name for name, at in sorted(began.items()) if time.time() - at > grace)
    return {name: waiting for name in overdue if (waiting := holding_up(fleet, presence, name))}


def grace_in_force(db: sa.Connection) -> float:
    """That of the last `serve` to start, so that commands call the same rotations stuck."""
    latest = sa.select(_history.detail).where(_history.action == _GRACE, _history.subject == SELF)
    detail = db.scalar(latest.order_by(_history.id.desc()).limit(1))
    return float(detail.split()[0]) if detail else DEFAULT_GRACE


def record_grace(change: Change, grace: float) -> None:
    if grace_in_force(change.db) != grace:
        change.record(_GRACE, SELF, f"{grace} s")


def _changed_macs(db: sa.Connection, only: Names) -> dict[str, str]:
    """Each stands until the server's MAC is set, or its box is replaced."""
    relevant = _history.action.in_((_MAC_CHANGED, "set", "join"))
    found = {}
    entries = schema.history.select().where(relevant).order_by(_history.id)
    for row in named(db, entries, _history.subject, only):
        if row.action == _MAC_CHANGED:
            found[row.subject] = row.detail
        elif row.action == "join" or "mac=" in row.detail:
            found.pop(row.subject, None)
    return found


def record_mac(change: Change, name: str, mac: str) -> None:
    """Only the first, or a client could fill the history."""
    if name not in _changed_macs(change.db, [name]):
        change.record(_MAC_CHANGED, name, mac)


def describe_mac(name: str, enrolled: str, seen: str) -> str:
    return (
        f"{name} answers with MAC {seen or 'none'}, but is enrolled with {enrolled}; "
        f"if its network card was changed, run: keyserver set {name} --mac MAC"
    )


def of_links(db: sa.Connection, fleet: Fleet) -> dict[str, list[str]]:
    """What keeps declared links from working as declared."""
    found: defaultdict[str, list[str]] = defaultdict(list)
    if not fleet.links:
        return found
    for (name,) in named(db, schema.outdated.select(), schema.outdated.c.name, fleet.only):
        concerned = [name, *fleet.rules(name)]
        if fleet.live_keys(name) and any(each in fleet.links for each in concerned):
            found[name].append(describe_older(name))
    for client in (name for name in fleet.names if fleet.proxies[name].role == "client"):
        for server in fleet.rules(client):
            has_no_address = fleet.link(server).dial_out and not fleet.proxies[server].address
            if has_no_address and not fleet.dials(server, client):
                found[client].append(
                    f"{server} dials out, and {client} has no address for it to dial; "
                    f"run: keyserver set {client} --address HOST:5022"
                )
    return found


def of_rules(db: sa.Connection, fleet: Fleet, server: str) -> list[str]:
    """What keeps a server from following its rules."""
    rules = [rule for pair in fleet.rules(server).values() for rule in pair.values()]
    if fleet.proxies[server].role != "server" or not any(r.streams or r.expiry for r in rules):
        return []
    table = schema.revisions.c
    revision = db.scalar(sa.select(table.revision).where(table.name == server))
    if revision is None or revision >= KNOWS_STREAMS:
        return []
    return [describe_older(server, "streams and timed rules, which allow nothing there")]


def of_fleet(
    db: sa.Connection, fleet: Fleet, presence: Presence, stuck: dict[str, list[str]]
) -> dict[str, list[str]]:
    """In words, by name."""
    found = of_links(db, fleet)
    for name, waiting in stuck.items():
        found[name].append(describe_stuck(name, waiting))
    changed = _changed_macs(db, fleet.only)
    for name in fleet.names:
        proxy = fleet.proxies[name]
        found[name] += of_rules(db, fleet, name)
        if proxy.mac and name in changed:
            found[name].append(describe_mac(name, proxy.mac, changed[name]))
        if presence.has_retired_key(name) and fleet.live_keys(name):
            found[name].append(
                f"a box has called as {name} with a retired key, and was told to stop; "
                f"if it is the real one, run: keyserver enroll {name} --role {proxy.role} --replace"
            )
    return found
