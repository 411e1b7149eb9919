"""Atomic files, locks and access lists, as Windows Python sees them."""

import os
import subprocess
import sys
import threading

import pytest
import win32security as security

from modware.errors import SetupError
from modware.runtime import files
from modware.runtime.windows import acl

SERVICE, OTHER = acl.service_sid("modware-hmi"), acl.service_sid("other")
BOB, USERS = "S-1-5-21-1-2-3-1001", "S-1-5-32-545"
INHERITED_BY_ALL = 3


def access(sddl):
    return acl.Access.parse(security.ConvertStringSecurityDescriptorToSecurityDescriptor(sddl, 1))


def open_to_everyone(path):
    sddl = f"D:P(A;OICI;FA;;;{acl.current_user()})(A;OICI;FR;;;WD)"
    descriptor = security.ConvertStringSecurityDescriptorToSecurityDescriptor(sddl, 1)
    security.SetFileSecurity(str(path), security.DACL_SECURITY_INFORMATION, descriptor)
    assert acl.read(path).strangers() == [acl.EVERYONE]
    return path


@pytest.fixture
def holder():
    """Opens a file in another process, and returns a function that lets go of it."""
    children = []

    def hold(path):
        code = "import sys; f = open(sys.argv[1], 'rb'); print(flush=True); sys.stdin.read()"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        children.append(
            child := subprocess.Popen([sys._base_executable, "-c", code, path], **pipes)
        )
        assert child.stdout.readline()
        return child.stdin.close

    yield hold
    for child in children:
        child.kill()


@pytest.mark.parametrize("action", ["replace", "delete"])
def test_a_change_waits_until_another_process_has_closed_the_file(
    tmp_path, holder, monkeypatch, action
):
    files.create(path := tmp_path / "roster.json", b"old\n")
    release = holder(path)
    monkeypatch.setattr(files, "_BUSY", 60)
    waits = []
    monkeypatch.setattr(files.random, "uniform", lambda *_: waits.append(release()) or 0.05)
    files.replace(path, b"new\n\x1a") if action == "replace" else files.delete(path)
    assert waits
    left = [each.read_bytes() for each in tmp_path.iterdir()]
    assert left == ([b"new\n\x1a"] if action == "replace" else [])


def test_a_file_that_stays_open_is_kept_whole_and_the_error_says_why(tmp_path, holder, monkeypatch):
    files.create(path := tmp_path / "roster.json", b"old")
    holder(path)
    monkeypatch.setattr(files, "_BUSY", 0.1)
    with pytest.raises(SetupError, match="close any program that has it open"):
        files.replace(path, b"new")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


def test_a_reader_sees_only_whole_files(tmp_path):
    versions = [bytes([n]) * 50_000 for n in range(40)]
    files.create(path := tmp_path / "roster.json", versions[0])
    writer = threading.Thread(target=lambda: [files.replace(path, each) for each in versions])
    writer.start()
    while writer.is_alive():
        assert files.read_bytes(path) in versions
        writer.join(0.005)
    assert files.read_bytes(path) == versions[-1]


def test_create_never_overwrites(tmp_path):
    files.create(path := tmp_path / "key", b"first")
    with pytest.raises(SetupError) as caught:
        files.create(path, b"second")
    assert caught.value.code == "file_exists"
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"first"]


def test_a_lock_has_one_holder_at_a_time(tmp_path):
    descriptor = files.lock(tmp_path)
    with pytest.raises(BlockingIOError):
        files.lock(tmp_path)
    os.close(descriptor)
    os.close(files.lock(tmp_path))


def test_a_services_sid_is_the_one_that_windows_derives():
    known = "S-1-5-80-956008885-3418522649-1831038044-1853292631-2271478464"
    assert acl.service_sid("TrustedInstaller") == known


@pytest.mark.parametrize(
    ("entries", "strangers"),
    [
        (f"(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)(A;OICI;0x1301bf;;;{SERVICE})(A;OICIIO;GA;;;CO)", []),
        ("(D;;FA;;;WD)(A;;0x100020;;;BU)", []),
        ("(A;OICI;FA;;;BA)(A;OICI;0x1200a9;;;BU)", [USERS]),
        ("(A;OIIO;GR;;;BU)", [USERS]),  # only what is made in it
        ("(A;;WD;;;AU)", ["S-1-5-11"]),  # it could give itself more
        ("(A;;FR;;;S-1-5-80-0)", ["S-1-5-80-0"]),
        (f"(A;;FR;;;{BOB})", [BOB]),
    ],
)
def test_only_administrators_services_and_the_owner_are_no_strangers(entries, strangers):
    assert access(f"O:BAD:{entries}").strangers() == strangers
    assert BOB not in access(f"O:{BOB}D:{entries}").strangers()


def test_no_list_at_all_is_open_to_everyone():
    assert access("O:BA").strangers() == [acl.EVERYONE]


def test_an_open_secret_is_refused_with_the_fix(tmp_path):
    files.create(path := tmp_path / "pass phrase", b"secret")
    assert files.read_secret(path) == b"secret"
    with pytest.raises(SetupError) as caught:
        files.read_secret(open_to_everyone(path))
    assert f'run: icacls "{path}" /inheritance:r /grant:r "*S-1-5-18:F"' in str(caught.value)


def test_what_is_made_in_an_open_directory_gets_its_own_list_and_elsewhere_inherits(tmp_path):
    assert acl.for_new(tmp_path / "new", True) is None
    descriptor = acl.for_new(open_to_everyone(tmp_path) / "new", True).SECURITY_DESCRIPTOR
    assert descriptor.GetSecurityDescriptorControl()[0] & security.SE_DACL_PROTECTED
    assert acl.Access.parse(descriptor).allowed == [
        (sid, acl.FULL, INHERITED_BY_ALL)
        for sid in (acl.SYSTEM, acl.ADMINISTRATORS, acl.current_user())
    ]
    files.make_directory(tmp_path / "keys")
    files.create(tmp_path / "backup", b"secret")
    for name in ("keys", "backup"):
        acl.require_private(tmp_path / name)


def test_an_open_directory_is_closed_if_it_is_empty_and_otherwise_left_alone(tmp_path):
    for name in ("empty", "used"):
        (tmp_path / name).mkdir()
    (tmp_path / "used" / "letter.txt").touch()
    for name in ("empty", "used"):
        files.make_directory(open_to_everyone(tmp_path / name))
    files.require_private(tmp_path / "empty")
    with pytest.raises(SetupError, match="is open to Everyone"):
        files.require_private(tmp_path / "used")


@pytest.fixture
def written(monkeypatch):
    """What Windows is asked to store, by file name, since wine keeps only a mode."""
    calls = {}

    def record(path, _kind, flags, owner, _group, listed, _audit):
        entries = [listed.GetAce(index) for index in range(listed.GetAceCount())]
        calls[os.path.basename(path)] = (
            bool(flags & security.PROTECTED_DACL_SECURITY_INFORMATION),
            owner and security.ConvertSidToStringSid(owner),
            {security.ConvertSidToStringSid(sid): (mask, head[1]) for head, mask, sid in entries},
        )

    monkeypatch.setattr(security, "SetNamedSecurityInfo", record)
    return calls


def test_a_reserved_directory_is_for_its_services_and_administrators_alone(tmp_path, written):
    files.make_directory(tmp_path / "keys" / "peers")
    for name in ("keys/peers/key", "elsewhere"):
        (tmp_path / name).touch()
    os.link(tmp_path / "elsewhere", tmp_path / "keys" / "link")
    acl.reserve(tmp_path / "keys", [SERVICE], acl.MODIFY)
    rights = {acl.SYSTEM: acl.FULL, acl.ADMINISTRATORS: acl.FULL, SERVICE: acl.MODIFY}
    inherited = {sid: (mask, INHERITED_BY_ALL) for sid, mask in rights.items()}
    assert written == {
        "keys": (True, acl.ADMINISTRATORS, inherited),
        "peers": (False, acl.ADMINISTRATORS, inherited),
        "key": (False, acl.ADMINISTRATORS, {sid: (mask, 0) for sid, mask in rights.items()}),
    }


def test_one_services_rights_come_and_go_and_the_others_stay(tmp_path, written, monkeypatch):
    sddl = f"O:BAD:(A;;FA;;;BA)(A;;FR;;;{OTHER})"
    stored = security.ConvertStringSecurityDescriptorToSecurityDescriptor
    monkeypatch.setattr(acl, "_descriptor", lambda _: stored(sddl, 1))
    acl.set_rights(tmp_path / "a.toml", SERVICE, acl.READ)
    assert written["a.toml"][2].keys() == {acl.ADMINISTRATORS, OTHER, SERVICE}
    assert written["a.toml"][2][SERVICE] == (acl.READ, 0)
    acl.set_rights(tmp_path / "a.toml", OTHER, 0)
    assert written["a.toml"][2].keys() == {acl.ADMINISTRATORS}
