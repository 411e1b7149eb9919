"""What the first release stores, spelt out without Modware's own code.

Every later version must read these. So never edit a template: give the new format a number and a
template of its own. The keys are made at test time.
"""

import base64
import contextlib
import hashlib
import json
import sqlite3
import time
from pathlib import Path

import msgpack
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from keyserver.fleet.directory import DataDirectory
from keyserver.storage import schema, versions
from modware.errors import SetupError
from modware.identity import keyfile
from modware.identity.directory import Identity
from modware.runtime import files
from tests.support.admin import newest_key
from tests.support.master import failure, write
from tests.support.tools import HOST, key, until

SCHEMA_0001 = """
CREATE TABLE alembic_version (version_num VARCHAR(32) NOT NULL PRIMARY KEY);
INSERT INTO alembic_version VALUES ('0001');
CREATE TABLE state (id INTEGER NOT NULL PRIMARY KEY, revision BIGINT NOT NULL,
    addresses TEXT NOT NULL);
CREATE TABLE authority (generation INTEGER NOT NULL PRIMARY KEY, public_key BLOB NOT NULL,
    signature BLOB NOT NULL, created DOUBLE NOT NULL, handover BLOB);
CREATE TABLE proxies (name TEXT NOT NULL PRIMARY KEY, role TEXT NOT NULL, address TEXT NOT NULL,
    seen_address TEXT NOT NULL, mac TEXT NOT NULL, rotate BOOLEAN NOT NULL,
    revoked BOOLEAN NOT NULL);
CREATE TABLE keys (fingerprint TEXT NOT NULL PRIMARY KEY, serial BIGINT NOT NULL,
    name TEXT NOT NULL, public_key BLOB NOT NULL, state TEXT NOT NULL, created DOUBLE NOT NULL,
    escrow BLOB);
CREATE INDEX ix_keys_name ON keys (name);
CREATE TABLE rules (client TEXT NOT NULL, server TEXT NOT NULL, id TEXT NOT NULL,
    rule TEXT NOT NULL, PRIMARY KEY (client, server, id));
CREATE TABLE tokens (id TEXT NOT NULL PRIMARY KEY, name TEXT NOT NULL, hash BLOB NOT NULL,
    expires DOUBLE NOT NULL, used_by TEXT);
CREATE TABLE history (id BIGINT NOT NULL PRIMARY KEY, time DOUBLE NOT NULL, actor TEXT NOT NULL,
    action TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL);
CREATE TABLE presence (name TEXT NOT NULL, lane TEXT NOT NULL, replica TEXT NOT NULL,
    connected BOOLEAN NOT NULL, last_contact DOUBLE NOT NULL, digest TEXT NOT NULL,
    needs TEXT NOT NULL, PRIMARY KEY (name, lane));
CREATE TABLE replicas (id TEXT NOT NULL PRIMARY KEY, heartbeat DOUBLE NOT NULL);
"""
RULE = {
    "access": "all",
    "devices": ["pump"],
    "units": [[1, 2]],
    "functions": [[6, 6]],
    "addresses": [[0, 9]],
    "signed": True,
}
TOKEN_ID, SECRET, PASSPHRASE = b"token-id", bytes(range(32)), b"correct horse"


def der(name):
    return key(name).public.der


def digest(data):
    return hashlib.sha256(data).digest()


def as_json(value):
    return json.dumps(value, default=lambda data: base64.b64encode(data).decode()).encode()


def armour(title, body):
    return f"-----BEGIN {title}-----\n{base64.b64encode(body).decode()}\n-----END {title}-----\n"


def encrypted_1(name):
    title, salt, nonce = "MODWARE ENCRYPTED PRIVATE KEY 1", b"s" * 16, b"n" * 12
    secret = hashlib.scrypt(PASSPHRASE, salt=salt, n=32768, r=8, p=3, dklen=32, maxmem=2**26)
    sealed = AESGCM(secret).encrypt(nonce, key(name).pem(), title.encode())
    return armour(title, salt + nonce + sealed).encode()


def token_1(site):
    fields = {"id": TOKEN_ID, "secret": SECRET, "name": "new"}
    body = msgpack.packb(
        fields | {"keyserver": digest(der("keyserver")), "addresses": [address(site, "keyserver")]}
    )
    return "mw1_" + base64.urlsafe_b64encode(body + digest(body)[:4]).decode().rstrip("=")


def address(site, name):
    return f"{HOST}:{site.ports[name]}"


def tables_0001(site):
    """The KeyServer's key has gone from key("keyserver") to key("successor") on another replica."""
    now, old = time.time(), load_pem_private_key(key("keyserver").pem(), None)
    pss, secret = padding.PSS(padding.MGF1(SHA256()), 32), b"k" * 32
    oaep = padding.OAEP(padding.MGF1(SHA256()), SHA256(), b"modware/1 key for replica\0")
    signature = old.sign(b"modware/1 succession\0" + der("successor"), pss, SHA256())
    handover = old.public_key().encrypt(secret, oaep)
    handover += AESGCM(secret).encrypt(bytes(12), key("successor").pem(), None)

    def rows(columns, *values):
        return [dict(zip(columns.split(), row, strict=True)) for row in values]

    return {
        "authority": rows(
            "generation public_key signature created handover",
            (1, der("keyserver"), b"", now, None),
            (2, der("successor"), signature, now, handover),
        ),
        "proxies": rows(
            "name role address seen_address mac rotate revoked",
            ("gone", "client", "", "", "", False, True),
            ("hmi", "client", "", "", "", False, False),
            ("new", "client", "", "", "", False, False),
            ("plc1", "server", address(site, "plc1"), "", "", False, False),
        ),
        "keys": rows(
            "fingerprint serial name public_key state created escrow",
            (digest(der("gone")).hex(), 1, "gone", der("gone"), "revoked", now, None),
            (digest(der("hmi")).hex(), 2, "hmi", der("hmi"), "live", now, None),
            (digest(der("plc1")).hex(), 3, "plc1", der("plc1"), "live", now, key("plc1").pem()),
        ),
        "rules": rows("client server id rule", ("hmi", "plc1", "0123abcd", json.dumps(RULE))),
        "tokens": rows(
            "id name hash expires used_by",
            (TOKEN_ID.hex(), "new", digest(SECRET), now + 3600, None),
        ),
        "history": rows("id time actor action subject detail", (1, now, "a", "init", "b", "")),
    }


def write_files(path, contents):
    for name, content in contents.items():
        files.make_directory((path / name).parent)
        files.create(path / name, content if isinstance(content, bytes) else as_json(content))


def keys_directories_1(site):
    def directory(name, role):
        identity = {"format": 1, "name": name, "role": role, "keyserver_key": der("keyserver")}
        identity |= {"keyservers": keyservers, "escrow": role == "server", "token": b""}
        return {f"{name}/identity.json": identity, f"{name}/private-1.pem": key(name).pem()}

    def roster(name, **peers):
        own = {"type": "roster", "own": [digest(der(name))], "keyservers": keyservers}
        return {f"{name}/roster.json": {"format": 1, "roster": own | peers}}

    keyservers, plc1 = [address(site, "keyserver")], digest(der("plc1"))
    peer = {"format": 1, "name": "plc1", "key": der("plc1"), "ip": HOST, "mac": ""}
    return {
        **directory("hmi", "client"),
        **roster(
            "hmi", servers={"plc1": {"fingerprints": [plc1], "address": address(site, "plc1")}}
        ),
        f"hmi/peers/{plc1.hex()}.json": peer,
        **directory("plc1", "server"),
        **roster("plc1", clients={"hmi": {"keys": [der("hmi")], "rules": [RULE]}}),
    }


def write_keyserver_1(site):
    location = {"format": 1, "database": ""}
    write_files(
        site.directory, {"keyserver.json": location, "private-1.pem": key("keyserver").pem()}
    )
    with contextlib.closing(sqlite3.connect(site.directory / "keyserver.db")) as db, db:
        db.executescript(SCHEMA_0001)
        db.execute("INSERT INTO state VALUES (1, 7, ?)", [address(site, "keyserver")])
        for table, rows in tables_0001(site).items():
            db.executemany(f"INSERT INTO {table} VALUES (:{', :'.join(rows[0])})", rows)


def backup_1(site):
    saved = {"format": 1, "schema": "0001", "addresses": [address(site, "keyserver")]}
    return saved | {"key_files": [key("successor").pem()], "tables": tables_0001(site)}


def check_the_plant(local, device):
    local.start_server({"name": "pump", "url": device.url})
    local.wait_for_session(local.start_client(sign_writes=True))
    master = local.master()
    assert master.ask(write(9, 1)) == write(9, 1)
    assert master.ask(write(10, 1)) == failure(write(10, 1), 1)
    assert master.ask(write(9, 1), unit=3) == failure(write(9, 1), 1)


def serve(local):
    local.data_dir = DataDirectory(local.directory)
    local.cleanup.callback(local.data_dir.store.close)
    local.start_keyserver()


def test_keys_directories_of_format_1_work_without_a_keyserver(local, device):
    write_files(local.path, keys_directories_1(local))
    check_the_plant(local, device)


def test_a_keyserver_directory_and_a_token_of_format_1_work(local, admin, device):
    write_keyserver_1(local)
    bare = {name: text for name, text in keys_directories_1(local).items() if "ident" in name}
    write_files(local.path, bare | {f"{n}/private-1.pem": key(n).pem() for n in ("hmi", "plc1")})
    serve(local)
    check_the_plant(local, device)
    assert newest_key(local.directory).public.der == der("successor")
    assert "Joined as client new" in admin.join(token_1(local), "new")
    assert admin.show("gone")["state"] == "revoked"


def test_a_backup_of_format_1_is_restored(local, admin, device, database):
    write_files(local.path, {"backup": backup_1(local), **keys_directories_1(local)})
    admin("restore", local.path / "backup", "--database", database)
    serve(local)
    check_the_plant(local, device)
    admin.wait_until_confirmed("hmi", "plc1")


def test_key_files_of_format_1_are_read():
    assert keyfile.parse(encrypted_1("hmi"), PASSPHRASE, "file").public.der == der("hmi")
    pointer = armour("MODWARE PKCS11 KEY 1", as_json({"uri": "pkcs11:token=box", "id": b"id"}))
    reference = keyfile.token_reference(pointer.encode())
    assert (reference.uri, reference.id) == ("pkcs11:token=box", b"id")


def test_what_is_written_today_is_still_format_1(local, admin, device):
    """Or a box that has not been upgraded, or is downgraded, would misread it."""

    def shape(value):
        if isinstance(value, dict):
            return {name: shape(item) for name, item in value.items()}
        return [shape(item) for item in value[:1]] if isinstance(value, list) else "value"

    local.enroll_pair(access=None, escrow=True)
    limits = "--function 6 --device pump --unit 1-2 --range 0-9 --sign-writes"
    admin("allow", "hmi", "plc1", *limits.split())
    local.start_all({"name": "pump", "url": device.url})
    admin.wait_until_confirmed("hmi", "plc1")
    for name, expected in keys_directories_1(local).items():
        until((local.path / name).exists)
        written = (local.path / name).read_bytes()
        if name.endswith(".pem"):
            assert written == expected
        elif "peers" in name:  # the MAC of the loopback interface varies
            assert shape(json.loads(written)) == shape(expected)
        else:
            added = {"times": None} if "identity" in name else {}  # which older code passes over
            assert json.loads(written) == json.loads(as_json(expected)) | added
    token = admin.token("new")
    fields = msgpack.unpackb(base64.urlsafe_b64decode(token.removeprefix("mw1_") + "==")[:-4])
    assert list(fields) == ["id", "secret", "name", "keyserver", "addresses"]
    admin("backup", local.path / "backup")
    saved = json.loads((local.path / "backup").read_bytes())
    assert saved["tables"].pop("links") == []  # which code of schema 0001 passes over
    assert (saved["format"], saved["schema"], shape(saved)) == (1, "0001", shape(backup_1(local)))


@pytest.mark.filterwarnings("ignore:.*expression-based index")  # PostgreSQL's run compares it
def test_the_migrations_make_what_schema_py_describes(local, database):
    local.init(database=database)
    migrations = ScriptDirectory(Path(schema.__file__).with_name("migrations"))
    assert migrations.get_current_head() == schema.HEAD
    with local.data_dir.store.read() as db:
        context = MigrationContext.configure(db, opts={"version_table": versions.APPLIED})
        [(action, table)] = compare_metadata(context, schema.metadata)
        assert (action, table.name) == ("remove_table", "alembic_version")
        for name, table in schema.metadata.tables.items():
            made = sa.inspect(db).get_pk_constraint(name)["constrained_columns"]
            assert made == table.primary_key.columns.keys()


def test_schema_0001_gains_links_and_stays_usable_by_its_own_code(local, admin):
    write_keyserver_1(local)
    admin("set", "plc1", "--heartbeat", "10m", "--dial-out")
    assert (admin.show("plc1")["heartbeat"], admin.show("gone")["state"]) == (600, "revoked")
    with contextlib.closing(sqlite3.connect(local.directory / "keyserver.db")) as db:
        assert db.execute("SELECT * FROM links").fetchall() == [("plc1", 600, 0, 1, "")]
        assert db.execute("SELECT * FROM alembic_version").fetchall() == [("0001",)]
        assert db.execute("SELECT * FROM applied_migration").fetchall() == [(schema.HEAD,)]


def test_a_backup_of_schema_0002_keeps_its_links(local, admin, database):
    saved = backup_1(local)
    link = {"heartbeat": 600.0, "patience": 30.0, "dial_out": True, "more_addresses": "b:1 c:2"}
    saved["tables"]["links"] = [{"name": "plc1", **link}]
    write_files(local.path, {"backup": saved})
    admin("restore", local.path / "backup", "--database", database)
    shown = admin.show("plc1")
    assert (shown["heartbeat"], shown["patience"], shown["dial_out"]) == (600, 30, True)
    assert shown["addresses"] == [address(local, "plc1"), "b:1", "c:2"]
    admin("backup", local.path / "again")
    again = json.loads((local.path / "again").read_bytes())
    assert again["tables"]["links"] == saved["tables"]["links"]


def test_a_later_database_that_only_adds_tables_is_used_as_it_is(local, admin, database):
    local.init(database=database)
    with local.data_dir.store.write() as db:
        db.execute(sa.text("UPDATE applied_migration SET version_num = '9999'"))
    assert admin.json("list") == []


def test_a_newer_database_is_refused(local, admin, database):
    local.init(database=database)
    with local.data_dir.store.write() as db:
        db.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    assert "has schema 9999; upgrade Modware" in admin.fails("list")


def test_newer_files_are_refused(local, admin):
    path = local.enroll("hmi", "client")
    files.replace(local.directory / "keyserver.json", b'{"format": 2, "database": {}}')
    assert "has format 2; upgrade Modware" in admin.fails("list")
    for name, content in (
        ("private-1.pem", armour("MODWARE ENCRYPTED PRIVATE KEY 2", b"").encode()),
        ("identity.json", b'{"format": 2}'),
    ):
        files.replace(path / name, content)
        with pytest.raises(SetupError, match=f"{name} .* 2; upgrade Modware"):
            Identity(path)
