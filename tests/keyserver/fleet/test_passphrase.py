"""The KeyServer's key and the escrowed keys under a passphrase."""

import pytest

from keyserver.fleet import authority
from modware.errors import SetupError
from modware.identity import keyfile
from modware.runtime import files
from tests.support.admin import ask_to_rotate, key_files, live_keys, newest_key, wait_until_rotated
from tests.support.master import write
from tests.support.tools import HOST, key

OLD = {"KEYSERVER_PASSPHRASE": "old pässphrase"}
SERVE = ("serve", "--listen", f"{HOST}:0")


def secret_file(local, content):
    path = local.path / "passphrase"
    files.replace(path, content)
    return path


def escrow(local, name="plc2"):
    return ("enroll", name, "--role", "server", "--out", local.path / name, "--escrow")


def escrowed(local):
    return [key.escrow for key in local.data_dir.fleet().keys.values() if key.escrow]


def plain_keys_in(directory):
    return [file.name for file in directory.iterdir() if b"BEGIN PRIVATE" in file.read_bytes()]


def test_no_key_is_stored_in_the_clear_even_after_rotations(local, admin, device):
    local.init(passphrase=OLD["KEYSERVER_PASSPHRASE"].encode())
    local.enroll_pair(escrow=True)
    master = local.start_all(device.url)
    admin("rotate", "keyserver", env=OLD)
    wait_until_rotated(local, ask_to_rotate(local, "plc1"))
    assert master.ask(write(0, 1)) == write(0, 1)
    assert len(escrowed(local)) == 1
    assert plain_keys_in(local.directory) == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_and_the_environment_give_the_same_passphrase(local, admin, encoding):
    path = secret_file(local, f"{OLD['KEYSERVER_PASSPHRASE']}\r\n".encode(encoding))
    admin("init", "--address", HOST, "--passphrase-file", path)
    assert newest_key(local.directory, OLD["KEYSERVER_PASSPHRASE"].encode())
    admin(*escrow(local), env={"KEYSERVER_PASSPHRASE_FILE": str(path)})


def test_only_commands_that_use_a_key_need_the_passphrase_and_they_check_it(local, admin):
    admin("init", "--address", HOST, env=OLD)
    admin.token("hmi")
    admin("revoke", "hmi")
    admin("backup", local.path / "backup")
    before = admin.actions()
    for command in (SERVE, ("rotate", "keyserver"), escrow(local)):
        assert "is encrypted; give --passphrase-file" in admin.fails(*command)
        assert "does not open" in admin.fails(*command, env={"KEYSERVER_PASSPHRASE": "wrong"})
    assert (admin.actions(), key_files(local.directory)) == (before, ["private-1.pem"])


def test_a_stray_passphrase_cannot_lock_the_next_key_away(local, admin):
    local.init()
    for command in (("rotate", "keyserver"), escrow(local)):
        assert "is not encrypted" in admin.fails(*command, env=OLD)
    assert key_files(local.directory) == ["private-1.pem"]


def test_a_passphrase_file_must_be_private_and_not_empty(local, admin):
    path = secret_file(local, b"\n")
    assert "is empty" in admin.fails("init", "--address", HOST, "--passphrase-file", path)
    path.chmod(0o644)
    assert "chmod 600" in admin.fails("init", "--address", HOST, "--passphrase-file", path)


def test_a_passphrase_is_added_and_changed(local, admin, device):
    local.enroll_pair(escrow=True)
    local.data_dir.store.close()
    admin("passphrase", secret_file(local, OLD["KEYSERVER_PASSPHRASE"].encode()))
    assert plain_keys_in(local.directory) == []
    assert "is encrypted" in admin.fails("passphrase", secret_file(local, b"new\n"))
    admin("passphrase", secret_file(local, b"new\n"), env=OLD)
    assert "does not open" in admin.fails(*SERVE, env=OLD)
    local.data_dir.passphrase = b"new"
    assert local.start_all(device.url).ask(write(0, 1)) == write(0, 1)


def test_an_interrupted_change_escrows_nothing_until_it_is_repeated(local, admin, monkeypatch):
    def power_cut(*_):
        raise SetupError("file_error", "the power; is off")

    local.enroll_pair(escrow=True)
    path = secret_file(local, b"new")
    with monkeypatch.context() as patch:
        patch.setattr(files, "replace", power_cut)
        admin.fails("passphrase", path)
    assert "the escrowed key of plc1 is encrypted" in admin.fails(*escrow(local))
    admin("passphrase", path)
    admin(*escrow(local), "--passphrase-file", path)


def test_a_key_that_is_escrowed_during_the_change_is_not_missed(local, admin, monkeypatch):
    local.enroll_pair(escrow=True)
    store = keyfile.store

    def enroll_meanwhile(private, passphrase):
        if private.public.der == key("plc1").public.der:
            local.enroll("plc2", "server", escrow=True)
        return store(private, passphrase)

    monkeypatch.setattr(keyfile, "store", enroll_meanwhile)
    authority.change_passphrase(local.data_dir, b"new", "test")
    assert [keyfile.is_plain(content) for content in escrowed(local)] == [False, False]


def test_a_serve_that_has_missed_the_change_puts_off_an_escrowed_rotation(local, admin, device):
    local.enroll_pair(escrow=True)
    master = local.start_all(device.url)
    admin("passphrase", secret_file(local, b"new"))
    old = ask_to_rotate(local, "plc1")
    local.logged("is encrypted")
    assert live_keys(local, "plc1") == [old["plc1"]]
    local.stop(local.keyserver)
    local.data_dir.passphrase = b"new"
    local.start_keyserver()
    wait_until_rotated(local, old)
    assert master.ask(write(0, 1)) == write(0, 1)
