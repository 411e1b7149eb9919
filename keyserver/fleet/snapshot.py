"""One moment of the fleet, or of a part of it, and the roster that it gives each proxy."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any

import sqlalchemy as sa

from keyserver.fleet.rows import LIVE, Descriptions, Key, Link, Proxy, Rows, Rules
from keyserver.storage import schema
from keyserver.storage.selecting import Names
from modware.errors import SetupError
from modware.protocol import codec
from modware.protocol.control import Roster, RosterClient, RosterServer
from modware.protocol.crypto import sha256
from modware.protocol.rules import Expiry
from modware.protocol.succession import Step

EMPTY_ROSTER = codec.encode(Roster())


def unknown_name(name: str, names: Iterable[str]) -> SetupError:
    spellings = {each.lower(): each for each in names}
    close = difflib.get_close_matches(name.lower(), spellings, 1)
    fix = (
        f"did you mean {spellings[close[0]]}?"
        if close
        else "see `keyserver list`, or enroll it first"
    )
    return SetupError("unknown_name", f"nothing is enrolled as {name!r}; {fix}")


def not_enrolled(db: sa.Connection, name: str) -> SetupError:
    return unknown_name(name, db.scalars(sa.select(schema.proxies.c.name)))


class Fleet:
    def __init__(self, db: sa.Connection, only: Names = None, *, with_secrets: bool = True) -> None:
        """With `only` it holds those proxies, and of their peers just what their rosters say."""
        self.only = None if only is None else set(filter(codec.is_name, only))
        self.addresses: tuple[str, ...] = ()
        self.chain: list[Step] = []
        self.proxies: dict[str, Proxy] = {}
        self.links: dict[str, Link] = {}
        self.keys: dict[bytes, Key] = {}
        self.tokens: dict[bytes, sa.Row[Any]] = {}
        self.timed_rules: dict[tuple[str, str, str], Expiry] = {}
        """By client, server and id."""
        self.rotating: set[str] = set()
        """Those that have been asked for a new key, or have two."""
        self._keys_of: dict[str, list[Key]] = {}
        self._tokens_of: dict[str, list[sa.Row[Any]]] = {}
        self._rules: dict[str, Rules] = {}
        self._rosters: dict[str, tuple[bytes, str]] = {}  # each with its digest
        self.take(Rows(db, self.only, with_secrets))
        if self.only is not None:
            peers = self._rules.keys() - self.only
            descriptions = Descriptions(db, peers, with_secrets)
            for name in peers:
                self._describe(name, descriptions)

    def take(self, rows: Rows) -> set[str] | None:
        """Move on to a moment at which only these rows differ.

        Returns whom that may affect, or None for everybody.
        """
        affected = set(rows.names)
        for name in rows.names:
            before, after = self._rules.get(name, {}), rows.rules.get(name, {})
            shows = self._describe(name, rows)
            for peer in before.keys() | after.keys():
                if shows or before.get(peer) != after.get(peer):
                    affected.add(peer)
            self._set_tokens(name, rows.tokens.get(name, []))
            self._set_rules(name, after)
            self.rotating.discard(name)
            if (proxy := self.proxies.get(name)) and (proxy.rotate or self.has_two_keys(name)):
                self.rotating.add(name)
        self.moment, self.authority = rows.moment, rows.authority
        chain = [Step(row.public_key, row.signature) for row in rows.authority]
        if (rows.addresses, chain) != (self.addresses, self.chain):
            self.addresses, self.chain, self._rosters = rows.addresses, chain, {}
            return None
        for name in affected:
            self._rosters.pop(name, None)
        return affected

    def _describe(self, name: str, source: Descriptions) -> bool:
        """Whether anything has changed."""
        proxy, link, keys = source.proxies.get(name), source.links.get(name), source.keys.get(name)
        before = self.proxies.get(name), self.links.get(name), self._keys_of.get(name)
        _put(self.proxies, name, proxy)
        _put(self.links, name, link)
        _put(self._keys_of, name, keys)
        self.keys.update((key.fingerprint, key) for key in keys or ())  # none is ever deleted
        return before != (proxy, link, keys)

    def _set_tokens(self, name: str, tokens: list[sa.Row[Any]]) -> None:
        for token in self._tokens_of.get(name, ()):
            del self.tokens[bytes.fromhex(token.id)]
        self.tokens.update((bytes.fromhex(token.id), token) for token in tokens)
        _put(self._tokens_of, name, tokens)

    def _set_rules(self, name: str, rules: Rules) -> None:
        """Both ends of a pair list its rules."""
        for peer, pair in self._rules.pop(name, {}).items():
            del self._rules[peer][name]
            for rule_id in pair:
                self.timed_rules.pop((name, peer, rule_id), None)
                self.timed_rules.pop((peer, name, rule_id), None)
        _put(self._rules, name, dict(rules))
        is_server = name in self.proxies and self.proxies[name].role == "server"
        for peer, pair in rules.items():
            self._rules.setdefault(peer, {})[name] = pair
            client, server = (peer, name) if is_server else (name, peer)
            for rule_id, rule in pair.items():
                if rule.expiry:
                    self.timed_rules[client, server, rule_id] = rule.expiry

    @property
    def names(self) -> Collection[str]:
        """The enrolled proxies that it holds in full."""
        return self.proxies.keys() if self.only is None else self.proxies.keys() & self.only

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

    def keys_of(self, name: str) -> list[Key]:
        """Newest first, in whatever state."""
        return self._keys_of.get(name, [])

    def live_keys(self, name: str) -> list[Key]:
        """Newest first. Two during a rotation; none before joining and after revocation."""
        return [key for key in self.keys_of(name) if key.state == LIVE]

    def has_two_keys(self, name: str) -> bool:
        return len(self.live_keys(name)) > 1

    def rules(self, name: str) -> Rules:
        """In the order of the peers' names, so that every process encodes the same roster."""
        is_peer = self.only is not None and name not in self.only and name in self.proxies
        assert not is_peer, f"{name} is not loaded"
        return dict(sorted(self._rules.get(name, {}).items()))

    def has_rules(self, name: str, peer: str) -> bool:
        return peer in self._rules.get(name, ())

    def roster(self, name: str) -> bytes:
        return self._encoded(name)[0]

    def roster_digest(self, name: str) -> str:
        return self._encoded(name)[1]

    def _encoded(self, name: str) -> tuple[bytes, str]:
        if name not in self._rosters:
            own = self.live_keys(name)
            encoded = codec.encode(self._roster(name, own)) if own else EMPTY_ROSTER
            self._rosters[name] = encoded, sha256(encoded).hex()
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


def _put(table: dict[str, Any], name: str, value: object) -> None:
    if value:
        table[name] = value
    else:
        table.pop(name, None)


def with_peers(db: sa.Connection, fleet: Fleet) -> Fleet:
    """Also holds the peers in full, as it takes to know who has confirmed a change."""
    return Fleet(db, fleet.proxies)
