"""Rotation, in one process. tests/e2e/test_key_rotation.py kills real ones."""

import contextlib
import shutil

import pytest

from keyserver.fleet import authority, enrollment, presence, problems, upkeep
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.presence import Presence, PresenceRecord
from keyserver.fleet.upkeep import RotationPolicy
from modware.errors import ProtocolError, Refused
from modware.identity import writer as directory_writer
from modware.identity.dial import dial_keyserver
from modware.protocol import limits, succession
from modware.protocol.control import NewKey, new_key_statement
from modware.protocol.crypto import Label, SoftwareKey, sha256
from modware.protocol.frames import Kind
from modware.protocol.succession import Step
from modware.transport.address import Address
from modware.transport.handler import Handler
from tests.support.admin import (
    ask_to_rotate,
    greet_keyserver,
    key_files,
    live_keys,
    make_older,
    newest_key,
    patiently,
    pinned,
    wait_until_rotated,
)
from tests.support.gate import BACK, OUT, Gate, gate_before_keyserver
from tests.support.tools import HOST, key, until
from tests.support.traffic import Writer


@contextlib.contextmanager
def unbroken_traffic(local, device, name="hmi", address=0):
    with Writer(local.ports[name], address) as writer:
        writer.wait_for_more()
        yield writer
        writer.wait_for_more()
    assert writer.failures == {}
    writer.check_against(device)


def start(local, device, **client):
    return local.start_all({"url": device.url, "timeout": 15}, {"timeout": 15}, client=client)


@pytest.mark.parametrize("name", ["hmi", "plc1"])
def test_a_key_rotates_under_traffic_and_the_old_one_is_refused(local, admin, device, name):
    start(local, device)
    admin.wait_until_confirmed("hmi", "plc1")
    old = newest_key(local.path / name)
    with unbroken_traffic(local, device):
        said = admin("rotate", name, "--wait", "90")
        wait_until_rotated(local, {name: old.public.fingerprint})
    new = newest_key(local.path / name)
    assert said == f"The key of {name} is now {new.public.fingerprint.hex()[:16]}.\n"
    assert len(local.lines("session opened")) == 2  # one session, logged by both ends
    greet_keyserver(local, name, new)
    with pytest.raises(Refused, match="not enrolled"):
        greet_keyserver(local, name, old)


@pytest.mark.parametrize("name", ["hmi", "plc1"])
def test_a_copy_of_the_keys_from_before_a_rotation_gets_no_session(local, admin, device, name):
    start(local, device)
    admin.wait_until_confirmed("hmi", "plc1")
    shutil.copytree(local.path / name, local.path / "copy")
    wait_until_rotated(local, ask_to_rotate(local, name))
    admin.wait_until_confirmed("hmi", "plc1")
    if name == "hmi":
        client = local.start_client(name="copy")
        local.logged("no session: this key of hmi is retired")
    else:
        local.stop(local.server)
        local.start_server(device.url, "copy", listen=f"{HOST}:{local.ports['plc1']}")
        client = local.client
        local.logged("this server's key is retired")
    assert not local.status(client)["peers"][0]["up"]


def test_all_keys_rotate_by_age_and_only_by_age(local, admin, device):
    start(local, device)
    old = {name: live_keys(local, name)[0] for name in ("hmi", "plc1", "keyserver")}
    make_older(local, 364)
    upkeep.maintain(local.data_dir, RotationPolicy())
    assert not upkeep.own_key_is_due(local.data_dir.fleet(), RotationPolicy())
    assert not [action for action, _ in admin.actions() if action == "rotate"]
    with unbroken_traffic(local, device):
        make_older(local, 2)
        wait_until_rotated(local, old)
    assert sorted(name for action, name in admin.actions() if action == "rotate") == sorted(old)


def test_a_key_age_of_zero_turns_rotation_off(local, admin):
    local.enroll_pair()
    make_older(local, 4000)
    upkeep.maintain(local.data_dir, RotationPolicy(max_key_age=0))
    assert not upkeep.own_key_is_due(local.data_dir.fleet(), RotationPolicy(max_key_age=0))
    assert not [action for action, _ in admin.actions() if action == "rotate"]


def test_keys_rotate_while_every_request_is_attested(local, admin, device):
    start(local, device, rekey_after_requests=1, sign_writes=True)
    with unbroken_traffic(local, device):
        wait_until_rotated(local, ask_to_rotate(local, "hmi", "plc1"))


def test_an_escrowed_key_is_escrowed_again_and_no_other_key_leaves_its_box(
    local, admin, device, monkeypatch
):
    offers, tend = {}, directory_writer.update_key_files

    def watch(identity, roster):
        if offer := tend(identity, roster):
            offers[identity.name] = offer
        return offer

    monkeypatch.setattr(directory_writer, "update_key_files", watch)
    local.enroll_pair(escrow=True)
    start(local, device)
    with unbroken_traffic(local, device):
        wait_until_rotated(local, ask_to_rotate(local, "hmi", "plc1"))
    escrowed = [key.escrow for key in local.data_dir.fleet().keys.values() if key.escrow]
    assert escrowed == [newest_key(local.path / "plc1").pem()]
    assert offers["hmi"].escrow == b""


def test_an_old_key_stays_until_the_session_has_left_it(local, admin, device):
    """Both have confirmed the roster, but the client cannot finish verifying the new key."""
    gate = local.cleanup.enter_context(Gate(local.ports["plc1"]))
    local.enroll_pair(port=gate.port)
    start(local, device)
    with unbroken_traffic(local, device):
        gate.hold(None, BACK, Kind.TICKET_SIGNATURE)
        old = ask_to_rotate(local, "plc1")
        gate.wait()
        admin.wait_until_confirmed("hmi", "plc1")
        local.run(local.keyserver.rotations.review())
        assert admin.show("plc1")["rotation_waits_for"] == ["plc1", "hmi"]
        gate.open()
        wait_until_rotated(local, old)


@pytest.mark.parametrize(("name", "peer"), [("hmi", "plc1"), ("plc1", "hmi")])
def test_a_peer_that_is_cut_off_from_the_keyserver_keeps_working(local, admin, device, name, peer):
    gate = gate_before_keyserver(local)
    start(local, device)
    admin.wait_until_confirmed("hmi", "plc1")
    with unbroken_traffic(local, device) as writer:
        gate.hold(peer, BACK, Kind.CONTROL)
        old = ask_to_rotate(local, name)
        gate.wait()
        admin.wait_until_confirmed(name)
        if name == "hmi":
            local.logged("keeping the old keys")
        writer.wait_for_more()
        assert peer in admin.show(name)["rotation_waits_for"]
        gate.open()
        wait_until_rotated(local, old)


def test_a_peer_that_is_off_holds_up_a_rotation_until_an_operator_forces_it(local, admin, device):
    start(local, device)
    admin.wait_until_confirmed("hmi", "plc1")
    local.stop(local.client)
    old = {"plc1": live_keys(local, "plc1")[0]}
    assert "hmi; it finishes by itself" in admin("rotate", "plc1", "--wait", "90")
    make_older(local, 6)
    assert admin.show("plc1")["problems"] == []
    make_older(local, 2)
    for service in (local.keyserver, local.server):
        [warning] = until(lambda s=service: local.status(s)["warnings"])
        assert "rotation of plc1 is stuck" in warning and "hmi reach the KeyServer" in warning
    assert "PROBLEM: the rotation of plc1 is stuck" in admin("list")
    assert len(live_keys(local, "plc1")) == 2
    assert "Forced: hmi may be cut off" in admin("rotate", "plc1", "--force", "--wait", "90")
    wait_until_rotated(local, old)
    until(lambda: not local.status(local.server)["warnings"])
    local.wait_for_session(local.start_client())


def test_commands_go_by_the_grace_that_serve_was_given_and_force_needs_a_new_key(local, admin):
    local.enroll_pair()
    assert "has not offered a new key" in admin.fails("rotate", "plc1", "--force")
    assert len(live_keys(local, "plc1")) == 1 and admin.show("plc1")["problems"] == []
    local.stop(local.start_keyserver(RotationPolicy(rotation_grace=0)))
    assert "stuck on plc1 itself" in admin.show("plc1")["problems"][0]


@pytest.mark.parametrize("count", [limits.MAX_NEEDS - 1, limits.MAX_NEEDS])
def test_a_proxy_that_needs_more_keys_than_it_can_list_holds_up_every_rotation(local, count):
    local.enroll_pair()
    old = ask_to_rotate(local, "plc1")["plc1"]
    with local.change() as change:
        enrollment.accept_new_key(change, "plc1", old, key("stranger").public, None)
    digest, others = (
        sha256(local.data_dir.fleet().roster("hmi")).hex(),
        " ".join(["00" * 32] * count),
    )
    presence.report(
        local.data_dir.store, "replica", [PresenceRecord("hmi", "", True, 0, digest, others)]
    )
    with local.data_dir.store.read() as db:
        waiting = problems.holding_up(local.data_dir.fleet(), Presence(db), "plc1")
    assert waiting == (["plc1", "hmi"] if count == limits.MAX_NEEDS else ["plc1"])


def test_a_box_that_was_off_rotates_when_it_returns(local, admin, device):
    local.enroll_pair()
    old = {"plc1": live_keys(local, "plc1")[0]}
    assert "Not yet confirmed by plc1" in admin("rotate", "plc1")
    assert admin.show("plc1")["state"] == "rotating"
    local.start_keyserver()
    local.start_server(device.url)
    patiently(lambda: admin.show("plc1").get("rotation_waits_for") == ["hmi"], "a wait for hmi")
    local.start_client()
    wait_until_rotated(local, old)
    assert admin.show("plc1")["state"] == "active"


def test_a_revocation_in_mid_rotation_ends_both_keys(local, admin, device):
    gate = gate_before_keyserver(local)
    start(local, device)
    admin.wait_until_confirmed("hmi", "plc1")
    gate.hold("plc1", OUT, Kind.CONTROL)
    ask_to_rotate(local, "hmi")
    patiently(lambda: len(live_keys(local, "hmi")) == 2, "a second key")
    admin("revoke", "hmi", "--wait", "0")
    assert [key.state for key in local.data_dir.fleet().keys.values() if key.name == "hmi"] == [
        "revoked"
    ] * 2
    until(lambda: not local.status(local.server)["peers"])


@pytest.mark.parametrize("fault", ["not asked for", "not signed", "somebody else's"])
def test_a_new_key_is_refused_if_it_is(local, admin, fault):
    local.enroll_pair()
    keyserver, own = local.start_keyserver(), newest_key(local.path / "hmi")
    new = newest_key(local.path / "plc1") if fault == "somebody else's" else SoftwareKey.generate()
    signer = own if fault == "not signed" else new
    signature = signer.sign(Label.NEW_KEY, new_key_statement("hmi", new.public.der))
    if fault != "not asked for":
        ask_to_rotate(local, "hmi")

    async def offer():
        address = Address(HOST, local.ports["keyserver"])
        connection, agreed = await dial_keyserver(
            address, "hmi", [own], keyserver.watcher.key.public
        )
        connection.start(agreed.session, Handler())
        connection.send_control(NewKey(new.public.der, signature))
        if fault == "not asked for":
            connection.send_control(b"\xc1")  # ends the session, once the offer has been read
        await connection.wait_closed()
        await keyserver.watcher.write(lambda: None)

    local.run(offer())
    assert live_keys(local, "hmi") == [own.public.fingerprint]
    reason = {"not signed": "bad_signature", "somebody else's": "key_reused"}
    assert local.count(keyserver, reason.get(fault, "bad_message")) == 1


def test_a_box_that_was_off_follows_more_keyserver_keys_than_fit_one_frame(
    local, admin, device, monkeypatch
):
    monkeypatch.setattr(succession, "_STEPS_PER_FRAME", 3)
    local.enroll_pair()
    for _ in range(5):
        admin("rotate", "keyserver")
    assert key_files(local.directory) == ["private-6.pem"]
    start(local, device)
    for name in ("hmi", "plc1"):
        until(lambda n=name: [pinned(local.path / n)] == live_keys(local, "keyserver"))


def test_a_keyserver_with_the_old_key_is_no_longer_trusted(local, admin, device):
    start(local, device)
    admin("backup", local.path / "backup.json")
    admin("rotate", "keyserver")
    until(lambda: [pinned(local.path / "plc1")] == live_keys(local, "keyserver"))
    local.stop(local.keyserver)
    local.directory = admin.directory = local.path / "old"
    admin("restore", local.path / "backup.json")
    local.start_keyserver()
    until(lambda: "not the KeyServer" in str(local.status(local.server)["keyserver"]["error"]))


def test_a_succession_must_start_at_the_pinned_key_and_be_signed_throughout(admin):
    first, second, third = (SoftwareKey.generate() for _ in range(3))

    def follow(last_signer, trusted=first):
        steps = [
            Step(key.public.der, signer.sign(Label.SUCCESSION, key.public.der))
            for key, signer in ((first, first), (second, first), (third, last_signer))
        ]
        body = succession.after(steps, first.public.fingerprint)
        return succession.follow(body, trusted.public.fingerprint).der

    assert follow(second) == third.public.der
    with pytest.raises(ProtocolError, match="not signed by the old"):
        follow(third)
    with pytest.raises(ProtocolError, match="does not start at the pinned key"):
        follow(second, trusted=third)


def test_of_two_commands_that_rotate_the_keyservers_key_one_wins(local, admin):
    local.init()
    late = DataDirectory(local.directory)
    local.cleanup.callback(late.store.close)
    stale = late.fleet()
    admin("rotate", "keyserver")
    authority.rotate(late, stale, "late")
    assert len(late.fleet().chain) == 2
    assert key_files(local.directory) == ["private-2.pem"]


def test_a_superseded_keyserver_key_never_becomes_the_next_one(local, admin):
    local.init()
    old = (local.directory / "private-1.pem").read_bytes()
    admin("rotate", "keyserver")
    local.data_dir.ring.add(old)
    admin("rotate", "keyserver")
    assert len({step.public_key for step in local.data_dir.fleet().chain}) == 3
