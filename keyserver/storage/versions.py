"""Which schema a database has, and bringing it up to date.

Two tables hold a version. Alembic keeps the last migration in APPLIED. The other names the oldest
schema whose code can still use the database. It is the only one that schema 0001 knows.
"""

import sqlalchemy as sa

from keyserver.storage import schema
from modware.errors import SetupError

APPLIED = "applied_migration"
_OLDEST_USABLE = "alembic_version"


def _read(db: sa.Connection, table: str) -> str | None:
    if not sa.inspect(db).has_table(table):
        return None
    version: str | None = db.scalar(sa.text(f"SELECT version_num FROM {table}"))
    return version


def _write(db: sa.Connection, table: str, version: str) -> None:
    db.execute(sa.text(f"CREATE TABLE IF NOT EXISTS {table} (version_num VARCHAR(32) PRIMARY KEY)"))
    db.execute(sa.text(f"DELETE FROM {table}"))
    db.execute(sa.text(f"INSERT INTO {table} VALUES (:version)"), {"version": version})


def needs_migration(db: sa.Connection, may_be_empty: bool) -> bool:
    oldest = _read(db, _OLDEST_USABLE)
    if oldest is None and not may_be_empty:
        raise SetupError("no_database", "the database is empty; use `keyserver restore`")
    if oldest is not None and oldest > schema.HEAD:
        raise SetupError("newer_format", f"the database has schema {oldest}; upgrade Modware")
    return (_read(db, APPLIED) or oldest or "") < schema.HEAD


def migrate(db: sa.Connection) -> None:
    """Inside a transaction that keeps other migrations out."""
    from alembic import command
    from alembic.config import Config

    if not needs_migration(db, may_be_empty=True):
        return
    if _read(db, APPLIED) is None and (first := _read(db, _OLDEST_USABLE)):
        _write(db, APPLIED, first)
    config = Config()
    config.set_main_option("script_location", "keyserver.storage:migrations")
    config.attributes["connection"] = db
    command.upgrade(config, schema.HEAD)
    if _read(db, _OLDEST_USABLE) != schema.OLDEST_USABLE:
        _write(db, _OLDEST_USABLE, schema.OLDEST_USABLE)
    if db.scalar(sa.select(schema.state.c.id)) is None:
        db.execute(schema.state.insert().values(id=1, revision=0, addresses=""))
