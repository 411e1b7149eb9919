"""Indexes, so that a change reads only the rows that it concerns."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    for table, column in (
        ("keys", "serial"),
        ("rules", "server"),
        ("tokens", "name"),
        ("tokens", "expires"),
        ("history", "subject"),
    ):
        op.create_index(f"ix_{table}_{column}", table, [column])
    op.create_index("ix_proxies_lower_name", "proxies", [sa.text("lower(name)")])
    live = sa.text("state = 'live'")
    op.create_index(
        "ix_keys_live_created", "keys", ["created"], sqlite_where=live, postgresql_where=live
    )
