"""Today's code opens the whole of what each release stored. No test here needs git."""

import json
import shutil

import pytest

from tests.compatibility import stored
from tests.compatibility.stored import lost, printed
from tests.support.admin import key_files, patiently, pinned
from tests.support.master import failure, read, registers, write
from tests.support.postgres import Postgres
from tests.support.tools import until

NOT_IN_A_BACKUP = ("online", "last_contact", "last_contact_age", "confirmed", "rotation_waits_for")


@pytest.fixture
def then(release, today, shell, tmp_path):
    """Today's commands, at the moment when the release printed its reports."""
    return shell(False).at(tmp_path, now=printed(release, "time"))


def test_the_comparison_allows_new_fields_and_nothing_else():
    old = {"keys": [{"age": 1, "text": "may read"}]}
    assert lost(old, {"keys": [{"age": 1, "text": "may read (all)", "new": 2}], "more": 3}) == []
    for worse in (
        [],
        [{"text": "may read"}],
        [{"age": True, "text": "may read"}],
        [{"age": 1, "text": "may read and write"}],
        old["keys"] * 2,
    ):
        assert lost(old, {"keys": worse}), worse


@pytest.mark.parametrize("directory", ["keyserver", "keyserver-encrypted"])
def test_every_report_says_what_the_release_said(release, then, directory):
    assert lost(printed(release, directory), stored.reports(then, "--dir", directory)) == []


def saved(path):
    """A backup's content, with the rows in an order that no database chooses."""
    backup = json.loads(path.read_text())
    tables = {
        name: sorted(rows, key=lambda row: [str(value) for value in row.values()])
        for name, rows in backup["tables"].items()
    }
    return {"addresses": backup["addresses"], "key_files": backup["key_files"], "tables": tables}


def test_a_new_backup_of_the_database_holds_all_that_the_releases_did(today, tmp_path):
    today("keyserver backup again.json")
    assert lost(saved(tmp_path / "backup.json"), saved(tmp_path / "again.json")) == []


@pytest.fixture(params=["sqlite", "postgres"])
def database(request):
    """The flags for `restore`."""
    if request.param == "sqlite":
        yield ()
    else:
        with Postgres() as postgres:
            yield "--database", postgres.url(postgres.new_database())


def test_the_backup_restores_whole_and_serves_the_stored_boxes(
    release, database, then, fleet, plant
):
    shutil.rmtree(plant.directory)
    then("keyserver restore backup.json", *database)
    expected, found = printed(release, "keyserver"), stored.reports(then)
    for proxy in (*expected["list"], *expected["show"].values()):
        for field in NOT_IN_A_BACKUP:
            proxy.pop(field, None)
    del found["history"][len(expected["history"]) :]  # the restore itself
    assert lost(expected, found) == []

    then("keyserver backup again.json")
    before, after = saved(plant.path / "backup.json"), saved(plant.path / "again.json")
    for tables in (before["tables"], after["tables"]):
        del tables["history"]
        tables["tokens"] = [row for row in tables["tokens"] if row["used_by"]]
    assert lost(before, after) == []

    shutil.rmtree(plant.path / "hmi" / "peers")  # so that it needs a ticket, and the escrowed key
    fleet.keyserver()
    fleet.server()
    fleet.client("hmi", sign_writes=True)
    assert plant.master("hmi").wait_until_served().ask(write(100, 7)) == write(100, 7)


def test_the_audit_log_verifies_as_it_did(release, today, tmp_path):
    report = printed(release, "audit")
    assert report["ok"] and report["signed_writes"] > 1 and report["seals"] > 1
    assert lost(report, today.json("modware audit verify plc1 --trust trust.json")) == []
    _, second, *_ = sorted((tmp_path / "plc1" / "audit").iterdir())
    second.write_bytes(second.read_bytes().replace(b'"client":"hmi"', b'"client":"hmj"', 1))
    assert "was edited" in today("modware audit verify plc1 --trust trust.json", status=1)


def test_the_stored_boxes_keep_their_rules_without_the_keyserver(
    release, today, fleet, plant, device
):
    server = fleet.server()
    for name in ("hmi", "historian", "laptop"):
        fleet.client(name, sign_writes=True, wait=False)
    for process in plant.processes:
        process.ready()
    hmi, historian = (plant.master(name).wait_until_served() for name in ("hmi", "historian"))
    assert hmi.ask(write(109, 7)) == write(109, 7)
    assert hmi.ask(read(109)) == registers(7)
    assert historian.ask(read(200)) == registers(0)
    for master, refused in ((hmi, write(110, 7)), (historian, read(109)), (historian, write(0, 7))):
        assert master.ask(refused) == failure(refused, 1)
    until(lambda: server.count("unknown_key"), what="the refusal of the revoked client")
    assert device.writes == [write(109, 7)]

    assert server.stop() == 0
    old = printed(release, "audit")
    new = today.json("modware audit verify plc1 --trust trust.json --head", old["head"])
    assert new["signed_writes"] > old["signed_writes"] and new["notes"] == []


def test_the_stored_rotation_finishes_when_its_peer_returns(today, fleet, plant):
    keyserver = bytes.fromhex(today.json("keyserver show keyserver")["key"])
    assert pinned(plant.path / "plc2") != keyserver
    fleet.keyserver()
    fleet.server()
    fleet.client("historian")
    master = plant.master("historian").wait_until_served()
    assert today.json("keyserver show historian")["state"] == "rotating"
    fleet.server("plc2")
    patiently(lambda: key_files(plant.path / "historian") == ["private-2.pem"], "one key")
    assert today.json("keyserver show historian")["state"] == "active"
    assert master.ask(read()) == registers(0)
    until(lambda: pinned(plant.path / "plc2") == keyserver, what="plc2 following the chain")


def test_the_token_joins_the_encrypted_keyserver_and_its_rule_applies(today, fleet, plant):
    fleet.keyserver("--passphrase-file", plant.path / "passphrase", name="keyserver-encrypted")
    fleet.server()
    token = (plant.path / "token").read_text()
    assert "Joined as client spare" in today("modware join --keys spare", token)
    fleet.client("spare")
    assert plant.master("spare").wait_until_served().ask(write(0, 7)) == write(0, 7)


def test_the_pointer_still_finds_its_key_in_the_token(fleet, plant):
    hsm = stored.softhsm(plant.path)
    fleet.server()
    fleet.client("panel", env=hsm)
    assert plant.master("panel").wait_until_served().ask(read()) == registers(0)


def test_audit_show_decodes_what_the_release_logged(today):
    rows = today.json("modware audit show plc1 plc2 --trust trust.json")
    writes = [row for row in rows if row["event"] == "write"]
    assert {row["server"] for row in rows} >= {"plc1"} and all(row["intact"] for row in rows)
    assert writes and all(row["values"] and row["master"] is None for row in writes)
