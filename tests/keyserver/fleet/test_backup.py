"""Backup and restore."""

import json

import pytest

from tests.support.admin import (
    Admin,
    ask_to_rotate,
    key_files,
    live_keys,
    pinned,
    wait_until_rotated,
)
from tests.support.master import failure, write
from tests.support.tools import HOST, until


@pytest.fixture
def backup(local):
    return local.path / "backup.json"


def lose_the_database(local):
    local.data_dir.store.close()
    for file in local.directory.glob("keyserver.db*"):
        file.unlink()


def test_a_restore_while_serving_undoes_a_revocation_and_says_so(
    local, admin, device, database, backup
):
    local.init(database=database)
    master = local.start_all(device.url)
    admin("backup", backup)
    admin.wait_until_confirmed("hmi", "plc1")
    admin("revoke", "hmi", "--wait", "60")
    assert master.ask(write(0, 1)) == failure(write(0, 1), 0x0A)
    assert "Revoked keys are valid again for hmi" in admin("restore", backup)
    local.stop(local.client)  # a revoked proxy asks again only every 30 s
    local.wait_for_session(local.start_client())
    assert local.master().ask(write(0, 2)) == write(0, 2)
    assert admin.actions()[-2:] == [("revoke", "hmi"), ("restore", "keyserver")]


def test_a_fleet_moves_to_a_fresh_directory_or_database_unnoticed(
    local, admin, device, database, backup
):
    local.enroll_pair(escrow=True)
    local.enroll("gone", "client")
    admin("revoke", "gone")
    admin("rotate", "keyserver")
    local.start_all(device.url)
    admin("backup", backup)
    before, history = local.data_dir.fleet(), admin.json("history")
    local.stop(local.keyserver)
    local.directory = admin.directory = local.path / "fresh"
    admin("restore", backup, "--database", database)
    after = local.start_keyserver().watcher.fleet
    assert (after.keys, after.proxies, after.chain) == (before.keys, before.proxies, before.chain)
    assert admin.json("history")[: len(history)] == history
    assert (local.directory / "keyserver.db").exists() == (not database)
    admin.wait_until_confirmed("hmi", "plc1")
    assert "The key of plc1 is now" in admin("rotate", "plc1", "--wait", "90")
    assert len(local.lines("session opened")) == 2


def test_a_proxy_that_has_rotated_since_the_backup_is_named_and_can_join_again(
    local, admin, device, backup
):
    local.start_all(device.url)
    admin("backup", backup)
    wait_until_rotated(local, ask_to_rotate(local, "hmi"))
    assert "lacks the present keys of hmi" in admin("restore", backup)
    local.logged("this key is not enrolled as hmi")
    admin.join(admin.token("hmi", "client", "--replace"), "again")
    local.wait_for_session(local.start_client(name="again"))


def test_a_restore_never_revives_a_spent_token(local, admin, backup):
    local.init()
    local.start_keyserver()
    token = admin.token("hmi")
    admin("backup", backup)
    admin.join(token, "hmi")
    admin("restore", backup)
    assert "unknown or withdrawn" in admin.join_fails(token, "second")


def test_the_keyservers_own_key_does_not_go_back(local, admin, backup):
    local.init()
    admin("backup", backup)
    admin("rotate", "keyserver")
    newest = live_keys(local, "keyserver")
    admin("restore", backup)
    assert live_keys(local, "keyserver") == newest
    assert key_files(local.directory) == ["private-2.pem"]


def test_the_passphrase_does_not_go_back(local, admin, device, backup):
    local.init(passphrase=b"old")
    local.enroll_pair(escrow=True)
    admin("backup", backup)
    (local.path / "new").touch(0o600)
    (local.path / "new").write_text("new")
    admin("passphrase", local.path / "new", env={"KEYSERVER_PASSPHRASE": "old"})
    admin("restore", backup)
    local.data_dir.passphrase = b"new"
    assert local.start_all(device.url).ask(write(0, 1)) == write(0, 1)


def test_a_key_that_is_newer_than_the_backup_survives_the_loss_of_the_database(
    local, admin, device, backup
):
    local.enroll("plc1", "server")
    admin("backup", backup)
    admin("rotate", "keyserver")
    newest, keyserver = live_keys(local, "keyserver"), local.start_keyserver()
    local.start_server(device.url)
    until(lambda: [pinned(local.path / "plc1")] == newest)
    local.stop(keyserver)
    lose_the_database(local)
    assert "use `keyserver restore`" in admin.fails("list")
    said = admin("restore", backup)
    (kept,) = local.directory.glob("set-aside-*.pem")
    assert str(kept) in said
    kept.rename(local.directory / "private-99.pem")
    admin("rotate", "keyserver")
    local.start_keyserver()
    admin.wait_until_confirmed("plc1")


def test_a_lost_key_file_is_restored(local, admin, backup):
    local.init()
    admin("backup", backup)
    (local.directory / "private-1.pem").unlink()
    admin("restore", backup)
    local.start_keyserver()


def test_serve_stops_vouching_for_a_database_file_that_was_replaced(local, admin, device, backup):
    local.start_all(device.url)
    admin("backup", backup)
    lose_the_database(local)
    admin("restore", backup)
    until(lambda: "restart `keyserver serve`" in str(local.status(local.keyserver)["problems"]))
    until(lambda: not local.status(local.server)["keyserver"]["up"])


def test_replicas_wait_for_a_lost_postgresql_database_to_be_restored(
    local, admin, postgres, device, backup
):
    name = postgres.new_database()
    local.init(database=postgres.url(name))
    local.start_all(device.url)
    admin("backup", backup)
    postgres.execute(f"DROP DATABASE {name} WITH (FORCE)")
    postgres.execute(f"CREATE DATABASE {name}")
    local.logged("the database failed")
    assert "the database is empty" in admin.fails("list")
    admin("restore", backup)
    admin("deny", "hmi", "plc1", "--wait", "0")
    admin.wait_until_confirmed("hmi", "plc1")


def test_a_backup_is_private_and_never_replaces_a_file(local, admin, backup):
    local.init()
    admin("backup", backup)
    content = backup.read_bytes()
    assert backup.stat().st_mode & 0o777 == 0o600
    admin.token("hmi")
    assert "File exists" in admin.fails("backup", backup)
    assert backup.read_bytes() == content


def test_a_backup_that_does_not_fit_changes_nothing(local, admin, backup):
    local.enroll_pair()
    admin("backup", backup)
    good, before = backup.read_text(), (admin.json("history"), local.data_dir.fleet().keys)

    def edited(edit):
        saved = json.loads(good)
        edit(saved)
        return json.dumps(saved)

    for content, words in (
        (good[: len(good) // 2], "is damaged"),
        (edited(lambda s: s["tables"].pop("rules")), "is damaged (rules)"),
        (edited(lambda s: s["tables"]["keys"][0].update(public_key="!")), "is damaged (keys)"),
        (edited(lambda s: s["tables"]["rules"][0].update(rule="{")), "is damaged"),
        (edited(lambda s: s.update(key_files=[])), "holds no KeyServer key"),
        (edited(lambda s: s.update(format=2)), "upgrade Modware"),
        (edited(lambda s: s.update(schema="9999")), "upgrade Modware"),
    ):
        backup.write_text(content)
        assert words in admin.fails("restore", backup)
    other = Admin(local, local.path / "other")
    other("init", "--address", HOST)
    backup.unlink()
    other("backup", backup)
    assert "is of another KeyServer" in admin.fails("restore", backup)
    elsewhere = f"postgresql://{HOST}:{local.ports['closed']}/fleet"
    assert "give a new --dir" in admin.fails("restore", backup, "--database", elsewhere)
    assert "holds a proxy's keys" in Admin(local, local.path / "hmi").fails("restore", backup)
    assert (admin.json("history"), local.data_dir.fleet().keys) == before
    assert key_files(local.directory) == ["private-1.pem"]
