"""Private files, and the ring of keys that processes may share."""

import errno
import os
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from modware.errors import SetupError
from modware.identity import keyfile
from modware.identity.directory import Identity
from modware.identity.keyring import KeyRing
from modware.runtime import files
from tests.support.admin import key_files, spare_keys
from tests.support.site import Site
from tests.support.tools import key, need_root

KEY = key("hmi")


@pytest.fixture(autouse=True)
def _quick():
    with spare_keys():
        yield


def fail_with(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_key_file_is_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        files.make_directory(tmp_path / "keys")
        KeyRing(tmp_path / "keys").first()
    finally:
        os.umask(before)
    modes = {path.name: path.stat().st_mode & 0o777 for path in tmp_path.rglob("*")}
    assert modes == {"keys": 0o700, "private-1.pem": 0o600}


def test_root_leaves_files_to_the_owner_of_the_directory(tmp_path):
    need_root("giving files away")
    os.chown(tmp_path, 12345, 12345)
    files.make_directory(tmp_path / "keys")
    files.create(tmp_path / "keys" / "file", b"")
    assert {path.stat().st_uid for path in tmp_path.rglob("*")} == {12345}


@pytest.mark.parametrize("has_links", [True, False])
def test_a_new_file_never_replaces_one(tmp_path, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(os, "link", fail_with(errno.EPERM))
    files.create(tmp_path / "key", b"first")
    with pytest.raises(SetupError) as raised:
        files.create(tmp_path / "key", b"second")
    assert raised.value.code == "file_exists"
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_a_write_that_fails_leaves_the_old_file_or_none(tmp_path, monkeypatch):
    files.create(tmp_path / "old", b"old")
    monkeypatch.setattr(os, "fsync", fail_with(errno.ENOSPC))
    for write, name in ((files.replace, "old"), (files.create, "new")):
        with pytest.raises(SetupError, match="free some disk space"):
            write(tmp_path / name, b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("mode", [0o640, 0o604, 0o620])
def test_a_key_that_is_open_to_others_is_refused(tmp_path, mode):
    KeyRing(tmp_path).first()
    (tmp_path / "private-1.pem").chmod(mode)
    with pytest.raises(SetupError, match="run: chmod 600"):
        KeyRing(tmp_path).load()


def test_a_key_of_another_size_or_cut_short_is_refused_without_being_quoted():
    small = rsa.generate_private_key(65537, 2048).private_bytes(
        Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()
    )
    encrypted = keyfile.store(KEY, b"passphrase")
    for content in (small, KEY.pem()[:900], encrypted[:900], b"\xff\0"):
        with pytest.raises(
            SetupError, match=r"^the file is not an RSA-3072 private key; [a-z, ]+$"
        ):
            keyfile.parse(content, b"passphrase", "the file")


def test_two_processes_that_make_the_next_key_at_once_get_the_same_one(tmp_path, monkeypatch):
    slow, quick, generate = KeyRing(tmp_path), KeyRing(tmp_path), keyfile.generate
    old, winners = slow.first().public.fingerprint, []

    def overtaken(*arguments):
        monkeypatch.undo()
        winners.append(quick.successor(old))
        return generate(*arguments)

    monkeypatch.setattr(keyfile, "generate", overtaken)
    assert slow.successor(old).public.der == winners[0].public.der
    assert key_files(tmp_path) == ["private-1.pem", "private-2.pem"]


def test_a_key_that_another_process_deletes_in_mid_read_is_skipped(tmp_path, monkeypatch):
    reader, other, read = KeyRing(tmp_path), KeyRing(tmp_path), files.read_secret
    old = other.first().public.fingerprint
    new = other.successor(old).public.fingerprint

    def overtaken(path):
        monkeypatch.undo()
        other.discard_before(new)
        return read(path)

    monkeypatch.setattr(files, "read_secret", overtaken)
    reader.load()
    assert list(reader.keys) == [new]
    with pytest.raises(SetupError, match="another process"):
        reader.successor(old)


def test_a_key_that_is_stored_twice_is_not_its_own_successor(tmp_path):
    for name in ("private-1.pem", "private-2.pem"):
        files.create(tmp_path / name, KEY.pem())
    assert KeyRing(tmp_path).successor(KEY.public.fingerprint).public.der != KEY.public.der


def test_a_running_ring_keeps_its_key_when_the_files_go(tmp_path):
    ring = KeyRing(tmp_path)
    held = ring.first()
    (tmp_path / "private-1.pem").unlink()
    with pytest.raises(SetupError, match="has lost its private key"):
        ring.load()
    assert list(ring.keys.values()) == [held]


def test_the_copy_that_a_killed_writer_left_goes_with_the_old_key(tmp_path):
    ring = KeyRing(tmp_path)
    new = ring.successor(ring.first().public.fingerprint)
    os.link(tmp_path / "private-1.pem", tmp_path / ".new-abandoned")
    os.utime(tmp_path / ".new-abandoned", (time.time() - 3600,) * 2)
    (tmp_path / ".new-in-use").touch()
    ring.discard_before(new.public.fingerprint)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".new-in-use", "private-2.pem"]


def test_a_damaged_roster_is_done_without_but_a_damaged_identity_is_not(tmp_path):
    with Site(tmp_path) as site:
        path = site.enroll("hmi", "client")
    (path / "roster.json").write_text('{"format": 1, "ros')
    assert Identity(path).roster is None
    with pytest.raises(SetupError, match="give the keys directory of a server"):
        Identity(path, "server")
    (path / "identity.json").write_bytes(bytes(100))
    with pytest.raises(SetupError, match=r"identity\.json is damaged"):
        Identity(path)
