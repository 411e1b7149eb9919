"""Several replicas on a real PostgreSQL."""

import contextlib
import shutil
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from keyserver.fleet import authority, upkeep
from keyserver.fleet.directory import DataDirectory
from keyserver.replica.service import KeyServer
from modware.transport.address import Address
from tests.support.admin import (
    Admin,
    ask_to_rotate,
    key_files,
    live_keys,
    make_older,
    newest_key,
    patiently,
    pinned,
    wait_until_rotated,
)
from tests.support.device import TcpServer, hang_up
from tests.support.master import failure, write
from tests.support.plant import run
from tests.support.postgres import PASSWORD
from tests.support.tools import HOST, until
from tests.support.traffic import Writer


def init_replicas(site, postgres, **options):
    """Two directories, "keyserver" and "second". Returns the database's name."""
    database = postgres.new_database()
    addresses = [f"{HOST}:{site.ports[name]}" for name in ("keyserver", "second")]
    site.init(addresses, database=postgres.url(database), **options)
    shutil.copytree(site.directory, site.path / "second")
    return database


def start_second(local, passphrase=None):
    data_dir = DataDirectory(local.path / "second", passphrase)
    return local.start(KeyServer, data_dir, Address(HOST, local.ports["second"]))


def attached(status):
    return [peer["name"] for peer in status["peers"]]


class Cable(TcpServer):
    """A path to the database that can fall silent."""

    def __init__(self, target_port):
        self.target_port, self.plugged = target_port, threading.Event()
        self.plugged.set()
        super().__init__()

    def stop(self):
        self.plugged.set()
        super().stop()

    def serve(self, near):
        with socket.create_connection((HOST, self.target_port)) as far:
            threading.Thread(target=self._carry, args=(far, near), daemon=True).start()
            self._carry(near, far)

    def _carry(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                self.plugged.wait()
                sink.sendall(data)
        hang_up(sink)


def test_real_replicas_share_changes_and_killing_one_loses_nothing(plant, postgres, device):
    init_replicas(plant, postgres)
    admin, other = Admin(plant), Admin(plant, plant.path / "second")
    plant.enroll_pair()
    token = admin.token("late")
    plant.start_all({"url": device.url, "timeout": 15}, {"timeout": 15})
    second = plant.start_keyserver(name="second")
    with Writer(plant.ports["hmi"]) as writer:
        writer.wait_for_more()
        old = ask_to_rotate(plant, "plc1")
        plant.keyserver.kill()
        wait_until_rotated(plant, old)
        writer.wait_for_more()
    assert writer.failures == {}
    assert attached(second.status()) == ["hmi", "plc1"]
    admin.join(token, "late")
    plant.keyserver.start().ready()
    assert "Confirmed by hmi, plc1." in plant.cli("revoke", "hmi", "--wait", "60").stdout
    assert plant.master().ask(write(1, 1)) == failure(write(1, 1), 0x0A)
    second.kill()
    patiently(lambda: "plc1" in attached(plant.keyserver.status()), "failover")
    assert other.show("hmi")["state"] == "revoked"
    for process in plant.processes:
        assert PASSWORD not in process.log()


def test_a_change_made_by_one_replica_reaches_the_proxies_of_another(
    local, admin, postgres, device
):
    """A join that replaces a box is the one revocation that a replica itself carries out."""
    init_replicas(local, postgres)
    local.enroll_pair()
    second = start_second(local)
    local.start_server(device.url)
    local.wait_for_session(local.start_client())
    first = local.start_keyserver()
    admin.join(admin.token("hmi", "client", "--replace"), "new")
    local.logged("this key is revoked")
    assert "plc1" in attached(local.status(second))
    assert attached(local.status(first)) == []
    assert local.master().ask(write(0, 1)) == failure(write(0, 1), 0x0A)


def test_a_replica_that_loses_its_database_sends_its_proxies_to_another(
    local, admin, postgres, device
):
    database = init_replicas(local, postgres)
    local.enroll_pair()
    with Cable(postgres.port) as cable:
        DataDirectory(local.path / "second", new_on=postgres.url(database, cable.port)).mark_ready()
        second = start_second(local)
        local.start_server(device.url)
        local.wait_for_session(local.start_client())
        first = local.start_keyserver()
        cable.plugged.clear()
        until(lambda: local.status(second)["problems"])
        until(lambda: attached(local.status(first)) == ["hmi", "plc1"], 60)
        assert local.master().ask(write(0, 1)) == write(0, 1)
        admin("deny", "hmi", "plc1", "--wait", "0")
        until(lambda: local.lines("it is off the roster") or local.lines("its key is off the"))
        cable.plugged.set()
        until(lambda: not local.status(second)["problems"])
        local.stop(first)
        until(lambda: attached(local.status(second)) == ["hmi", "plc1"], 60)
        assert local.master().ask(write(0, 2)) == failure(write(0, 2), 0x0A)
        local.stop(second)


def test_traffic_flows_while_postgresql_restarts(local, admin, postgres, device):
    init_replicas(local, postgres)
    master = local.start_all(device.url)
    postgres.stop()
    try:
        error = admin.fails("revoke", "hmi")
        local.logged("has lost its database")
        assert master.ask(write(0, 1)) == write(0, 1)
    finally:
        postgres.start()
    admin.wait_until_confirmed("hmi", "plc1")
    assert "the database failed" in error
    assert PASSWORD not in error + str(local.logs)


def test_the_keyservers_key_rotates_across_replicas_that_run_or_are_off(local, admin, postgres):
    init_replicas(local, postgres)
    shutil.copytree(local.directory, local.path / "off")
    second = start_second(local)
    admin("rotate", "keyserver")
    until(lambda: key_files(local.path / "second") == ["private-2.pem"])
    Admin(local, local.path / "second")("rotate", "keyserver")
    (newest,) = live_keys(local, "keyserver")
    until(lambda: second.watcher.key.public.fingerprint == newest)
    off = DataDirectory(local.path / "off")
    local.cleanup.callback(off.store.close)
    assert authority.present(off)[1].public.fingerprint == newest
    assert key_files(off.path) == ["private-3.pem"]
    handovers = b"".join(row.handover or b"" for row in off.fleet().authority)
    assert handovers and b"PRIVATE KEY" not in handovers


def test_replicas_that_rotate_at_the_same_moment_agree_on_one_key(local, admin, postgres, device):
    init_replicas(local, postgres)
    local.enroll("plc1", "server")
    homes = [local.data_dir, DataDirectory(local.path / "second")]
    fleet = local.data_dir.fleet()
    with ThreadPoolExecutor(2) as threads, local.change():  # the lock holds both at the last step
        racing = [threads.submit(authority.rotate, data_dir, fleet, "test") for data_dir in homes]
        patiently(lambda: all(len(key_files(h.path)) == 2 for h in homes), "two new keys")
    assert [race.result() for race in racing] == [None, None]
    assert len(local.data_dir.fleet().chain) == 2
    for data_dir in homes:
        authority.present(data_dir)
        assert [newest_key(data_dir.path).public.fingerprint] == live_keys(local, "keyserver")
        assert len(key_files(data_dir.path)) == 1
    homes[1].store.close()


def test_a_replica_takes_over_a_key_that_was_made_under_an_earlier_passphrase(
    local, admin, postgres, device
):
    init_replicas(local, postgres, passphrase=b"old")
    local.enroll("plc1", "server")
    environment = {"KEYSERVER_PASSPHRASE": "old"}
    admin("rotate", "keyserver", env=environment)
    (local.path / "new").touch(0o600)
    (local.path / "new").write_text("new")
    Admin(local, local.path / "second")("passphrase", local.path / "new", env=environment)
    start_second(local, b"new")
    local.start_server(device.url)
    until(lambda: [pinned(local.path / "plc1")] == live_keys(local, "keyserver"))
    assert b"ENCRYPTED" in (local.path / "second" / "private-2.pem").read_bytes()


def test_a_replica_that_was_off_for_too_long_says_what_it_needs(local, admin, postgres):
    init_replicas(local, postgres)
    admin("rotate", "keyserver")
    make_older(local, 8)
    upkeep.maintain(local.data_dir, upkeep.RotationPolicy())
    second = Admin(local, local.path / "second")
    assert "lacks the KeyServer's present key" in second.fails("serve", "--listen", f"{HOST}:0")
    assert "lacks the KeyServer's present key" in second.fails("backup", local.path / "backup")
    (second.directory / "private-1.pem").unlink()
    shutil.copy(local.directory / "private-2.pem", second.directory)
    start_second(local)


def test_init_on_a_database_that_is_in_use_changes_nothing(local, admin, postgres):
    url = postgres.url(init_replicas(local, postgres))
    before = admin.actions()
    error = Admin(local, local.path / "third").fails("init", "--address", HOST, "--database", url)
    assert "to add a replica, copy its directory" in error
    assert admin.actions() == before


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://modware:hush-hush@{host}:{port}/postgres",
        "postgresql://modware:hush-hush@{host}:{closed}/postgres",
        "postgresql://modware:hush@{host}:{closed}/hush@{host}/postgres",
        "postgresql://modware:hush-hush@{host}:port/postgres",
        "postgresql://modware@{host}:{port}/postgres?password=hush-hush&nonsense=1",
        "mysql://modware:hush-hush@{host}:{closed}/postgres",
        "host={host} password=hush-hush",
    ],
)
def test_a_wrong_url_gets_one_line_without_the_password(local, admin, postgres, url):
    url = url.format(host=HOST, port=postgres.port, closed=local.ports["closed"])
    error = admin.fails("init", "--address", HOST, env={"KEYSERVER_DATABASE": url})
    assert "hush" not in error
    assert ("as %40" in error) == (url.count("@") == 2)
    assert not (local.directory / "keyserver.json").exists()


def test_the_password_is_in_no_report_and_no_backup_and_can_be_left_out_of_the_url(
    local, admin, postgres
):
    database = init_replicas(local, postgres)
    local.enroll_pair()
    said = admin("backup", local.path / "backup") + (local.path / "backup").read_text()
    for command in (["list"], ["show", "keyserver"], ["show", "hmi"], ["history"]):
        said += admin(*command) + admin(*command, "--json")
    assert PASSWORD not in said
    bare = postgres.url(database).replace(f":{PASSWORD}", "")
    location = local.directory / "keyserver.json"
    location.write_text(location.read_text().replace(postgres.url(database), bare))
    listed = run("keyserver", "list", "--dir", local.directory, env={"PGPASSWORD": PASSWORD})
    assert "plc1" in listed.stdout
