"""Changes to the rules."""

import msgspec
import sqlalchemy as sa

from keyserver.fleet import enrollment, wording
from keyserver.fleet.changes import PAIR
from keyserver.storage import schema
from keyserver.storage.store import Change
from modware.errors import SetupError
from modware.protocol.crypto import sha256
from modware.protocol.rules import Rule

_rules = schema.rules


def _check_pair(change: Change, client: str, server: str) -> None:
    for name, role in ((client, "client"), (server, "server")):
        if (actual := enrollment.require(change.db, name).role) != role:
            raise SetupError(
                "wrong_role",
                f"{name} is a {actual}, not a {role}; name the client, then the server",
            )


def rule_id(rule: Rule) -> str:
    """From its content, so that an id noted earlier can never remove some other rule."""
    return sha256(msgspec.json.encode(rule)).hex()[:8]


def stored(change: Change, client: str, server: str) -> dict[str, Rule]:
    _check_pair(change, client, server)
    rows = change.db.execute(
        _rules.select().where(_rules.c.client == client, _rules.c.server == server)
    )
    return {row.id: msgspec.json.decode(row.rule, type=Rule) for row in rows}


def allow(change: Change, client: str, server: str, rule: Rule) -> bool:
    """Whether the rule is new."""
    if rule in stored(change, client, server).values():
        return False
    row = {"id": rule_id(rule), "rule": msgspec.json.encode(rule).decode()}
    change.db.execute(_rules.insert().values(client=client, server=server, **row))
    change.record("allow", client + PAIR + server, wording.describe(rule))
    return True


def deny(change: Change, client: str, server: str, only: str | None = None) -> int:
    """Remove one rule of a pair, or all. Returns how many there were."""
    rules = stored(change, client, server)
    if only is not None:
        if only not in rules:
            raise SetupError(
                "unknown_rule",
                f"{client} has no rule {only!r} for {server}; see `keyserver show {client}`",
            )
        rules = {only: rules[only]}
    for each, rule in rules.items():
        pair = (_rules.c.client == client, _rules.c.server == server)
        change.db.execute(_rules.delete().where(*pair, _rules.c.id == each))
        change.record("deny", client + PAIR + server, wording.describe(rule))
    return len(rules)


def expire(change: Change, client: str, server: str, rule_id: str) -> None:
    """Another replica may have got there first."""
    chosen = (_rules.c.client == client) & (_rules.c.server == server) & (_rules.c.id == rule_id)
    if stored := change.db.scalar(sa.select(_rules.c.rule).where(chosen)):
        change.db.execute(_rules.delete().where(chosen))
        rule = msgspec.json.decode(stored, type=Rule)
        change.record("expire", client + PAIR + server, wording.describe(rule))
