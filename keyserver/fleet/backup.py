"""Backup and restore: one JSON file, which also carries a fleet between SQLite and PostgreSQL."""

import base64
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import sqlalchemy as sa

from keyserver.fleet import authority
from keyserver.fleet import directory as data_dirs
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.rows import LIVE, REVOKED, SELF
from keyserver.fleet.snapshot import Fleet
from keyserver.storage import schema
from keyserver.storage.store import Change
from modware.errors import SetupError, printable
from modware.identity.directory import is_keyserver
from modware.protocol.crypto import sha256
from modware.runtime import files

MAX_BACKUP = 4096 * 2**20
"""Bytes. A proxy takes 3 KiB, and 2 more at each rotation: 100,000 of them fit for 15 years."""

_REPLACED = (schema.proxies, schema.keys, schema.rules, schema.tokens, schema.links)
_SAVED = (*_REPLACED, schema.authority, schema.history)
_KEY_IS_LOCKED = ("passphrase_needed", "pin_needed", "pkcs11_failed")
_Rows = list[dict[str, Any]]


class _Backup(files.Stored, frozen=True):
    schema: str
    addresses: list[str]
    key_files: list[bytes]
    """Oldest first, as they were stored: encrypted if they were."""
    tables: dict[str, _Rows]


class Restored(NamedTuple):
    revived: list[str]
    """The names whose revocation is undone."""
    unknown: list[str]
    """Those whose present key the backup lacks."""
    set_aside: list[Path]
    """Key files of the directory that the backup lacks."""


def backup(data_dir: DataDirectory, path: Path) -> None:
    try:
        authority.present(data_dir, only=())
    except SetupError as error:
        if error.code not in _KEY_IS_LOCKED:  # then it is copied unchecked
            raise
    before = data_dir.ring.contents()  # and again after, in case a rotation comes between
    with data_dir.store.read() as db:
        addresses = db.execute(sa.select(schema.state.c.addresses)).scalar_one().split()
        tables = {t.name: [dict(row) for row in db.execute(t.select()).mappings()] for t in _SAVED}
    keys = list(
        dict.fromkeys([*reversed(before.values()), *reversed(data_dir.ring.contents().values())])
    )
    content = files.dump(_Backup(files.FORMAT, schema.OLDEST_USABLE, addresses, keys, tables))
    files.create(path, content)
    if len(content) > MAX_BACKUP:  # or it would come out only on the day of a restore
        raise SetupError(
            "file_too_large",
            f"{path} is saved, but is larger than `restore` accepts; "
            "copy the KeyServer's directory and dump its database too",
        )


def _rows(saved: _Backup, table: sa.Table, path: Path) -> _Rows:
    def value(column: sa.Column[Any], stored: Any) -> Any:
        kind = column.type.python_type
        if stored is None and column.nullable:
            return None
        if kind is bytes:
            return base64.b64decode(stored, validate=True)
        if not isinstance(stored, kind):
            raise TypeError
        return stored

    try:
        return [
            {c.name: value(c, row[c.name]) for c in table.c} for row in saved.tables[table.name]
        ]
    except (KeyError, TypeError, ValueError):
        raise SetupError(
            "damaged_file", f"{path} is damaged ({table.name}); use another backup"
        ) from None


def _replace(change: Change, table: sa.Table, rows: _Rows) -> None:
    change.db.execute(table.delete())
    if rows:
        change.db.execute(table.insert(), rows)


def _install_keys(data_dir: DataDirectory, key_files: list[bytes]) -> list[Path]:
    """No key is ever deleted here: it may be a later one, which the boxes have pinned."""
    set_aside = []
    for path, content in data_dir.ring.contents().items():
        if content not in key_files:
            set_aside.append(path.with_name(f"set-aside-{sha256(content).hex()[:8]}.pem"))
            with files.explained("rename", path):
                path.replace(set_aside[-1])
    for content in key_files:
        data_dir.ring.add(content)
    return set_aside


def restore(directory: Path, path: Path, actor: str, database: str = "") -> Restored:
    saved = files.load(path, _Backup, "use another backup", MAX_BACKUP)
    saved.tables.setdefault(schema.links.name, [])  # schema 0001 has none
    if not "0001" <= saved.schema <= schema.HEAD:
        raise SetupError("newer_format", f"{path} has schema {saved.schema}; upgrade Modware")
    rows = {table: _rows(saved, table, path) for table in _SAVED}
    chain = [
        row["public_key"] for row in sorted(rows[schema.authority], key=lambda r: r["generation"])
    ]
    if not chain or not saved.key_files:
        raise SetupError("damaged_file", f"{path} holds no KeyServer key; use another backup")
    # One that was unspent then may have been spent since.
    rows[schema.tokens] = [row for row in rows[schema.tokens] if row["used_by"]]
    location = data_dirs.database_of(directory) if is_keyserver(directory) else database
    if database not in ("", location):
        raise SetupError(
            "already_initialised",
            f"{directory} is on another database; with --database give a new --dir",
        )
    data_dir, set_aside = DataDirectory(directory, new_on=location), []
    try:
        with data_dir.store.change(actor) as change:
            before = Fleet(change.db)
            known = {fingerprint.hex(): key for fingerprint, key in before.keys.items()}
            present = [step.public_key for step in before.chain]
            if any(ours != theirs for ours, theirs in zip(present, chain, strict=False)):
                raise SetupError(
                    "wrong_backup", f"{path} is of another KeyServer; restore it into a new --dir"
                )
            # The KeyServer's own key never goes back: boxes have pinned the newer one.
            if len(chain) > len(present):
                _replace(change, schema.authority, rows[schema.authority])
            if not present:
                _replace(change, schema.history, rows[schema.history])
            for row in rows[schema.keys]:  # the passphrase does not go back either
                if (key := known.get(row["fingerprint"])) and key.escrow and row["escrow"]:
                    row["escrow"] = key.escrow
            for table in _REPLACED:
                _replace(change, table, rows[table])
            data_dirs.set_addresses(change, saved.addresses)
            change.record("restore", SELF, printable(path.name))
            try:
                after = Fleet(change.db)
            except (ValueError, msgspec.MsgspecError):
                raise SetupError("damaged_file", f"{path} is damaged; use another backup") from None
            if len(chain) > len(present) or not data_dir.ring.generations():
                set_aside = _install_keys(data_dir, saved.key_files)
        data_dir.mark_ready()
    finally:
        data_dir.store.close()
    live = {fingerprint for fingerprint, key in after.keys.items() if key.state == LIVE}
    revived = {k.name for f, k in before.keys.items() if k.state == REVOKED and f in live}
    held = {name: {key.fingerprint for key in before.live_keys(name)} for name in before.proxies}
    unknown = {name for name, keys in held.items() if keys and not keys & live}
    return Restored(sorted(revived), sorted(unknown), set_aside)
