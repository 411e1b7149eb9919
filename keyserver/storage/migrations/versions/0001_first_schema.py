"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_TEXT, _BYTES, _FLAG = sa.Text(), sa.LargeBinary(), sa.Boolean()
_TIME: sa.Double[float] = sa.Double()
_TABLES: dict[str, dict[str, sa.types.TypeEngine]] = {  # type: ignore[type-arg]
    # A star marks the primary key, and a question mark a column that may be null.
    "state": {"*id": sa.Integer(), "revision": sa.BigInteger(), "addresses": _TEXT},
    "authority": {
        "*generation": sa.Integer(), "public_key": _BYTES, "signature": _BYTES, "created": _TIME,
        "?handover": _BYTES,
    },
    "proxies": {
        "*name": _TEXT, "role": _TEXT, "address": _TEXT, "seen_address": _TEXT, "mac": _TEXT,
        "rotate": _FLAG, "revoked": _FLAG,
    },
    "keys": {
        "*fingerprint": _TEXT, "serial": sa.BigInteger(), "name": _TEXT, "public_key": _BYTES,
        "state": _TEXT, "created": _TIME, "?escrow": _BYTES,
    },
    "rules": {"*client": _TEXT, "*server": _TEXT, "*id": _TEXT, "rule": _TEXT},
    "tokens": {"*id": _TEXT, "name": _TEXT, "hash": _BYTES, "expires": _TIME, "?used_by": _TEXT},
    "history": {
        "*id": sa.BigInteger(), "time": _TIME, "actor": _TEXT, "action": _TEXT, "subject": _TEXT,
        "detail": _TEXT,
    },
    "presence": {
        "*name": _TEXT, "*lane": _TEXT, "replica": _TEXT, "connected": _FLAG,
        "last_contact": _TIME, "digest": _TEXT, "needs": _TEXT,
    },
    "replicas": {"*id": _TEXT, "heartbeat": _TIME},
}  # fmt: skip


def upgrade() -> None:
    for table, columns in _TABLES.items():
        op.create_table(
            table,
            *(
                sa.Column(
                    name.lstrip("*?"),
                    kind,
                    primary_key=name[0] == "*",
                    nullable=name[0] == "?",
                    autoincrement=False,
                )
                for name, kind in columns.items()
            ),
        )
    op.create_index("ix_keys_name", "keys", ["name"])
