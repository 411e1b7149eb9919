"""The tables as they are today. Every change here needs a migration, and a new HEAD.

Replicas upgrade one at a time, so a migration should only add tables and indexes, which older code
ignores. One that cannot must also raise OLDEST_USABLE, and older code then refuses the database.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    func,
    text,
)

HEAD = "0005"
OLDEST_USABLE = "0001"
"""Code of this schema can still use the database, and read its backups."""
metadata = MetaData()

state = Table(
    "state",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),  # one row
    Column("revision", BigInteger, nullable=False),  # moves with every change; replicas poll it
    Column("addresses", Text, nullable=False),  # separated by spaces
)

authority = Table(  # the KeyServer's own keys
    "authority",
    metadata,
    Column("generation", Integer, primary_key=True, autoincrement=False),
    Column("public_key", LargeBinary, nullable=False),
    Column("signature", LargeBinary, nullable=False),  # by the key before
    Column("created", Double, nullable=False),
    Column("handover", LargeBinary),  # the key file, wrapped for replicas that hold the key before
)

proxies = Table(
    "proxies",
    metadata,
    Column("name", Text, primary_key=True),
    Column("role", Text, nullable=False),
    Column("address", Text, nullable=False),
    Column("seen_address", Text, nullable=False),  # where a server said that it listens
    Column("mac", Text, nullable=False),
    Column("rotate", Boolean, nullable=False),
    Column("revoked", Boolean, nullable=False),
)
Index("ix_proxies_lower_name", func.lower(proxies.c.name))

links = Table(  # only of proxies that have declared something
    "links",
    metadata,
    Column("name", Text, primary_key=True),
    Column("heartbeat", Double, nullable=False),  # seconds, or 0 for the default
    Column("patience", Double, nullable=False),
    Column("dial_out", Boolean, nullable=False),
    Column("more_addresses", Text, nullable=False),  # separated by spaces
)

revisions = Table(  # of the protocol, as each proxy last stated it
    "revisions",
    metadata,
    Column("name", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
)

outdated = Table(  # proxies of revision 0, for replicas of schema 0002
    "outdated",
    metadata,
    Column("name", Text, primary_key=True),
)

keys = Table(  # rows are never deleted, so that a key can never be enrolled twice
    "keys",
    metadata,
    Column("fingerprint", Text, primary_key=True),
    Column("serial", BigInteger, nullable=False, index=True),  # orders keys, whatever clocks did
    Column("name", Text, nullable=False, index=True),
    Column("public_key", LargeBinary, nullable=False),
    Column("state", Text, nullable=False),  # live, retired or revoked
    Column("created", Double, nullable=False),
    Column("escrow", LargeBinary),
)
IS_LIVE = text("keys.state = 'live'")
"""A query uses the index below only if it says this in just these words."""
Index("ix_keys_live_created", keys.c.created, sqlite_where=IS_LIVE, postgresql_where=IS_LIVE)

rules = Table(
    "rules",
    metadata,
    Column("client", Text, primary_key=True),
    Column("server", Text, primary_key=True, index=True),
    Column("id", Text, primary_key=True),
    Column("rule", Text, nullable=False),  # JSON
)

tokens = Table(
    "tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False, index=True),
    Column("hash", LargeBinary, nullable=False),
    Column("expires", Double, nullable=False, index=True),
    Column("used_by", Text),  # a fingerprint
)

history = Table(
    "history",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("time", Double, nullable=False),
    Column("actor", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("subject", Text, nullable=False, index=True),
    Column("detail", Text, nullable=False),
)

presence = Table(
    "presence",
    metadata,
    Column("name", Text, primary_key=True),
    Column("lane", Text, primary_key=True),
    Column("replica", Text, nullable=False),
    Column("connected", Boolean, nullable=False),
    Column("last_contact", Double, nullable=False),
    Column("digest", Text, nullable=False),  # of the roster that it confirmed
    Column("needs", Text, nullable=False),  # fingerprints, separated by spaces
)

reports = Table(  # the latest of each lane in `presence`
    "reports",
    metadata,
    Column("name", Text, primary_key=True),
    Column("lane", Text, primary_key=True),
    Column("received", Double, nullable=False),
    Column("report", Text, nullable=False),  # JSON
)

replicas = Table(
    "replicas",
    metadata,
    Column("id", Text, primary_key=True),
    Column("heartbeat", Double, nullable=False),
)
