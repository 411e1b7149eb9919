"""Enrollment by token."""

import asyncio
import base64
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from keyserver.fleet import enrollment
from keyserver.replica.admission import Admission
from modware.errors import Refused
from modware.identity.dial import dial_keyserver
from modware.protocol import limits
from modware.protocol import token as tokens
from modware.protocol.control import Applied, Join, NewKey, TicketRequest
from modware.protocol.crypto import PublicKey, SoftwareKey, sha256
from modware.protocol.frames import Kind
from modware.transport.address import Address
from modware.transport.handler import Handler
from tests.support.admin import Admin, key_files, live_keys, newest_key, pinned
from tests.support.gate import gate_before_keyserver
from tests.support.master import failure, write
from tests.support.tools import HOST, until


@pytest.fixture
def serving(local, admin):
    local.init()
    return local.start_keyserver()


def test_a_token_enrolls_one_key_and_only_one(local, admin, serving):
    token = admin.token("hmi")
    assert admin.show("hmi")["state"] == "not joined"
    assert "Joined as client hmi" in admin.join(token, "hmi")
    assert "another key has used this token" in admin.join_fails(token, "second")
    assert "Joined as client hmi" in admin.join(token, "hmi")
    assert live_keys(local, "hmi") == [newest_key(local.path / "hmi").public.fingerprint]
    assert admin.actions().count(("join", "hmi")) == 1


def test_of_several_keys_that_race_for_a_token_one_wins(local, admin, database, monkeypatch):
    local.init(database=database)
    token = tokens.decode(admin.token("hmi"))
    keys = [SoftwareKey.generate().public for _ in range(4)]
    check, checked = enrollment.check_usable, threading.Barrier(len(keys))

    def check_and_wait_for_the_others(*arguments):
        check(*arguments)
        with pytest.raises(threading.BrokenBarrierError):  # the lock keeps them out
            checked.wait(1)

    def spend(key):
        try:
            with local.change() as change:
                enrollment.join(change, token.id, token.secret, key)
        except Refused as refusal:
            return refusal.code
        return "joined"

    monkeypatch.setattr(enrollment, "check_usable", check_and_wait_for_the_others)
    with ThreadPoolExecutor(len(keys)) as threads:
        outcomes = list(threads.map(spend, keys))
    assert sorted(outcomes) == ["joined", "token_used", "token_used", "token_used"]
    assert list(local.data_dir.fleet().keys) == [keys[outcomes.index("joined")].fingerprint]


def test_an_expired_token_is_refused_and_a_new_one_finishes_the_join(local, admin, serving):
    assert "has expired" in admin.join_fails(admin.token("hmi", "client", "--expires", "0"), "hmi")
    assert live_keys(local, "hmi") == []
    admin.join(admin.token("hmi"), "hmi")
    assert key_files(local.path / "hmi") == ["private-1.pem"]


def test_a_token_is_good_for_as_long_as_it_was_told_to_be(local, admin):
    local.init()
    token = tokens.decode(admin.token("hmi", "client", "--expires", "15m"))
    key = SoftwareKey.generate().public
    with local.change() as change:
        change.now += 15 * 60
        with pytest.raises(Refused, match="expired"):
            enrollment.join(change, token.id, token.secret, key)
        change.now -= 60
        assert enrollment.join(change, token.id, token.secret, key).name == "hmi"


@pytest.mark.parametrize(
    "command", [("enroll", "hmi", "--role", "client"), ("revoke", "hmi"), ("remove", "hmi")]
)
def test_a_token_is_withdrawn_by(admin, serving, command):
    token = admin.token("hmi")
    admin(*command)
    assert "unknown or withdrawn" in admin.join_fails(token, "hmi")


def test_only_the_hash_of_the_secret_is_kept(local, admin, serving):
    text = admin.token("hmi")
    admin.join(text, "hmi")
    admin("backup", local.path / "backup.json")
    secret = tokens.decode(text).secret
    stored = [file.read_bytes() for file in local.path.rglob("*") if file.is_file()]
    everything = b"".join(stored) + str(local.logs).encode()
    assert sha256(secret) in everything
    for form in (secret, secret.hex().encode(), base64.b64encode(secret), text.encode()):
        assert form not in everything


@pytest.mark.parametrize("wrong", [{"secret": bytes(32)}, {"name": "other"}])
def test_the_id_that_crosses_the_network_is_not_enough(local, admin, serving, wrong):
    text = admin.token("hmi")
    admin.token("other")
    altered = tokens.encode(replace(tokens.decode(text), **wrong))
    assert "unknown or withdrawn" in admin.join_fails(altered, "stranger")
    assert not local.data_dir.fleet().keys
    admin.join(text, "hmi")


@pytest.mark.parametrize("shows", ["its own key", "the real public key"])
def test_the_secret_is_not_sent_to_an_impostor(local, admin, monkeypatch, shows):
    gate = gate_before_keyserver(local)
    token, impostor = admin.token("hmi"), SoftwareKey(SoftwareKey.generate()._key)
    if shows == "the real public key":
        impostor.public = PublicKey(local.data_dir.fleet().chain[-1].public_key)
    monkeypatch.setattr(
        Admission, "authorize", lambda _, hello: (impostor, PublicKey(hello.public_key))
    )
    local.start_keyserver()
    error = admin.join_fails(token, "hmi")
    assert ("does not match" if shows == "its own key" else "not signed by") in error
    assert {frame[3] for outward, frame in gate.seen if outward} <= {Kind.HELLO, Kind.PROOF}
    assert not (local.path / "hmi" / "identity.json").exists()


@pytest.mark.parametrize(
    "message",
    [TicketRequest(1, "plc1", bytes(32), HOST, ""), NewKey(b"", b""), Applied(bytes(32))],
    ids=lambda message: type(message).__name__,
)
def test_a_token_session_gets_no_roster_and_can_only_join(local, admin, message):
    local.enroll_pair()
    keyserver = local.start_keyserver()
    token, heard = tokens.decode(admin.token("hmi", "client", "--replace")), []
    key, before = SoftwareKey.generate(), live_keys(local, "hmi")

    async def misuse():
        handler = Handler()
        handler.on_control = lambda message, _: heard.append(message)
        address = Address(HOST, local.ports["keyserver"])
        connection, agreed = await dial_keyserver(
            address, "hmi", [key], token.keyserver, token=token.id
        )
        connection.start(agreed.session, handler)
        connection.send_control(message)
        connection.send_control(Join(token.secret))
        await asyncio.wait_for(connection.wait_closed(), 30)

    local.run(misuse())
    assert (heard, local.count(keyserver, "not_enrolled")) == ([], 1)
    assert live_keys(local, "hmi") == before


def test_a_box_tries_each_address_in_its_token(local, admin, device):
    local.init([f"{HOST}:{local.ports[name]}" for name in ("nobody", "plc1", "keyserver")])
    local.enroll("plc1", "server")
    local.start_server(device.url)
    token = admin.token("hmi")
    assert "check that `keyserver serve` runs there" in admin.join_fails(token, "hmi")
    local.start_keyserver()
    admin.join(token, "hmi")


def test_a_token_outlives_rotations_of_the_keyservers_key(local, admin, serving):
    token = admin.token("hmi")
    for _ in range(2):
        admin("rotate", "keyserver")
    admin.join(token, "hmi")
    assert pinned(local.path / "hmi") == live_keys(local, "keyserver")[0]


def test_a_token_of_another_keyserver_is_told_apart(local, admin, serving):
    other = Admin(local, local.path / "other")
    other("init", "--address", f"{HOST}:{local.ports['keyserver']}")
    assert "not the KeyServer that enrolled you" in admin.join_fails(other.token("hmi"), "hmi")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_that_was_wrapped_and_saved_on_windows_is_read_from_stdin(admin, serving, encoding):
    token = admin.token("hmi")
    admin.join("-", "hmi", stdin=f"{token[:70]}\r\n {token[70:]}\r\n".encode(encoding))


def test_mistakes_in_a_join_get_one_line_and_harm_nothing(local, admin, serving):
    token = admin.token("hmi")
    for mangled in (token[:-3], token[4:], token[:20] + token[21:], "", "mw1_é"):
        assert "cut short or mistyped" in admin.join_fails(mangled, "hmi")
    assert "upgrade Modware" in admin.join_fails("mw2_" + token[4:], "hmi")
    assert "holds a KeyServer" in admin.join_fails(token, "keyserver")
    (local.path / "file").touch()
    assert "cannot create" in admin.join_fails(token, "file")
    local.enroll("other", "client")
    assert "already holds the keys of other" in admin.join_fails(token, "other")
    admin.join(token, "hmi")


def test_a_replaced_box_keeps_its_name_and_rules_and_the_old_one_is_cut_off(local, admin, device):
    old_master = local.start_all(device.url)
    rules = admin.show("hmi")["rules"]
    assert "--replace" in admin.fails("enroll", "hmi", "--role", "client")
    token = admin.token("hmi", "client", "--replace")
    assert old_master.ask(write(0, 1)) == write(0, 1)
    admin.join(token, "new")
    local.wait_for_session(
        local.start_client(
            name="new",
        )
    )
    assert local.master("new").ask(write(0, 2)) == write(0, 2)
    until(lambda: not local.status(local.client)["peers"][0]["up"])
    assert old_master.ask(write(0, 3)) == failure(write(0, 3), 0x0A)
    assert admin.show("hmi")["rules"] == rules
    admin.wait_until_confirmed("hmi")


def test_clients_follow_a_replaced_server(local, admin, device):
    master = local.start_all(device.url)
    local.stop(local.server)
    shutil.rmtree(local.path / "plc1")
    admin.join(admin.token("plc1", "server", "--replace"), "plc1")
    local.start_server(device.url)
    assert master.wait_until_served().ask(write(0, 1)) == write(0, 1)
    assert len(local.lines("VerifyHost passed")) == 2


@pytest.mark.parametrize("ending", ["revoke", "remove"])
def test_a_revoked_key_can_never_be_enrolled_again(local, admin, ending):
    local.enroll("hmi", "client")
    local.start_keyserver()
    admin(ending, "hmi")
    os.unlink(local.path / "hmi" / "identity.json")
    for name in ("hmi", "alias"):
        token = admin.token(name)
        assert "was revoked and can never be enrolled again" in admin.join_fails(token, "hmi")
        admin.join(token, f"new-{name}")


def test_a_server_enrolled_without_an_address_is_found_and_followed(local, admin, device):
    local.enroll("hmi", "client")
    local.start_keyserver()
    admin.join(admin.token("plc1", "server"), "plc1")
    local.allow()
    local.start_client()
    local.logged("has no address yet")
    for _ in range(2):
        server = local.start_server(device.url)
        local.master().wait_until_served()
        assert admin.show("plc1")["address"] == f"{HOST}:{local.ports.pop('plc1')}"
        local.stop(server)


def test_an_address_that_is_cleared_is_learnt_at_once(local, admin, device):
    local.enroll("plc1", "server", port=local.ports["elsewhere"])
    local.start_keyserver()
    local.start_server(device.url)
    admin.wait_until_confirmed("plc1")
    admin("set", "plc1", "--address", "")
    until(lambda: admin.show("plc1")["address"] == f"{HOST}:{local.ports['plc1']}")


def test_a_server_that_keeps_moving_is_followed_at_a_bounded_rate(
    local, admin, device, monkeypatch
):
    monkeypatch.setattr(limits, "ADDRESS_MOVES", (1, 0))
    local.enroll("plc1", "server")
    admin("set", "plc1", "--address", "")
    keyserver, server = local.start_keyserver(), local.start_server(device.url)
    first = until(lambda: admin.show("plc1")["address"])
    server.link.port = local.ports["moved"]
    local.logged("keeps changing")
    assert admin.show("plc1")["address"] == first
    keyserver._reporter._moves._per_second = 1
    until(lambda: admin.show("plc1")["address"] == f"{HOST}:{local.ports['moved']}")
