"""What the database holds on some proxies, or on all, and on the KeyServer itself."""

from collections import defaultdict
from typing import Any, NamedTuple

import msgspec
import sqlalchemy as sa

from keyserver.storage import schema
from keyserver.storage.selecting import Names, named
from modware.protocol.rules import Rule
from modware.protocol.times import LinkTimes

SELF = "keyserver"  # the name of the KeyServer in commands; no proxy may take it
LIVE, RETIRED, REVOKED = "live", "retired", "revoked"

Rules = dict[str, dict[str, Rule]]
"""By the other party's name and the rule's id."""

_decode_rule = msgspec.json.Decoder(Rule).decode


class Key(NamedTuple):
    fingerprint: bytes
    name: str
    der: bytes
    state: str
    created: float
    escrow: bytes | None

    def __repr__(self) -> str:
        return f"Key({self.name}, {self.fingerprint.hex()[:16]})"


class Proxy(NamedTuple):
    name: str
    role: str
    address: str
    seen_address: str
    mac: str
    rotate: bool
    revoked: bool


class Link(NamedTuple):
    heartbeat: float = 0.0
    patience: float = 0.0
    dial_out: bool = False
    more_addresses: str = ""

    @property
    def times(self) -> LinkTimes:
        return LinkTimes(self.heartbeat, self.patience)


class Moment(NamedTuple):
    """The last entry's time tells this database from a restored one that counts the same."""

    revision: int
    entry: int
    time: float


def revision(db: sa.Connection) -> int:
    return int(db.execute(sa.select(schema.state.c.revision)).scalar_one())


def moment(db: sa.Connection) -> Moment:
    history = schema.history.c
    last = sa.select(history.id, history.time).order_by(history.id.desc()).limit(1)
    entry, time = db.execute(last).first() or (0, 0.0)
    return Moment(revision(db), entry, time)


def _select(table: sa.Table, secret: str, with_secrets: bool) -> sa.Select[Any]:
    """Without secrets, a wrapped private key or a token's hash is only a placeholder."""
    if with_secrets:
        return table.select()
    hidden = sa.case((table.c[secret].is_not(None), sa.literal(b"?"))).label(secret)
    return sa.select(*(hidden if column.name == secret else column for column in table.c))


class Descriptions:
    """All that a roster says of a peer."""

    def __init__(self, db: sa.Connection, names: Names, with_secrets: bool = True) -> None:
        proxies = named(db, schema.proxies.select(), schema.proxies.c.name, names)
        self.proxies = {row[0]: Proxy(*row) for row in proxies}
        links = named(db, schema.links.select(), schema.links.c.name, names)
        self.links = {row[0]: Link(*row[1:]) for row in links}
        self.keys: defaultdict[str, list[Key]] = defaultdict(list)
        """Newest first."""
        keys = _select(schema.keys, "escrow", with_secrets).order_by(sa.desc("serial"))
        for digest, _, name, *rest in named(db, keys, schema.keys.c.name, names):
            self.keys[name].append(Key(bytes.fromhex(digest), name, *rest))


class Rows(Descriptions):
    def __init__(self, db: sa.Connection, names: Names, with_secrets: bool = True) -> None:
        super().__init__(db, names, with_secrets)
        self.moment = moment(db)
        addresses = db.execute(sa.select(schema.state.c.addresses)).scalar_one()
        self.addresses: tuple[str, ...] = tuple(addresses.split())
        authority = _select(schema.authority, "handover", with_secrets).order_by("generation")
        self.authority = db.execute(authority).all()
        self.tokens: defaultdict[str, list[sa.Row[Any]]] = defaultdict(list)
        tokens = _select(schema.tokens, "hash", with_secrets)
        for token in named(db, tokens, schema.tokens.c.name, names):
            self.tokens[token.name].append(token)
        self.rules: defaultdict[str, Rules] = defaultdict(dict)
        table = schema.rules
        ends = (table.c.client,) if names is None else (table.c.client, table.c.server)
        found = {tuple(row) for end in ends for row in named(db, table.select(), end, names)}
        for client, server, rule_id, rule in sorted(found):
            pair = self.rules[server][client] = self.rules[client].setdefault(server, {})
            pair[rule_id] = _decode_rule(rule)
        self.names = {*self.proxies, *self.keys, *self.links} if names is None else set(names)
        """A name that has no rows is one that was removed."""
