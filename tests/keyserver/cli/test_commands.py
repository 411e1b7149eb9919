"""init, enroll, list, show, set, remove and history."""

import json
import re

import pytest

from modware import __version__
from modware.protocol import limits
from tests.support.admin import Admin, key_files, live_keys, newest_key
from tests.support.master import failure, write
from tests.support.tools import HOST, until


def columns(table):
    return [re.split(r"  +", line) for line in table.splitlines()]


def test_init_makes_a_private_directory_once(local, admin):
    said = admin("init", "--address", "192.0.2.1", "--address", "[2001:db8::1]:6000")
    shown = admin.show("keyserver")
    assert shown["addresses"] == ["192.0.2.1:5020", "[2001:db8::1]:6000"]
    assert shown["key"] == newest_key(local.directory).public.fingerprint.hex()
    assert shown["key"][:16] in said
    assert {p.stat().st_mode & 0o77 for p in (local.directory, *local.directory.iterdir())} == {0}
    assert "already holds a KeyServer" in admin.fails("init", "--address", "192.0.2.2")
    assert admin.show("keyserver")["addresses"] == shown["addresses"]
    assert "Nothing is enrolled yet" in admin("list")


def test_an_interrupted_init_can_be_repeated(local, admin):
    admin("init", "--address", HOST)
    before = admin.show("keyserver")["key"]
    (local.directory / "keyserver.json").unlink()
    admin("init", "--address", HOST)
    assert admin.show("keyserver")["key"] == before


def test_init_never_adopts_the_key_of_a_proxy(local, admin):
    proxy = Admin(local, local.enroll("hmi", "client"))
    assert "holds a proxy's keys" in proxy.fails("init", "--address", HOST)
    assert "holds no KeyServer" in proxy.fails("list")


def test_list_shows_role_address_key_age_and_contact(local, admin, device):
    local.enroll_pair(mac="00:1b:44:11:3a:b7")
    local.enroll("old", "client")
    admin("revoke", "old")
    admin.token("new", "server")
    local.start_keyserver()
    server = local.start_server(device.url)
    admin.wait_until_confirmed("plc1")
    address = f"{HOST}:{local.ports['plc1']}"
    until(lambda: admin.show("plc1")["version"])
    *table, [problem] = columns(re.sub(r"\d+ s\b", "N s", admin("list")))
    assert [row[:8] for row in table] == [
        ["NAME", "ROLE", "ADDRESS", "STATE", "KEY AGE", "ONLINE", "LAST CONTACT", "CONFIRMED"],
        ["hmi", "client", "-", "active", "N s", "no", "never", "no"],
        ["new", "server", "-", "not joined", "-", "no", "never", "no"],
        ["old", "client", "-", "revoked", "-", "no", "never", "no"],
        ["plc1", "server", address, "active", "N s", "yes", "N s ago", "yes"],
    ]
    last = [" ".join(row[8:]) for row in table]
    assert last == ["VERSION PROBLEMS", "- 1", "- -", "- -", f"{__version__} -"]
    assert problem.startswith("PROBLEM: hmi is not in touch")
    local.stop(server)
    until(lambda: not admin.show("plc1")["online"])
    listed = admin.json("list")[-1]
    assert 0 <= listed.pop("last_contact_age") <= listed.pop("key_age") < 180
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\+00:00", listed.pop("last_contact"))
    assert listed.pop("health")["devices"] == [
        {"name": "default", "target": device.url, "error": None}
    ]
    assert listed == {
        "version": __version__,
        "name": "plc1",
        "role": "server",
        "address": address,
        "addresses": [address],
        "mac": "00:1b:44:11:3a:b7",
        "dial_out": False,
        "heartbeat": None,
        "patience": None,
        "state": "active",
        "key": live_keys(local, "plc1")[0].hex(),
        "escrow": False,
        "problems": [],
        "online": False,
        "confirmed": True,
    }
    assert "at plc1, hmi" in admin("show", "plc1")
    assert "No rules: all is refused." in admin("show", "new")


def test_proxies_follow_the_keyserver_to_a_new_address(local, admin, device):
    local.start_all(device.url)
    admin("set", "keyserver", "--address", f"{HOST}:{local.ports['moved']}")
    admin.wait_until_confirmed("hmi", "plc1")
    for service in (local.keyserver, local.server):
        local.stop(service)
    local.ports["keyserver"] = local.ports["moved"]
    local.start_keyserver()
    local.start_server(device.url)
    admin.wait_until_confirmed("hmi", "plc1")


def test_set_corrects_a_wrong_address_and_a_wrong_mac(local, admin, device):
    local.enroll_pair(port=local.ports["wrong"], mac="00:1b:44:11:3a:b7")
    local.start_keyserver()
    local.start_server(device.url)
    local.start_client()
    right = ("set", "plc1", "--address", f"{HOST}:{local.ports['plc1']}")
    assert [admin(*right), admin(*right)] == ["Changed plc1.\n", "Nothing changed.\n"]
    local.logged("look for an address conflict")
    assert local.master().ask(write(0, 1)) == failure(write(0, 1), 0x0A)
    admin("set", "plc1", "--mac", "")
    local.master().wait_until_served()


def test_a_link_is_declared_changed_and_cleared(local, admin):
    def link():
        shown = admin.show("plc1")
        return [shown[key] for key in ("heartbeat", "patience", "dial_out", "addresses")]

    local.init()
    admin.token("plc1", "server", "--heartbeat", "10m", "--patience", "30", "--dial-out")
    assert link() == [600, 30, True, []]
    admin("set", "plc1", "--patience", "1m", "--address", "a:1", "--address", "b:2")
    admin.token("plc1", "server")
    assert link() == [600, 60, True, ["a:1", "b:2"]]
    admin("set", "plc1", "--heartbeat", "0", "--no-dial-out", "--address", "b:2")
    assert link() == [None, 60, False, ["b:2"]]
    admin("remove", "plc1")
    admin.token("plc1", "server")
    assert link() == [None, None, False, []]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (f"plc1 --heartbeat {limits.MAX_HEARTBEAT + 1}", "the most is 60m"),
        (f"plc1 --patience {limits.MAX_PATIENCE + 1}", "the most is 10m"),
        ("plc1 --patience soon", "is not a time"),
        ("plc1" + "".join(f" --address a:{n}" for n in range(1, 10)), "at most 8 addresses"),
        ("hmi --dial-out", "only servers take"),
        ("hmi --address a:1 --address b:2", "only servers take"),
        ("keyserver --address a:1 --patience 30", "and nothing else"),
    ],
)
def test_a_link_that_cannot_be_is_refused(local, admin, words, said):
    local.enroll_pair()
    assert said in admin.fails("set", *words.split())


def test_remove_frees_the_name_and_leaves_no_rule_for_its_next_holder(local, admin):
    local.enroll_pair()
    admin("remove", "hmi")
    assert [proxy["name"] for proxy in admin.json("list")] == ["plc1"]
    admin.token("hmi", "server")
    assert admin.show("hmi")["rules"] == admin.show("plc1")["rules"] == []
    states = {key["name"]: key["state"] for key in json.loads(admin("export-keys"))["keys"]}
    assert states == {"hmi": "revoked", "plc1": "live"}


def test_the_history_holds_every_change_and_who_made_it_and_no_failed_one(local, admin):
    def change(*words):
        return admin(*words, env={"SUDO_USER": "ana\x1b[2J"})

    change("init", "--address", HOST)
    change("enroll", "hmi", "--role", "client")
    change("enroll", "plc1", "--role", "server", "--out", local.path / "plc1")
    change("set", "plc1", "--mac", "001b.4411.3ab7")
    for _ in range(2):
        change("allow", "hmi", "plc1")
    admin.fails("enroll", "other", "--role", "client", "--dial-out")
    change("deny", "hmi", "plc1")
    change("rotate", "plc1")
    change("rotate", "keyserver")
    change("revoke", "plc1")
    change("remove", "plc1")
    assert [f"{action} {subject}" for action, subject in admin.actions()] == [
        "init keyserver", "set keyserver", "enroll hmi", "token hmi", "enroll plc1", "join plc1",
        "set plc1", "allow hmi -> plc1", "deny hmi -> plc1", "rotate plc1", "rotate keyserver",
        "revoke plc1", "remove plc1",
    ]  # fmt: skip
    table = admin("history")
    assert table.count(r"ana\x1b[2J@") == 13
    assert "mac=00:1b:44:11:3a:b7" in table


def test_an_out_directory_that_cannot_be_used_enrolls_nothing(local, admin):
    local.enroll("hmi", "client")
    (local.path / "file").touch()
    for out in ("hmi", "keyserver", "file", "file/below"):
        admin.fails("enroll", "new", "--role", "client", "--out", local.path / out)
    assert [proxy["name"] for proxy in admin.json("list")] == ["hmi"]
    assert key_files(local.path / "hmi") == key_files(local.directory) == ["private-1.pem"]


MISTAKES = {
    "init": "Missing option '--address'",
    "init --address 0.0.0.0:5020": "--address",
    "init --address host:99999": "--address",
    "enroll new": "--role",
    "enroll new --role plc": "'client', 'server'",
    "enroll ../new --role client": "not a valid name",
    "enroll keyserver --role client": "the KeyServer's own name",
    "enroll hmi --role server": "hmi is a client",
    "enroll new --role client --dial-out": "only servers take",
    "enroll new --role server --mac 00:1b": "not a MAC address",
    "enroll new --role server --escrow": "add --out",
    "enroll new --role client --expires soon": "is not a time",
    "show plc2": "did you mean plc1?",
    "revoke HMI": "nothing is enrolled as 'HMI'",
    "remove nobody": "see `keyserver list`",
    "rotate nobody": "nothing is enrolled",
    "set plc1": "give --address",
    "set plc1 --address 0.0.0.0": "0.0.0.0",
    "set hmi --mac 00:1b:44:11:3a:b7": "only servers take",
    "set keyserver --mac 00:1b:44:11:3a:b7": "and nothing else",
    "restore missing.json": "No such file",
    "backup missing/backup.json": "No such file",
    "serve --max-key-age 1y": "is not a time",
}


def test_a_mistake_gets_one_line_with_the_fix_and_changes_nothing(local, admin, monkeypatch):
    monkeypatch.chdir(local.path)
    local.enroll_pair()
    before = admin.actions()
    for command, words in MISTAKES.items():
        assert words in admin.fails(*command.split()), command
    assert admin.actions() == before


@pytest.mark.parametrize(
    ("file", "content", "words"),
    [
        ("keyserver.json", b"{", "is damaged"),
        ("keyserver.db", b"not a database" * 100, "the database failed"),
        ("keyserver.db", b"", "the database is empty"),
        ("private-1.pem", b"", "is not an RSA-3072 private key"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_damaged_file_stops_serve_with_one_line(local, admin, file, content, words):
    local.init()
    local.data_dir.store.close()
    (local.directory / file).write_bytes(content)
    assert words in admin.fails("serve", "--listen", f"{HOST}:0")
