"""One moment of the fleet, in memory, and the roster that it gives each proxy."""

import difflib
from collections import defaultdict
from typing import Any, NamedTuple

import msgspec
import sqlalchemy as sa

from keyserver.storage import schema
from modware.errors import SetupError
from modware.protocol import codec
from modware.protocol.control import Roster, RosterClient, RosterServer
from modware.protocol.crypto import sha256
from modware.protocol.rules import Expiry, Rule
from modware.protocol.succession import Step
from modware.protocol.times import LinkTimes

SELF = "keyserver"  # the name of the KeyServer in commands; no proxy may take it
LIVE, RETIRED, REVOKED = "live", "retired", "revoked"
EMPTY_ROSTER = codec.encode(Roster())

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


def revision(db: sa.Connection) -> int:
    return int(db.execute(sa.select(schema.state.c.revision)).scalar_one())


def unknown_name(name: str, names: Any) -> SetupError:
    spellings = {each.lower(): each for each in names}
    close = difflib.get_close_matches(name.lower(), spellings, 1)
    fix = (
        f"did you mean {spellings[close[0]]}?"
        if close
        else "see `keyserver list`, or enroll it first"
    )
    return SetupError("unknown_name", f"nothing is enrolled as {name!r}; {fix}")


class Fleet:
    def __init__(self, db: sa.Connection, *, with_secrets: bool = True) -> None:
        """Without secrets, a wrapped private key or a token's hash is only a placeholder."""

        def select(table: sa.Table, secret: str) -> Any:
            hidden = sa.case((table.c[secret].is_not(None), sa.literal(b"?"))).label(secret)
            return sa.select(*(c if with_secrets or c.name != secret else hidden for c in table.c))

        state = db.execute(sa.select(schema.state)).one()
        self.revision: int = state.revision
        self.addresses: tuple[str, ...] = tuple(state.addresses.split())
        self.authority = db.execute(
            select(schema.authority, "handover").order_by("generation")
        ).all()
        self.chain = [Step(row.public_key, row.signature) for row in self.authority]
        self.proxies = {row[0]: Proxy(*row) for row in db.execute(schema.proxies.select())}
        self.links = {row[0]: Link(*row[1:]) for row in db.execute(schema.links.select())}
        tokens = db.execute(select(schema.tokens, "hash"))
        self.tokens = {bytes.fromhex(row.id): row for row in tokens}
        self.keys: dict[bytes, Key] = {}
        self._live: defaultdict[str, list[Key]] = defaultdict(list)
        newest_first = select(schema.keys, "escrow").order_by(sa.desc("serial"))
        for digest, _, *rest in db.execute(newest_first):
            key = Key(bytes.fromhex(digest), *rest)
            self.keys[key.fingerprint] = key
            if key.state == LIVE:
                self._live[key.name].append(key)
        self._rules: defaultdict[str, dict[str, dict[str, Rule]]] = defaultdict(dict)
        self.timed_rules: dict[tuple[str, str, str], Expiry] = {}
        """By client, server and id."""
        for client, server, rule_id, rule in sorted(map(tuple, db.execute(schema.rules.select()))):
            pair = self._rules[server][client] = self._rules[client].setdefault(server, {})
            pair[rule_id] = _decode_rule(rule)
            if expiry := pair[rule_id].expiry:
                self.timed_rules[client, server, rule_id] = expiry
        self._rosters: dict[str, bytes] = {}

    @property
    def fingerprint(self) -> bytes:
        """Of the KeyServer's present key."""
        if not self.chain:
            raise SetupError("no_database", "the database is empty; use `keyserver restore`")
        return sha256(self.chain[-1].public_key)

    def proxy(self, name: str) -> Proxy:
        if name not in self.proxies:
            raise unknown_name(name, self.proxies)
        return self.proxies[name]

    def link(self, name: str) -> Link:
        return self.links.get(name) or Link()

    def enrolled_addresses(self, name: str) -> list[str]:
        return [*self.proxies[name].address.split(), *self.link(name).more_addresses.split()]

    def dials(self, server: str, client: str) -> bool:
        """A client without an address, as on the server's own network, still dials the server."""
        return self.link(server).dial_out and bool(self.proxies[client].address)

    def live_keys(self, name: str) -> list[Key]:
        """Newest first. Two during a rotation; none before joining and after revocation."""
        return self._live.get(name, [])

    def rules(self, name: str) -> dict[str, dict[str, Rule]]:
        """By the other party's name and the rule's id."""
        return self._rules.get(name, {})

    def roster(self, name: str) -> bytes:
        if name not in self._rosters:
            own = self.live_keys(name)
            self._rosters[name] = codec.encode(self._roster(name, own)) if own else EMPTY_ROSTER
        return self._rosters[name]

    def _roster(self, name: str, own: list[Key]) -> Roster:
        proxy, clients, servers = self.proxies[name], {}, {}
        for other, rules in self.rules(name).items():
            if not (keys := self.live_keys(other)):
                continue
            times = self.link(other).times or None
            if proxy.role == "server":
                address = self.proxies[other].address if self.dials(name, other) else ""
                ders = tuple(key.der for key in keys)
                clients[other] = RosterClient(ders, tuple(rules.values()), address, times)
            else:
                first, *more = self.enrolled_addresses(other) or [self._seen_address(other)]
                fingerprints = tuple(key.fingerprint for key in keys)
                dials_out = self.dials(other, name)
                servers[other] = RosterServer(fingerprints, first, tuple(more), dials_out, times)
        rotate = proxy.rotate and len(own) == 1
        fingerprints, times = tuple(key.fingerprint for key in own), self.link(name).times or None
        return Roster(fingerprints, self.addresses, clients, servers, rotate, times=times)

    def _seen_address(self, server: str) -> str:
        """Of one that dials out, that would be its NAT's."""
        return "" if self.link(server).dial_out else self.proxies[server].seen_address
