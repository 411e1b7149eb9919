"""The KeyServer's directory.

keyserver.json     where the database is
keyserver.db       the database, unless it is PostgreSQL
private-N.pem      the KeyServer's own key
succession.json    its earlier public keys, each signing the next, in case the database is lost
"""

from pathlib import Path

import sqlalchemy as sa

from keyserver.fleet.rows import SELF
from keyserver.fleet.snapshot import Fleet
from keyserver.storage import schema
from keyserver.storage.selecting import Names
from keyserver.storage.store import Change, Store
from modware.errors import SetupError
from modware.identity import keyfile
from modware.identity.directory import is_enrolled, is_keyserver
from modware.identity.keyring import KeyRing
from modware.runtime import files


class _Location(files.Stored, frozen=True):
    database: str = ""


def database_of(path: Path) -> str:
    return files.load(path / "keyserver.json", _Location, "restore it").database


class DataDirectory:
    def __init__(
        self,
        path: Path,
        passphrase: bytes | None = None,
        *,
        new_on: str | None = None,
        read_only: bool = False,
    ) -> None:
        """`new_on` makes a new one, on that PostgreSQL URL or on SQLite if it is empty.

        A new one exists only after `mark_ready`, so an interrupted start can be repeated.
        """
        self.path, self.passphrase = path, passphrase
        if new_on is not None:
            if is_enrolled(path):
                raise SetupError(
                    "already_enrolled", f"{path} holds a proxy's keys; choose another --dir"
                )
            files.make_directory(path)
            self._database = new_on
        elif is_keyserver(path):
            self._database = database_of(path)
        else:
            raise SetupError(
                "no_keyserver",
                f"{path} holds no KeyServer; give its directory with --dir, "
                "or run: keyserver init --address HOST:5020",
            )
        location = self._database or path / "keyserver.db"
        self.store = Store(location, create=new_on is not None, read_only=read_only)
        self.ring = KeyRing(path, passphrase)

    def mark_ready(self) -> None:
        files.replace(
            self.path / "keyserver.json", files.dump(_Location(files.FORMAT, self._database))
        )

    def load_keys(self) -> None:
        """Fails unless the passphrase, or the lack of one, is that of the key files."""
        self.ring.load()
        for path, content in self.ring.contents().items():
            self.require_encrypted(content, path)

    def require_encrypted(self, content: bytes, source: object) -> None:
        """A stray passphrase would lock the next key away from a `serve` that runs without it."""
        if self.passphrase and keyfile.is_plain(content):
            raise SetupError(
                "not_encrypted",
                f"a passphrase is given, but {source} is not encrypted; "
                "give none, or encrypt it with `keyserver passphrase`",
            )

    def fleet(self, only: Names = None) -> Fleet:
        with self.store.read() as db:
            return Fleet(db, only)


def set_addresses(change: Change, addresses: list[str]) -> bool:
    text = " ".join(dict.fromkeys(addresses))
    if change.db.scalar(sa.select(schema.state.c.addresses)) == text:
        return False
    change.db.execute(schema.state.update().values(addresses=text))
    change.record("set", SELF, f"addresses={text}")
    return True


def initialise(
    path: Path,
    addresses: list[str],
    actor: str,
    *,
    database: str = "",
    passphrase: bytes | None = None,
    pkcs11: str | None = None,
) -> DataDirectory:
    if is_keyserver(path):
        raise SetupError(
            "already_initialised",
            f"{path} already holds a KeyServer; choose another --dir, "
            f"or change its addresses with: keyserver set {SELF} --address HOST:PORT",
        )
    data_dir = DataDirectory(path, passphrase, new_on=database)
    data_dir.load_keys()
    if (fleet := data_dir.fleet(only=())).chain and fleet.fingerprint not in data_dir.ring.keys:
        raise SetupError(
            "already_initialised",
            "that database belongs to another KeyServer; to add a replica, copy its directory",
        )
    key = data_dir.ring.first(pkcs11).public
    with data_dir.store.change(actor) as change:
        if not fleet.chain:
            row = {"generation": 1, "public_key": key.der, "signature": b"", "created": change.now}
            change.db.execute(schema.authority.insert().values(row))
            change.record("init", SELF, key.fingerprint.hex())
        set_addresses(change, addresses)
    data_dir.mark_ready()
    return data_dir
