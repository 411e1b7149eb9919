"""Every file that a user names has a limit. A command that ignored one would run out of memory."""

import json
import resource
import shutil
import subprocess
from pathlib import Path

import pytest

from keyserver.fleet import backup
from modware.cli import audit
from modware.runtime import files
from tests.support.admin import Admin
from tests.support.errors import fails_with
from tests.support.plant import Plant, run

STORED = Path(__file__).parents[1] / "compatibility" / "583f3e4" / "stored"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Plant(tmp_path_factory.mktemp("site")) as plant:
        plant.enroll_pair()
        with open(plant.path / "huge", "wb", opener=files.private) as file:
            file.write(b'{"format": 1, ')
            file.truncate(5 * 2**30)  # sparse
        for name, file in (("big-key", "private-1.pem"), ("big-identity", "identity.json")):
            shutil.copytree(plant.path / "hmi", plant.path / name)
            (plant.path / name / file).unlink()
            (plant.path / name / file).symlink_to(plant.path / "huge")
        yield plant
        (plant.path / "huge").unlink()


def refusal(site, words, **options):
    def little_memory():
        resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29))

    done = run(*words.split(), check=False, cwd=site.path, preexec_fn=little_memory, **options)
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert "; " in line and "chmod" not in line
    return line


@pytest.mark.parametrize("file", ["huge", "/dev/zero"])
@pytest.mark.parametrize(
    ("words", "limit"),
    [
        ("modware server --config FILE", "8 MiB"),
        ("modware mqtt --keys hmi --config FILE", "8 MiB"),
        ("modware check --config FILE", "8 MiB"),
        ("modware audit verify plc1 --trust FILE", "512 MiB"),
        ("keyserver apply FILE --dir keyserver", "64 MiB"),
        ("keyserver restore FILE --dir new", "4,096 MiB"),
        ("keyserver passphrase FILE --dir keyserver", "1 MiB"),
    ],
)
def test_a_huge_or_endless_file_is_refused_with_its_limit(site, words, limit, file):
    line = refusal(site, words.replace("FILE", file))
    assert file in line and f" {limit}" in line


@pytest.mark.parametrize(
    ("words", "limit"),
    [
        ("modware client --keys big-key --server plc1", "1 MiB"),
        ("modware client --keys big-identity --server plc1", "256 MiB"),
        ("modware audit verify huge", "1 MiB"),
        (
            "modware join TOKEN --keys new --pkcs11 pkcs11:token=a?module-path=b&pin-source=PIN",
            "1 MiB",
        ),
    ],
)
def test_so_is_a_huge_key_identity_log_or_pin(site, words, limit):
    if "--pkcs11" in words:
        pytest.importorskip("pkcs11")
        words = words.replace("PIN", str(site.path / "huge"))
        words = words.replace("TOKEN", Admin(site).token("new"))
    assert f"limit of {limit}" in refusal(site, words)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("modware join - --keys new", "stdin is larger than the limit of 1 MiB"),
        ("modware server --config /dev/stdin", "larger than the limit of 8 MiB"),
        ("keyserver restore /dev/stdin --dir new", "not JSON"),
    ],
)
def test_so_is_a_pipe_that_never_ends(site, words, cause):
    with subprocess.Popen(["yes"], stdout=subprocess.PIPE) as endless:
        assert cause in refusal(site, words, stdin=endless.stdout)


def test_a_file_of_exactly_the_limit_is_read(tmp_path):
    path = tmp_path / "secret"
    files.create(path, b"a" * files.MAX_SECRET)
    assert len(files.read_secret(path)) == files.MAX_SECRET
    files.replace(path, b"a" * (files.MAX_SECRET + 1))
    with fails_with("file_too_large"):
        files.read_secret(path)


def test_a_file_for_a_library_must_be_a_small_readable_file(site):
    small = site.path / "hmi" / "identity.json"
    assert files.require_small(small) == small
    for name, code in (
        ("huge", "file_too_large"),
        ("/dev/zero", "not_a_file"),
        ("hmi", "file_error"),
    ):
        with fails_with(code, name):
            files.require_small(site.path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_trust_file_of_100000_proxies_is_read(tmp_path, encoding):
    trust = json.loads((STORED / "trust.json").read_text())
    trust["keys"][:0] = (
        {"name": f"proxy-{n}", "fingerprint": f"{n:064x}", "state": "live"} for n in range(100_000)
    )
    (tmp_path / "trust").write_text(json.dumps(trust), encoding)
    done = run("modware", "audit", "verify", STORED / "plc1", "--trust", tmp_path / "trust")
    assert done.stdout.startswith("Intact")


def test_the_limits_fit_100000_proxies_with_ten_rotations_each():
    """By the size of a real fleet's files, for each key that it has had."""
    keys = len(json.loads((STORED / "trust.json").read_text())["keys"])
    tables = json.loads((STORED / "backup.json").read_text())["tables"]
    del tables["authority"]  # it does not grow with the fleet
    per_key = len(json.dumps({"tables": tables}, indent=1)) / keys
    assert per_key * 11 * 100_000 < backup.MAX_BACKUP
    in_utf_16 = 2 * (STORED / "trust.json").stat().st_size / keys
    assert in_utf_16 * 11 * 100_000 < audit.MAX_TRUST


def test_a_backup_that_could_not_be_restored_says_so_when_it_is_made(site, monkeypatch):
    monkeypatch.setattr(backup, "MAX_BACKUP", 1000)
    assert "larger than `restore` accepts" in Admin(site).fails("backup", site.path / "saved")
    assert json.loads((site.path / "saved").read_text())["key_files"]
