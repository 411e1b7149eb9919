"""The database: opening and migrating it, and the three kinds of transaction."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from keyserver.storage import schema, versions
from modware.errors import SetupError
from modware.runtime import files

_LOCK_WAIT = 10  # seconds
_MIGRATION_LOCK = 0x4D4F4457
_POSTGRES_OPTIONS = {
    "connect_timeout": 3,
    "tcp_user_timeout": 5000,
    "keepalives_idle": 5,
    # A replica or command that freezes while it holds the lock must not freeze the others.
    "options": f"-c lock_timeout={_LOCK_WAIT}s -c idle_in_transaction_session_timeout=8s",
}


def _sqlite(path: Path, read_only: bool) -> sa.Engine:
    engine = sa.create_engine(
        sa.URL.create("sqlite", database=str(path)),
        connect_args={"timeout": _LOCK_WAIT},
        hide_parameters=True,
    )

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        connection.isolation_level = None  # the driver would not begin a transaction for reads
        writing = ("journal_mode=WAL", "synchronous=FULL", "secure_delete=ON")
        for pragma in ("query_only=ON",) if read_only else writing:
            connection.execute(f"PRAGMA {pragma}")

    with files.explained("read", path):
        opened = path.stat()

    @sa.event.listens_for(engine, "checkout")
    def still_there(*_: object) -> None:
        """SQLite would go on reading a deleted file, in which nobody can revoke anything."""
        with contextlib.suppress(OSError):
            if os.path.samestat(opened, path.stat()):
                return
        raise SetupError(
            "database_error", f"{path} was deleted or replaced; restart `keyserver serve`"
        )

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        reading = connection.get_execution_options().get("reading")
        connection.exec_driver_sql("BEGIN" if reading else "BEGIN IMMEDIATE")

    return engine


def _postgres(url: str) -> sa.Engine:
    if url.count("@") > 1:  # the rest of the password would be taken for a host, and printed
        raise SetupError(
            "bad_database", "the URL has two @ signs; write one in a name or password as %40"
        )
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.get_backend_name() not in ("postgresql", "postgres"):
        raise SetupError(
            "bad_database", "that is not a PostgreSQL URL; write postgresql://USER@HOST/DATABASE"
        )
    try:
        return sa.create_engine(
            parsed.set(drivername="postgresql+psycopg"),
            connect_args={k: v for k, v in _POSTGRES_OPTIONS.items() if k not in parsed.query},
            pool_pre_ping=True,
            hide_parameters=True,
        )
    except ImportError:
        raise SetupError(
            "missing_extra",
            "PostgreSQL support is not installed; install Modware with the extra [postgres]",
        ) from None


class Change:
    """A transaction that alters the fleet. Changes run one at a time, across all replicas."""

    def __init__(self, db: sa.Connection, actor: str) -> None:
        self.db, self._actor = db, actor
        self.now = time.time()
        self.recorded = False

    def record(self, action: str, subject: str, detail: str = "") -> None:
        """A change that records nothing in the history is rolled back.

        Replicas load again only the proxies that `subject` names: see `fleet/changes.py`.
        """
        last = self.db.scalar(sa.select(sa.func.max(schema.history.c.id))) or 0
        row = {"actor": self._actor, "action": action, "subject": subject, "detail": detail}
        self.db.execute(schema.history.insert().values(id=last + 1, time=self.now, **row))
        self.recorded = True


class Store:
    """Every method blocks, and may be called from any thread."""

    def __init__(
        self, location: Path | str, *, create: bool = False, read_only: bool = False
    ) -> None:
        """`location` is a SQLite file or a PostgreSQL URL."""
        self.is_shared = isinstance(location, str)
        if isinstance(location, str):
            self.engine = _postgres(location)
            if read_only:
                self.engine.update_execution_options(postgresql_readonly=True)
        else:
            if not location.exists():
                if not create:
                    raise SetupError(
                        "no_database", f"{location} is missing; use `keyserver restore`"
                    )
                files.create(location, b"")  # SQLite copies this mode and owner to its journals
            self.engine = _sqlite(location, read_only)
        self._migrate(create, read_only)

    def close(self) -> None:
        self.engine.dispose()

    @contextlib.contextmanager
    def _transaction(self, **options: Any) -> Iterator[sa.Connection]:
        try:
            with self.engine.connect().execution_options(**options) as db:
                yield db
                db.commit()
        except sa.exc.SQLAlchemyError as error:
            cause = str(getattr(error, "orig", None) or type(error).__name__).partition("\n")[0]
            fix = "that it runs and can be reached" if self.is_shared else "its owner and the disk"
            raise SetupError(
                "database_error", f"the database failed: {cause}; check {fix}"
            ) from None

    def read(self) -> contextlib.AbstractContextManager[sa.Connection]:
        """Sees one moment of the database."""
        if self.is_shared:
            return self._transaction(isolation_level="REPEATABLE READ")
        return self._transaction(reading=True)

    def write(self) -> contextlib.AbstractContextManager[sa.Connection]:
        """For what no roster depends on."""
        return self._transaction()

    @contextlib.contextmanager
    def change(self, actor: str) -> Iterator[Change]:
        with self.write() as db:
            db.execute(schema.state.update().values(revision=schema.state.c.revision + 1))
            change = Change(db, actor)
            yield change
            if not change.recorded:
                db.rollback()

    def _migrate(self, create: bool, read_only: bool) -> None:
        with self.read() as db:
            if not versions.needs_migration(db, may_be_empty=create):
                return
        if read_only:
            raise SetupError(
                "older_format", "the database is of an older version; run `keyserver list` once"
            )
        with self.write() as db:
            if self.is_shared:
                db.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            versions.migrate(db)
