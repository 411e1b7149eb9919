"""Changes to who is enrolled, and under which keys."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa
from cryptography.hazmat.primitives import constant_time

from keyserver.fleet.rows import LIVE, RETIRED, REVOKED, SELF, Link, Proxy
from keyserver.fleet.snapshot import not_enrolled
from keyserver.storage import schema
from keyserver.storage.store import Change
from modware.errors import Refused, SetupError
from modware.protocol.codec import check_name
from modware.protocol.crypto import PublicKey, sha256

_proxies, _keys, _tokens = schema.proxies, schema.keys, schema.tokens
_links = schema.links
_OBSERVED = (schema.presence, schema.reports, schema.revisions, schema.outdated)
"""What is known of a box, and does not pass to the next of its name."""


class Description(NamedTuple):
    """What an operator says of a proxy. None leaves a value as it is. Empty or 0 clears it."""

    addresses: Sequence[str] | None = None
    mac: str | None = None
    heartbeat: float | None = None
    patience: float | None = None
    dial_out: bool | None = None


def find(db: sa.Connection, name: str) -> Proxy | None:
    row = db.execute(_proxies.select().where(_proxies.c.name == check_name(name))).first()
    return Proxy(*row) if row else None


def require(db: sa.Connection, name: str) -> Proxy:
    if proxy := find(db, name):
        return proxy
    raise not_enrolled(db, name)


def spellings(db: sa.Connection, name: str) -> list[str]:
    """The enrolled names that differ from this one at most in letter case."""
    alike = sa.func.lower(_proxies.c.name) == name.lower()
    return list(db.scalars(sa.select(_proxies.c.name).where(alike)))


def _update(change: Change, name: str, **values: Any) -> None:
    change.db.execute(_proxies.update().where(_proxies.c.name == name).values(**values))


def _live(change: Change, name: str) -> list[str]:
    chosen = sa.select(_keys.c.fingerprint).where(_keys.c.name == name, _keys.c.state == LIVE)
    return list(change.db.scalars(chosen.order_by(_keys.c.serial.desc())))


def _end_keys(change: Change, fingerprints: list[str], state: str) -> None:
    chosen = _keys.c.fingerprint.in_(fingerprints)
    change.db.execute(_keys.update().where(chosen).values(state=state, escrow=None))


def _void_tokens(change: Change, name: str) -> None:
    change.db.execute(_tokens.delete().where(_tokens.c.name == name))


def _add_key(change: Change, name: str, key: PublicKey, escrow: bytes | None) -> None:
    fingerprint, db = key.fingerprint.hex(), change.db
    if state := db.scalar(sa.select(_keys.c.state).where(_keys.c.fingerprint == fingerprint)):
        was = (
            "is already enrolled"
            if state == LIVE
            else f"was {state} and can never be enrolled again"
        )
        raise Refused("key_reused", f"this key {was}; join into an empty keys directory")
    serial = (db.scalar(sa.select(sa.func.max(_keys.c.serial))) or 0) + 1
    row = {"public_key": key.der, "state": LIVE, "created": change.now, "escrow": escrow}
    db.execute(_keys.insert().values(fingerprint=fingerprint, serial=serial, name=name, **row))


def register(change: Change, name: str, role: str, description: Description, replace: bool) -> None:
    """The first half of enrolling: `issue_token` or `install_key` follows."""
    if name == SELF:
        raise SetupError("bad_name", f"{SELF} is the KeyServer's own name; choose another")
    proxy = find(change.db, name)
    if proxy is None:
        row = Proxy(name, role, "", "", "", rotate=False, revoked=False)
        change.db.execute(_proxies.insert().values(row._asdict()))
        change.db.execute(_links.delete().where(_links.c.name == name))  # 0.1.0 leaves them
    elif proxy.role != role:
        raise SetupError(
            "wrong_role", f"{name} is a {proxy.role}; choose another name, or `keyserver remove` it"
        )
    elif _live(change, name) and not replace:
        raise SetupError(
            "name_taken", f"{name} is already enrolled; add --replace to give its name to a new box"
        )
    _void_tokens(change, name)
    change.record("enroll" if proxy is None else "re-enroll", name, role)
    describe(change, name, description)


def describe(change: Change, name: str, wanted: Description) -> bool:
    """Whether anything has changed."""
    proxy, (address, *more) = require(change.db, name), wanted.addresses or [""]
    row = change.db.execute(_links.select().where(_links.c.name == name)).first()
    link = Link(*row[1:]) if row else Link()
    if proxy.role != "server" and (wanted.mac or wanted.dial_out or more):
        raise SetupError(
            "wrong_role",
            f"{name} is a client; only servers take --mac, --dial-out or more than one --address",
        )
    values = wanted._asdict()
    if values.pop("addresses") is not None:
        values |= {"address": address, "more_addresses": " ".join(more)}
    present = proxy._asdict() | link._asdict()
    new = {k: v for k, v in values.items() if v is not None and v != present[k]}
    if own := {k: v for k, v in new.items() if k in Proxy._fields}:
        _update(change, name, **own, **({"seen_address": ""} if "address" in own else {}))
    if (changed := link._replace(**{k: v for k, v in new.items() if k not in own})) != link:
        change.db.execute(_links.delete().where(_links.c.name == name))
        if changed != Link():
            change.db.execute(_links.insert().values(name=name, **changed._asdict()))
    if new:
        change.record("set", name, " ".join(f"{k}={v}" for k, v in new.items()))
    return bool(new)


def seen_at(change: Change, name: str, address: str) -> None:
    proxy = find(change.db, name)
    if proxy and not proxy.address and proxy.seen_address != address:
        _update(change, name, seen_address=address)
        change.record("seen", name, address)


def issue_token(change: Change, name: str, lifetime: float) -> tuple[bytes, bytes]:
    """The id and the secret. Only the secret's hash is kept."""
    token_id, secret = os.urandom(8), os.urandom(32)
    row = {"name": name, "hash": sha256(secret), "expires": change.now + lifetime}
    change.db.execute(_tokens.insert().values(id=token_id.hex(), **row))
    change.record("token", name, f"good for {lifetime:g} s")
    return token_id, secret


def install_key(change: Change, name: str, key: PublicKey, escrow: bytes | None = None) -> None:
    """Give a name to a new box. The keys of the box before it are revoked."""
    old = _live(change, name)
    _add_key(change, name, key, escrow)
    _end_keys(change, old, REVOKED)
    _update(change, name, revoked=False, rotate=False)
    for table in _OBSERVED:
        change.db.execute(table.delete().where(table.c.name == name))
    detail = f"key {key.fingerprint.hex()}" + (", escrowed" if escrow else "")
    change.record("join", name, detail + "".join(f", revoking {each}" for each in old))


def join(change: Change, token_id: bytes, secret: bytes, key: PublicKey) -> Proxy:
    """Spend a token. The key that spent it may repeat this, in case it missed the answer."""
    chosen = _tokens.c.id == token_id.hex()
    token = change.db.execute(_tokens.select().where(chosen)).first()
    if token is None or not constant_time.bytes_eq(token.hash, sha256(secret)):
        raise Refused("unknown_token", UNKNOWN_TOKEN)
    check_usable(token, key.fingerprint, change.now)
    if token.used_by is None:
        install_key(change, token.name, key)
        change.db.execute(_tokens.update().where(chosen).values(used_by=key.fingerprint.hex()))
    return require(change.db, token.name)


UNKNOWN_TOKEN = "the token is unknown or withdrawn; get a new one with `keyserver enroll`"


def check_usable(token: Any, fingerprint: bytes, now: float) -> None:
    if token.used_by not in (None, fingerprint.hex()):
        raise Refused(
            "token_used",
            "another key has used this token; get a new one with `keyserver enroll --replace`",
        )
    if token.used_by is None and now >= token.expires:
        raise Refused(
            "token_expired", "the token has expired; get a new one with `keyserver enroll`"
        )


def revoke(change: Change, name: str) -> None:
    """Its rules stay, for the box that is enrolled under the name next."""
    proxy, live = require(change.db, name), _live(change, name)
    pending = change.db.execute(_tokens.select().where(_tokens.c.name == name)).first()
    if live or pending or not proxy.revoked:
        _end_keys(change, live, REVOKED)
        _void_tokens(change, name)
        _update(change, name, revoked=True, rotate=False)
        change.record("revoke", name, " ".join(live))


def remove(change: Change, name: str) -> None:
    revoke(change, name)
    rules = schema.rules
    change.db.execute(rules.delete().where((rules.c.client == name) | (rules.c.server == name)))
    for table in (*_OBSERVED, _links, _proxies):
        change.db.execute(table.delete().where(table.c.name == name))
    change.record("remove", name)


def ask_to_rotate(change: Change, name: str, if_newest: bytes | None = None) -> None:
    """`if_newest` makes this a no-op when another replica has got there first."""
    proxy, live = require(change.db, name), _live(change, name)
    if if_newest and live != [if_newest.hex()]:
        return
    if not live:
        raise SetupError("no_key", f"{name} has no key to rotate; enroll it and let it join")
    if not proxy.rotate:
        _update(change, name, rotate=True)
        change.record("rotate", name, "key age" if if_newest else "")


def accept_new_key(
    change: Change, name: str, current: bytes, key: PublicKey, escrow: bytes | None
) -> None:
    """Only when asked for, and only from the holder of the one live key."""
    if require(change.db, name).rotate and _live(change, name) == [current.hex()]:
        _add_key(change, name, key, escrow)
        _update(change, name, rotate=False)
        change.record("new key", name, key.fingerprint.hex())


def retire(change: Change, name: str, fingerprint: bytes, why: str) -> None:
    if fingerprint.hex() in _live(change, name)[1:]:
        _end_keys(change, [fingerprint.hex()], RETIRED)
        change.record("retire key", name, f"{fingerprint.hex()}, {why}")
