"""Revocations and rule changes, and what a proxy does without its KeyServer."""

import threading
import time

import pytest

from modware.client.sessions.dialer import ServerDialer
from modware.errors import SetupError
from modware.identity import keyfile
from modware.identity.directory import Identity
from modware.identity.link import KeyServerLink
from modware.protocol.frames import Kind
from tests.support.admin import ask_to_rotate, wait_until_rotated
from tests.support.gate import BACK, OUT, gate_before_keyserver
from tests.support.master import failure, read, registers, write
from tests.support.middlebox import Middlebox
from tests.support.tools import until

WAIT = ("--wait", "60")
ENDINGS = [("revoke", "hmi"), ("revoke", "plc1"), ("deny", "hmi", "plc1"), ("remove", "hmi")]


def is_up(local, client):
    return local.status(client)["peers"][0]["up"]


@pytest.mark.parametrize("command", ENDINGS, ids=" ".join)
def test_a_live_session_and_its_queued_requests_are_ended_by(local, admin, device, command):
    master = local.start_all({"url": device.url, "timeout": 100}, {"timeout": 100})
    admin.wait_until_confirmed("hmi", "plc1")
    device.script = lambda heard: None
    for value in (1, 2, 3):
        master.send(write(0, value))
    until(lambda: device.heard and local.status(local.server)["devices"][0]["queued"] == 2)
    assert "Not yet" not in admin(*command, *WAIT)
    until(lambda: not local.status(local.server)["devices"][0]["queued"])
    device.script = device.answer
    device.heard[0].socket.sendall(device.answer(device.heard[0]))
    assert [master.receive()[7] for _ in range(3)] == [0x86] * 3
    assert master.ask(write(0, 4)) == failure(write(0, 4), 0x0A)
    assert device.writes == [write(0, 1)]


def test_a_narrower_rule_refuses_queued_writes_and_keeps_the_session(local, admin, device):
    master = local.start_all({"url": device.url, "timeout": 100}, {"timeout": 100})
    (writing,) = admin.show("hmi")["rules"]
    admin("allow", "hmi", "plc1", *WAIT)
    device.script = lambda heard: None
    for request in (read(), write(0, 1), read()):
        master.send(request)
    until(lambda: device.heard and local.status(local.server)["devices"][0]["queued"] == 2)
    admin.wait_until_confirmed("hmi", "plc1")
    assert "Confirmed by hmi, plc1." in admin("deny", "hmi", "plc1", "--rule", writing["id"], *WAIT)
    device.script = device.answer
    device.heard[0].socket.sendall(device.answer(device.heard[0]))
    replies = [master.receive()[7:] for _ in range(3)]
    assert replies == [registers(0), failure(write(0, 1), 1), registers(0)]
    assert device.writes == []


@pytest.mark.parametrize(("revoked", "peer"), [("hmi", "plc1"), ("plc1", "hmi")])
def test_a_revoked_proxy_that_never_hears_of_it_is_shut_out_by_its_peer(
    local, admin, device, revoked, peer
):
    gate = gate_before_keyserver(local)
    master = local.start_all(device.url)
    admin.wait_until_confirmed("hmi", "plc1")
    gate.hold(revoked, BACK, Kind.CONTROL)
    admin("revoke", revoked, "--wait", "0")
    admin.wait_until_confirmed(peer)
    assert f"Confirmed by {peer}.\nNot yet confirmed by {revoked} (" in admin(
        "revoke", revoked, "--wait", "0"
    )
    until(lambda: not is_up(local, local.client))
    assert master.ask(write(0, 1)) == failure(write(0, 1), 0x0A)
    assert device.writes == []


def test_a_proxy_that_was_away_gets_the_revocation_and_keeps_it(local, admin, device):
    master = local.start_all(device.url)
    admin.wait_until_confirmed("hmi", "plc1")
    local.stop(local.keyserver)
    assert "Not yet confirmed by hmi (offline), plc1 (offline)." in admin("revoke", "hmi")
    assert master.ask(write(0, 1)) == write(0, 1)
    local.stop(local.client)
    keyserver = local.start_keyserver()
    admin.wait_until_confirmed("plc1")
    local.stop(keyserver)
    local.stop(local.server)
    local.start_server(device.url)
    local.start_client()
    local.logged("is not on the roster")
    assert local.master().ask(write(0, 2)) == failure(write(0, 2), 0x0A)


def test_an_old_confirmation_does_not_pass_for_a_new_one(local, admin, device):
    """The server has applied an `allow` unconfirmed, and is away when that is taken back."""
    gate = gate_before_keyserver(local)
    local.enroll_pair(access=None)
    keyserver = local.start_keyserver()
    local.start_server(device.url)
    admin.wait_until_confirmed("plc1")
    gate.hold("plc1", OUT, Kind.CONTROL)
    local.allow()
    gate.wait()
    local.stop(keyserver)
    assert "Not yet confirmed by hmi (offline), plc1 (offline)." in admin("deny", "hmi", "plc1")


def test_a_roster_is_enforced_on_a_full_disk_but_confirmed_only_once_stored(
    local, admin, device, monkeypatch
):
    def full(*_):
        raise SetupError("file_error", "no space left")

    local.start_all(device.url)
    admin.wait_until_confirmed("hmi", "plc1")
    with monkeypatch.context() as patch:
        patch.setattr(Identity, "save_roster", full)
        admin("deny", "hmi", "plc1", "--wait", "0")
        local.logged("cannot update the keys directory", 2)
        assert not is_up(local, local.client)
        assert "Confirmed" not in admin("deny", "hmi", "plc1", "--wait", "1")
    admin.wait_until_confirmed("hmi", "plc1")
    assert not Identity(local.path / "plc1").roster.clients


def test_a_roster_that_returns_to_an_earlier_one_is_stored_again(local, admin, device, monkeypatch):
    local.enroll_pair(access=None)
    keyserver, server = local.start_keyserver(), local.start_server(device.url)
    admin.wait_until_confirmed("plc1")
    save, link_has_gone = Identity.save_roster, threading.Event()

    def save_once_the_link_has_gone(*arguments):
        if not link_has_gone.is_set():
            raise SetupError("file_error", "no space left")
        save(*arguments)

    monkeypatch.setattr(Identity, "save_roster", save_once_the_link_has_gone)
    local.allow()
    local.logged("no space left")
    local.stop(keyserver)
    until(lambda: not local.status(server)["keyserver"]["up"])
    link_has_gone.set()
    until(lambda: Identity(local.path / "plc1").roster.clients)
    admin("deny", "hmi", "plc1")
    local.start_keyserver()
    admin.wait_until_confirmed("plc1")
    assert not Identity(local.path / "plc1").roster.clients


def test_a_pair_that_is_denied_and_allowed_again_restarts_without_the_keyserver(
    local, admin, device
):
    master = local.start_all(device.url)
    admin.wait_until_confirmed("hmi", "plc1")
    admin("deny", "hmi", "plc1", *WAIT)
    until(lambda: not Identity(local.path / "hmi").roster.servers)
    admin("allow", "hmi", "plc1", *WAIT)
    master.wait_until_served()
    local.stop(local.keyserver)
    local.stop(local.client)
    local.wait_for_session(local.start_client())


def test_a_revocation_is_stored_while_a_key_is_being_made(local, admin, device, monkeypatch):
    local.start_all(device.url)
    begun, made, generate = threading.Event(), threading.Event(), keyfile.generate
    monkeypatch.setattr(
        keyfile, "generate", lambda *a: begun.set() or (made.wait() and generate(*a))
    )
    try:
        ask_to_rotate(local, "plc1")
        assert begun.wait(30)
        admin("revoke", "hmi", "--wait", "0")
        until(lambda: not Identity(local.path / "plc1").roster.clients)
    finally:
        made.set()


def test_a_roster_that_is_not_yet_stored_is_stored_at_a_stop(local, admin, device, monkeypatch):
    local.start_all(device.url)
    admin.wait_until_confirmed("hmi", "plc1")
    monkeypatch.setattr(local.server.link._writer._save_due, "set", lambda: None)
    admin("revoke", "hmi", "--wait", "0")
    until(lambda: not local.server.link.in_force.roster.clients)
    assert Identity(local.path / "plc1").roster.clients
    local.stop(local.server)
    assert not Identity(local.path / "plc1").roster.clients


@pytest.mark.parametrize("where", ["connect", "learn_key"])
def test_a_bug_in_reaching_a_server_is_logged_and_tried_again(
    local, admin, device, monkeypatch, where
):
    master, real, bugs = local.start_all(device.url), getattr(ServerDialer, where), [RuntimeError()]

    async def once(*arguments):
        if bugs:
            raise bugs.pop()
        return await real(*arguments)

    monkeypatch.setattr(ServerDialer, where, once)
    if where == "connect":
        local.call(lambda: [peer.connection.close() for peer in list(local.server.peers)])
    else:
        wait_until_rotated(local, ask_to_rotate(local, "plc1"))
    local.logs.remove(local.logged("internal error"))
    master.wait_until_served()


def test_old_heartbeats_that_are_passed_on_slowly_do_not_put_off_max_offline(local, admin, device):
    box = local.cleanup.enter_context(Middlebox(local.ports["keyserver"]))
    local.init([f"{box.host}:{box.port}"])
    local.enroll_pair()
    held, passed = [], []

    def drip(frame):
        """Something arrives every few seconds, but it falls ever further behind."""
        held.append(frame)
        if time.monotonic() - passed[-1] < 3:
            return b""
        passed.append(time.monotonic())
        return held.pop(0)

    local.start_keyserver()
    server = local.start_server(device.url, max_offline=7.5)
    admin.wait_until_confirmed("plc1")
    passed.append(time.monotonic() - 3)
    box.back = drip
    until(lambda: local.lines("max_offline has run out"), 40)
    assert len(passed) > 2 and local.status(server)["keyserver"]["up"]


def test_a_bug_in_the_link_is_logged_and_does_not_end_revocations(
    local, admin, device, monkeypatch
):
    local.enroll_pair()
    local.start_keyserver()
    with monkeypatch.context() as patch:
        patch.setattr(KeyServerLink, "connect", lambda _: 1 / 0)
        local.start_server(device.url)
        local.logs.remove(local.logged("internal error"))
    admin.wait_until_confirmed("plc1")


@pytest.mark.parametrize("strict", ["server", "client"])
def test_max_offline_fails_closed_and_opens_again(local, admin, device, strict):
    master = local.start_all(device.url, **{strict: {"max_offline": 0.5}})
    local.stop(local.keyserver)
    local.logged("max_offline has run out: refusing all")
    until(lambda: not is_up(local, local.client))
    assert master.ask(write(0, 1)) == failure(write(0, 1), 0x0A)
    local.start_keyserver()
    master.wait_until_served()
    assert device.writes == []


def test_after_a_restart_max_offline_counts_as_run_out(local, admin, device):
    master = local.start_all(device.url, server={"max_offline": 86400})
    admin.wait_until_confirmed("hmi", "plc1")
    local.stop(local.keyserver)
    until(lambda: not local.status(local.server)["keyserver"]["up"])
    assert master.ask(write(0, 1)) == write(0, 1)
    local.stop(local.server)
    local.start_server(device.url, max_offline=86400)
    local.logged("longer than its max_offline")
    assert master.ask(write(0, 2)) == failure(write(0, 2), 0x0A)
    local.start_keyserver()
    master.wait_until_served()
