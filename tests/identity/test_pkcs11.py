"""Keys in SoftHSM. The library reads its configuration once, so only child processes load it."""

import glob
import shutil
import subprocess
import sys

import msgspec
import pytest

from keyserver.fleet.directory import DataDirectory
from modware.identity.directory import read_enrollment, write_enrollment
from modware.runtime import files
from tests.support.admin import Admin, ask_to_rotate, key_files, live_keys, wait_until_rotated
from tests.support.plant import run
from tests.support.postgres import Postgres
from tests.support.tools import HOST, key, need
from tests.support.traffic import Writer

PIN = "secret-4711"
NAMES = ("keyserver", "plc1", "hmi")


class SoftHsm:
    def __init__(self, path, module):
        self.path, self.module, self.pin = path, module, path / "pin"
        files.create(self.pin, f"{PIN}\n".encode())

    def token(self, label):
        """Makes one, and returns its URI."""
        words = ["--init-token", "--free", "--label", label, "--pin", PIN, "--so-pin", "unused"]
        subprocess.run([need("softhsm2-util"), *words], check=True, capture_output=True)
        return f"pkcs11:token={label}?module-path={self.module}&pin-source={self.pin}"

    def python(self, script, *arguments):
        command = [sys.executable, "-c", script, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    def private_keys(self, *labels):
        return self.python(_LIST, self.module, PIN, *labels)


_LIST = """
import sys, pkcs11
from pkcs11 import Attribute, ObjectClass
module, pin, *labels = sys.argv[1:]
for label in labels:
    with pkcs11.lib(module).get_token(token_label=label).open(user_pin=pin) as session:
        for key in list(session.get_objects({Attribute.CLASS: ObjectClass.PRIVATE_KEY})):
            print(label, "extractable" if key[Attribute.EXTRACTABLE] else "sealed")
"""


@pytest.fixture
def hsm(tmp_path, monkeypatch):
    pytest.importorskip("pkcs11")
    need("softhsm2-util")
    path = tmp_path / "hsm"
    (path / "tokens").mkdir(parents=True)
    (path / "conf").write_text(f"directories.tokendir = {path / 'tokens'}\nlog.level = ERROR\n")
    monkeypatch.setenv("SOFTHSM2_CONF", str(path / "conf"))
    modules = glob.glob("/usr/lib*/softhsm/libsofthsm2.so") + glob.glob(
        "/usr/lib*/*/libsofthsm2.so"
    )
    return SoftHsm(path, modules[0] if modules else pytest.skip("libsofthsm2.so is not installed"))


def test_all_three_parties_work_and_rotate_with_their_keys_in_tokens(plant, hsm, device):
    uris = {name: hsm.token(name) for name in NAMES}
    address, admin = f"{HOST}:{plant.ports['keyserver']}", Admin(plant)
    plant.cli("init", "--address", address, "--pkcs11", uris["keyserver"])
    plant.data_dir = DataDirectory(plant.directory)
    plant.cleanup.callback(plant.data_dir.store.close)
    keyserver = plant.start_keyserver()
    for name, role in (("plc1", "server"), ("hmi", "client")):
        token = admin.token(name, role)
        run("modware", "join", token, "--keys", plant.path / name, "--pkcs11", uris[name])
    plant.allow()
    server = plant.start_server({"url": device.url, "timeout": 30})
    client = plant.start_client({"timeout": 30}, sign_writes=True)
    plant.wait_for_session(client)
    with Writer(plant.ports["hmi"]) as writer:
        writer.wait_for_more()
        old = ask_to_rotate(plant, "hmi", "plc1") | {"keyserver": live_keys(plant, "keyserver")[0]}
        plant.cli("rotate", "keyserver")
        wait_until_rotated(plant, old)
        writer.wait_for_more()
    assert writer.failures == {}
    assert [process.stop() for process in (client, server, keyserver)] == [0, 0, 0]
    assert hsm.private_keys(*NAMES) == [f"{name} sealed" for name in NAMES]
    for name in NAMES:
        assert (plant.path / name / "private-2.pem").read_text().startswith("-----BEGIN MODWARE PK")
    for process in (keyserver, server, client):
        process.start()
        assert PIN not in process.log()
    client.ready()
    plant.master().wait_until_served()
    admin.wait_until_confirmed("hmi", "plc1")


def test_replicas_that_share_a_token_rotate_and_leave_the_old_key_in_it(plant, hsm):
    with Postgres() as postgres:
        database = postgres.url(postgres.new_database())
        plant.cli("init", "--address", HOST, "--pkcs11", hsm.token("box"), "--database", database)
        shutil.copytree(plant.directory, plant.path / "second")
        plant.cli("rotate", "keyserver")
        plant.start_keyserver(name="second").stop()
    assert key_files(plant.path / "second") == ["private-2.pem"]
    assert hsm.private_keys("box") == ["box sealed"] * 2


@pytest.mark.parametrize("succession", ["kept", "lost"])
def test_a_lost_database_is_restored_without_the_key_that_a_rotation_destroyed(
    plant, hsm, succession
):
    address, backup = f"{HOST}:{plant.ports['keyserver']}", plant.path / "backup.json"
    plant.cli("init", "--address", address, "--pkcs11", hsm.token("box"))
    plant.data_dir, admin = DataDirectory(plant.directory), Admin(plant)
    plant.enroll_pair()
    plant.cli("backup", backup)
    plant.cli("rotate", "keyserver")
    [present] = live_keys(plant, "keyserver")
    followed = msgspec.structs.replace(
        read_enrollment(plant.path / "hmi"),
        keyserver_key=plant.data_dir.fleet().chain[-1].public_key,
    )
    write_enrollment(plant.path / "hmi", followed)  # plc1 was off, and still trusts the old key
    plant.data_dir.store.close()
    for pattern in ["keyserver.db*"] + ["succession.json"] * (succession == "lost"):
        for file in plant.directory.glob(pattern):
            file.unlink()
    admin("restore", backup)
    assert "keyserver rotate keyserver" in plant.cli("serve", check=False).stderr
    next(plant.directory.glob("set-aside-*.pem")).rename(plant.directory / "private-99.pem")
    assert present.hex()[:16] in plant.cli("rotate", "keyserver").stdout
    assert key_files(plant.directory) == ["private-99.pem"]
    plant.start_keyserver()
    for name in ["hmi"] + ["plc1"] * (succession == "kept"):
        hops = run("modware", "check", "--keys", plant.path / name, check=False).stdout
        assert "holds the pinned key" in hops


_SIGNING_MEANWHILE = """
import sys, threading
from pathlib import Path
from modware.identity import pkcs11
from modware.identity.keyring import KeyRing
from modware.protocol.crypto import Label

ring = KeyRing(Path(sys.argv[1]))
key = ring.first(sys.argv[2])
held, release = threading.Event(), threading.Event()

def sign_slowly(session):
    held.set()
    release.wait()

threading.Thread(target=pkcs11._in_session, args=(sys.argv[2], sign_slowly)).start()
held.wait()
made = pkcs11.generate_in_token(sys.argv[2])
release.set()
print(len(pkcs11.TokenKey(sys.argv[2], made).sign(Label.PROOF, b"")))
"""


def test_making_a_key_and_signing_with_the_present_one_do_not_wait_for_each_other(hsm, tmp_path):
    assert hsm.python(_SIGNING_MEANWHILE, tmp_path, hsm.token("box")) == ["384"]


_MISTAKES = """
import os, sys
from pathlib import Path
from modware.errors import SetupError
from modware.identity.keyring import KeyRing
for pair in sys.argv[2:]:
    os.environ["MODWARE_PKCS11_PIN"], _, uri = pair.partition(" ")
    try:
        KeyRing(Path(sys.argv[1])).first(uri)
        print("made")
    except SetupError as error:
        print(error)
"""


def test_mistakes_get_one_line_without_the_pin_and_leave_no_key(hsm, tmp_path):
    uri = hsm.token("box")
    bare = uri.partition("&")[0]
    attempts = {
        f" {bare}&pin-value={PIN}": "would be stored with it",
        " pkcs11:token=box": "needs a token and a module",
        f" {bare}&pin-source=pin": "give its absolute path",
        f" {bare}&pin-source={tmp_path}/none": "No such file",
        f" {bare}": "the token needs a PIN",
        f" {uri.replace('libsofthsm2', 'missing')}": "check the module's path",
        f" {uri.replace('token=box', 'token=other')}": "NoSuchToken",
        f"secret-wrong {bare}": "PinIncorrect",
        f"{PIN} {bare}": "made",
    }
    lines = hsm.python(_MISTAKES, tmp_path, *attempts)
    for line, words in zip(lines, attempts.values(), strict=True):
        assert words in line and "secret-" not in line
    assert (key_files(tmp_path), hsm.private_keys("box")) == (["private-1.pem"], ["box sealed"])


def test_a_software_key_from_an_earlier_attempt_is_not_used_instead(hsm, tmp_path):
    files.create(tmp_path / "private-1.pem", key("hmi").pem())
    (line,) = hsm.python(_MISTAKES, tmp_path, f" {hsm.token('box')}")
    assert "left from an attempt without --pkcs11" in line


_MISHAPS = """
import os, sys
from pathlib import Path
from unittest import mock
from modware.errors import ModwareError, SetupError
from modware.identity import keyfile, pkcs11
from modware.runtime import files
from modware.identity.keyring import KeyRing
from modware.protocol.crypto import Label

def attempt(operation, *arguments):
    try:
        print(operation(*arguments))
    except ModwareError as error:
        print(error.code)

ring, uri = KeyRing(Path(sys.argv[1])), sys.argv[2]
key = ring.first(uri)
wrapped = key.public.wrap(Label.WRAP_FOR_SERVER, b"challenge")
pkcs11._sessions[uri].close()
attempt(key.unwrap, Label.WRAP_FOR_SERVER, wrapped)
attempt(key.unwrap, Label.WRAP_FOR_CLIENT, wrapped)
with mock.patch.object(files, "create", side_effect=SetupError("disk_full", "")):
    attempt(ring.successor, key.public.fingerprint)

pkcs11._close(uri)
Path(sys.argv[3]).write_text("wrong")
with mock.patch.object(pkcs11.pkcs11, "lib", wraps=pkcs11.pkcs11.lib) as logins:
    for _ in range(3):
        attempt(key.sign, Label.PROOF, b"")
print(logins.call_count, "login")
"""


def test_a_lost_session_a_full_disk_and_a_wrong_pin_do_the_token_no_harm(hsm, tmp_path):
    lines = hsm.python(_MISHAPS, tmp_path, hsm.token("box"), hsm.pin)
    assert lines == ["b'challenge'", "bad_wrapping", "disk_full", *["pkcs11_failed"] * 3, "1 login"]
    assert hsm.private_keys("box") == ["box sealed"]
