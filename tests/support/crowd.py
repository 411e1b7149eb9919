"""A large fleet, written straight into the database, as a year of joins would have left it."""

import os
import time

import msgspec

from keyserver.fleet import policy
from keyserver.fleet.rows import LIVE, SELF, Proxy
from keyserver.storage import schema
from modware.protocol.crypto import sha256
from modware.protocol.rules import Rule

_DER_SIZE = 422  # of an RSA-3072 public key. For a proxy that never connects, any bytes will do


def _rows(name, number, der, now):
    role = name.rstrip("0123456789")
    address = "192.0.2.1:5020" if role == "server" else ""  # never dialled
    fingerprint = sha256(der).hex()
    yield schema.proxies, Proxy(name, role, address, "", "", False, False)
    yield schema.keys, (fingerprint, 1000 + number, name, der, LIVE, now, None)
    yield schema.tokens, (os.urandom(8).hex(), name, os.urandom(32), now, fingerprint)
    yield schema.presence, (name, "00", "gone", False, now, "", "")
    for step, action in enumerate(("enroll", "token", "join")):
        yield schema.history, (1000 + 3 * number + step, now, "crowd", action, name, "")
    if role == "client":
        rule, server = Rule("read"), name.replace("client", "server")
        yield schema.rules, (name, server, policy.rule_id(rule), msgspec.json.encode(rule).decode())


def enroll_crowd(site, count, public_keys=()):
    """client0 may read at server0, and so on. The first get these keys. Returns the names."""
    names = [f"{role}{number}" for number in range(count // 2) for role in ("server", "client")]
    tables, now = {}, time.time()
    for number, name in enumerate(names):
        der = public_keys[number] if number < len(public_keys) else os.urandom(_DER_SIZE)
        for table, row in _rows(name, number, der, now):
            tables.setdefault(table, []).append(dict(zip(table.c.keys(), row, strict=True)))
    with site.change() as change:
        for table, rows in tables.items():
            change.db.execute(table.insert(), rows)
        change.record("crowd", SELF)
    if site.data_dir.store.is_shared:
        with site.data_dir.store.write() as db:
            db.exec_driver_sql("ANALYZE")  # as PostgreSQL would have by then
    return names
